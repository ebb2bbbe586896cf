"""Excel workbooks and Parquet files as rows of text, so that one parser serves every format."""

import io
import re
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from functools import reduce

from mortgp.errors import MortgpError, listing, unknown
from mortgp.readers.decoding.limits import (
    require_sheet_cells,
    require_table_cells,
    require_unzipped_size,
    require_zip_size,
)
from mortgp.readers.decoding.locate import SeveralTables
from mortgp.readers.decoding.notation import EITHER_WAY, is_number

Rows = Iterator[tuple[int, list[str]]]
_ZIP, _XLS, _PARQUET = b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"PAR1"
_CELL = re.compile(rb"""\sr=["']([A-Z]{1,7})(\d{1,10})["']""")
_FILE = "The file"


def is_binary_table(raw: bytes) -> bool:
    return raw.startswith((_ZIP, _XLS, _PARQUET))


def binary_rows(raw: bytes, sheet: str | None = None, decimal: str | None = None) -> Rows:
    """Each row with its number. Numbers are written in full, with the mark `decimal`."""
    return as_text(_parquet(raw) if raw.startswith(_PARQUET) else _workbook(raw, sheet), decimal)


def as_text(rows: Iterable[Iterable[object]], decimal: str | None) -> Rows:
    """Rows of stored values as a text file would hold them, numbered from 1."""
    for line, row in enumerate(rows, start=1):
        yield line, [cell if isinstance(cell, str) else cell_text(cell, decimal or ".") for cell in row]


def sheet_names(raw: bytes) -> list[str]:
    """The sheets of a workbook; none for another file, or one that does not open, as `binary_rows` will say."""
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        if raw.startswith(_ZIP):
            with zipfile.ZipFile(io.BytesIO(raw)) as archive:
                require_zip_size(_FILE, archive)
        return CalamineWorkbook.from_filelike(io.BytesIO(raw)).sheet_names if raw else []
    except (CalamineError, zipfile.BadZipFile, zlib.error, RuntimeError):
        return []


def cell_text(cell: object, decimal: str) -> str:
    """A stored value as a text file would hold it."""
    if not isinstance(cell, float):
        return "" if cell is None else str(cell)
    text = repr(cell).removesuffix(".0")
    # A stored 1.234 is not ambiguous, and a fourth decimal says so.
    return (f"{text}0" if EITHER_WAY.fullmatch(text) else text).replace(".", decimal)


def _workbook(raw: bytes, sheet: str | None) -> list:
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        if raw.startswith(_ZIP):
            _require_small_sheets(raw)
        book = CalamineWorkbook.from_filelike(io.BytesIO(raw))
        names = book.sheet_names
        if sheet is not None and sheet not in names:
            raise unknown("sheet", sheet, names)
        loaded, tables = {}, []
        for name in names if sheet is None else [sheet]:
            if rows := book.get_sheet_by_name(name).to_python(skip_empty_area=False):
                loaded[name] = rows
            # A sheet with no number in it is a cover or a page of notes.
            if len(tables := [name for name, rows in loaded.items() if _has_numbers(rows)]) > 1:
                break
        if len(tables or loaded) > 1:
            raise SeveralTables(
                f"The workbook has the sheets {listing(names)}. Keep one, or name it in `sheet`."
            )
        return next((loaded[name] for name in tables or loaded), [])
    except (CalamineError, zipfile.BadZipFile, zlib.error, RuntimeError) as error:
        raise MortgpError(
            f"The file does not open as a workbook ({error}). Save it again as .xlsx."
        ) from error


def _has_numbers(rows: list) -> bool:
    return any(isinstance(cell, int | float) or is_number(str(cell)) for row in rows for cell in row)


def _require_small_sheets(raw: bytes) -> None:
    """A sheet is loaded as a full rectangle, so one far-off cell in a tiny file could exhaust memory."""
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        require_zip_size(_FILE, archive)
        if "xl/workbook.xml" not in archive.namelist():
            raise MortgpError(
                "The file is a zip but no .xlsx workbook. Unpack it, or save it as .xlsx or CSV."
            )
        for name in (name for name in archive.namelist() if name.startswith("xl/worksheets/")):
            height, width, tail = 0, 0, b""
            with archive.open(name) as member:
                while chunk := member.read(1 << 22):
                    if found := _CELL.findall(tail + chunk):
                        letters, lines = map(set, zip(*found, strict=True))
                        height = max(height, *map(int, lines))
                        width = max(width, *(reduce(lambda n, c: 26 * n + c - 64, x, 0) for x in letters))
                        require_sheet_cells("A sheet", height * width)
                    tail = chunk[-32:]


def _parquet(raw: bytes) -> Iterator:
    import pyarrow as pa
    import pyarrow.parquet as pq

    try:
        file = pq.ParquetFile(pa.BufferReader(raw))
        about = file.metadata
        require_table_cells(_FILE, about.num_rows * about.num_columns)
        require_unzipped_size(
            _FILE, sum(about.row_group(i).total_byte_size for i in range(about.num_row_groups))
        )
        names = [name for name in file.schema_arrow.names if not name.startswith("__index_level_")]
        yield names
        for batch in file.iter_batches(columns=names):
            yield from zip(*(column.to_pylist() for column in batch.columns), strict=True)
    except (pa.ArrowException, OSError) as error:
        raise MortgpError(f"The file does not open as Parquet ({error}). Save it again.") from error
