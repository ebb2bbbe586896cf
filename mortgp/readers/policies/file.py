"""A file or DataFrame with a row a life, as text cells under standard names."""

from collections import Counter
from collections.abc import Sequence
from itertools import chain, islice

import numpy as np
import pandas as pd

from mortgp.errors import MortgpError, listing, unknown
from mortgp.labels import unguarded
from mortgp.readers.decoding.sheets import cell_text
from mortgp.readers.decoding.text import MAX_TITLE_ROWS, Document, cell_table, filled_rows
from mortgp.readers.tabular import words
from mortgp.readers.tabular.layout import Layout
from mortgp.readers.tabular.naming import LeftOut, given_names

_COLUMNS = {
    "id": "policy, policy id, policy no, policy number, member, member id, member no, member number, life id",
    "birth": "born, dob, date of birth, birth date, birthdate",
    "entry": "entered, date of entry, entry date, commencement date, date of commencement",
    "exit": "date of exit, exit date, date of leaving, leaving date, date left, end date",
    "death": "died, dead, deceased, dod, date of death, death date",
    "status": "exit reason, reason for exit, type of exit, exit type",
    "sex": "gender",
    "amount": "pension, annual pension, yearly pension, pension amount, annual amount, yearly amount",
    "age": "exact age",
    "from_age": "from age, start age, pension age, retirement age, normal retirement age, nra",
    "escalation": "escalation rate, indexation",
}
COLUMNS, _COLUMN_OF = tuple(_COLUMNS), words.by_synonym(_COLUMNS)


def frame_cells(frame: pd.DataFrame, layout: Layout) -> pd.DataFrame:
    """The cells of a DataFrame, under its own index."""
    written = [str(name) for name in frame.columns]
    names = _names(written, layout)
    _require_header(written, names, layout, "The table")
    if frame.empty:
        raise MortgpError("The table has no rows.")
    cells = {}
    for name, (_, column) in zip(names, frame.items(), strict=True):
        if name and name[0] != "/":
            index, values = pd.factorize(column)
            texts = [cell_text(value, layout.decimal or ".").strip() for value in values.tolist()]
            cells[name] = np.array([*texts, ""], dtype=object)[index]
    return pd.DataFrame(cells, frame.index, dtype=object)


def file_cells(document: Document, layout: Layout) -> tuple[pd.DataFrame, list[str]]:
    """The cells of a file, indexed by line, and notices."""
    filled = filled_rows(document.rows(layout.sheet, layout.decimal))
    if not (top := list(islice(filled, MAX_TITLE_ROWS))):
        raise MortgpError("The file is empty.")
    start = int(np.argmax([len({*_names(row, layout)} & {*COLUMNS}) for _, row in top]))
    line, written = top[start]
    names = _names(written, layout)
    _require_header(written, names, layout, f"The header in line {line}")
    names[0] = names[0] or "/first"  # the row numbers of R and pandas
    body = [row for row in chain(top[start + 1 :], filled) if row[1] != written]
    footer = []
    while body and _is_footer(body[-1][1]):
        footer.append(body.pop()[0])
    cells = cell_table([(line, names), *body], ())
    notices = (
        [f"In {document.name}, the lines from {footer[-1]} on were taken for a footer."] if footer else []
    )
    return cells[[name for name in cells.columns if name[0] != "/"]], notices


def _is_footer(row: Sequence[str]) -> bool:
    """A total, or a remark in one cell."""
    first, *others = filter(None, row)
    return words.is_total(first) or (not others and len(row[0].split()) > 1)


def _names(written: Sequence[str], layout: Layout) -> list[str]:
    """The user's names come first, then the standard ones and their synonyms. Those to leave out start with `/`."""
    written = [*map(unguarded, written)]
    given, names = given_names(written, layout), []
    for i, cell in enumerate(written):
        usual = _COLUMN_OF.get(words.plain(cell), cell.lower())
        name = given.get(i, f"other {usual}" if usual in layout.columns else usual)
        names.append(f"/{i}" if isinstance(name, LeftOut) else name)
    return names


def _require_header(written: Sequence[str], names: Sequence[str], layout: Layout, where: str) -> None:
    for name, source in layout.columns.items():
        if name not in names:
            raise unknown("column", source, filter(None, written))
    if not {"birth", "age"} & {*names}:
        raise MortgpError(
            f"{where} has no date of birth. It has {listing(repr(cell[:60]) for cell in written)}. "
            "Say which is which, by header or position, as in `columns={'birth': 'Geb', 'entry': 3}`."
        )
    if twice := [name for name, count in Counter(names).items() if name and count > 1]:
        both = [repr(cell) for cell, name in zip(written, names, strict=True) if name == twice[0]]
        raise MortgpError(
            f"{where} has the column {twice[0]} twice: {listing(both)}. Leave one out with `ignore`."
        )
