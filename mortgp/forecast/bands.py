"""From draws of any quantity to a tidy table of its mean and band."""

from collections.abc import Iterable
from numbers import Real

import numpy as np
import pandas as pd

from mortgp.data import Grid
from mortgp.errors import MortgpError


def band_table(grid: Grid, name: str, by_series: Iterable[np.ndarray], level: float = 0.95) -> pd.DataFrame:
    """One row a cell, with the mean as `name`, `name_sd`, and the central band `name_lower`, `name_upper`.

    `by_series` gives each series' draws on (draw, age, year); a generator keeps only one in memory.
    """
    if not isinstance(level, Real) or not 0 < level < 1:
        raise MortgpError(f"level must lie strictly between 0 and 1, such as 0.95; got {level!r}.")
    values = np.empty((4, *grid.shape))
    for row, draws in zip(range(len(grid.keys)), by_series, strict=True):
        cells = np.moveaxis(draws, 0, -1).copy()
        cells.sort()  # vectorised, and so faster than leaving the whole selection to np.quantile
        values[0, row], values[1, row] = cells.mean(axis=-1), cells.std(axis=-1, ddof=1)
        values[2:, row] = np.quantile(cells, [(1 - level) / 2, (1 + level) / 2], axis=-1)
    return grid.frame(dict(zip((name, f"{name}_sd", f"{name}_lower", f"{name}_upper"), values, strict=True)))
