"""Finding a table's header among its top rows."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

from mortgp.data.ages import OLDEST
from mortgp.data.tidy import FIRST_YEAR, LAST_YEAR
from mortgp.errors import MortgpError, listing
from mortgp.labels import unguarded
from mortgp.readers.decoding.blocks import Row, Sheet
from mortgp.readers.decoding.notation import is_number
from mortgp.readers.decoding.text import MAX_TITLE_ROWS
from mortgp.readers.tabular import guessing, words
from mortgp.readers.tabular.across import READS, carried_right, joined_rows, labels_across, with_upper_rows
from mortgp.readers.tabular.header import Header
from mortgp.readers.tabular.keys import NO_PERIODS
from mortgp.readers.tabular.layout import MEASURES, Layout, Role
from mortgp.readers.tabular.naming import LeftOut, given_names, names_of
from mortgp.readers.tabular.settling import settled

_PACKED = re.compile(r"((?:[^,\\]+,)+[^,\\]+)\\[^,\\]+")  # `unit,sex,age,geo\time`


def find_header(sheet: Sheet, layout: Layout, role: Role, first_line: int = 0) -> Header:
    """The first of the top rows that, with those around it, gives an age, a year and values."""
    top, tried = sheet.top, []
    for n, (line, row) in enumerate(top[:MAX_TITLE_ROWS]):
        if line < first_line:
            continue
        if top[n + 1 :] and (both := _over_index_names(row, top[n + 1][1])):
            header = _read(_cells(top[n + 1][0], both, top[:n], top[n + 2 :], sheet), layout, role)
        else:
            header = _read(_cells(line, row, top[:n], top[n + 1 :], sheet), layout, role)
        if header.across and top[n + 1 :] and (both := joined_rows(row, top[n + 1][1], min(header.across))):
            header = _read(_cells(top[n + 1][0], both, top[:n], top[n + 2 :], sheet), layout, role)
        if not (absent := _lacking(header, layout)):
            return settled(header, layout, role, sheet.document.name)
        tried.append(header)
        if (
            absent == ["values"]
            and _is_headed(header)
            and all(header.written[i] for i in header.keys.values())
        ):
            break  # the rows below are data
    raise _no_header(tried, layout, role)


def _over_index_names(row: list[str], below: list[str]) -> list[str] | None:
    """pandas names the labels across in their own row, and the columns of labels in a row below."""
    names = [*filter(None, below)]
    kind = words.column_of(row[0])
    if kind not in READS or names != below[: len(names)] or not any(map(words.column_of, names)):
        return None
    labels = row[len(names) :]
    return [*names, *labels] if labels and all(map(READS[kind], labels)) else None


def _cells(line: int, row: list[str], above: Sequence[Row], below: Sequence[Row], sheet: Sheet) -> Header:
    """A row as a header whose columns have no names yet."""
    sample = [cells for _, cells in below]
    longer = len(sample) > 1 and all(len(cells) == len(row) + 1 and cells[-1] for cells in sample)
    if longer and sheet.document.separator in " \t":
        row = ["", *row]  # R writes no header over the rows' names
    written, packed = [unguarded(cell) for cell in row], 0
    if match := _PACKED.fullmatch(written[0]):
        fields = match[1].split(",")
        written, packed = [*fields, *written[1:]], len(fields)
        sample = [[*cells[0].split(","), *cells[1:]] for cells in sample]
    return Header(line, row, written, [], above, sample, packed=packed)


def _read(header: Header, layout: Layout, role: Role) -> Header:
    """Name the columns: by the options, by their headers, by labels across, and last by what they hold."""
    given = _hinted(header.written, role.hints, layout) | given_names(header.written, layout)
    header = replace(header, names=names_of(header.written, given))

    def free() -> list[int]:
        names = enumerate(header.names)
        taken = [
            i
            for i, name in names
            if isinstance(name, LeftOut) or words.column_of(name) or name in role.factors
        ]
        return [i for i in range(len(header.names)) if i not in (*given, *taken, *header.across)]

    def lacking() -> list[str]:
        return [kind for kind in READS if kind not in (*header.kinds, *layout.fixed)]

    measured = {*MEASURES} & {*header.names}
    across = labels_across(header.written, [i for i in free() if header.written[i]], lacking(), layout)
    own = {words.column_of(labels.get("measure", "")) for labels in across.values()}
    if across and not (measured and own & {None, *measured}):
        header = replace(header, across=with_upper_rows(across, header.titles, lacking(), layout))
    elif "sex" in lacking():
        header = _side_by_side(header)
    header = _with_sections(header, lacking())
    if _is_headed(header):
        header = guessing.with_keys(header, free(), lacking())
    unmeasured = not header.across and not measured - ({"exposure"} if role.holds == "deaths" else set())
    if unmeasured and not {"age", "year"} & {*lacking()}:
        return guessing.with_values(header, free(), layout, role)
    return header


def _is_headed(header: Header) -> bool:
    """Whether the row could be the last of a header: it holds no numbers but labels across, and the next has some."""
    own = [cell for i, cell in enumerate(header.written) if i not in header.across]
    first = next((row for row in header.sample if sum(map(bool, row)) > 1), [])
    places = header.values or range(len(first))
    return not any(map(is_number, own)) and any(
        is_number("".join(first[i : i + 1]).split(" ")[0]) for i in places
    )


def _hinted(written: Sequence[str], hints: Layout, own: Layout) -> dict[int, str]:
    """The names that another table's options give here. A position counts where the column has no header."""
    columns = {
        name: source
        for name, source in hints.columns.items()
        if name not in own.columns
        and (name == "exposure" or not isinstance(source, int) or written[source - 1 : source] == [""])
    }
    named = given_names(written, Layout(columns=columns, ignore=hints.ignore))
    spared = [i for i, cell in enumerate(written) if words.column_of(cell) == "exposure"]
    return {i: name for i, name in named.items() if not (spared == [i] and isinstance(name, LeftOut))}


