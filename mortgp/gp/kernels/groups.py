"""Kernels over series that give an independent field to each of some groups of series."""

from collections.abc import Hashable, Iterable, Sequence
from itertools import compress

import numpy as np
import torch
import xarray as xr
from gpytorch import Module
from gpytorch.priors import Prior
from torch import Tensor, nn

from mortgp.data import Grid
from mortgp.errors import MortgpError
from mortgp.gp.binding import bind_part
from mortgp.gp.kernels.normal import add_normals
from mortgp.gp.kernels.series import SeriesKernel, varied_factors
from mortgp.gp.priors import add_prior, logarithm_of, positive
from mortgp.gp.solvers.layers import Layers, grouping
from mortgp.gp.start import Start


class Grouped(SeriesKernel):
    """`B[l, l'] = sum of sd^2 over the fields that l and l' both have`. Only the layers that are `used` have any."""

    layers: Layers
    used: np.ndarray

    def sd(self) -> Tensor:
        """Of each field of each layer."""
        raise NotImplementedError

    def loadings(self) -> Tensor:
        shared = np.flatnonzero(self.used[self.layers.layer] & (self.layers.layer > 0))
        sd = self.sd()
        return sd.new_tensor(self.layers.membership[:, shared]) * sd[shared.tolist()]

    def own(self) -> Tensor | None:
        return self.sd()[: len(self.layers.fields)].square() if self.used[0] else None


class Shared(Grouped):
    """`B[l, l'] = sd^2` where l and l' have the same level of each factor, else 0. With none, all share a field.

    Args:
        sd: To start from; by default it is read off the data.
        prior: Of the standard deviation.
    """

    def __init__(self, *factors: str, sd: float | None = None, prior: Prior | None = None) -> None:
        super().__init__()
        if not all(isinstance(factor, str) for factor in factors):
            raise MortgpError(
                f"Shared takes the names of factors, as in Shared('country', 'sex'); got {factors}."
            )
        if sd is not None and not sd > 0:
            raise MortgpError(f"sd must be positive; got {sd!r}.")
        self.by, self.given = factors, sd is not None
        add_prior(self, "sd_prior", prior, _sd)
        if sd is not None:
            self.log_sd = nn.Parameter(logarithm_of(sd, prior))

    def begin(self, start: Start) -> None:
        self.layers = Layers.of(start.grid, [self.by])
        self.used = np.arange(len(self.layers.factors)) == self.layers.position(grouping(start.grid, self.by))
        if not self.given:
            self.log_sd = nn.Parameter(torch.tensor(start.loadings(1)).square().mean(dim=0).log() / 2)

    def extra_repr(self) -> str:
        return ", ".join(self.by)

    def sd(self) -> Tensor:
        return _sd(self) * self.log_sd.new_tensor(self.used[self.layers.layer])

    def rescale(self, factor: float) -> None:
        if not self.given:
            self.log_sd.add_(np.log(factor))

    def describe(self, grid: Grid) -> xr.Dataset:
        return xr.Dataset({"sd": ("series", _sd(self).expand(len(grid.keys)).cpu().numpy().copy())})


class Independent(Shared):
    """`B = diag(sd^2)`: a field for each series, with a size of its own unless that is `common`."""

    def __init__(self, *, common: bool = False, sd: float | None = None, prior: Prior | None = None) -> None:
        super().__init__(sd=sd, prior=prior)
        self.common = common

    def begin(self, start: Start) -> None:
        self.layers, self.used = Layers.of(start.grid, []), np.array([True])
        if self.given:
            logs, free = self.log_sd.flatten()[0].repeat(len(start.noise)), self.log_sd.requires_grad
        else:
            variance = start.size**2 * np.maximum(start.signal.diagonal() - start.noise, start.noise / 10)
            logs, free = torch.tensor(np.log(variance) / 2 + 0.5 * start.scatter(len(variance))), True
        self.log_sd = nn.Parameter(logs.mean(dim=0, keepdim=True) if self.common else logs, free)


class Hierarchy(Module):
    """Who shares with whom, for several `Pooled` kernels; and each level's volatility, which they all take up.

    Args:
        share: The factors, or lists of factors, whose levels have fields of their own. By default each factor; and if
            there are several besides sex, their combination, which the two sexes then share.
    """

    def __init__(self, share: Sequence[str | Sequence[str]] | None = None) -> None:
        super().__init__()
        self.share = None if share is None else [[x] if isinstance(x, str) else list(x) for x in share]

    def shared(self, grid: Grid) -> list[list[str]]:
        if self.share is not None:
            return self.share
        each = [[factor] for factor in varied_factors(grid)]
        others = [factor for factor in varied_factors(grid) if factor != "sex"]
        return [*each, others] if len(others) > 1 else each

    def bind(self, start: Start) -> None:
        self.labelled = {"volatility": level_labels(start.grid)}
        if not hasattr(self, "volatility"):
            add_normals(self, "volatility", level_design(start.grid).shape[1])


