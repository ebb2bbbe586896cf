"""A file of covariates, as the tidy table that `MortalityData.with_covariates` takes."""

import pandas as pd

from mortgp.data.covariate_table import CODE
from mortgp.errors import MortgpError, log
from mortgp.files import PathLike
from mortgp.readers.decoding.locate import named_files, table_in
from mortgp.readers.decoding.notation import in_plain_notation, is_number
from mortgp.readers.decoding.text import MISSING, Document, cell_table, numbers


def read_covariates(
    path: PathLike, *, sheet: str | None = None, decimal: str | None = None, encoding: str | None = None
) -> pd.DataFrame:
    """Read a table with a header in its first row, from any format that `read_table` takes. Headers become lower-case.

    A column is numbers if most of its values are, and none is a code with a leading zero. Any other stays text.
    """
    file, *others = named_files(path)
    if others:
        raise MortgpError(f"{path} names {1 + len(others)} files. Read each table of covariates by itself.")
    if decimal not in (None, ".", ","):
        raise MortgpError(f'decimal is "." or ","; got {decimal!r}.')
    document = Document.read(table_in(file, sheet), encoding=encoding)
    with document.blamed():
        cells = cell_table(document.rows(sheet, decimal), ())
        names = [name for name, column in cells.items() if _holds_numbers(column)]
        plain = in_plain_notation(
            cells,
            names,
            separator=document.separator if document.encoding else ",",
            decimal=decimal,
            advice="Say which is the decimal mark, with `decimal='.'` or `decimal=','`.",
        )
        table = cells.assign(**{name: numbers(plain, name) for name in names}).reset_index(drop=True)
    for notice in document.notices:
        log.warning(notice)
    table.attrs["sources"] = {document.name: document.sha256}
    return table


def _holds_numbers(column: pd.Series) -> bool:
    given = column[~column.isin(MISSING)]
    return 2 * sum(map(is_number, given)) >= len(given) and not given.str.fullmatch(CODE).any()
