"""The kinds of file that HMD hands out, as their names and titles tell them."""

import re
from dataclasses import dataclass

from mortgp.readers.tabular.keys import NO_PERIODS

LIFE_TABLES = {"fltper": "female", "mltper": "male", "bltper": "total"}
NAME = re.compile(
    r"(?i)(?<![a-z])(?:(?P<statistic>deaths|c?exposures|c?mx|[fmb]lt(?:per|coh))_(?P<size>[15]x(?:10|[15])|lexis)"
    r"|(?P<other>population5?|births|e0(?:per|coh))(?:_1x(?:10|[15]))?)(?![a-z\d])"
)
_TITLES = {
    "deaths": "deaths",
    "exposure to risk": "exposures",
    "exposures": "exposures",
    "death rates": "mx",
    "life tables": "ltper",
    "population size": "population",
    "births": "births",
    "life expectancy at birth": "e0per",
}
_TITLE = re.compile(
    rf"(?i)({'|'.join(_TITLES)}) \((period|cohort|lexis triangle|1-year|abridged),? ?([15]x\d+)?\)"
    r"[, ]*(female|male|total)?"
)
_BY_COHORT = (
    "It is by cohort: its `Year` is a year of birth, and not a calendar year. Use the period files, such as "
    "Deaths_1x1.txt with Exposures_1x1.txt."
)
_NO_RATES = "It holds {}, which give no death rates by age. Use Deaths_1x1.txt with Exposures_1x1.txt."


@dataclass(frozen=True)
class Kind:
    """`statistic` is the word in the file's name. `size` is such as `5x1` or `lexis`, or empty if unknown."""

    statistic: str
    size: str

    @classmethod
    def named(cls, name: str) -> "Kind | None":
        if not (match := NAME.search(name)):
            return None
        statistic = (match["statistic"] or match["other"]).lower()
        size = match["size"] or {"population": "1x1", "population5": "5x1"}.get(statistic, "")
        return cls(statistic.removesuffix("5"), size.lower())

    @classmethod
    def titled(cls, title: str) -> "Kind | None":
        if not (match := _TITLE.search(title)):
            return None
        words, basis, size, sex = (part.lower() for part in match.groups(""))
        statistic = {"female": "f", "male": "m", "total": "b"}.get(sex, "") * (words == "life tables")
        statistic += _TITLES[words]
        if basis == "cohort":
            statistic = statistic.replace("per", "coh") if "per" in statistic else f"c{statistic}"
        return cls(statistic, "lexis" if basis == "lexis triangle" else size)

    @property
    def measure(self) -> str:
        counts = {"deaths": "deaths", "exposures": "exposure", "population": "exposure"}
        return counts.get(self.statistic, "rate")

    @property
    def is_by_cohort(self) -> bool:
        return self.statistic.startswith("c") or self.statistic.endswith("coh")

    @property
    def is_by_periods(self) -> bool:
        return self.size.endswith(("x5", "x10"))

    @property
    def refusal(self) -> str | None:
        """Why such a file is not read, if it is not."""
        if self.statistic == "births" or self.statistic.startswith("e0"):
            return _NO_RATES.format("births" if self.statistic == "births" else "life expectancies at birth")
        if self.is_by_cohort:
            return _BY_COHORT
        if self.is_by_periods:
            return f"{NO_PERIODS} HMD's are those named 1x1 and 5x1."
        return None
