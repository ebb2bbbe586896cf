"""A table of any format as its top rows and then blocks of columns, so that a large file is never held whole."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain, islice

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from mortgp.readers.decoding.locate import Location
from mortgp.readers.decoding.sheets import Rows
from mortgp.readers.decoding.text import MAX_TITLE_ROWS, Document, filled_rows, split_rows

Row = tuple[int, list[str]]
_BLOCK_ROWS = 10_000


@dataclass(frozen=True)
class Block:
    """Rows as columns of trimmed text, all of one width. `fields` is how many cells each row really had."""

    lines: np.ndarray
    columns: Sequence[pa.Array]
    fields: np.ndarray

    @classmethod
    def of(cls, rows: Sequence[Row], width: int) -> "Block":
        """Short rows are padded. Empty cells beyond the width do not count."""
        fields = [len(cells) if any(cells[width:]) else min(len(cells), width) for _, cells in rows]
        padded = [cells if len(cells) == width else (cells + [""] * width)[:width] for _, cells in rows]
        columns = [pa.array([cells[i] for cells in padded], pa.string()) for i in range(width)]
        return cls(np.array([line for line, _ in rows], dtype=int), columns, np.array(fields, dtype=int))

    def __len__(self) -> int:
        return len(self.lines)

    def __add__(self, other: "Block") -> "Block":
        if not len(self):
            return other
        columns = [pa.concat_arrays(pair) for pair in zip(self.columns, other.columns, strict=True)]
        return Block(np.r_[self.lines, other.lines], columns, np.r_[self.fields, other.fields])

    def row(self, index: int) -> list[str]:
        return [column[index].as_py() for column in self.columns]

    def only(self, kept: np.ndarray) -> "Block":
        if kept.all():
            return self
        mask = pa.array(kept)
        return Block(self.lines[kept], [column.filter(mask) for column in self.columns], self.fields[kept])

    def equals(self, position: int, text: str) -> np.ndarray:
        return np.asarray(pc.equal(self.columns[position], text))

    def passing(self, position: int, test: Callable[[str], bool]) -> np.ndarray:
        """Whether each row's label passes a test, which sees each distinct one once."""
        found = self.columns[position].dictionary_encode()
        return np.array([*map(test, found.dictionary.to_pylist())], dtype=bool)[np.asarray(found.indices)]

    def without(self, row: Sequence[str]) -> "Block":
        """The block but for the rows that read like this one."""
        same = np.ones(len(self), dtype=bool)
        for position, text in enumerate(row):
            if same.any():
                same &= self.equals(position, text)
        return self.only(~same | (self.fields > len(self.columns)))


@dataclass(frozen=True)
class Sheet:
    """One table of a file. `top` holds its first filled rows: the titles, the header, and a sample of the rest."""

    document: Document
    top: list[Row]
    rest: Rows | None  # of a file that is not plain text in columns, and so is read once
    credits: tuple[str, ...] = ()
    titles: str = ""  # a pattern for the cells of which only its first group counts

    @classmethod
    def read(cls, location: Location, encoding: str | None, name: str | None, decimal: str | None) -> "Sheet":
        """`name` chooses among several tables, and `decimal` is the mark in which stored numbers are written."""
        document = Document.read(location, encoding=encoding)
        with document.blamed():
            found = document.converted(name)
            rows = filled_rows(found.rows(decimal) if found else document.rows(name, decimal))
            top = list(islice(rows, 3 * MAX_TITLE_ROWS))
        if found:
            notices = tuple(f"{document.name}: {notice}" for notice in found.notices)
            return cls(replace(document, notices=notices), top, rows, found.credits)
        if _lie_in_one_cell(top):
            return cls(document, [*map(_split_cell, top)], map(_split_cell, rows))
        return cls(document, top, None if document.encoding else rows)

    def without_titles(self, pattern: str) -> "Sheet":
        """The sheet with only the code in cells such as `AT: Austria`; the pattern's first group is the code."""
        if not pattern:
            return self
        top = [(line, [re.sub(pattern, r"\1", cell) for cell in cells]) for line, cells in self.top]
        return replace(self, top=top, titles=pattern)

    def blocks(self, width: int, after: int) -> Iterator[Block]:
        """The rows below a line that are not blank."""
        for block in self._blocks(width, after):
            cut = (pc.replace_substring_regex(column, self.titles, r"\1") for column in block.columns)
            yield replace(block, columns=[*cut]) if self.titles else block

    def _blocks(self, width: int, after: int) -> Iterator[Block]:
        if self.rest is not None:
            yield from _batched((row for row in chain(self.top, self.rest) if row[0] > after), width)
            return
        separator = self.document.separator
        for first, text in self.document.pieces():
            if first <= after:
                *skipped, text = text.split("\n", after + 1 - first)
                first += len(skipped)
            if (
                block := _spaced(text, first, width)
                if separator == " "
                else _regular(text, separator, first, width)
            ):
                yield block.without([""] * width)
            else:
                yield from _batched(filled_rows(split_rows(text, separator, first)), width)


