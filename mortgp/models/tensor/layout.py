"""Log rates as a standardised tensor, with a mode for each factor that varies, then age and year."""

import math

import numpy as np

from mortgp.data import MortalityData
from mortgp.errors import MortgpError, listing

MIN_YEARS = 5


class Layout:
    """`tensor` spans the first to the last year with data. Missing cells and absent series are NaN in it."""

    def __init__(self, data: MortalityData) -> None:
        grid, log_rate = data.grid, data.log_rate.to_numpy()
        self.grid = grid
        self.levels = {name: grid.levels(name) for name in grid.factors if len(grid.levels(name)) > 1}
        self.places = tuple(np.searchsorted(x, grid.column(name)) for name, x in self.levels.items())
        self.mean, self.sd = float(np.nanmean(log_rate)), float(np.nanstd(log_rate))
        years = np.flatnonzero(data.observed.any(axis=(0, 1)))
        if len(years) < MIN_YEARS:
            raise MortgpError(
                f"A tensor model needs {MIN_YEARS} years with data, and there are {len(years)}."
            )
        if (empty := ~data.observed.any(axis=(0, 2))).any():
            raise MortgpError(
                f"No series has data at ages {listing(np.array(grid.ages.labels)[empty])}. Leave them out."
            )
        if self.sd < 1e-12:
            raise MortgpError("Every rate is the same, so there is nothing to decompose.")
        self.span = slice(years[0], years[-1] + 1)
        values = (log_rate[..., self.span] - self.mean) / self.sd
        self.tensor = np.full((*map(len, self.levels.values()), *values.shape[1:]), np.nan)
        self.tensor[self.places] = values if self.places else values[0]
        sizes = (*self.tensor.shape[:-1], len(years))
        self.max_rank = math.prod(sizes) // max(sizes)  # which reproduces any tensor of this shape

    def loadings(self, scales: np.ndarray, factors: list[np.ndarray]) -> np.ndarray:
        """What multiplies the year factors, on (..., series, age, R), from factors on (..., R, levels)."""
        by_series = self.sd * scales[..., None]
        for factor, places in zip(factors, self.places, strict=False):
            by_series = by_series * factor[..., places]
        return np.einsum("...rl,...ra->...lar", by_series, factors[-2])
