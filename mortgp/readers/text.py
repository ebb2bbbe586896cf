"""From bytes to cells: the one place where every reader decodes text and parses numbers."""

import codecs
import csv
import hashlib
import io
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mortgp.data.mortality import MortalityData
from mortgp.data.tidy import refuse_rows
from mortgp.errors import MortgpError, listing
from mortgp.readers.locate import Location

MISSING = ("", ".", "NA", "NaN", "nan")
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Four accented letters in a row are another script, as is Japanese kana; the five last bytes are not in Windows-1252.
_NOT_WESTERN = re.compile(rb"[\x80-\x9f\xa1-\xff]{4}|\x83.\x83|[\x81\x8d\x8f\x90\x9d]")
_AGE = re.compile(r"(\d{1,3})(?:\.0)?(?:\s*(\+)|\s*[-\u2013]\s*(\d{1,3}))?")


@dataclass(frozen=True)
class Document:
    """A decoded file. `name` is its short name in the provenance."""

    location: Location
    name: str
    text: str
    sha256: str
    notices: tuple[str, ...]

    @classmethod
    def read(cls, location: Location, name: str = "") -> "Document":
        """Decode by the byte-order mark, else as UTF-8, else as Windows-1252 with a notice."""
        raw, name = location.read(), name or location.path.name
        encoding = next((encoding for mark, encoding in _MARKS.items() if raw.startswith(mark)), "utf-8")
        notices: tuple[str, ...] = ()
        try:
            text = raw.decode(encoding)
        except UnicodeDecodeError:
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

    def csv_rows(self) -> Iterator[tuple[int, list[str]]]:
        """Comma-separated rows, each with its line number."""
        reader = csv.reader(io.StringIO(self.text), skipinitialspace=True, strict=True)
        try:
            for row in reader:
                yield reader.line_num, row
        except csv.Error as error:
            raise MortgpError(f"Line {reader.line_num} is not valid CSV: {error}.") from error


def _as_western(raw: bytes, location: Location) -> str:
    """Decode as Windows-1252, unless the bytes show that this would garble labels."""
    if b"\0" not in raw and (_NOT_WESTERN.search(raw) or not raw.decode("utf-8", errors="ignore").isascii()):
        lines = enumerate(raw.splitlines(), start=1)
        first = next(
            number for number, line in lines if line.decode("utf-8", errors="ignore").encode() != line
        )
        raise MortgpError(
            f"{location.path}: Line {first} is not UTF-8, and the file is not Windows-1252 either: "
            "it has another encoding, or mixes two. Save it as UTF-8."
        )
    return raw.decode("cp1252", errors="replace")


def cell_table(rows: Iterable[tuple[int, list[str]]], required: Sequence[str]) -> pd.DataFrame:
    """Trimmed text cells under a lower-case header, indexed by line. Blank rows are skipped."""
    filled = ((line, cells) for line, row in rows if any(cells := list(map(str.strip, row))))
    first, header = next(filled, (0, []))
    if not header:
        raise MortgpError("The file is empty.")
    header = [name.lower() for name in header]
    if absent := [name for name in required if name not in header]:
        raise MortgpError(
            f"The header in line {first} lacks the columns {listing(absent)}. "
            f"It has {listing(repr(name[:60]) for name in header)}."
        )
    if twice := [name for name in header if name and header.count(name) > 1]:
        raise MortgpError(f"The header in line {first} has the column {twice[0]} twice.")
    named = np.array(header) != ""
    width, least = len(header), int(np.flatnonzero(named)[-1]) + 1
    lines, flat = [], []  # flat, since a list kept for each row sets off the garbage collector
    for line, cells in filled:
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
        values = pd.to_numeric(cells[column], errors="coerce").to_numpy(dtype=float)
    refuse_rows(cells[[column]], ~missing & ~np.isfinite(values), f"The {column} is not a number")
    return values


def age_groups(cells: pd.DataFrame) -> dict[str, np.ndarray]:
    """The columns `age` and `age_width` from labels such as `70`, `70-74` and `85+`."""
    index, labels = pd.factorize(cells["age"])
    bounds = np.full((len(labels), 2), -1.0)
    for i, label in enumerate(labels):
        if match := _AGE.fullmatch(label):
            bounds[i] = int(match[1]), np.nan if match[2] else int(match[3] or match[1]) - int(match[1]) + 1
    lower, width = bounds[index].T
    refuse_rows(cells[["age"]], width < 1, "The age is not written like 70, 70-74 or 85+")
    return {"age": lower, "age_width": width}


def credited(data: MortalityData, *documents: Document) -> MortalityData:
    """Record the files that data were read from."""
    sources = {document.name: document.sha256 for document in documents}
    return data.with_provenance(sources=sources).noting(*(text for d in documents for text in d.notices))