def _side_by_side(header: Header) -> Header:
    """Tables with the same headers, each under its sex."""
    values = header.values
    for _, row in reversed(header.titles) if len({header.names[i] for i in values}) < len(values) else ():
        above = carried_right(row, range(len(header.written)))
        if all(words.sex_of(above[i]) for i in values):
            return replace(
                header, across={i: {"sex": above[i], "measure": header.written[i]} for i in values}
            )
    return header


def _with_sections(header: Header, lacking: Sequence[str]) -> Header:
    """A sex or a year that stands alone in a row, over the rows that are of it, becomes a last column."""
    rows = [*(row for _, row in header.titles[-1:]), *header.sample]
    for kind in (kind for kind in lacking if kind != "age"):
        labels = [
            cells[0] if len(cells := [*filter(None, row)]) == 1 and READS[kind](cells[0]) else ""
            for row in rows
        ]
        above, below = labels[: len(rows) - len(header.sample)], labels[len(rows) - len(header.sample) :]
        if any(below) and (below[0] or any(above)) and any(header.written):
            width = len(header.written)
            sample = [
                [*[""] * width, label] if label else [*(row + [""] * width)[:width], ""]
                for row, label in zip(header.sample, below, strict=True)
            ]
            written, names = [*header.written, "headings of rows"], [*header.names, kind]
            return replace(header, written=written, names=names, sample=sample, section="".join(above))
    return header


def _lacking(header: Header, layout: Layout) -> list[str]:
    """What a row lacks to be the header. With positions in `columns`, a title or a row of data must not pass."""
    absent = [key for key in ("age", "year") if key not in (*header.kinds, *layout.fixed)]
    if "year" in header.keys and words.year_of(header.written[header.keys["year"]]):
        return ["year"]
    first = next((row for row in header.sample if sum(map(bool, row)) > 1), [])
    narrow = header.across and header.sample and all(len(row) <= max(header.across) for row in header.sample)
    # Over a row with labels in place of all its values, this is the upper row of a stacked header.
    below = ["".join(first[i : i + 1]) for i in header.values]
    upper = len(below) > 1 and all(
        cell and not is_number(cell) and any(reads(cell) for reads in READS.values()) for cell in below
    )
    if narrow or upper or not _runs_in_order(header):
        return absent or ["age", "year"]
    return absent + ([] if any(header.written[i] for i in header.values) else ["values"])


def _runs_in_order(header: Header) -> bool:
    """Whether plain numbers across follow each other as years or ages do, and not as the values in a row of data."""
    for kind, low, high in (("year", FIRST_YEAR, LAST_YEAR), ("age", 0, OLDEST)):
        cells = [labels[kind] for labels in header.across.values() if kind in labels]
        numbers = [int(cell) for cell in cells if cell.isdecimal()]
        if 2 * sum(is_number(cell) and not READS[kind](cell) for cell in cells) >= max(len(cells), 1):
            return False
        if 2 * len(numbers) > len(cells):
            steps = Counter(b - a for a, b in pairwise(dict.fromkeys(numbers)))
            regular = sum(count for step, count in steps.items() if abs(step) in (1, 4, 5, 10))
            if not _mostly_within(numbers, low, high) or (steps.total() > 3 and 2 * regular < steps.total()):
                return False
    return True


def _mostly_within(numbers: Sequence[int], low: int, high: int) -> bool:
    return 4 * sum(low <= number <= high for number in numbers) >= 3 * len(numbers)


def _no_header(tried: Sequence[Header], layout: Layout, role: Role) -> MortgpError:
    if not tried:
        return MortgpError("The file is empty.")
    widths = Counter(len(header.row) for header in tried)

    def likeness(header: Header) -> tuple:
        """Standard names, numbers below and none in it, the width of other rows, and few empty cells."""
        standard = sum(bool(words.column_of(cell)) for cell in header.written)
        return (
            _is_headed(header) and _runs_in_order(header),
            standard,
            widths[len(header.row)] > 1,
            sum(map(bool, header.written)),
        )

    header = max(tried, key=likeness)
    value = layout.measure or ("exposure" if role.holds == "exposure" else "deaths")
    absent = [value if name == "values" else name for name in _lacking(header, layout)]
    said = (
        f"The header in line {header.line} lacks the columns {listing(absent)}. "
        f"It has {listing((repr(cell[:60]) for cell in header.written), 20)}. "
    )
    guess = guessing.likely_columns(header, absent)
    if "year" in absent and "year" not in guess:
        if any(words.PERIOD.fullmatch(cell) for row in (header.written, *header.sample[:1]) for cell in row):
            return MortgpError(said + NO_PERIODS)
        return MortgpError(
            f"{said}If the table is of one year, give it, as in `fixed={{'year': 2020}}`. "
            "Otherwise name the column of years in `columns`."
        )
    example = dict.fromkeys(absent, "?") | guess
    others = " Values that are no deaths are named rate or probability." * ("deaths" in absent)
    return MortgpError(f"{said}Say which is which, by header or position, as in `columns={example}`.{others}")
