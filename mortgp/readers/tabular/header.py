"""Finding a table's header among its top rows, and what each column holds."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from mortgp.data.grid import RESERVED
from mortgp.data.tidy import KEYS
from mortgp.errors import MortgpError, listing
from mortgp.labels import unguarded
from mortgp.readers.decoding.blocks import Row, Sheet
from mortgp.readers.decoding.notation import is_number
from mortgp.readers.decoding.text import MAX_TITLE_ROWS, MISSING
from mortgp.readers.tabular import words
from mortgp.readers.tabular.across import (
    READS,
    Labels,
    joined_rows,
    labels_across,
    require_readable,
    with_upper_rows,
)
from mortgp.readers.tabular.keys import NO_PERIODS
from mortgp.readers.tabular.layout import MEASURES, Layout, Position, Role, as_list
from mortgp.readers.tabular.naming import LeftOut, given_names, names_of, positions

_PACKED = re.compile(r"((?:[^,\\]+,)+[^,\\]+)\\[^,\\]+")  # `unit,sex,age,geo\time`
_ANY_VALUE = {"value", "val", "obs value", "count", "number", "n", "anzahl", "wert", "valor", "valeur"}
_NO_CAUSE = re.compile(r"\b(?:upper|lower|low|high|[lu]?c[il]|se|sd|error|percent|share|amount|id|code)\b")
_PART_OF_YEAR = re.compile(r"(?:iso |calendar )?(week|month|quarter)(?: number| no)?")


@dataclass(frozen=True)
class Header:
    """`names` are standard where they can be, and empty or `LeftOut` for a column that is not read.

    The columns in `across` hold values under labels of their own.
    """

    line: int
    row: list[str]  # as in the file
    written: list[str]
    names: list[str]
    titles: Sequence[Row]
    sample: Sequence[list[str]]  # the first rows below
    across: dict[int, Labels] = field(default_factory=dict)
    packed: int = 0  # how many fields the first cell of each row holds, if several
    notices: tuple[str, ...] = ()

    @property
    def keys(self) -> dict[str, int]:
        """The position of each column of labels."""
        read = {name: i for i, name in enumerate(self.names) if name and not isinstance(name, LeftOut)}
        return {name: i for name, i in read.items() if name not in MEASURES and i not in self.across}

    @property
    def values(self) -> list[int]:
        return [i for i, name in enumerate(self.names) if name in MEASURES or i in self.across]

    @property
    def kinds(self) -> set[str]:
        """The keys and factors that the columns and the labels across give."""
        return {*self.keys, *(kind for labels in self.across.values() for kind in labels)} - {"measure"}

    def heading(self, measure: str) -> str:
        """What the file calls a measure."""
        found = [i for i, name in enumerate(self.names) if name == measure]
        return self.across.get(found[0], {}).get("measure", self.written[found[0]]) if found else ""

    def column(self, position: int) -> list[str]:
        return ["".join(row[position : position + 1]) for row in self.sample]

    def with_names(self, changes: dict[int, str], *notices: str) -> "Header":
        names = [changes.get(i, name) for i, name in enumerate(self.names)]
        across = {i: labels for i, labels in self.across.items() if not isinstance(names[i], LeftOut)}
        return replace(self, names=names, across=across, notices=(*self.notices, *notices))

    def reading(self) -> dict[str, str]:
        """How each column is understood, in words. Columns that differ only in their labels across share a line."""
        said: dict[str, list[str]] = {}
        for i, name in enumerate(self.names):
            kinds = [kind for kind in self.across.get(i, {}) if kind != "measure"]
            if isinstance(name, LeftOut):
                meaning = f"left out ({name})"
            elif kinds:
                meaning = f"{name}, by {' and '.join(kinds)}"
            else:
                meaning = name if name in (*KEYS, *MEASURES) else f"factor {name}"
            if name:
                said.setdefault(meaning, []).append(self.written[i] or f"column {i + 1}")
        return {
            f"{cells[0]} ... {cells[-1]}"
            if len(cells) > 4 and ", by " in meaning
            else listing(cells, 20): meaning
            for meaning, cells in said.items()
        }


def find_header(sheet: Sheet, layout: Layout, role: Role, first_line: int = 0) -> Header:
    """The first of the top rows that, with those above it, names an age, a year and values."""
    top, tried = sheet.top, []
    for n, (line, row) in enumerate(top[:MAX_TITLE_ROWS]):
        if line < first_line:
            continue
        header = _read(line, row, top[:n], top[n + 1 :], layout, role, sheet.document.separator)
        if header.across and top[n + 1 :] and (both := joined_rows(row, top[n + 1][1], min(header.across))):
            header = _read(top[n + 1][0], both, top[:n], top[n + 2 :], layout, role, sheet.document.separator)
        if not _lacking(header, layout):
            return _settled(header, layout, role, sheet.document.name)
        tried.append(header)
    raise _no_header(tried, layout, role)


def part_of_year(header: str) -> str | None:
    """`week`, `month` or `quarter`, if that is what a column is headed."""
    match = _PART_OF_YEAR.fullmatch(words.plain(header))
    return match[1] if match else None


def _read(
    line: int,
    row: list[str],
    above: Sequence[Row],
    below: Sequence[Row],
    layout: Layout,
    role: Role,
    separator: str,
) -> Header:
    sample = [cells for _, cells in below]
    if (
        separator in " \t"
        and len(sample) > 1
        and all(len(cells) == len(row) + 1 and cells[-1] for cells in sample)
    ):
        row = ["", *row]  # R writes no header over the rows' names
    written, packed = [unguarded(cell) for cell in row], 0
    if match := _PACKED.fullmatch(written[0]):
        fields = match[1].split(",")
        written, packed = [*fields, *written[1:]], len(fields)
        sample = [[*cells[0].split(","), *cells[1:]] for cells in sample]
    given = _hinted(written, role.hints, layout) | given_names(written, layout)
    header = Header(line, row, written, names_of(written, given), above, sample, packed=packed)
    free = [
        i
        for i, name in enumerate(header.names)
        if name and i not in given and not isinstance(name, LeftOut) and not words.column_of(name)
        if name not in role.factors
    ]
    measured = {*MEASURES} & {*header.names}
    lacking = [kind for kind in READS if kind not in header.names and kind not in layout.fixed]
    across = labels_across(written, free, lacking, layout)
    if across and not any(
        words.column_of(labels.get("measure", "")) in (None, *measured) for labels in across.values()
    ):
        measured = set()
    if across and not measured:
        return replace(header, across=with_upper_rows(across, above, lacking, layout))
    if not measured - ({"exposure"} if role.holds == "deaths" else set()):
        return _with_unnamed_values(header, free, layout)
    return header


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


def _holds_numbers(header: Header, position: int, layout: Layout) -> bool:
    cells = [
        cell for cell in header.column(position) if cell not in (*MISSING, *layout.zero, *layout.missing)
    ]
    return 2 * sum(map(is_number, cells)) > len(cells)


def _with_unnamed_values(header: Header, free: Sequence[int], layout: Layout) -> Header:
    """`measure` says what the columns of numbers hold whose headers do not: one column, or one for each cause."""
    if not layout.measure or not {"age", "year"} <= {*header.names, *layout.fixed}:
        return header
    numeric = [i for i in free if not is_number(header.written[i]) and _holds_numbers(header, i, layout)]
    numeric = [
        i
        for i in numeric
        if i > max(header.keys.get(key, -1) for key in ("age", "year")) or len(numeric) == 1
    ]
    if len(usual := [i for i in numeric if words.plain(header.written[i]) in _ANY_VALUE]) == 1:
        return header.with_names({usual[0]: layout.measure})
    shown = listing(header.written[i] for i in numeric)
    if len(numeric) == 1:
        return header.with_names(
            {numeric[0]: layout.measure}, f"the column {shown} was read as the {layout.measure}"
        )
    unlikely = any(_NO_CAUSE.search(words.plain(header.written[i])) for i in numeric)
    if not numeric or unlikely or "cause" in header.names or layout.measure == "exposure":
        return header
    return header.with_names(
        dict.fromkeys(numeric, layout.measure), f"the columns {shown} were read as causes"
    )


def _lacking(header: Header, layout: Layout) -> list[str]:
    """What a row lacks to be the header. With positions in `columns`, a title or a row of data must not pass."""
    absent = [key for key in ("age", "year") if key not in (*header.kinds, *layout.fixed)]
    if "year" in header.keys and words.year_of(header.written[header.keys["year"]]):
        return ["year"]
    if header.across and header.sample and all(len(row) <= max(header.across) for row in header.sample):
        return ["deaths or rate"]  # a title, whose words and dates were split as if they were columns
    return absent or ([] if any(header.written[i] for i in header.values) else ["deaths or rate"])


def _no_header(tried: Sequence[Header], layout: Layout, role: Role) -> MortgpError:
    if not tried:
        return MortgpError("The file is empty.")
    # The likeliest has the most standard names, and then the width of the rows below.
    widths = Counter(len(header.row) for header in tried)
    header = max(
        tried,
        key=lambda x: (
            sum(bool(words.column_of(cell)) for cell in x.written),
            widths[len(x.row)] > 1,
            sum(map(bool, x.written)),
        ),
    )
    absent = _lacking(header, layout)
    absent = ["exposure"] if role.holds == "exposure" and absent == ["deaths or rate"] else absent
    said = f"The header in line {header.line} lacks the columns {listing(absent)}. "
    said += f"It has {listing(repr(cell[:60]) for cell in header.written)}. "
    if "year" in absent and any(map(words.PERIOD.fullmatch, header.written)):
        return MortgpError(said + NO_PERIODS)
    guess = _likely_columns(header, [name.split()[0] for name in absent], layout)
    if "year" in absent and "year" not in guess:
        return MortgpError(
            said
            + "If the table is of one year, give it, as in `fixed={'year': 2020}`. "
            + "Otherwise name the column of years in `columns`."
        )
    example = {**layout.columns, **(guess or {absent[0].split()[0]: len(header.written)})}
    return MortgpError(said + f"Say which is which, by header or position, as in `columns={example}`.")


def _likely_columns(header: Header, names: Sequence[str], layout: Layout) -> dict[str, Position]:
    """For an error's example: the first unknown column whose cells could be of each name."""
    free = [i for i, name in enumerate(header.names) if not words.column_of(name) and i not in header.across]
    found: dict[str, Position] = {}
    for name in sorted(names, key=lambda name: name != "year"):
        for i in free:
            cells = [*filter(None, header.column(i))]
            if 2 * sum(bool(READS.get(name, is_number)(cell)) for cell in cells) > len(cells):
                cell = header.written[i]
                found[name] = cell if cell and header.written.count(cell) == 1 else i + 1
                free.remove(i)
                break
    return found


