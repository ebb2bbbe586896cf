"""Numbers as locales write them: decimal marks and thousands separators."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from mortgp.errors import MortgpError

_SPACES = " '\u00a0\u2009\u202f\u2019"
_GROUPING = {".": f",{_SPACES}", ",": f".{_SPACES}"}
_FULL_WIDTH = "^[0-9.,\uff0c\uff0e\uff10-\uff19]+$"
EITHER_WAY = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")


def _number(mark: str) -> str:
    """A number's pattern, which Python and Arrow read alike. One sign separates all its thousands."""
    thousands = "|".join(rf"(?:[{sign}]\d{{3}})+" for sign in _GROUPING[mark])
    whole = rf"\d+|[1-9]\d{{0,2}}(?:{thousands})"
    return rf"^[-+]?(?:(?:{whole})(?:[{mark}]\d+)?|[{mark}]\d+)(?:[eE][-+]?\d+)?$"


_NUMBER = {mark: _number(mark) for mark in _GROUPING}
_ANY_NUMBER = re.compile("|".join(_NUMBER.values()))


def is_number(text: str) -> bool:
    """Whether the text is a number under either decimal mark."""
    return bool(_ANY_NUMBER.match(text))


def texts_of(column: pd.Series) -> pa.ChunkedArray:
    """A column of text as Arrow holds it, which is fast to search and to convert."""
    texts = pa.array(column.astype(object) if column.dtype == "category" else column, pa.string())
    return texts if isinstance(texts, pa.ChunkedArray) else pa.chunked_array([texts])


def as_column(texts: pa.ChunkedArray) -> pd.api.extensions.ExtensionArray:
    """The inverse of `texts_of`, with no copy."""
    return pd.arrays.ArrowExtensionArray(texts)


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
    texts = {name: texts_of(cells[name]) for name in columns}
    signs = set().union(*map(_signs_in, texts.values()))
    points_are_decimal = decimal == "." or (not decimal and (separator == "," or "." not in signs))
    if cells.empty or not texts or (points_are_decimal and signs <= {"."}):
        return cells
    if "other" in signs:
        texts = {name: _narrowed(column) for name, column in texts.items()}
    if not (mark := decimal or shown_mark([*texts.values()])):
        _refuse_ambiguous(cells.index, texts, advice or "Save the file without thousands separators.")
        mark = "."
    rewritten = {}
    for name, column in texts.items():
        fit, with_point = (pc.match_substring_regex(column, _NUMBER[each]) for each in (mark, "."))
        plain = pc.replace_substring(
            pc.replace_substring_regex(column, f"[{_GROUPING[mark]}]", ""), mark, "."
        )
        # Under a decimal comma, `0.5` must not pass for a number.
        misfit = pc.if_else(
            with_point, pc.binary_join_element_wise(column, "(beside decimal commas)", " "), column
        )
        rewritten[name] = as_column(pc.if_else(fit, plain, misfit))
    return cells.assign(**rewritten)


def shown_mark(columns: Sequence[pa.ChunkedArray]) -> str | None:
    """The decimal mark of the first number, row by row, that can be read in one way only."""
    if not (marked := [column for column in columns if _signs_in(column) & {".", ","}]):
        return None
    point, comma = (
        np.column_stack([pc.match_substring_regex(x, _NUMBER[mark]) for x in marked]).ravel() for mark in ".,"
    )
    return None if (point == comma).all() else "," if comma[(point != comma).argmax()] else "."


def _signs_in(texts: pa.ChunkedArray) -> set[str]:
    """The marks and separators that occur, with `other` for all beyond ASCII. Bytes are the quickest to search."""
    found = set()
    for chunk in filter(len, texts.chunks):
        raw = pa.concat_arrays([chunk]).buffers()[2].to_pybytes()  # the copy holds a slice's own bytes alone
        found |= {sign for sign in ".,' " if sign.encode() in raw} | (set() if raw.isascii() else {"other"})
    return found


def _narrowed(texts: pa.ChunkedArray) -> pa.ChunkedArray:
    """Full-width digits as plain ones. Other texts stay, lest a footnote's raised digit join its number."""
    return pc.if_else(pc.match_substring_regex(texts, _FULL_WIDTH), pc.utf8_normalize(texts, "NFKC"), texts)


def _refuse_ambiguous(lines: pd.Index, texts: dict[str, pa.ChunkedArray], advice: str) -> None:
    doubtful = np.column_stack(
        [pc.match_substring_regex(x, f"^{EITHER_WAY.pattern}$") for x in texts.values()]
    )
    if doubtful.any():
        row, column = divmod(int(doubtful.argmax()), len(texts))
        name = list(texts)[column]
        text = texts[name][row].as_py()
        raise MortgpError(
            f"The {name} '{text}' in line {lines[row]} is ambiguous: it may be "
            f"{text[:-4]}{text[-3:]}, or {text[:-4]} and a fraction, and no other number shows which. {advice}"
        )
