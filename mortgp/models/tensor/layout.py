"""Log rates as a standardised tensor, with a mode for each factor that varies, then age and year."""

import math
from collections.abc import Sequence

import numpy as np
import torch

from mortgp.data import MortalityData
from mortgp.errors import MortgpError, listing
from mortgp.runtime import torch_device
from mortgp.tensor import Decomposition, cpd

MIN_YEARS = 5


class Layout:
    """`tensor` spans the first to the last year with data. Missing cells and absent series are NaN in it."""

    def __init__(self, data: MortalityData, device: str = "cpu") -> None:
        grid, log_rate = data.grid, data.log_rate.to_numpy()
        self.grid = grid
        self.levels = {
            name: _ordered(grid.levels(name)) for name in grid.factors if len(grid.levels(name)) > 1
        }
        self.places = tuple(np.array([*map(x.index, grid.column(name))]) for name, x in self.levels.items())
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
        self.placed = torch.tensor(self.tensor, device=torch_device(device))
        sizes = (*self.tensor.shape[:-1], len(years))
        self.max_rank = math.prod(sizes) // max(sizes)  # which reproduces any tensor of this shape

    def pilots(self, rank: int, restarts: int, ridge: float) -> list[Decomposition]:
        """The CPD and then its rivals. A year without data gets interpolated factors."""
        years = np.arange(self.tensor.shape[-1])
        used = years[np.isfinite(self.tensor).reshape(-1, len(years)).any(axis=0)]
        best = cpd(self.placed[..., used.tolist()], rank, restarts=restarts, ridge=ridge)
        found = [in_numpy(x) for x in (best, *best.rivals)]
        for fit in found:
            year = np.stack([np.interp(years, used, x) for x in fit.factors[-1].T], axis=1)
            length = np.linalg.norm(year, axis=0)
            fit.weights, fit.factors[-1] = fit.weights * length, year / length
        return found

    def explained(self, fit: Decomposition) -> float:
        """The share of the observed cells' sum of squares that is fitted."""
        return float(1 - np.nansum((self.tensor - fit.to_tensor()) ** 2) / np.nansum(self.tensor**2))

    def loadings(self, weights: np.ndarray, factors: list[np.ndarray]) -> np.ndarray:
        """What multiplies the year factors, on (..., series, age, R), from factors on (..., levels, R)."""
        by_series = self.sd * weights[..., None, :]
        for factor, places in zip(factors, self.places, strict=False):
            by_series = by_series * factor[..., places, :]
        return by_series[..., None, :] * factors[-2][..., None, :, :]


def in_numpy(fit: Decomposition) -> Decomposition:
    fit.weights, fit.factors = fit.weights.cpu().numpy(), [x.cpu().numpy() for x in fit.factors]
    return fit


def _ordered(levels: Sequence[str]) -> list[str]:
    """Whole numbers by their size, which a penalty on the factor goes by."""
    return sorted(levels, key=int) if all(x.isdecimal() for x in levels) else list(levels)
