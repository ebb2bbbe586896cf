"""A table of q by age and year, for a valuation system or a spreadsheet."""

import io
import unicodedata
from collections.abc import Mapping, Sequence
from itertools import groupby
from pathlib import Path

import numpy as np
import pandas as pd

from mortgp.demography.q_tables import labels_of
from mortgp.demography.xtbml import xtbml
from mortgp.errors import MortgpError
from mortgp.files import PathLike, write_whole
from mortgp.labels import guarded

_SHEETS = ("q", "q_lower", "q_upper", "improvement", "factor")
_MAX_STEM = 230  # bytes: a name has 255, with its number, its suffix and the mark of an unfinished file


def export_q(table: pd.DataFrame, path: PathLike) -> list[Path]:
    """Write a table of q or of improvement factors as .csv, .xlsx or .xml (XTbML), and return the files.

    A row is an age, and a column a year or, for cohorts, a year of birth. The workbook has a sheet for each quantity,
    and the other formats hold the first. No label becomes a formula. An XTbML file holds one population or cohort, so
    several get a file each, with their labels in its name. The workbook and XTbML also hold the data's credits.
    """
    labels = labels_of(table, "export_q", "q", "improvement")
    names, path = [name for name in _SHEETS if name in table], Path(path)
    credits = table.attrs.get("credits", ())
    files: dict[Path, str | bytes]
    if path.suffix.lower() == ".csv":
        wide = _wide(table, labels, names[0])
        wide[labels] = wide[labels].map(guarded)
        files = {path: wide.rename(columns=guarded).to_csv(index=False, lineterminator="\n")}
    elif path.suffix.lower() == ".xlsx":
        files = {path: _workbook({name: _wide(table, labels, name) for name in names}, credits)}
    elif path.suffix.lower() == ".xml":
        files = dict(_xml_files(table, labels, names[0], path, credits))
    else:
        raise MortgpError(f"A q table is written as .csv, .xlsx or .xml (XTbML); got {path}.")
    for file, content in files.items():
        write_whole(file, content)
    return list(files)


def _xml_files(
    table: pd.DataFrame, labels: list[str], name: str, path: Path, credits: Sequence[str]
) -> list[tuple[Path, bytes]]:
    across = _across(table)
    keys = [*labels, across] if across == "birth_year" else labels
    varying = [key for key in keys if table[key].nunique() > 1]
    parts = [part for _, part in table.groupby(varying, sort=False, dropna=False)] if varying else [table]
    stems = ["_".join([path.stem, *(_in_name(str(x)) for x in part[varying].iloc[0])]) for part in parts]
    stems = [stem.encode()[:_MAX_STEM].decode(errors="ignore") for stem in stems] if varying else stems
    if len({unicodedata.normalize("NFC", stem).casefold() for stem in stems}) < len(stems):
        stems = [f"{stem}_{number}" for number, stem in enumerate(stems, 1)]
    files = []
    for stem, part in zip(stems, parts, strict=True):
        values = part.pivot(index="age", columns=across, values=name)
        if (part["age_width"] > 1).any() or any((np.diff(steps) != 1).any() for steps in values.axes):
            raise MortgpError("XTbML needs single ages and consecutive years, as q_table gives them.")
        years = "-".join(map(str, values.columns[[0, -1]].unique()))
        title = ", ".join([*map(str, part[labels].iloc[0]), f"born {years}" if across in keys else years])
        files.append(
            (path.with_name(stem + path.suffix), xtbml(values, title, name == "improvement", credits))
        )
    return files


def _in_name(label: str) -> str:
    """Letters, digits and marks, such as Thai vowels, with an underscore for each run of anything else."""
    runs = groupby(label, lambda x: x == "_" or unicodedata.category(x)[0] in "LMN")
    return "".join("".join(run) if kept else "_" for kept, run in runs)


def _workbook(sheets: Mapping[str, pd.DataFrame], credits: Sequence[str]) -> bytes:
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
        if credits:
            sheet = book.add_worksheet("sources")
            sheet.set_column(0, 0, 120, book.add_format({"text_wrap": True}))
            for row, credit in enumerate(credits):
                sheet.write_string(row, 0, credit)
    return file.getvalue()


def _across(table: pd.DataFrame) -> str:
    return "birth_year" if "birth_year" in table else "year"


def _wide(table: pd.DataFrame, labels: list[str], name: str) -> pd.DataFrame:
    across = _across(table)
    wide = table.pivot(index=[*labels, "age"], columns=across, values=name)
    wide = (wide.add_prefix("born_") if across == "birth_year" else wide).reset_index()
    wide.insert(len(labels) + 1, "age_width", wide["age"].map(table.groupby("age")["age_width"].first()))
    return wide
