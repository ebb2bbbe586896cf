"""From bytes to cells: the one place where every reader decodes text and parses numbers."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, islice

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from mortgp.data.mortality import MortalityData
from mortgp.data.tidy import refuse_rows
from mortgp.errors import MortgpError, listing
from mortgp.readers.decoding import r_data, xtbml
from mortgp.readers.decoding.converted import Converted
from mortgp.readers.decoding.encodings import WESTERN, encoding_of
from mortgp.readers.decoding.limits import require_table_cells
from mortgp.readers.decoding.locate import Location
from mortgp.readers.decoding.notation import texts_of
from mortgp.readers.decoding.sheets import Rows, binary_rows, is_binary_table

MISSING = ("", ".", "NA", "N/A", "n/a", "#N/A", "NULL", "NaN", "nan")
MAX_TITLE_ROWS = 100
_STRUCTURED = (r_data, xtbml)  # the formats that are no grid of cells
_PIECE = 1 << 18  # characters
_MAX_QUOTED_LINES = 1000
_DECLARED = re.compile(r'"?sep=(.)"?[,;\t]*\n')
_SPACED = re.compile(r'"((?:[^"]|"")*)"(?!\S)|(\S+)')
_NUMBER = r"^[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?$"


@dataclass(frozen=True)
class Document:
    """A file, known by its short `name` in the provenance. Its content is read when asked for, whole or in pieces."""

    location: Location
    name: str
    sha256: str
    notices: tuple[str, ...]
    encoding: str | None  # None if it is no text

    @classmethod
    def read(cls, location: Location, name: str = "", encoding: str | None = None) -> "Document":
        """Find out whether it is text, and in which encoding."""
        name, head = name or location.label or location.path.name, location.head()
        stored = is_binary_table(head) or any(form.recognises(head) for form in _STRUCTURED)
        found = None if stored else encoding_of(location, head, encoding)
        guessed = f"{name} is not UTF-8 and was read as Windows-1252. Check its accented labels."
        return cls(
            location, name, location.sha256(), (guessed,) if found == WESTERN and not encoding else (), found
        )

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """Put the file's path before any error raised inside."""
        try:
            yield
        except MortgpError as error:
            raise MortgpError(f"{self.location.path}: {error}") from error

    @cached_property
    def binary(self) -> bytes:
        """The content, if it is no text."""
        return b"" if self.encoding else b"".join(self.location.chunks())

    @property
    def text(self) -> str:
        return "".join(text for _, text in self.pieces())

    def pieces(self) -> Iterator[tuple[int, str]]:
        """The text in runs of whole rows, each with the number of its first line. Every line ends in a newline."""
        if not self.encoding:
            return
        with self.location.content() as stream, io.TextIOWrapper(stream, self.encoding) as file:
            line = 1
            while text := file.read(_PIECE) + file.readline():
                quotes = text.count('"') if '"' in text else 0  # the search is much the faster
                for further in islice(file, _MAX_QUOTED_LINES) if quotes % 2 else ():
                    text += further
                    if (quotes := quotes + further.count('"')) % 2 == 0:
                        break
                text = text.lstrip("\ufeff").rstrip("\x1a")
                yield line, text if text.endswith("\n") else f"{text}\n"
                line += text.count("\n")

    @cached_property
    def separator(self) -> str:
        """The one declared by `sep=`, else the one that splits most lines alike; a space if none does."""
        _, text = next(self.pieces(), (1, ""))
        if declared := _DECLARED.match(text):
            return declared[1]
        lines = [re.sub(r'"[^"]*"', "", line) for line in text[:200_000].split("\n")[:300] if line.strip()]
        # Lines of numbers count first, lest a long footer outvote them. A tab, unlike a comma, is in no label.
        numeric = [line for line in lines if 3 * sum(map(str.isdigit, line)) >= sum(map(str.isalpha, line))]
        scores = {(int(len(lines) > 1), True, np.inf): " "}
        for separator in ",|;\t":
            for width, count in Counter(line.count(separator) for line in lines if separator in line).items():
                weight = sum(line.count(separator) == width for line in numeric)
                scores[count + (len(lines) * weight if count > 1 else 0), separator == "\t", width] = (
                    separator
                )
        return scores[max(scores)]

    def converted(self, part: str | None) -> Converted | None:
        """The table in a file of R's or in XTbML; None for any other format."""
        raw = self.binary
        return next((form.converted(raw, part) for form in _STRUCTURED if form.recognises(raw[:4096])), None)

    def rows(self, sheet: str | None = None, decimal: str | None = None) -> Rows:
        """The rows of any format, each with its line number."""
        if not self.encoding:
            found = self.converted(sheet)
            yield from found.rows(decimal) if found else binary_rows(self.binary, sheet, decimal)
        cells = 0
        for line, text in self.pieces():
            require_table_cells("The file", cells := cells + text.count(self.separator) + text.count("\n"))
            yield from split_rows(text, self.separator, line)