class Pooled(Grouped):
    """A field that all series share, one for each level of a hierarchy, and one of each series' own.

    `log sd = log centre + effects of the term, of the layer, and of the levels that all the field's series have`, and
    the effects have normal priors. So one country can be more volatile than another, while a short series leans on the
    others. Fields that the data cannot tell apart are merged.

    Args:
        common: The centre for the field that all share; `factor` and `own` likewise.
        spreads: The prior standard deviations of the effects of the term, of a layer, of a level on this term, and of a
            level on all terms of the hierarchy alike.
        within: Keep only the layers that tell apart the levels of this factor, or of any of these; `without`, only
            those that do not.
    """

    centre: Tensor
    design: Tensor

    def __init__(
        self,
        hierarchy: Hierarchy,
        common: float,
        factor: float,
        own: float,
        spreads: Sequence[float] = (0.5, 0.5, 0.25, 0.3),
        *,
        within: str | Sequence[str] | None = None,
        without: str | Sequence[str] | None = None,
    ) -> None:
        super().__init__()
        self.hierarchy = hierarchy
        self.within, self.without = ({x} if isinstance(x, str) else set(x or ()) for x in (within, without))
        self.sizes, self.spreads = (common, factor, own), tuple(spreads)

    def begin(self, start: Start) -> None:
        bind_part(self.hierarchy, start)
        grid, (term, layer, level, volatility) = start.grid, self.spreads
        self.layers = Layers.of(grid, [(), *self.hierarchy.shared(grid)])
        centres = self._centres(grid)
        self.used = centres > 0
        members, by_layer = self.layers.membership.T, np.eye(len(centres))[self.layers.layer][:, self.used]
        levels = members @ level_design(grid) == members.sum(axis=1, keepdims=True)
        moved = levels[self.used[self.layers.layer]].any(axis=0)
        parts: list[tuple[np.ndarray, Iterable[Hashable]]] = [
            (term * np.ones((len(levels), 1)), ["term"]),
            (layer * by_layer, compress(self.layers.names, self.used)),
            (level * levels[:, moved], compress(level_labels(grid), moved)),
        ]
        design = np.hstack([part for part, _ in parts if part.any()] + [volatility * levels])
        self.labelled = {"effects": [label for part, labels in parts if part.any() for label in labels]}
        add_normals(self, "effects", design.shape[1] - levels.shape[1])
        self.register_buffer("centre", torch.tensor(centres[self.layers.layer]), persistent=False)
        self.register_buffer("design", torch.tensor(design), persistent=False)

    def sd(self) -> Tensor:
        return self.centre * (self.design @ torch.cat([self.effects, self.hierarchy.volatility])).exp()

    def describe(self, grid: Grid) -> xr.Dataset:
        sd = self.sd().cpu().numpy()[self.layers.fields]
        return xr.Dataset({"sd": (("series", "part"), sd)}, {"part": self.layers.names})

    def _centres(self, grid: Grid) -> np.ndarray:
        """By layer. The variances of merged fields add up, and a lone series keeps one factor's."""
        (common, factor, own), variance = self.sizes, np.zeros(len(self.layers.factors))
        shared = [(factors, factor) for factors in self.hierarchy.shared(grid) or [[]]]
        for factors, sd in [((), common), (grid.factors, own), *shared]:
            variance[self.layers.position(grouping(grid, factors))] += sd**2
        told_apart = [set(factors).intersection(varied_factors(grid)) for factors in self.layers.factors]
        kept = [bool(not self.within or self.within & x) and not self.without & x for x in told_apart]
        return np.sqrt(variance) * kept


def level_labels(grid: Grid) -> list[tuple[str, str]]:
    """The factor and the level of each column of `level_design`."""
    return [(factor, level) for factor in varied_factors(grid) for level in grid.levels(factor)]


def level_design(grid: Grid) -> np.ndarray:
    """1 where a series is at a level, (series, levels), for the factors that have several."""
    columns = [row for x in varied_factors(grid) for row in np.equal.outer(grid.levels(x), grid.column(x))]
    return np.array(columns, dtype=float).reshape(-1, len(grid.keys)).T


def _sd(kernel: Shared) -> Tensor:
    return positive(kernel.log_sd, getattr(kernel, "sd_prior", None))
