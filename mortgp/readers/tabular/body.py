"""The rows under a header, as one row of text for each series, age and year."""

import re
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import accumulate, pairwise

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from mortgp.errors import MortgpError, listing
from mortgp.readers.decoding.blocks import Block, Sheet, unpacked
from mortgp.readers.decoding.limits import require_table_cells
from mortgp.readers.decoding.notation import as_column, is_number, shown_mark
from mortgp.readers.tabular.across import READS
from mortgp.readers.tabular.header import Header
from mortgp.readers.tabular.layout import Layout
from mortgp.readers.tabular.selection import Test

_MAX_FOOTER_ROWS = 5000
# A number, or Eurostat's mark for none; perhaps with a flag.
_FIGURE = re.compile(r"(?:[-+]?[.,]?\d[\d\s.,'\u2019]*(?:[eE][-+]?\d+)?|:)(?: @?[a-zA-Z]{1,4})?")


@dataclass(frozen=True)
class Body:
    """The selected `cells` under their standard names, indexed by line, and what the whole file showed."""

    cells: pd.DataFrame  # labels are categories
    offered: dict[str, set[str]]  # the ages and years of all causes, and the other labels of all years
    decimal: str | None
    notices: list[str]

    @classmethod
    def read(
        cls,
        sheet: Sheet,
        header: Header,
        layout: Layout,
        tests: Sequence[tuple[int | str, Test]],
        sieve: Callable[[Iterable[Block]], Iterable[Block]],
    ) -> "Body":
        tests = [(place, cache(test)) for place, test in tests]
        values = [
            i
            for i in header.values
            if all(test(header.across[i][str(x)]) for x, test in tests if x in header.across.get(i, {}))
        ]
        lines, texts = [], {i: list[pa.Array]() for i in values}
        labels, decimal, notices = {i: _Labels() for i in header.keys.values()}, layout.decimal, list[str]()
        for block in sieve(_rows(sheet, header, (*layout.zero, *layout.missing), notices)):
            decimal = decimal or shown_mark([pa.chunked_array([block.columns[i]]) for i in header.values])
            block = _selected(block, header, tests, labels)
            lines.append(block.lines.astype(np.int32))
            require_table_cells("The selection", sum(map(len, lines)) * (len(labels) + len(texts)))
            for i in labels:
                labels[i].append(block.columns[i])
            for i in texts:
                texts[i].append(block.columns[i])
        if not lines:
            raise MortgpError("There are no rows under the header.")
        offered = {key: {*labels[i].known, *labels[i].passed} for key, i in header.keys.items()}
        for kind in {"age", "year"} & header.kinds - {*offered}:
            offered[kind] = {across[kind] for across in header.across.values()}
        index = pd.Index(np.concatenate(lines), name="line")
        keys = pd.DataFrame({key: labels[i].categories() for key, i in header.keys.items()}, index)
        return cls(
            _stacked(keys, {i: pa.chunked_array(texts[i]) for i in values}, header), offered, decimal, notices
        )


def _rows(sheet: Sheet, header: Header, marks: Collection[str], notices: list[str]) -> Iterator[Block]:
    """The rows of data, each with all its labels. The notices are complete once the rows are."""
    name, footer, carried = sheet.document.name, list[int](), _given_once(header)
    blocks = (block.without(header.row) for block in sheet.blocks(len(header.row), header.line))
    if header.packed:
        blocks = (unpacked(block, header.packed) for block in blocks)
    if header.section is not None:
        blocks = (_with_headings(block, header) for block in blocks)
        carried.append(len(header.written) - 1)
    yield from _carried_down(
        _well_formed(_above_footer(blocks, header, marks, footer), header), carried, header
    )
    if footer:
        notices.append(f"In {name}, the lines from {footer[0]} on were taken for a footer.")
    if shown := listing(key for key, i in header.keys.items() if i in carried):
        notices.append(f"In {name}, the {shown} stands once, and holds for the rows below it.")


def _selected(
    block: Block, header: Header, tests: Sequence[tuple[int | str, Test]], labels: dict[int, "_Labels"]
) -> Block:
    passes = [(place, block.passing(place, test)) for place, test in tests if isinstance(place, int)]
    if all(rows.all() for _, rows in passes):
        return block
    for key, i in header.keys.items():
        spared = [header.keys.get(name) for name in ((key, "cause") if key in ("age", "year") else ("year",))]
        rows = np.all(
            [np.ones(len(block), dtype=bool), *(x for place, x in passes if place not in spared)], axis=0
        )
        labels[i].passed.update(block.columns[i].filter(rows).unique().to_pylist())
    return block.only(np.all([rows for _, rows in passes], axis=0))


class _Labels:
    """A column of labels, gathered block by block as small codes."""

    def __init__(self) -> None:
        self.known: dict[str, int] = {}
        self.codes: list[np.ndarray] = []
        self.passed: set[str] = set()  # in rows that were not kept

    def append(self, texts: pa.Array) -> None:
        found = texts.dictionary_encode()
        codes = [self.known.setdefault(text, len(self.known)) for text in found.dictionary.to_pylist()]
        self.codes.append(np.array(codes, np.min_scalar_type(len(self.known)))[np.asarray(found.indices)])

    def categories(self) -> pd.Categorical:
        return pd.Categorical.from_codes(np.concatenate(self.codes), pd.Index([*self.known], dtype=object))


