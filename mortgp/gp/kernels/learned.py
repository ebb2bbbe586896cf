"""Who moves with whom, learned under a prior that holds it near the plain model."""

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from mortgp.data import Grid, MortalityData
from mortgp.errors import MortgpError, require_whole
from mortgp.gp.kernels.normal import add_normals
from mortgp.gp.kernels.series import MAX_RANK, SeriesKernel, principal_axes
from mortgp.gp.solvers.layers import grouping
from mortgp.gp.start import Start

LAG = 3  # years, over which the changes are taken that the loadings start from
START_SIZE = 0.7  # of the loadings, in their prior's standard deviations


class Factors(SeriesKernel):
    """`B = W W'`, where the series of a level of some factors have the same `rank` loadings.

    Each loading has the prior `N(0, sd^2)`. They start from the principal components of the levels' changes over the
    years, around the change of all.

    Args:
        by: The factors, such as `"country"`.
    """

    level: Tensor
    doubt: (
        Tensor | None
    )  # of each level's raw loadings, the sum of the variances; only once it is carried over

    def __init__(self, *by: str, rank: int = 2, sd: float = 0.01) -> None:
        super().__init__()
        require_whole("rank", rank, 1, MAX_RANK)
        if not by or not all(isinstance(factor, str) for factor in by):
            raise MortgpError(f"Factors takes the names of factors, as in Factors('country'); got {by}.")
        if not sd > 0:
            raise MortgpError(f"sd must be positive; got {sd!r}.")
        self.by, self.rank, self.sd = by, rank, sd
        self.register_buffer("doubt", None)

    def extra_repr(self) -> str:
        return f"{', '.join(self.by)}, rank={self.rank}"

    def begin(self, start: Start) -> None:
        level = np.array(grouping(start.grid, self.by))
        if self.rank > (count := int(level.max()) + 1):
            start.notices.append(f"With {count} levels, rank {count} was used, not {self.rank}.")
        first = START_SIZE * _components(start.data, level)[:, : self.rank]
        self.register_buffer("level", torch.tensor(level), persistent=False)
        add_normals(self, "raw", first.size)
        levels = dict.fromkeys(zip(*map(start.grid.column, self.by), strict=True))
        self.labelled = {"raw": [(x, at) for x in levels for at in range(first.shape[1])]}
        self.raw.copy_(torch.tensor(first + 0.5 * start.scatter(*first.shape)).flatten())

    def loadings(self) -> Tensor:
        """What is unknown of a new level's loadings, times the fields, is taken as one further field of that level."""
        if self.doubt is None:
            return self._fitted()
        further = self.doubt.sqrt().diag()[self.level][:, (self.doubt > 0) & ~self._lone()]
        return torch.cat([self._fitted(), self.sd * further], dim=1)

    def own(self) -> Tensor | None:
        """That field, of the levels that have one series."""
        return None if self.doubt is None else self.sd**2 * (self.doubt * self._lone())[self.level]

    def describe(self, grid: Grid) -> xr.Dataset:
        axes = principal_axes(self._fitted().cpu().numpy())
        return xr.Dataset({"loading": (("series", "latent"), axes)}, {"latent": np.arange(axes.shape[1]) + 1})

    def _fitted(self) -> Tensor:
        return self.sd * self.raw.view(int(self.level.max()) + 1, -1)[self.level]

    def _lone(self) -> Tensor:
        return self.level.bincount() == 1


def _components(data: MortalityData, level: np.ndarray) -> np.ndarray:
    """(levels, levels), largest first, each with a mean square of one. No level counts for more than the median one."""
    lag, member = min(LAG, len(data.grid.years) - 1), np.eye(level.max() + 1)[level].T
    log_rate = np.where(data.observed, data.log_rate.to_numpy(), np.nan)
    change = log_rate[..., lag:] - log_rate[..., : log_rate.shape[2] - lag]
    seen = np.isfinite(change)
    weight = seen * (np.nan_to_num(data.deaths.to_numpy()[..., lag:]) ** 0.5 if data.has_counts else 1.0)
    total = member @ weight.sum(axis=1)
    paths = member @ (weight * np.nan_to_num(change)).sum(axis=1) / np.maximum(total, 1e-300)
    paths = (total > 0) * (paths - paths.sum(axis=0) / np.maximum((total > 0).sum(axis=0), 1))
    size = np.maximum(np.linalg.norm(paths, axis=1, keepdims=True), 1e-300)
    paths *= np.minimum(np.median(size) / size, 1)
    vectors = np.linalg.eigh(paths @ paths.T)[1][:, ::-1]
    return vectors * np.where(vectors[0] < 0, -1, 1) * np.sqrt(len(paths))
