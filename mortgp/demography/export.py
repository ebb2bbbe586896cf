"""A table of q by age and year, for a valuation system or a spreadsheet."""

import io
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
        book = io.BytesIO()
        options = {"strings_to_formulas": False, "strings_to_urls": False, "in_memory": True}
        with pd.ExcelWriter(book, engine="xlsxwriter", engine_kwargs={"options": options}) as writer:
            for name in (name for name in _SHEETS if name in table):
                wide = _wide(table, name)
                frozen = (1, list(wide).index("age_width") + 1)
                sheet = writer.book.add_worksheet(name)
                # "{=...}" is taken for an array formula whatever the options say.
                sheet.add_write_handler(str, lambda on, *cell: on.write_string(*cell) if cell[2] else None)
                wide.to_excel(writer, sheet_name=name, index=False, freeze_panes=frozen)
        write_whole(path, book.getvalue())
    else:
        raise MortgpError(f"A q table is written as .csv or .xlsx; got {path}.")


def _wide(table: pd.DataFrame, name: str) -> pd.DataFrame:
    keys = list(table)[: list(table).index("age") + 1]
    widths = table.groupby("age")["age_width"].first()
    wide = table.pivot(index=keys, columns="year", values=name).reset_index()
    wide.insert(len(keys), "age_width", wide["age"].map(widths))
    return wide
