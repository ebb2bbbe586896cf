"""The rows of chosen countries in one raw WHO file, as numbers, by way of a cache."""

import csv
import hashlib
import io
import os
import re
import zipfile
import zlib
from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain
from pathlib import Path

import numpy as np
import pandas as pd

from mortgp.data.tidy import FIRST_YEAR, LAST_YEAR, refuse_rows
from mortgp.errors import MortgpError
from mortgp.files import write_whole
from mortgp.readers.decoding.limits import require_file_size
from mortgp.readers.decoding.locate import Location
from mortgp.readers.decoding.notation import in_plain_notation
from mortgp.readers.decoding.sheets import sheet_names
from mortgp.readers.decoding.text import MISSING, Document, cell_table, numbers

CACHE_VERSION = 2  # raise it whenever a file would be parsed to other rows
KEYS = ["country", "year", "sex", "list", "cause"]
COUNTS = [f"n{column}" for column in range(1, 27)]  # all ages, 24 age columns, unknown age
POPULATION = "pop"  # the list and the cause of a population row
NON_STANDARD = -1  # the age format NS
CHINA = 3068  # it has no national rows, so those of its selected urban and rural areas (A35) are read
_ROW = np.dtype(
    [(name, "i8") for name in ("country", "year", "sex", "frmat")]
    + [("list", "U8"), ("cause", "U8")]
    + [(name, "f8") for name in COUNTS]
)
_RAW_HEADER = re.compile(rb"Country,Admin1,SubDiv,[\w,]+\r?\n")
_NEW_YEAR = r"^(?:(\d{4})[-/]0?1[-/]0?1|0?1[-/.]0?1[-/.](\d{4}))(?:[ T]00:00(?::00)?)?$"

Rows = Iterable[tuple[int, list[str]]]


@dataclass(frozen=True)
class Extract:
    """A file's national rows for the chosen countries, and every country for which it has deaths."""

    rows: pd.DataFrame
    present: frozenset[int]
    sha256: str


def extract(location: Location, countries: Collection[int]) -> Extract:
    """Entries are keyed by the file's content, so a revised file never meets an old one."""
    require_file_size(location.file)
    with location.file.open("rb") as file:
        digest = hashlib.file_digest(file, "sha256").hexdigest()
    key = hashlib.sha256(f"{digest} {location.member}".encode()).hexdigest()[:32]
    paths = {country: _cache_folder() / f"{key}-{country}.npz" for country in countries or [0]}
    entries = {country: entry for country, path in paths.items() if (entry := _cached(path))}
    if lacking := paths.keys() - entries.keys():
        rows, present = _parsed(location, lacking)
        for country in lacking:
            entries[country] = rows[rows["country"] == country], present
            content = io.BytesIO()
            np.savez_compressed(content, rows=entries[country][0], present=present)
            with suppress(MortgpError):  # without a cache, reading is only slower
                write_whole(paths[country], content.getvalue())
    found = [entries[country] for country in paths]
    frame = pd.DataFrame(np.concatenate([rows for rows, _ in found]))
    return Extract(frame, frozenset(found[0][1].tolist()), digest)


def country_names(location: Location) -> dict[int, str]:
    """The table of `mort_country_codes.zip`."""
    document = Document.read(location)
    with document.blamed():
        cells = cell_table(document.rows(), ("country", "name"))
        return dict(zip(_whole(cells, "country", 0, 9999).tolist(), cells["name"], strict=True))


def _cache_folder() -> Path:
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111  (it never raises)
    return Path(os.environ.get("MORTGP_CACHE") or Path(home, "mortgp"), f"who-{CACHE_VERSION}")


def _cached(path: Path) -> tuple[np.ndarray, np.ndarray] | None:
    with (
        suppress(OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile, zlib.error),
        path.open("rb") as file,
        np.load(file, allow_pickle=False) as entry,
    ):
        if (rows := entry["rows"]).dtype == _ROW:
            return rows, entry["present"]
    return None


