"""Rows saved as a spreadsheet saves them."""

import csv
import io

import xlsxwriter


def as_csv(rows, separator=",", decimal="."):
    buffer = io.StringIO()
    marked = ([repr(c).replace(".", decimal) if isinstance(c, float) else c for c in row] for row in rows)
    csv.writer(buffer, delimiter=separator).writerows(marked)
    return buffer.getvalue()


def save(file, rows, separator=",", decimal=".", encoding="utf-8"):
    if file.suffix != ".xlsx":
        file.write_bytes(as_csv(rows, separator, decimal).encode(encoding))
        return file
    options = {"strings_to_formulas": False, "default_date_format": "d-mmm", "in_memory": True}
    with xlsxwriter.Workbook(file, options) as book:
        sheet = book.add_worksheet()
        for i, row in enumerate(rows):
            sheet.write_row(i, 0, row)
    return file


def typed(cell):
    """What a spreadsheet makes of a cell's text; a leading zero is lost."""
    try:
        return int(cell) if cell.isdigit() else float(cell)
    except ValueError:
        return cell