def _settled(header: Header, layout: Layout, role: Role, file: str) -> Header:
    """Give every column its one use, or refuse the header."""
    if header.across:
        header = _with_measures_across(header, layout)
    for step in (_with_causes_across, _without_surplus_values, _with_factor_names, _without_twins):
        header = step(header, layout, role)
    if header.across:
        _require_no_stray_numbers(header, layout, role)
    if twice := [name for name in layout.fixed if name in header.kinds]:
        raise MortgpError(f"`fixed` gives the {twice[0]}, and so does the table. To select, use `where`.")
    header = _with_absent_sources(header, layout.over(role.hints), role)
    return replace(header, notices=tuple(f"In {file}, {notice}." for notice in header.notices))


def _with_measures_across(header: Header, layout: Layout) -> Header:
    part = next(filter(None, map(part_of_year, header.keys)), None)
    if part and len({header.written[i] for i in header.across}) < len(header.across):
        raise MortgpError(
            f"The file has a row for each {part}, and {part}ly files are not read. Use a yearly one."
        )
    require_readable(header.across, header.written, header.line, layout)
    usual = layout.measure or ("rate" if layout.per else None)
    names = {i: words.column_of(labels.get("measure", "")) or usual for i, labels in header.across.items()}
    if None in names.values():
        kind = next(kind for kind in READS if kind in header.across[min(header.across)])
        raise MortgpError(
            f"Line {header.line} has a column for each {kind}, and does not say what the cells hold. "
            "Give `measure`: deaths, rate or probability."
        )
    return header.with_names({i: str(name) for i, name in names.items()})