def _parsed(location: Location, countries: set[int]) -> tuple[np.ndarray, np.ndarray]:
    found, present = [], set()
    for table, separator in _tables(location, countries):
        rows = iter(table)
        try:
            header = next(
                (x for x in rows if {"frmat", "year"} <= {cell.strip().lower() for cell in x[1]}), None
            )
            if header is None:
                continue
            names, seen = [cell.strip().lower() for cell in header[1]], set[int]()
            stem = "pop" if "pop1" in names else "deaths"
            required = ["country", "year", "sex", f"{stem}1"]
            if stem == "deaths":
                required += ["list", "cause"]
            column = names.index("country") if "country" in names else 0
            kept = list(_of_countries(rows, column, countries, seen))
            if kept or not set(required) <= set(names):
                found.append(_records(cell_table(chain([header], kept), required), stem, separator))
                seen.update(found[-1]["country"].tolist())
            found.append(np.empty(0, _ROW))
        except (MortgpError, csv.Error) as error:
            raise MortgpError(f"{location.path}: {error}") from error
        present |= seen if stem == "deaths" else set()
    if not found:
        raise MortgpError(
            f"{location.path} is not a raw WHO file: no header has the columns Country, Year, Sex and Frmat."
        )
    return np.concatenate(found), np.array(sorted(present), dtype=int)


def _tables(location: Location, countries: set[int]) -> Iterator[tuple[Rows, str]]:
    """The rows of the file, or of each of its sheets, with their separator."""
    raw = location.read()
    if _RAW_HEADER.match(raw) and raw.isascii() and b'"' not in raw:
        yield _raw_rows(raw, countries), ","
    else:
        document = Document.read(location)
        with document.blamed():
            sheets = sheet_names(document.binary)
        for rows in map(document.rows, sheets) if sheets else [document.rows()]:
            yield rows, document.separator


def _raw_rows(raw: bytes, countries: set[int]) -> Iterator[tuple[int, list[str]]]:
    """The rows of a file as WHO publishes it, but of the countries not wanted only one row each."""
    skipped = set()
    for number, line in enumerate(io.BytesIO(raw), start=1):
        if (head := line[:5]) in skipped:
            continue
        if head[:4].isdigit() and head[4:] == b"," and int(head[:4]) not in countries:
            skipped.add(head)
        yield number, line.decode().split(",")


def _of_countries(
    rows: Rows, column: int, countries: set[int], seen: set[int]
) -> Iterator[tuple[int, list[str]]]:
    """The rows that are not plainly another country's. `seen` collects every country."""
    for line, cells in rows:
        text = cells[column].strip().removesuffix(".0") if column < len(cells) else ""
        if text.isdecimal() and len(text) <= 4:
            seen.add(int(text))
            if int(text) not in countries:
                continue
        if any(map(str.strip, cells)):
            yield line, cells


def _records(cells: pd.DataFrame, stem: str, separator: str) -> np.ndarray:
    for column in cells.columns.intersection(["admin1", "subdiv"]):
        china = cells["country"].isin([f"{CHINA}", f"{CHINA}.0"]) & (cells[column].str.upper() == "A35")
        cells = cells[cells[column].isin(MISSING) | china]
    non_standard = cells["frmat"].str.upper() == "NS"
    cells = cells.assign(frmat=cells["frmat"].mask(non_standard, "0"))
    cells = cells.assign(year=cells["year"].replace(_NEW_YEAR, r"\1\2", regex=True))  # a year made a date
    counts = [name for name in cells if re.fullmatch(rf"{stem}\d+", name)]
    cells = in_plain_notation(cells, counts, separator=separator)
    records = np.empty(len(cells), _ROW)
    bounds = {"country": (1, 9999), "year": (FIRST_YEAR, LAST_YEAR), "sex": (1, 9), "frmat": (0, 9)}
    for name, (min_value, max_value) in bounds.items():
        records[name] = _whole(cells, name, min_value, max_value)
    records["frmat"][non_standard.to_numpy(dtype=bool)] = NON_STANDARD
    refuse_rows(cells[["sex"]], ~np.isin(records["sex"], (1, 2, 9)), "The sex is not 1, 2 or 9")
    for name in ("list", "cause"):
        if stem == "deaths":
            refuse_rows(cells[[name]], (cells[name] == "").to_numpy(), f"The {name} is empty")
        records[name] = (
            [x.upper().removesuffix(".0") for x in cells[name]] if stem == "deaths" else POPULATION
        )
    for number, name in enumerate(COUNTS, start=1):
        records[name] = np.nan
        if (column := f"{stem}{number}") in cells:
            records[name] = numbers(cells, column)
            refuse_rows(cells[[column]], records[name] < 0, "A count is negative")
            if stem == "deaths":
                refuse_rows(cells[[column]], records[name] % 1 > 0, "The deaths are not a whole number")
    return records


def _whole(cells: pd.DataFrame, column: str, min_value: int, max_value: int) -> np.ndarray:
    values = numbers(cells, column)
    valid = (values >= min_value) & (values <= max_value) & (values % 1 == 0)
    refuse_rows(
        cells[[column]], ~valid, f"The {column} is not a whole number from {min_value} to {max_value}"
    )
    return values.astype(int)
