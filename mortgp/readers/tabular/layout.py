"""From a table as people lay it out to one row a cell: titles, footers, headers and values across."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import chain, islice

import numpy as np
import pandas as pd

from mortgp.data.age_labels import DATE, age_of
from mortgp.data.tidy import VALUES
from mortgp.errors import MortgpError, listing
from mortgp.labels import unguarded
from mortgp.readers.decoding.notation import is_number
from mortgp.readers.decoding.text import MAX_TITLE_ROWS, Document, cell_table
from mortgp.readers.tabular import words

Row = tuple[int, list[str]]
_ACROSS: dict[str, Callable[[str], object]] = {
    "year": words.YEAR.fullmatch,
    "age": age_of,
    "sex": words.sex_of,
}
_MAX_FOOTER_ROWS = 100


@dataclass(frozen=True)
class Layout:
    """What the user says of a table. The fields are arguments of `read_table`."""

    columns: Mapping[str, str | int] = field(default_factory=dict)
    ignore: Sequence[str] = ()
    measure: str | None = None
    per: float | None = None
    decimal: str | None = None
    zero: Sequence[str] = ()
    missing: Sequence[str] = ()
    encoding: str | None = None
    sheet: str | None = None

    def __post_init__(self) -> None:
        if self.measure not in (None, *VALUES):
            raise MortgpError(f"`measure` is deaths, exposure or rate, not {self.measure!r}.")
        if self.decimal not in (None, ".", ","):
            raise MortgpError(f"`decimal` is '.' or ',', not {self.decimal!r}.")
        if self.per is not None and not (isinstance(self.per, int | float) and 0 < self.per < np.inf):
            raise MortgpError(f"`per` is a positive number, such as 100000, not {self.per!r}.")
        if both := {*self.zero} & {*self.missing}:
            raise MortgpError(f"{listing(map(repr, both))} is in both `zero` and `missing`. Keep it in one.")


@dataclass(frozen=True)
class Header:
    """`names` are standard where they can be. The columns in `across` are labelled by a `kind` of key."""

    line: int
    written: list[str]
    names: list[str]
    kind: str | None
    across: list[int]

    @classmethod
    def of(cls, row: Row, layout: Layout) -> "Header":
        line, written = row[0], [unguarded(cell) for cell in row[1]]
        names, ignored = _names(written, layout), {words.plain(name) for name in layout.ignore}
        names = [
            f"/{i}" if cell and words.plain(cell) in ignored else names[i] for i, cell in enumerate(written)
        ]
        free = [i for i, name in enumerate(names) if name and name[0] != "/" and not words.column_of(name)]
        free = [i for i in free if names[i] not in layout.columns]
        for kind, reads in _ACROSS.items():
            found = [i for i in free if reads(written[i]) or (kind == "age" and DATE.fullmatch(written[i]))]
            if found and kind not in names and not {*VALUES} & {*names}:
                return cls(line, written, names, kind, [i for i in free if i >= found[0]])
        return cls(line, written, names, None, [])

    def is_complete(self, above: Sequence[Row]) -> bool:
        """Whether the row, with those above it, names an age, a year and values."""
        if "year" in self.names and words.YEAR.fullmatch(self.written[self.names.index("year")]):
            return False
        keys = {*self.names, self.kind, *self.upper_labels(above)}
        return {"age", "year"} <= keys and bool(self.kind or keys & {*VALUES})

    def upper_labels(self, above: Sequence[Row]) -> dict[str, list[str]]:
        """Sexes or years in the rows of a stacked header. A merged cell's label carries on to the right."""
        found = {}
        for _, row in above if self.across and self.across[0] else ():
            labels: list[str] = []
            for i in self.across:
                labels.append("".join(row[i : i + 1]) or "".join(labels[-1:]))
            for kind in {"sex", "year"} - {self.kind, *self.names}:
                if all(map(_ACROSS[kind], labels)):
                    found[kind] = labels
        return found

    @property
    def unit(self) -> float | None:
        return words.unit_of(self.written[self.names.index("rate")]) if "rate" in self.names else None


def _names(written: Sequence[str], layout: Layout) -> list[str]:
    """The user's names come first, then headers that are standard already, then synonyms."""
    names = [cell.lower() for cell in written]
    for name, source in layout.columns.items():
        for i, cell in enumerate(written):
            if source == i + 1 or (isinstance(source, str) and source.strip().lower() == cell.lower()):
                names = [f"/{j}" if other == name else other for j, other in enumerate(names)]
                names[i] = name
    taken = {*names}
    return [
        standard
        if name not in layout.columns and (standard := words.column_of(name)) and standard not in taken
        else name
        for name in names
    ]


