"""Model multilevel_icm: a Kronecker factor for each factor of the data (Huynh and Ludkovski, 2023, eq. 12-14)."""

from dataclasses import replace
from typing import Any, Literal

import numpy as np
import torch
import xarray as xr
from pydantic import PositiveInt
from torch import Tensor, nn

from mortgp.data import Grid, MortalityData
from mortgp.errors import unknown
from mortgp.models.gp.coregion import LowRank, SeriesKernel, Variance, correlation_of, principal_axes
from mortgp.models.gp.kernels import TermKernel
from mortgp.models.gp.ranks import Ranked
from mortgp.models.gp.start import Start


class MultilevelICM(Ranked):
    """`B[l, l'] = product over factors p of (W_p W_p')[level of l, level of l']`, times one kernel.

    Args:
        rank: By factor, such as `{"country": 2}`; or one for all. A factor that is given none has full rank.
    """

    name = "multilevel_icm"

    rank: dict[str, PositiveInt] | PositiveInt | Literal["bic"] | None = None

    def _asked(self, data: MortalityData) -> dict[str, int]:
        if isinstance(self.rank, dict):
            if stray := [factor for factor in self.rank if factor not in data.grid.factors]:
                raise unknown("factor in rank:", stray[0], data.grid.factors)
            return self.rank
        return dict.fromkeys(_levels(data.grid), self.rank) if isinstance(self.rank, int) else {}

    def _kernels(self, data: MortalityData, start: Start) -> list[TermKernel]:
        asked = self._asked(data)
        ranks = {factor: min(asked.get(factor, n), n) for factor, n in _levels(data.grid).items()}
        series = ByFactor(data.grid, ranks, start) if ranks else Variance(start)
        return [TermKernel(series, self._cell_kernel(start))]

    def _higher_ranks(self, data: MortalityData, rank: Any) -> list[Any]:
        levels = _levels(data.grid)
        if rank is None:
            return [dict.fromkeys(levels, 1)]
        return [rank | {factor: rank[factor] + 1} for factor in levels if rank[factor] < levels[factor]]

    def _notices(self, data: MortalityData) -> tuple[str, ...]:
        return tuple(
            f"With {levels} levels of {factor}, rank {levels} was used there, not {rank}."
            for factor, rank in self._asked(data).items()
            if rank > (levels := len(data.grid.levels(factor)))
        )


class ByFactor(SeriesKernel):
    """The rows of `W_1 (x) ... (x) W_P` for the combinations of levels that the data have."""

    level: Tensor
    scale: Tensor

    def __init__(self, grid: Grid, ranks: dict[str, int], start: Start) -> None:
        super().__init__()
        self.factors = list(ranks)
        level = np.array([np.searchsorted(grid.levels(name), grid.column(name)) for name in ranks])
        starts = [_marginal(start, level, axis) for axis in range(len(ranks))]
        loadings = [part.loadings(rank) for part, rank in zip(starts, ranks.values(), strict=True)]
        self.parts: list[LowRank] = nn.ModuleList(  # type: ignore[assignment]
            LowRank(values, part.noise) for values, part in zip(loadings, starts, strict=True)
        )
        self.register_buffer("level", torch.tensor(level), persistent=False)
        # Each factor starts on the scale of the whole, which their product must have just once.
        sizes = [np.sqrt(np.square(values).sum(axis=1).mean()) for values in loadings[1:]]
        self.register_buffer("scale", torch.tensor(1 / np.prod(sizes), dtype=torch.float64))

    def loadings(self) -> Tensor:
        product = self.scale.expand(self.level.shape[1], 1)
        for part, level in zip(self.parts, self.level, strict=True):
            product = (product[:, :, None] * part.loadings()[level][:, None]).flatten(1)
        return product

    def free_parameters(self) -> int:
        return sum(part.free_parameters() for part in self.parts) - (len(self.parts) - 1)  # one scale in all

    def describe(self, grid: Grid) -> xr.Dataset:
        """By factor, the correlations and the loadings; these are scaled to a mean variance of one."""
        found = {}
        for name, part in zip(self.factors, self.parts, strict=True):
            loadings, levels = principal_axes(part.loadings().cpu().numpy()), grid.levels(name)
            found[f"correlation_{name}"] = xr.DataArray(
                correlation_of(loadings @ loadings.T), {name: levels, f"other_{name}": levels}
            )
            found[f"loading_{name}"] = xr.DataArray(
                loadings / np.sqrt(np.square(loadings).sum(axis=1).mean()),
                {name: levels, f"latent_{name}": np.arange(loadings.shape[1]) + 1},
            )
        return xr.Dataset(found)


def _levels(grid: Grid) -> dict[str, int]:
    """The number of levels of each factor that has several."""
    return {factor: count for factor in grid.factors if (count := len(grid.levels(factor))) > 1}


def _marginal(start: Start, level: np.ndarray, axis: int) -> Start:
    """Starting values for one factor, from the pairs of series that differ in it alone."""
    others = np.delete(level, axis, axis=0)
    alike = (others[:, :, None] == others[:, None]).all(axis=0)
    member = np.eye(level[axis].max() + 1)[level[axis]]
    member /= np.sqrt(member.sum(axis=0))
    return replace(start, signal=member.T @ (alike * start.signal) @ member, noise=start.noise @ member**2)