def split_rows(text: str, separator: str, first: int = 1) -> Rows:
    """The rows of a text, numbered from `first`."""
    if separator == " ":
        for number, line in enumerate(text.split("\n"), start=first):
            yield number, ["".join(cell) for cell in _SPACED.findall(line)] if '"' in line else line.split()
        return
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True, strict=True)
    try:
        for row in reader:
            yield first - 1 + reader.line_num, row
    except csv.Error as error:
        raise MortgpError(f"Line {first - 1 + reader.line_num} is not valid CSV: {error}.") from error


def filled_rows(rows: Iterable[tuple[int, list[str]]]) -> Rows:
    """The rows that are not blank, with their cells trimmed."""
    return ((line, cells) for line, row in rows if any(cells := list(map(str.strip, row))))


def cell_table(rows: Iterable[tuple[int, list[str]]], required: Sequence[str]) -> pd.DataFrame:
    """Trimmed text cells under a lower-case header, indexed by line. Titles and blank rows are skipped."""
    filled = filled_rows(rows)
    top = list(islice(filled, MAX_TITLE_ROWS))
    matches = [len({*required} & {name.lower() for name in row}) for _, row in top]
    start = int(np.argmax(matches or [0]))
    first, header = top[start] if top else (0, [])
    if not header:
        raise MortgpError("The file is empty.")
    header = [name.lower() for name in header]
    if absent := [name for name in required if name not in header]:
        raise MortgpError(
            f"The header in line {first} lacks the columns {listing(absent)}. "
            f"It has {listing(repr(name[:60]) for name in header)}."
        )
    if twice := [name for name, count in Counter(header).items() if name and count > 1]:
        raise MortgpError(f"The header in line {first} has the column {twice[0]} twice.")
    named = np.array(header) != ""
    width, least = len(header), int(np.flatnonzero(named)[-1]) + 1
    lines, flat = [], []  # flat, since a list kept for each row sets off the garbage collector
    for line, cells in chain(top[start + 1 :], filled):
        if len(cells) != width:
            if len(cells) < least or any(cells[width:]):
                raise MortgpError(f"Line {line} has {len(cells)} fields, and the header has {width}.")
            cells = (cells + [""] * width)[:width]
        lines.append(line)
        flat += cells
    if not lines:
        raise MortgpError("There are no rows under the header.")
    values = np.array(flat, dtype=object).reshape(-1, width)
    if (stray := (values[:, ~named] != "").any(axis=1)).any():
        raise MortgpError(
            f"Line {lines[stray.argmax()]} has a value in a column with no name. Name or remove it."
        )
    index = pd.Index(np.array(lines), name="line")
    return pd.DataFrame(values[:, named], index, [name for name in header if name], dtype=object)


def numbers(cells: pd.DataFrame, column: str) -> np.ndarray:
    """A column as floats, exactly as written; NaN where it is marked missing."""
    parts = [_floats(texts) for texts in texts_of(cells[column]).chunks]
    found = np.concatenate([*parts, []])
    refuse_rows(cells[[column]], np.isinf(found), f"The {column} is not a number")
    return found


def _floats(texts: pa.Array) -> np.ndarray:
    """NaN for a text that marks a missing value, and infinity for one that is no finite number."""
    with suppress(pa.ArrowInvalid):
        if np.isfinite(values := np.asarray(pc.cast(texts, pa.float64()))).all():
            return values
    missing = pc.is_in(texts, pa.array(MISSING))
    try:
        values = pc.cast(pc.if_else(missing, None, texts), pa.float64())
    except pa.ArrowInvalid:
        texts = pc.utf8_trim_whitespace(texts)
        values = pc.cast(pc.if_else(pc.match_substring_regex(texts, _NUMBER), texts, None), pa.float64())
    return np.where(np.isnan(values) & ~np.asarray(missing), np.inf, values)


def credited(data: MortalityData, *documents: Document, credits: Iterable[str] = ()) -> MortalityData:
    """Record the files that data were read from, and what their providers ask to be said."""
    sources = {document.name: document.sha256 for document in documents}
    data = data.with_provenance(sources=sources, credits=tuple(dict.fromkeys(credits)))
    return data.noting(*(text for d in documents for text in d.notices))