def _with_causes_across(header: Header, layout: Layout, role: Role) -> Header:
    """Several columns of one measure are causes, if the user listed them or gave the measure."""
    for measure in ("deaths", "rate", "probability"):
        found = [i for i, name in enumerate(header.names) if name == measure and i not in header.across]
        listed = not isinstance(layout.columns.get(measure, ""), str | int)
        if found and (
            listed or (len(found) > 1 and not any(words.column_of(header.written[i]) for i in found))
        ):
            if "cause" in header.kinds:
                raise MortgpError(
                    f"`columns` lists causes under {measure}, and the table has a column of causes."
                )
            return replace(header, across=header.across | {i: {"cause": header.written[i]} for i in found})
    return header


def _without_surplus_values(header: Header, layout: Layout, role: Role) -> Header:
    reasons, notices = {}, []
    if role.holds == "exposure":
        reasons = dict.fromkeys(("deaths", "rate", "probability"), "only exposures are taken from this table")
    elif "rate" in header.names or ("deaths" in header.names and (role.apart or "exposure" in header.names)):
        reasons = {"probability": "other columns give the rate"}
    if role.apart and "exposure" in header.names:
        reasons["exposure"] = "`exposures` gives them"
        notices = [
            f"the column {header.heading('exposure')} was left out, since `exposures` gives the exposures"
        ]
    changes: dict[int, str] = {
        i: LeftOut(reasons[name]) for i, name in enumerate(header.names) if name in reasons
    }
    if "probability" not in header.names and words.column_of(header.heading("rate")) == "probability":
        notices.append(f"{header.heading('rate')} was read as a death probability, and not as a rate")
        changes |= {i: "probability" for i, name in enumerate(header.names) if name == "rate"}
    return header.with_names(changes, *notices)


