"""How large each term is in each field. Sizes are pooled: a log size is a prior centre plus a few normal effects.

Every parameter here is scaled so that its prior is standard normal.
"""

from dataclasses import dataclass

import numpy as np
import torch
import xarray as xr
from torch import Tensor, nn

from mortgp.data import Grid
from mortgp.models.gp.coregion import SeriesKernel
from mortgp.models.gp.expansions import LayeredTerm
from mortgp.models.gp.inputs import DECADE, Inputs
from mortgp.models.gp.kernels import CellKernel, TermKernel
from mortgp.models.gp.layers import Layers
from mortgp.models.gp.structure.kernels import Tilted

LENGTHSCALE_SPREAD = 0.3


def normals(count: int) -> nn.Parameter:
    return nn.Parameter(torch.zeros(count, dtype=torch.float64))


def level_design(grid: Grid) -> np.ndarray:
    """1 where a series is at a level, (series, levels), for the factors that have several."""
    columns = [
        np.equal(grid.column(factor), level)
        for factor in grid.factors
        for level in grid.levels(factor)
        if len(grid.levels(factor)) > 1
    ]
    return np.array(columns, dtype=float).reshape(-1, len(grid.keys)).T


@dataclass(frozen=True)
class Spreads:
    """Prior standard deviations of a log size: for the term, for a layer, and for a level of a factor."""

    term: float
    layer: float
    level: float
    volatility: float  # of the level's effect on all terms alike


class Sizes(SeriesKernel):
    """One term's size in every field. A field takes the effects of the levels that all its series have."""

    centre: Tensor
    design: Tensor
    counts_volatility = False

    def __init__(
        self, grid: Grid, layers: Layers, centres: np.ndarray, spreads: Spreads, volatility: nn.Parameter
    ) -> None:
        super().__init__()
        self.layers, self._volatility = layers, volatility
        members, by_layer = layers.membership.T, np.eye(len(centres))[layers.layer][:, centres > 0]
        levels = members @ level_design(grid) == members.sum(axis=1, keepdims=True)
        parts = [spreads.term * np.ones((len(levels), 1)), spreads.layer * by_layer, spreads.level * levels]
        design = np.hstack([part for part in parts if part.any()] + [spreads.volatility * levels])
        self.effects = normals(design.shape[1] - len(volatility))
        self.register_buffer("centre", torch.tensor(centres[layers.layer]), persistent=False)
        self.register_buffer("design", torch.tensor(design), persistent=False)

    def sd(self) -> Tensor:
        return self.centre * (self.design @ torch.cat([self.effects, self._volatility])).exp()

    def volatility_share(self) -> Tensor:
        """The common effects, for the one term that counts their prior."""
        return self._volatility if self.counts_volatility else self._volatility[:0]

    def loadings(self) -> Tensor:
        series = len(self.layers.fields)
        return self.centre.new_tensor(self.layers.membership[:, series:]) * self.sd()[series:]

    def own(self) -> Tensor:
        return self.sd()[: len(self.layers.fields)].square()


class Component(TermKernel):
    """A named term of the structural model, with priors on its sizes and on its lengthscale."""

    series: Sizes

    def __init__(self, prefix: str, series: Sizes, cells: CellKernel) -> None:
        super().__init__(series, cells)
        self.prefix = prefix
        self._smooth = [
            (part, part.lengthscale.log().item()) for part in cells.modules() if _has_lengthscale(part)
        ]

    def term(self, inputs: Inputs) -> LayeredTerm:
        return LayeredTerm.of(self.cells.structure(inputs), self.series.layers, self.series.sd())  # type: ignore[arg-type]

    def log_prior(self) -> Tensor:
        moves = [(part.lengthscale[0].log() - centre) / LENGTHSCALE_SPREAD for part, centre in self._smooth]
        tilts = [part.tilt for part in self.cells.modules() if isinstance(part, Tilted)]
        return (
            -torch.cat([self.series.effects, *moves, *tilts, self.series.volatility_share()]).square().sum()
            / 2
        )

    def describe(self, grid: Grid) -> xr.Dataset:
        layers = self.series.layers
        sd = xr.DataArray(
            self.series.sd().cpu().numpy()[layers.fields], {"series": grid.labels, "part": layers.names}
        )
        found = xr.Dataset({"sd": sd})
        for part in self.cells.modules():
            if _has_lengthscale(part):
                found["lengthscale"] = DECADE * part.lengthscale.item()
            if isinstance(part, Tilted):
                found["size_by_age"] = xr.DataArray(
                    part.by_age(grid.ages.centres), {"age": list(grid.ages.lower)}
                )
        return found


def _has_lengthscale(module: nn.Module) -> bool:
    return getattr(module, "has_lengthscale", False)
