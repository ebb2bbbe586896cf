"""How large an input may be. The limits lie well above the whole WHO database; past them, reading never starts."""

import zipfile
from pathlib import Path

from mortgp.errors import MortgpError

MAX_FILE_BYTES = 2_000_000_000
MAX_UNZIPPED_BYTES = 4_000_000_000
MAX_TABLE_CELLS = 500_000_000
MAX_SHEET_CELLS = 50_000_000


def require_file_size(file: Path) -> None:
    """Refuse a file that is too large on disk."""
    _require(f"{file} has", file.stat().st_size, MAX_FILE_BYTES, "bytes")


def require_unzipped_size(name: Path | str, size: int) -> None:
    """Refuse compressed content by the size that it declares."""
    _require(f"{name} unpacks to", size, MAX_UNZIPPED_BYTES, "bytes")


def require_zip_size(name: Path | str, archive: zipfile.ZipFile, member: str = "") -> None:
    """Refuse a member, or else the whole archive. `zipfile` never unpacks more than a member declares."""
    members = [archive.getinfo(member)] if member else archive.infolist()
    require_unzipped_size(name, sum(info.file_size for info in members))


def require_table_cells(name: Path | str, cells: int) -> None:
    """Refuse a table by its rows times its columns."""
    _require(f"{name} has", cells, MAX_TABLE_CELLS, "cells")


def require_sheet_cells(name: Path | str, cells: int) -> None:
    """Refuse a worksheet by the rectangle up to its last row and column, which is loaded whole."""
    _require(f"{name} spans", cells, MAX_SHEET_CELLS, "cells")


def _require(subject: str, amount: int, limit: int, unit: str) -> None:
    if amount > limit:
        raise MortgpError(
            f"{subject} {amount:,} {unit}, and the limit is {limit:,}. Save only the part you need."
        )