def _with_factor_names(header: Header, layout: Layout, role: Role) -> Header:
    changes: dict[int, str] = {}
    for name, i in header.keys.items():
        if name not in KEYS and (name in RESERVED or "/" in name):
            changes[i] = f"{name}_label" if name in RESERVED else name.replace("/", "_")
        if role.grid and changes.get(i, name) not in (*KEYS, *role.factors):
            changes[i] = LeftOut("the data have no such factor")
    if not header.names[0] and any(first := header.column(0)):
        rows = [cell for cell, row in zip(first, header.sample, strict=True) if sum(map(bool, row)) > 2]
        if not (role.grid or (all(map(str.isdigit, rows)) and len({*rows}) == len(rows))):
            raise MortgpError(
                f"The first column has no name in line {header.line}. Name it there, or by its position, "
                "as in `columns={'cause': 1}`."
            )
        changes[0] = LeftOut("row numbers")
    return header.with_names(changes)


def _without_twins(header: Header, layout: Layout, role: Role) -> Header:
    """Of a label's two columns, such as a name and a code, the first serves. Two of one value are refused."""
    seen: dict[tuple, int] = {}
    for i, name in enumerate(header.names):
        labels = sorted((kind, x) for kind, x in header.across.get(i, {}).items() if kind != "measure")
        if not name or isinstance(name, LeftOut) or (first := seen.setdefault((name, *labels), i)) == i:
            continue
        pairs = {*zip(header.column(first), header.column(i), strict=True)}
        if name in MEASURES or any(len({pair[side] for pair in pairs}) < len(pairs) for side in (0, 1)):
            raise MortgpError(
                f"The header in line {header.line} has the column {name} twice: '{header.written[first]}', "
                f"'{header.written[i]}'. Leave one out, by header or position, as in `ignore=[{i + 1}]`."
            )
        header = header.with_names({i: LeftOut(f"{header.written[first]} gives the {name}")})
    return header


def _require_no_stray_numbers(header: Header, layout: Layout, role: Role) -> None:
    """Numbers just before the first of the ages across are likelier a younger age than a factor."""
    i = min(header.across) - 1
    if "age" not in header.across[i + 1] or i not in header.keys.values():
        return
    name, cells = header.names[i], [*filter(None, header.column(i))]
    named = (*layout.columns, *role.hints.columns, *map(str.lower, layout.where), *role.factors)
    if (
        cells
        and all(map(is_number, cells))
        and not (words.column_of(name) or part_of_year(name) or name in named)
    ):
        raise MortgpError(
            f"The column '{header.written[i]}' in line {header.line} holds numbers, but names no age. Leave it out "
            f"with `ignore`, say in `labels` which age it is, or keep it as a factor: `columns={{'{name}': {i + 1}}}`."
        )


def _with_absent_sources(header: Header, layout: Layout, role: Role) -> Header:
    """Speak of the entries of `columns` that name no column."""
    notices = []
    for name, sources in layout.columns.items():
        for source in (
            x for x in as_list(sources) if isinstance(x, str) and not positions(header.written, x, "ignore")
        ):
            if (
                name in MEASURES
                and name in header.names
                and not (header.across and name in role.hints.columns)
            ):
                raise MortgpError(f"Line {header.line} has no column '{source}'. Correct it in `columns`.")
            if name in header.keys:
                notices.append(
                    f"there is no column '{source}', so '{header.written[header.keys[name]]}' gives the {name}"
                )
            elif role.holds == "deaths" and not role.apart:
                notices.append(f"there is no column '{source}', which `columns` names")
    return header.with_names({}, *notices)
