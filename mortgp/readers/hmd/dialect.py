"""What one file of HMD, or of a sister database, leaves unsaid in its header."""

import re
from collections.abc import Sequence

from mortgp.data.age_labels import DATE
from mortgp.data.request import SEXES
from mortgp.errors import MortgpError
from mortgp.readers.decoding.blocks import Sheet
from mortgp.readers.decoding.text import MAX_TITLE_ROWS, Document
from mortgp.readers.hmd.kinds import LIFE_TABLES, NAME, Kind
from mortgp.readers.tabular.layout import Dialect, Layout
from mortgp.readers.tabular.words import PERIOD

CREDIT = (
    "HMD. Human Mortality Database. Max Planck Institute for Demographic Research (Germany), University of "
    "California, Berkeley (USA), and French Institute for Demographic Studies (France). "
    "Available at www.mortality.org."
)
_SISTERS = {  # by how their titles begin
    r"Canada-|CAN_": "Canadian Human Mortality Database. Available at www.bdlc.umontreal.ca/chmd.",
    r"\d\d\.": "Japanese Mortality Database. National Institute of Population and Social Security Research. "
    "Available at www.ipss.go.jp/p-toukei/JMD.",
    r".*(?:New South Wales|Victoria|Queensland|Tasmania|(?:South|Western) Australia|(?:Northern|Capital) Territory)": (
        "Australian Human Mortality Database. Available at aushd.org."
    ),
}
_UNITED_STATES = "United States Mortality DataBase. Available at usa.mortality.org."
_FRENCH = "French Human Mortality Database. Available at frdata.org."
_FRENCH_NAME = re.compile(r"\d{1,3}[AB]?([FMT])\.txt")
_AROUND_NAME = re.compile(
    r"(?:[A-Z][A-Z_\d]+\.)?(?:\.\w+)*"
)  # the country in DNK.Deaths_1x1.txt, and suffixes
_COLUMNS = {"", "popname", "sex", "year", "age", "cohort", *SEXES, "mx", "qx", "ax", "lx", "dx", "tx", "ex"}
_HELD = {"deaths": "deaths", "exposure": "exposures", "rate": "death rates"}
_SMOOTHED = "HMD's life tables smooth the rates of the oldest ages, from 80 at the earliest; those are not as observed."


def recognise(sheet: Sheet, holds: str, *, vouched: bool = False) -> Dialect | None:
    """By its title or its name, and its columns. One that is `vouched` to be HMD's may have further columns."""
    rows = [[cell.lower() for cell in row] for _, row in sheet.top[:MAX_TITLE_ROWS]]
    start = next((n for n, row in enumerate(rows) if "year" in row and len(row) > 2), None)
    if start is None:
        return None
    header, document = rows[start], sheet.document
    if {"countrycode", "week", "d0_14", "r0_14"} <= {*header}:
        raise MortgpError(
            "It holds HMD's weekly deaths (STMF), and weekly files are not read. Use Deaths_1x1.txt with "
            "Exposures_1x1.txt."
        )
    further = [name for name in header if name not in _COLUMNS]
    if not vouched and (further or not {"mx", *SEXES} & {*header}):
        return None
    title = " ".join(cell for _, row in sheet.top[:start] for cell in row if cell)
    body = [row for _, row in sheet.top[start + 1 :]]
    ages, years = (
        ["".join(row[header.index(key) :][:1]) for row in body] if key in header else []
        for key in ("age", "year")
    )
    kind, notices = _kind(document, title, header, ages, years, vouched)
    if kind is None:
        return None
    if (kind.measure == "exposure") != (holds == "exposure"):
        raise MortgpError(
            "It holds HMD's exposures or populations, and no deaths. Name it in `exposures`, beside a table of deaths."
            if holds == "deaths"
            else f"It holds HMD's {_HELD[kind.measure]}, and no exposures. Name an Exposures or a Population file."
        )
    if restored := _ages_behind_dates(ages):
        notices.insert(
            0, f"In {document.name}, the ages 1-4, 5-9 and 10-14 had become dates, and were restored."
        )
    sex = LIFE_TABLES.get(kind.statistic)
    layout = Layout(
        columns={"country": "PopName"} if "popname" in header and vouched else {},
        ignore=["Cohort", *further],
        labels={"age": restored} if restored else {},
        fixed={"sex": sex} if sex and "mx" in header and "sex" not in header else {},
        measure=kind.measure,
        per=1 if kind.measure == "rate" else None,
        population={"population": "january", "exposures": "exposure"}.get(kind.statistic),
        add_rows=True if "cohort" in header else None,
        decimal="." if document.separator == " " and "," not in "".join(map("".join, body)) else None,
    )
    notices += [_SMOOTHED] * ("mx" in header)
    return Dialect(
        layout,
        (_credit(document, title, header),),
        all_causes=True,
        notices=tuple(notices),
        header_line=sheet.top[start][0],
    )


def _kind(
    document: Document,
    title: str,
    header: Sequence[str],
    ages: Sequence[str],
    years: Sequence[str],
    vouched: bool,
) -> tuple[Kind | None, list[str]]:
    """The title prevails over the name, which anyone can change. What either shows to be unreadable is refused."""
    name = document.location.path.name
    named, titled = Kind.named(name), Kind.titled(title)
    if named and not (titled or vouched or _is_hmds(name, named, years)):
        named = None
    if (french := _FRENCH_NAME.fullmatch(name)) and "mx" in header:
        named = Kind(f"{french[1].lower().replace('t', 'b')}ltper", "")
    if (
        named
        and named.statistic == "population"
        and not (vouched or (name.endswith(".txt") and "110+" in ages))
    ):
        named = None  # many a table has that name
    if named and not named.size and "age" in header and not french:
        named = None  # births and life expectancies have no ages
    for kind in filter(None, (titled, named)):
        if kind.refusal:
            raise MortgpError(kind.refusal)
    if not (named and titled):
        return named or titled, []
    if named.statistic.endswith(titled.statistic):
        return named, []
    # Exposures that were worked out in a copy of the deaths' file still bear its title.
    kind, by = (
        (named, "name")
        if (named.statistic, titled.statistic) == ("exposures", "deaths")
        else (titled, "title")
    )
    return kind, [
        f"The name and the title of {document.name} disagree on what it holds. Its {by} was followed."
    ]


def _is_hmds(name: str, kind: Kind, years: Sequence[str]) -> bool:
    """Whether a name alone shows a file to be HMD's: `lung_deaths_5x1.csv` does not, but few others write `fltper`."""
    if kind.is_by_cohort:
        return True
    if kind.is_by_periods and not any(map(PERIOD.fullmatch, years)):
        return False
    return kind.statistic in LIFE_TABLES or bool(_AROUND_NAME.fullmatch(NAME.sub("", name)))


def _credit(document: Document, title: str, header: Sequence[str]) -> str:
    name = document.location.path.name
    if _FRENCH_NAME.fullmatch(name):
        return _FRENCH
    if {"popname", "sex", "mx"} <= {*header} and re.search(r"(?i)._[fmb]ltper", name):
        return _UNITED_STATES
    return next((credit for start, credit in _SISTERS.items() if re.match(start, title)), CREDIT)


def _ages_behind_dates(ages: Sequence[str]) -> dict[str, str]:
    """The groups that a spreadsheet takes for dates, known by their place between 0 and 15-19."""
    dates = ages[1:4]
    if [*ages[:5:4]] != ["0", "15-19"] or len({*dates}) < 3:
        return {}
    groups = zip(dates, ("1-4", "5-9", "10-14"), strict=True)
    return {date: group for date, group in groups if DATE.fullmatch(date)}
