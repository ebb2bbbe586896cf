"""A table of q by age and year, for a valuation system or a spreadsheet."""

import io
from collections.abc import Mapping
from pathlib import Path

import pandas as pd

from mortgp.errors import MortgpError
from mortgp.files import PathLike, write_whole
from mortgp.labels import guarded

_SHEETS = ("q", "q_lower", "q_upper")


def export_q(table: pd.DataFrame, path: PathLike) -> None:
    """Write what `death_probabilities` gave with a row an age and a column a year, as .csv or .xlsx.

    The CSV holds the mean; the workbook has the ends of the band too, a sheet each. No label becomes a formula.
    """
    if not isinstance(table, pd.DataFrame) or not {"age", "age_width", "year", "q"} <= set(table):
        raise MortgpError("export_q takes the table that death_probabilities gives.")
    suffix = Path(path).suffix.lower()
    if suffix == ".csv":
        wide = _wide(table, "q").rename(columns=guarded)
        labels = wide.columns[: list(wide).index("age")]
        wide[labels] = wide[labels].map(guarded)
        write_whole(path, wide.to_csv(index=False, lineterminator="\n"))
    elif suffix == ".xlsx":
        write_whole(path, _workbook({name: _wide(table, name) for name in _SHEETS if name in table}))
    else:
        raise MortgpError(f"A q table is written as .csv or .xlsx; got {path}.")


def _workbook(sheets: Mapping[str, pd.DataFrame]) -> bytes:
    """Written cell by cell, since pandas is slower, and takes a label such as "{=...}" for a formula."""
    import xlsxwriter

    file = io.BytesIO()
    with xlsxwriter.Workbook(file, {"in_memory": True}) as book:
        for name, wide in sheets.items():
            sheet = book.add_worksheet(name)
            sheet.freeze_panes(1, list(wide).index("age_width") + 1)
            for column, (heading, values) in enumerate(wide.items()):
                for row, cell in enumerate([heading, *values.astype(object).where(values.notna(), "")]):
                    if not isinstance(cell, str):
                        sheet.write_number(row, column, cell)
                    elif cell:
                        sheet.write_string(row, column, cell)
    return file.getvalue()


def _wide(table: pd.DataFrame, name: str) -> pd.DataFrame:
    keys = list(table)[: list(table).index("age") + 1]
    widths = table.groupby("age")["age_width"].first()
    wide = table.pivot(index=keys, columns="year", values=name).reset_index()
    wide.insert(len(keys), "age_width", wide["age"].map(widths))
    return wide
