"""From bytes to cells: the one place where every reader decodes text and parses numbers."""

import codecs
import csv
import hashlib
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, islice

import numpy as np
import pandas as pd

from mortgp.data.mortality import MortalityData
from mortgp.data.tidy import refuse_rows
from mortgp.errors import MortgpError, listing
from mortgp.readers.decoding.limits import require_table_cells
from mortgp.readers.decoding.locate import Location
from mortgp.readers.decoding.sheets import Rows, binary_rows, is_binary_table

MISSING = ("", ".", "NA", "N/A", "n/a", "#N/A", "NULL", "NaN", "nan")
MAX_TITLE_ROWS = 100
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Four accented letters in a row are another script, as is Japanese kana; the five last bytes are not in Windows-1252.
_NOT_WESTERN = re.compile(rb"[\x80-\x9f\xa1-\xff]{4}|\x83.\x83|[\x81\x8d\x8f\x90\x9d]")
_DECLARED = re.compile(r'"?sep=(.)"?[,;\t]*\n')


@dataclass(frozen=True)
class Document:
    """A decoded file, or the bytes of a workbook or Parquet file. `name` is its short name in the provenance."""

    location: Location
    name: str
    text: str
    sha256: str
    notices: tuple[str, ...]
    binary: bytes = b""

    @classmethod
    def read(cls, location: Location, name: str = "", encoding: str | None = None) -> "Document":
        """Decode by the byte-order mark, else by `encoding`, else as UTF-8, else as Windows-1252 with a notice."""
        raw, name = location.read(), name or location.path.name
        if is_binary_table(raw):
            return cls(location, name, "", hashlib.sha256(raw).hexdigest(), (), raw)
        notices: tuple[str, ...] = ()
        try:
            text = raw.decode(_shown_encoding(raw) or encoding or "utf-8")
        except (UnicodeError, LookupError) as error:
            if encoding:
                raise MortgpError(f"{location.path} cannot be read as {encoding}: {error}.") from error
            text = _as_western(raw, location)
            notices = (f"{name} is not UTF-8 and was read as Windows-1252. Check its accented labels.",)
        if "\0" in text:
            raise MortgpError(f"{location.path} is not a text file. Save it as plain text in UTF-8.")
        text = text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")
        return cls(location, name, text, hashlib.sha256(raw).hexdigest(), notices)

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """Put the file's path before any error raised inside."""
        try:
            yield
        except MortgpError as error:
            raise MortgpError(f"{self.location.path}: {error}") from error

    @cached_property
    def separator(self) -> str:
        """The one declared by `sep=`, else the one that splits most lines alike; a space if none does."""
        if declared := _DECLARED.match(self.text):
            return declared[1]
        lines = [
            re.sub(r'"[^"]*"', "", line) for line in self.text[:200_000].split("\n")[:300] if line.strip()
        ]
        scores = {(int(len(lines) > 1), np.inf): " "}
        for separator in ",|;\t":
            widths = Counter(line.count(separator) for line in lines if separator in line)
            scores |= {(count, width): separator for width, count in widths.items()}
        return scores[max(scores)]

    def rows(self, sheet: str | None = None, decimal: str | None = None) -> Rows:
        """The rows of any format, each with its line number."""
        if self.binary:
            return binary_rows(self.binary, sheet, decimal)
        if self.separator == " ":
            return enumerate(map(str.split, self.text.split("\n")), start=1)
        return self.csv_rows(self.separator)

    def csv_rows(self, separator: str = ",") -> Rows:
        """Separated rows, each with its line number."""
        require_table_cells("The file", self.text.count(separator) + self.text.count("\n"))
        reader = csv.reader(io.StringIO(self.text), delimiter=separator, skipinitialspace=True, strict=True)
        try:
            for row in reader:
                yield reader.line_num, row
        except csv.Error as error:
            raise MortgpError(f"Line {reader.line_num} is not valid CSV: {error}.") from error


def _shown_encoding(raw: bytes) -> str | None:
    """By the byte-order mark, or the zero bytes that UTF-16 puts beside Latin letters."""
    if raw.startswith(codecs.BOM_UTF8):
        return "utf-8"
    unmarked: dict[tuple[bool, ...], str] = {(False, True) * 2: "utf-16-le", (True, False) * 2: "utf-16-be"}
    marked = (encoding for mark, encoding in _MARKS.items() if raw.startswith(mark))
    return next(marked, unmarked.get(tuple(byte == 0 for byte in raw[:4])))


def _as_western(raw: bytes, location: Location) -> str:
    """Decode as Windows-1252, unless the bytes show that this would garble labels."""
    if b"\0" not in raw and (_NOT_WESTERN.search(raw) or not raw.decode("utf-8", errors="ignore").isascii()):
        lines = enumerate(raw.splitlines(), start=1)
        first = next(
            number for number, line in lines if line.decode("utf-8", errors="ignore").encode() != line
        )
        raise MortgpError(
            f"{location.path}: Line {first} is not UTF-8, and the file is not Windows-1252 either: "
            "it has another encoding, or mixes two. Save it as UTF-8, or for a table give `encoding`."
        )
    return raw.decode("cp1252", errors="replace")


def cell_table(rows: Iterable[tuple[int, list[str]]], required: Sequence[str]) -> pd.DataFrame:
    """Trimmed text cells under a lower-case header, indexed by line. Titles and blank rows are skipped."""
    filled = ((line, cells) for line, row in rows if any(cells := list(map(str.strip, row))))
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
    text, missing = cells[column].to_numpy(), cells[column].isin(MISSING).to_numpy()
    values = np.full(len(text), np.nan)
    try:
        values[~missing] = text[~missing].astype(float)
    except ValueError:
        values = pd.to_numeric(cells[column], errors="coerce").to_numpy(dtype=float, copy=True)
    if "_" in "".join(text.tolist()):  # Python reads 1_0 as ten
        values[["_" in cell for cell in text]] = np.nan
    if (bad := ~missing & ~np.isfinite(values)).any():
        refuse_rows(cells[[column]], bad, f"The {column} is not a number")
    return values


def credited(data: MortalityData, *documents: Document, credits: Iterable[str] = ()) -> MortalityData:
    """Record the files that data were read from, and what their providers ask to be said."""
    sources = {document.name: document.sha256 for document in documents}
    data = data.with_provenance(sources=sources, credits=tuple(dict.fromkeys(credits)))
    return data.noting(*(text for d in documents for text in d.notices))