def _with_headings(block: Block, header: Header) -> Block:
    """A further column, into which the labels move that stand alone in their rows."""
    filled = np.array([~block.equals(i, "") for i in range(len(block.columns))])
    text = pc.binary_join_element_wise(*block.columns, "")
    alone = filled.sum(axis=0) == 1
    alone[alone] = [bool(READS[header.names[-1]](label)) for label in text.filter(alone).to_pylist()]
    columns = [*(pc.if_else(alone, "", column) for column in block.columns), pc.if_else(alone, text, "")]
    return Block(block.lines, columns, np.where(alone, len(block.columns), block.fields) + 1)


def _above_footer(
    blocks: Iterable[Block], header: Header, marks: Collection[str], footer: list[int]
) -> Iterator[Block]:
    """The rows up to the last with a number among its values, and those with a year or an age that follow at once.

    The first line of the rest goes to `footer`.
    """
    key, values = next((key for key in ("year", "age") if key in header.keys), None), header.values
    waiting = Block.of([], len(header.written))
    for block in blocks:
        block = waiting + block
        rows = range(len(block) - 1, max(len(block) - _MAX_FOOTER_ROWS, 0) - 1, -1)
        cells = ((n, block.columns[i][n].as_py()) for n in rows for i in values)
        numeric = (n for n, cell in cells if _FIGURE.fullmatch(cell) or (cell and cell in marks))
        end = next(numeric, rows.stop) + 1
        while key and end < len(block) and READS[key](block.columns[header.keys[key]][end].as_py()):
            end += 1
        waiting = block.only(np.arange(len(block)) >= end)
        if end:
            yield block.only(np.arange(len(block)) < end)
    footer += waiting.lines[:1].tolist()


def _well_formed(blocks: Iterable[Block], header: Header) -> Iterator[Block]:
    width, named = len(header.written), [i for i, name in enumerate(header.names) if name]
    for block in blocks:
        if (odd := (block.fields > width) | (block.fields <= named[-1])).any():
            raise MortgpError(
                f"Line {block.lines[odd][0]} has {block.fields[odd][0]} fields, and the header has {width}. "
                "Mend the line; if it starts another table, save each table in a file of its own."
            )
        for i in {*range(width)} - {*named}:
            if (stray := ~block.equals(i, "")).any():
                raise MortgpError(
                    f"Line {block.lines[stray][0]} has a value in a column with no name. Name it by its position, "
                    f"as in `columns={{'cause': {i + 1}}}`, or leave it out with `ignore=[{i + 1}]`."
                )
        yield block


def _given_once(header: Header) -> list[int]:
    """The columns whose label stands once, on the first of its rows, with finer labels to its right."""
    found, finest = (
        [],
        max(
            (
                i
                for key, i in header.keys.items()
                if key in READS and (header.section is None or i < len(header.row))
            ),
            default=0,
        ),
    )
    rows = [any(is_number(cell) for i in header.values for cell in row[i : i + 1]) for row in header.sample]
    end = max((n + 1 for n, numeric in enumerate(rows) if numeric), default=0)
    for i in (i for i in header.keys.values() if i < finest):
        cells = header.column(i)[:end]
        repeats = any(a and a == b for a, b in pairwise(cells))
        if cells and cells[0] and not repeats and cells.count("") >= max(len(cells) // 2, 1):
            found.append(i)
    filled: list[Iterable[str]] = []
    for i in header.keys.values():
        cells = header.column(i)[:end]
        filled.append(accumulate(cells, lambda above, own: own or above) if i in found else cells)
    # Where rows would come out alike, a blank is a label of its own, such as a total.
    return found if len({*zip(*filled, strict=True)}) >= end - header.sample[:end].count(header.row) else []


def _carried_down(blocks: Iterable[Block], carried: Sequence[int], header: Header) -> Iterator[Block]:
    """Fill the blanks under a label. A row that holds such a label and nothing else is a heading."""
    latest = dict.fromkeys(carried, header.section or "")
    others = [i for i in (*header.keys.values(), *header.values) if i not in carried]
    for block in blocks:
        columns = list(block.columns)
        for i in carried:
            column = pc.fill_null_forward(pc.if_else(pc.equal(columns[i], ""), None, columns[i]))
            columns[i] = column.fill_null(latest[i])
            latest[i] = columns[i][-1].as_py()
        if carried:
            block = replace(block, columns=columns).only(
                ~np.all([block.equals(i, "") for i in others], axis=0)
            )
        yield block


def _stacked(keys: pd.DataFrame, values: dict[int, pa.ChunkedArray], header: Header) -> pd.DataFrame:
    """One row for each set of labels across. A column with none, such as the population beside causes, serves all."""
    groups: dict[tuple, dict[str, int]] = {}
    for i in values:
        labels = sorted(
            (kind, label) for kind, label in header.across.get(i, {}).items() if kind != "measure"
        )
        groups.setdefault(tuple(labels), {})[header.names[i]] = i
    shared = groups.pop((), {})
    if not header.across:
        return keys.assign(**{measure: as_column(values[i]) for measure, i in shared.items()})
    row, group = np.divmod(np.arange(len(keys) * len(groups)), max(len(groups), 1))
    cells, blank = keys.iloc[row], pa.chunked_array([pa.repeat("", len(keys))])
    for kind in sorted({kind for labels in groups for kind, _ in labels}):
        cells = cells.assign(
            **{kind: pd.Categorical([dict(labels).get(kind, "") for labels in groups]).take(group)}
        )
    for measure in dict.fromkeys(header.names[i] for i in values) if groups else ():
        parts = [values.get((shared | own).get(measure, -1), blank) for own in groups.values()]
        column = pa.chunked_array([chunk for part in parts for chunk in part.chunks])
        cells = cells.assign(**{measure: as_column(column.take(group * len(keys) + row))})
    return cells