def unpacked(block: Block, count: int) -> Block:
    """A block whose first column holds `count` fields between commas, with these as columns of their own."""
    fields = pc.split_pattern(pc.binary_join_element_wise(block.columns[0], "," * count, ""), ",")
    own = [pc.utf8_trim_whitespace(pc.list_element(fields, i)) for i in range(count)]
    found = np.asarray(pc.list_value_length(fields)) - count
    return replace(block, columns=[*own, *block.columns[1:]], fields=block.fields + found - 1)


def _lie_in_one_cell(rows: Sequence[Row]) -> bool:
    """Whether a spreadsheet opened a space-separated file, and kept each line of numbers in one cell."""
    lone = (" ".join(cells).split() for _, cells in rows if len(cells) - cells.count("") == 1)
    numeric = sum(
        len(words) > 2 and 2 * sum(word[0] in "0123456789." for word in words) > len(words) for words in lone
    )
    return 2 * numeric > len(rows)


def _split_cell(row: Row) -> Row:
    return row[0], " ".join(row[1]).split()


def _batched(rows: Iterable[Row], width: int) -> Iterator[Block]:
    remaining = iter(rows)
    while batch := list(islice(remaining, _BLOCK_ROWS)):
        yield Block.of(batch, width)


def _spaced(text: str, first: int, width: int) -> Block | None:
    """As `_regular`, for fields between spaces."""
    if '"' in text or not text.isascii():
        return None
    lines = pc.ascii_trim_whitespace(pc.split_pattern(pa.array([text]), "\n").flatten())
    filled = np.flatnonzero(np.asarray(pc.binary_length(lines)))
    rows = pc.ascii_split_whitespace(lines.take(filled))
    if (np.asarray(pc.list_value_length(rows)) != width).any():
        return None
    columns = [pc.list_element(rows, i) for i in range(width)]
    return Block(first + filled, columns, np.full(len(filled), width))


def _regular(text: str, separator: str, first: int, width: int) -> Block | None:
    """Arrow's parser is ten times as fast, and serves where each line is one row of the full width."""
    raw = text.encode()
    if (
        not separator.isascii()
        or not text.strip()
        or ('"' in text and not _is_plainly_quoted(raw, separator))
    ):
        return None
    names = [str(i) for i in range(width)]
    try:
        table = csv.read_csv(
            pa.BufferReader(raw),
            csv.ReadOptions(column_names=names, use_threads=False, block_size=len(raw) + 1),
            csv.ParseOptions(delimiter=separator, newlines_in_values=True, ignore_empty_lines=False),
            csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string()), check_utf8=False),
        )
    except pa.ArrowInvalid:
        return None
    if '"' in text and table.num_rows != text.count("\n"):
        return None
    columns = [
        column.chunk(0) if column.num_chunks == 1 else column.combine_chunks() for column in table.columns
    ]
    if not text.isascii() or " " in text or (separator != "\t" and "\t" in text):
        columns = [pc.utf8_trim_whitespace(column) for column in columns]
    return Block(first + np.arange(table.num_rows), columns, np.full(table.num_rows, width))


def _is_plainly_quoted(raw: bytes, separator: str) -> bool:
    """Whether quotes open and close whole cells, or are doubled. Arrow lets others pass that Python would refuse."""
    codes = np.frombuffer(b"\n" + raw, dtype=np.uint8)
    quotes, edge = np.flatnonzero(codes == ord('"')), np.zeros(256, dtype=bool)
    edge[[*f'{separator}\n"'.encode()]] = True
    return bool(
        len(quotes) % 2 == 0 and edge[codes[quotes[::2] - 1]].all() and edge[codes[quotes[1::2] + 1]].all()
    )
