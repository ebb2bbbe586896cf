"""What a label or a title says that the values are, held against what they are read as."""

import re
from collections.abc import Collection, Iterable

import pandas as pd

from mortgp.errors import MortgpError, listing
from mortgp.readers.tabular import words
from mortgp.readers.tabular.keys import levels_of
from mortgp.readers.tabular.layout import MEASURES

_LIFE_TABLE = "a life table's own column"
# The first that fits, so that a "death rate" is a rate.
_SAID = {
    "probability": r"probab|\bprob(?:death)?\b|wahrscheinl|\bn?qx\b",
    _LIFE_TABLE: r"^(?:number of )?(?:survivors|sopravviv)|life expectancy",
    "a share": r"percent|\bshare\b|proportion|anteil|\bratio\b",
    "rate": r"\brates?\b|\bn?mx\b|\bper \d|\btaux\b|\btas+[ao]\b|\btaxa\b|sterberate|ziffer|\bje \d|率|万対",
    "a burden of disease": r"\b(?:dalys?|ylls?|ylds?|incidence|prevalence)\b",
    "deaths": r"death|\bn?dths\b|gestorben|sterbefall|\bdeces|defunc|overleden|\bmorti\b|obitos|\bd[oø]d[ae]\b|死亡数",
    "exposure": r"^(?:number of |total |resident |mid year )?(?:popul|expos|bevolk|poblac|popol|folke?m|人口)",
    "a count": r"\b(?:number|count|anzahl|aantal)\b",
}
_OF_METRICS = re.compile(
    r"(?:metric|measure|indicator|statistic|variable|element|characteristic|heading)s?(?: name)?"
)
_FITTING = {"deaths": ("deaths", "a count"), "exposure": ("exposure", "a count"), "rate": ("rate", "deaths")}


def metric_in(text: str) -> str | None:
    """A measure, or in words what else a text says that values are."""
    plain = words.plain(text.replace("%", " percent "))
    if re.search(r"(?:^|\(| - )n?(?:lx|Lx|dx|Tx|ex|px)(?:$|\)| - )", text):
        return _LIFE_TABLE
    return next((metric for metric, pattern in _SAID.items() if re.search(pattern, plain)), None)


def require_one_metric(name: str, labels: Iterable[str], measure: str) -> None:
    """Refuse a column whose labels say that its rows hold different things."""
    said = {label: metric_in(label) for label in labels}
    kinds = {"deaths" if metric == "a count" else metric for metric in said.values()} - {None}
    if len(kinds) > 1:
        fitting = [
            label for metric in _FITTING.get(measure, [measure]) for label in said if said[label] == metric
        ]
        raise MortgpError(
            f"The rows hold different measures, by their {name}: {listing(map(repr, said))}. Keep those that give "
            f"the {measure}, as in `where={ {name: (fitting or ['?'])[0]} }`. "
            "If they do not, make it a factor in `columns`."
        )


def check_metrics(
    cells: pd.DataFrame, headings: dict[str, str], chosen: Collection[str], file: str
) -> list[str]:
    """In a table with one column of values, judge the columns under these `headings`; notices.

    The rows were `chosen` by some of them.
    """
    measure, *others = (name for name in cells if name in MEASURES)
    notices = []
    for name, heading in headings.items() if not others else ():
        labels = [*filter(None, levels_of(cells[name]))]
        require_one_metric(heading, labels, measure)
        if not labels or not (name in chosen or _OF_METRICS.fullmatch(words.plain(heading))):
            continue
        if (metric := metric_in(labels[0])) not in (None, *_FITTING.get(measure, (measure, "deaths"))):
            mend = (
                f"Give `measure='{metric}'`, or name" if metric in MEASURES else "Select other rows, or name"
            )
            raise MortgpError(
                f"The {heading} '{labels[0]}' says that the values are {metric}, and they are read as the {measure}. "
                f"{mend} the right column in `columns`."
            )
        if len(labels) > 1 and name not in chosen:
            notices.append(
                f"In {file}, each {heading} is a series: {listing(labels)}. If they are different measures, keep "
                f"those of one, as in `where={ {heading: labels[-1]} }`."
            )
    return notices
