"""Columns whose headers say nothing, known by what they hold. Each such reading gets a notice."""

import re
from collections.abc import Callable, Sequence

from mortgp.data.ages import OLDEST
from mortgp.readers.decoding.notation import is_number
from mortgp.readers.decoding.text import MISSING
from mortgp.readers.tabular import words
from mortgp.readers.tabular.across import READS
from mortgp.readers.tabular.header import Header
from mortgp.readers.tabular.layout import Layout, Role
from mortgp.readers.tabular.metrics import metric_in

_ANY_VALUE = {
    "value",
    "val",
    "obs value",
    "count",
    "number",
    "anzahl",
    "wert",
    "valor",
    "valeur",
    "indhold",
}
_NO_CAUSE = re.compile(
    r"\b(?:upper|lower|low|high|[lu]?c[il]|se|sd|error|percent|share|amount|id|code|n|pop\w*|py\w*)\b"
)
_REMARKS = re.compile(r"note|remark|comment|flag|status|source")
_OTHER_TIMES = re.compile(
    r"[ck]ohort|birth|born|\byob\b|generation|geburt|naiss|issue|entry|since|diagnos|source|version|revision|\bid\b"
)
_WHOLE_TABLE = 85  # ages, from which 0, 1, 2 are no mere row numbers


def with_keys(header: Header, free: Sequence[int], lacking: Sequence[str]) -> Header:
    """The year and the age, where one column's labels are plainly those; and with them, or unheaded, the sex."""
    found: dict[int, str] = {}
    for kind in lacking:
        places = [i for i in free if i not in found and _holds(header, i, kind)]
        if kind == "sex" and not found:
            places = [i for i in places if not header.written[i]]
        columns = [header.column(i) for i in places]
        # Of several, such as a code and its title, any serves if they go together.
        if (
            places
            and len({*zip(*columns, strict=True)}) == len({*columns[0]})
            and (kind != "year" or columns.count(columns[0]) == len(columns))
        ):
            found[places[0]] = kind
    said = ", and ".join(f"{header.title(i)} gives the {kind}" for i, kind in sorted(found.items()))
    return header.with_names(found, *[f"the labels show that {said}"] * bool(found))


def with_values(header: Header, free: Sequence[int], layout: Layout, role: Role) -> Header:
    """The columns of numbers that hold the `measure`: one, or one for each cause."""
    numeric = [
        i
        for i in free
        if header.written[i] and not is_number(header.written[i]) and _holds_numbers(header, i, layout)
    ]
    measure = layout.measure or stated_measure(header, role)
    last_key = max(header.keys.get(key, -1) for key in ("age", "year"))
    numeric = [i for i in numeric if i > last_key] or numeric
    usual = [i for i in numeric if words.plain(header.written[i]) in _ANY_VALUE]
    named = [
        i
        for i in numeric
        if metric_in(header.written[i]) in ((measure,) if measure else ("deaths", "probability"))
    ]
    # With `measure`, several columns are causes, even if the header of one speaks of deaths.
    for places in (usual, named if role.holds == "exposure" or not layout.measure else [], numeric):
        if len(places) == 1 and (
            name := measure or (places is named and metric_in(header.written[places[0]]))
        ):
            said = f"{header.title(places[0])} was read as the {name}"
            return header.with_names({places[0]: name}, *[said] * (places is not usual or not layout.measure))
    unlikely = any(_NO_CAUSE.search(words.plain(header.written[i])) for i in numeric)
    if not numeric or unlikely or "cause" in header.names or layout.measure in (None, "exposure"):
        return header
    # A cause may have no values in the first years.
    late = [i for i in free if i > numeric[0] and header.written[i] and {*header.column(i)} <= {*MISSING}]
    numeric = sorted([*numeric, *(i for i in late if not _REMARKS.search(words.plain(header.written[i])))])
    shown = ", ".join(header.written[i] for i in numeric)
    return header.with_names(dict.fromkeys(numeric, str(measure)), f"the columns {shown} were read as causes")


def stated_measure(header: Header, role: Role) -> str | None:
    """`deaths`, for a table that is given exposures, if its titles speak of deaths and of no other measure."""
    said = [" ".join(row) for _, row in header.titles]
    said += [header.written[i] for i in header.across]
    return "deaths" if role.apart and {*map(metric_in, said)} - {None, "a count"} == {"deaths"} else None


def likely_columns(header: Header, names: Sequence[str]) -> dict[str, str | int]:
    """For an error's example: for each name, the unknown column whose cells could best be of it."""
    free = [i for i, name in enumerate(header.names) if not words.column_of(name) and i not in header.across]
    found: dict[str, str | int] = {}
    for name in sorted(names, key=lambda name: name != "year"):
        fitting = [i for i in free if _mostly(header.column(i), READS.get(name, is_number), 0.5)]
        if name not in READS:
            fitting.sort(
                key=lambda i: (words.plain(header.written[i]) not in _ANY_VALUE, -len({*header.column(i)}))
            )
        for i in fitting[:1]:
            cell = header.written[i]
            found[name] = cell if cell and header.written.count(cell) == 1 else i + 1
            free.remove(i)
    return found


def _mostly(cells: Sequence[str], reads: Callable[[str], object], share: float) -> bool:
    filled = [*filter(None, cells)]
    return sum(bool(reads(cell)) for cell in filled) > share * len(filled)


def _holds_numbers(header: Header, position: int, layout: Layout) -> bool:
    marks = (*MISSING, *layout.zero, *layout.missing)
    return _mostly([cell for cell in header.column(position) if cell not in marks], is_number, 0.5)


def _holds(header: Header, position: int, kind: str) -> bool:
    """Whether a column's labels, in the rows that have numbers, are of a kind from the first on."""
    heading = words.plain(header.written[position])
    rows = [
        row
        for row in header.sample
        if len(row) > position and any(map(is_number, row[position + 1 :] + row[:position]))
    ]
    cells = [
        row[position]
        for row in rows
        if row[position] and not words.sums_ages(row[position]) and not words.is_unknown(row[position])
    ]
    if (
        not cells
        or _OTHER_TIMES.search(heading)
        or not READS[kind](cells[0])
        or not _mostly(cells, READS[kind], 0.9)
    ):
        return False
    if kind == "year":
        years = [found[0] for found in map(words.year_of, cells) if found]
        return min(years) >= 1700 and max(years) <= 2200 and not READS[kind](heading)
    if kind == "sex" or not _mostly(cells, is_number, 0.5):
        return True
    if heading:  # plain numbers may be anything
        return heading in ("x", "a") or words.column_of(heading.split()[0]) == "age"
    ages = [int(cell) for cell in cells if cell.isdecimal()]
    counts_rows = ages in ([*range(1, len(ages) + 1)], [*range(min(len(ages), _WHOLE_TABLE - 1))])
    return not counts_rows and max(ages, default=999) <= OLDEST
