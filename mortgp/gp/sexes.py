"""Keeping the forecasts of the two sexes in the order in which the data leave them."""

import numpy as np

from mortgp.data import Grid

MARGIN = 0.05  # in the log rate; a wider gap is left alone


def apart(grid: Grid, years: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """What is added to the mean log rates (series, age, year), whose years begin with the grid's.

    A gap g that would fall below c, which is the margin or half the last fitted gap, becomes `c^2 / (2c - g)`. That
    has the same value and slope at c, and never reaches zero. Each sex gives way by half.
    """
    shift = np.zeros_like(mean)
    if "sex" not in grid.factors:
        return shift
    at, rows = grid.factors.index("sex"), {key: row for row, key in enumerate(grid.keys)}
    for key, male in rows.items():
        if key[at] == "male" and (female := rows.get((*key[:at], "female", *key[at + 1 :]))) is not None:
            gap = mean[male] - mean[female]
            last = gap[:, len(grid.years) - 1, None]
            floor, gap = np.minimum(MARGIN, np.abs(last) / 2), np.sign(last) * gap
            low = (gap < floor) & (years > grid.years[-1])
            bent = np.divide(floor**2, 2 * floor - gap, out=gap.copy(), where=low)
            shift[male] = np.sign(last) * (bent - gap) / 2
            shift[female] = -shift[male]
    return shift