def long_cells(document: Document, layout: Layout) -> tuple[pd.DataFrame, Header, list[str]]:
    """Text cells under standard names, with one row a series, age and year; the header; and notices."""
    rows = document.rows(layout.sheet, layout.decimal)
    filled = ((line, cells) for line, row in rows if any(cells := list(map(str.strip, row))))
    above: list[Row] = []
    for row in islice(filled, MAX_TITLE_ROWS):
        if (header := Header.of(row, layout)).is_complete(above):
            break
        above.append(row)
    else:
        raise _no_header(above, layout)
    names = [f"/{i}" if i in header.across else name for i, name in enumerate(header.names)]
    if twice := [name for name, count in Counter(names).items() if name and count > 1]:
        both = [repr(cell) for cell, name in zip(header.written, names, strict=True) if name == twice[0]]
        raise MortgpError(
            f"The header in line {header.line} has the column {twice[0]} twice: {listing(both)}. "
            "Leave one out with `ignore`."
        )
    footer: list[Row] = []
    names[0] = names[0] or "/first"
    cells = cell_table(chain([(header.line, names)], _body(filled, row[1], header, footer)), ())
    if "/first" in cells and not _holds_row_numbers(cells["/first"]):
        raise MortgpError(
            f"The first column has no name in line {header.line}. Name it there, or by its position, "
            "as in `columns={'cause': 1}`."
        )
    if header.kind:
        cells = _stacked(cells, header, above, layout)
    notices = (
        [f"In {document.name}, the lines from {footer[0][0]} on were taken for a footer."] if footer else []
    )
    for name, source in layout.columns.items():
        if isinstance(source, str) and name in header.names:
            used = header.written[header.names.index(name)]
            if used.lower() != source.strip().lower():
                if name in VALUES:
                    raise MortgpError(
                        f"Line {header.line} has no column '{source}'. Correct it in `columns`."
                    )
                notices.append(f"{document.name} has no column '{source}', so '{used}' gives the {name}.")
    return cells[[name for name in cells.columns if name[0] != "/"]], header, notices


def _no_header(rows: Sequence[Row], layout: Layout) -> MortgpError:
    if not rows:
        return MortgpError("The file is empty.")
    header = Header.of(max(rows, key=lambda row: sum(map(bool, row[1]))), layout)
    absent = [name for name in ("age", "year") if name not in (*header.names, header.kind)] or [
        "deaths or rate"
    ]
    return MortgpError(
        f"The header in line {header.line} lacks the columns {listing(absent)}. "
        f"It has {listing(repr(cell[:60]) for cell in header.written)}. "
        "Say which is which, by header or position, as in `columns={'deaths': 'Count', 'year': 1}`."
    )


def _holds_row_numbers(column: pd.Series) -> bool:
    """Whether an unnamed column is empty, or counts the rows as R and pandas do."""
    start = int(column.iloc[0] == "1")
    return bool((column == "").all()) or list(column) == [str(i + start) for i in range(len(column))]


def _body(rows: Iterable[Row], repeated: list[str], header: Header, footer: list[Row]) -> Iterator[Row]:
    """The rows but for repeats of the header. Those at the end with no value or year go to `footer`."""
    values = header.across or [i for i, name in enumerate(header.names) if name in VALUES]
    key = next((key for key in ("year", "age") if key in header.names), "")
    position = header.names.index(key) if key else None
    for line, cells in rows:
        if cells == repeated:
            continue
        data = (position is not None and position < len(cells) and _ACROSS[key](cells[position])) or any(
            is_number(cells[i]) for i in values if i < len(cells)
        )
        if data or len(footer) > _MAX_FOOTER_ROWS:
            yield from footer
            footer.clear()
            yield line, cells
        else:
            footer.append((line, cells))


def _stacked(cells: pd.DataFrame, header: Header, above: Sequence[Row], layout: Layout) -> pd.DataFrame:
    """One row for each cell under the labels that run across."""
    kind, labels = str(header.kind), [header.written[i] for i in header.across]
    for label in labels:
        if not (_ACROSS[kind](label) or words.is_total(label) or words.is_unknown(label)):
            raise MortgpError(
                f"The column '{label}' in line {header.line} stands among the {kind} columns, but "
                + (
                    "is a date, which a spreadsheet may have made of an age group. Type it again as text."
                    if DATE.fullmatch(label)
                    else f"names no {kind}. Rename it, or leave it out with `ignore`."
                )
            )
    keys = cells[[name for name in cells.columns if name[0] != "/"]]
    for name in keys.columns:
        if not words.column_of(name) and name not in layout.columns and keys[name].map(is_number).all():
            raise MortgpError(
                f"The column '{name}' in line {header.line} holds numbers, but names no {kind}. Rename it, "
                "leave it out with `ignore`, or keep it as a factor by naming it in `columns`."
            )
    measure = layout.measure or ("rate" if layout.per else None)
    if measure is None:
        raise MortgpError(
            f"Line {header.line} has a column for each {kind}, and does not say what the cells hold. "
            "Give `measure`: deaths or rate."
        )
    across = {kind: labels} | header.upper_labels(above)
    long = keys.iloc[np.repeat(np.arange(len(keys)), len(labels))]
    new = {name: np.tile(np.array(row, dtype=object), len(keys)) for name, row in across.items()}
    new[measure] = cells[[f"/{i}" for i in header.across]].to_numpy().ravel()
    return pd.DataFrame({name: long[name].to_numpy() for name in long} | new, long.index, dtype=object)
