"""Numbers as locales write them: decimal marks and thousands separators."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from mortgp.errors import MortgpError

_SPACES = " '\u00a0\u2009\u202f\u2019"
_OTHER = {".": ",", ",": "."}
EITHER_WAY = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_NUMBER = {
    mark: re.compile(
        rf"[-+]?(?:\d*|[1-9]\d{{0,2}}([{other}{_SPACES}])\d{{3}}(?:\1\d{{3}})*)(?:[{mark}]\d+)?(?:[eE][-+]?\d+)?"
    )
    for mark, other in _OTHER.items()
}
_TO_PLAIN = {mark: str.maketrans(mark, ".", other + _SPACES) for mark, other in _OTHER.items()}


def is_number(text: str) -> bool:
    """Whether the text is a number under either decimal mark."""
    return any(map(str.isdigit, text)) and any(number.fullmatch(text) for number in _NUMBER.values())


def in_plain_notation(
    cells: pd.DataFrame,
    columns: Sequence[str],
    *,
    separator: str,
    decimal: str | None = None,
    advice: str = "",
) -> pd.DataFrame:
    """Rewrite the numbers in `columns` with a decimal point and no thousands separators.

    One mark holds for the whole file. Text that is no number under it stays as it is, for `numbers` to refuse.
    """
    values = cells[list(columns)].to_numpy()
    joined = "\n".join(values.ravel())
    points_are_decimal = decimal == "." or (not decimal and (separator == "," or "." not in joined))
    if points_are_decimal and not any(c in joined for c in "," + _SPACES):
        return cells
    index, texts = pd.factorize(values.ravel())
    mark = decimal or _shown_mark(texts)
    if mark is None:
        doubtful = np.array([bool(EITHER_WAY.fullmatch(text)) for text in texts])[index]
        if doubtful.any():
            row, column = divmod(int(doubtful.argmax()), len(columns))
            text = values[row, column]
            raise MortgpError(
                f"The {columns[column]} '{text}' in line {cells.index[row]} is ambiguous: it may be "
                f"{text[:-4]}{text[-3:]}, or {text[:-4]} and a fraction, and no other number shows which. "
                + (advice or "Save the file without thousands separators.")
            )
        mark = "."
    fits, table = _NUMBER[mark].fullmatch, _TO_PLAIN[mark]
    # Under a decimal comma, `0.5` must not pass for a number.
    misfit = "{} (beside decimal commas)" if mark == "," else "{}"
    plain = [t.translate(table) if fits(t) else misfit.format(t) if is_number(t) else t for t in texts]
    rewritten = np.array(plain, dtype=object)[index].reshape(values.shape)
    return cells.assign(
        **{name: pd.Series(rewritten[:, i], cells.index, dtype=object) for i, name in enumerate(columns)}
    )


def _shown_mark(texts: Sequence[str]) -> str | None:
    """The decimal mark of the first number that can be read in one way only."""
    for text in texts:
        if len(marks := [mark for mark, number in _NUMBER.items() if number.fullmatch(text)]) == 1:
            return marks[0]
    return None
