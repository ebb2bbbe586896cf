"""A table as CSV: the text that pandas writes, with the floats spelled by Arrow, which is several times faster."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from mortgp.labels import guarded

_ROWS_AT_ONCE = 100_000


def csv_parts(frame: pd.DataFrame) -> Iterator[bytes]:
    """In UTF-8, at full precision; a missing value is an empty cell and no text is a formula."""
    yield (",".join(map(_cell, frame.columns)) + "\n").encode()
    for start in range(0, len(frame), _ROWS_AT_ONCE):
        columns = [_column(values) for _, values in frame.iloc[start : start + _ROWS_AT_ONCE].items()]
        lines = pc.binary_join_element_wise(*columns, ",", null_handling="replace")
        yield ("\n".join(line or '""' for line in lines.to_pylist()) + "\n").encode()


def _column(values: pd.Series) -> pa.Array:
    if values.dtype == np.float64:
        return _floats(values.to_numpy())
    if pd.api.types.infer_dtype(values) not in ("string", "integer", "boolean"):
        # Cell by cell, since 1, 1.0 and True are equal, and so are 0.0 and -0.0.
        cells = zip(values.array, values.isna(), strict=True)
        return pa.array(["" if missing else _cell(cell) for cell, missing in cells], pa.string())
    codes, levels = pd.factorize(values)
    return pa.array([*map(_cell, levels.array), ""], pa.string()).take(codes % (len(levels) + 1))


def _floats(values: np.ndarray) -> pa.Array:
    """Arrow and Python both give the fewest digits that read back. They differ on when to use `.0` or an exponent."""
    text, size = pa.array(values, from_pandas=True).cast(pa.string()), abs(values)
    text = pc.if_else(values == np.floor(values), pc.binary_join_element_wise(text, ".0", ""), text)
    extreme = ((size > 0) & (size < 1e-4)) | (size >= 1e9)
    return pc.replace_with_mask(text, extreme, pa.array(map(repr, values[extreme].tolist()), pa.string()))


def _cell(value: object) -> str:
    text = str(guarded(value))
    return '"' + text.replace('"', '""') + '"' if any(mark in text for mark in ',"\r\n') else text
