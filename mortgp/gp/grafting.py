"""New series as further children of the layered solver's root, at a cost that is free of the stored series.

Those bear on the new ones only through the fields of their root, such as the common one and those of the sexes. What
their data say of these is a quadratic form, the `summary`. With it the solver needs the new series alone. The stored
series have no `K^-1 y` here, so the mean comes from each field's pull `C^-1 x`, where x is its posterior mean.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
import xarray as xr
from scipy import linalg
from torch import Tensor

from mortgp.data import Grid
from mortgp.forecast import Prediction
from mortgp.gp import sexes
from mortgp.gp.description import by_term, labelled
from mortgp.gp.inputs import Inputs
from mortgp.gp.likelihoods.base import Conditioned
from mortgp.gp.posterior import Posterior
from mortgp.gp.prediction import normal
from mortgp.gp.process import Process
from mortgp.gp.shock_sizes import Pulls
from mortgp.gp.slopes import LayeredSlopes, slopes
from mortgp.gp.solvers import LayeredSolver
from mortgp.gp.solvers.families import Families
from mortgp.gp.solvers.gaps import Gaps
from mortgp.gp.solvers.layers import Layers
from mortgp.gp.solvers.regression import Evidence

SUMMARY = ("root_sums", "root_precision", "root_moments")  # in a stored state


@torch.no_grad()
def summary(process: Process, fit: Conditioned) -> dict[str, np.ndarray]:
    """The arrays of an `Evidence`, with the precision as a triangle. It is empty for a process that has none."""
    if not (_is_plain(process) and isinstance(fit.solver, LayeredSolver)):
        return {}
    layers = fit.solver.regression.layers
    if len(layers.tree) > 1 or not (heard := fit.solver.regression.heard(fit.y[:, None])):
        return {}
    # Series see fewer sums than there are fields: all + female and all + male.
    sums = fit.y.new_tensor(linalg.orth(layers.membership[:, layers.tree[0].fields].T).T.copy())
    precision = torch.einsum("kp,pqab,lq->kalb", sums, heard[0], sums).flatten(2).flatten(0, 1).cpu().numpy()
    found = sums.cpu().numpy(), precision[np.tri(len(precision), dtype=bool)], (sums @ heard[1]).cpu().numpy()
    return dict(zip(SUMMARY, found, strict=True))


@dataclass(frozen=True)
class Root:
    """The fields of a stored fit's root, by their labels or, if loaded, their terms and numbers; and who has them."""

    grid: Grid
    labels: list[Any]
    membership: np.ndarray

    @classmethod
    def of(cls, process: Process) -> "Root | None":
        if not (process.layering and _is_plain(process)) or len((layers := process.layering.layers).tree) > 1:
            return None
        labels, fields = _labels(process), layers.tree[0].fields
        return cls(process.data.grid, [labels[x] for x in fields], layers.membership[:, fields])

    def fields_in(self, process: Process) -> list[int] | None:
        """Their numbers in a process with further series; None unless those share nothing else with the stored ones."""
        assert process.layering
        grid, layers = process.data.grid, process.layering.layers
        numbers = {label: number for number, label in enumerate(_labels(process))}
        if () not in self.labels or not numbers.keys() >= set(self.labels):
            return None
        fields, old = [numbers[x] for x in self.labels], np.isin(grid.labels, self.grid.labels)
        shared = np.flatnonzero(layers.membership[old].any(axis=0) & layers.membership[~old].any(axis=0))
        same = np.array_equal(layers.membership[old][:, fields], self.membership)
        return fields if same and set(shared) <= set(fields) else None


class Graft:
    """A process on the stored and the new `series`, conditioned by way of the summary of the `root`'s `fields`."""

    @torch.no_grad()
    def __init__(
        self,
        process: Process,
        series: np.ndarray,
        root: Root,
        fields: list[int],
        stored: Mapping[str, np.ndarray],
    ) -> None:
        assert process.layering
        self.process, self.series, grid = process, series.tolist(), process.data.grid
        self._layers, self._into = _gathered(process.layering.layers, series, fields)
        terms, self._observations = self._terms(process.inputs), process.observations()
        features, first = Families(terms).features, grid.years.index(root.grid.years[0])
        earlier = features.used(len(grid.ages), slice(first, first + len(root.grid.years)))
        sums, triangle, moments = (stored[name] for name in SUMMARY)
        evidence = Evidence(
            self._into[:, fields].argmax(dim=0).tolist(),
            torch.searchsorted(features.used(len(grid.ages), slice(None)), earlier),
            torch.tensor(sums),
            _symmetric(triangle, *moments.shape),
            torch.tensor(moments),
        )
        gaps, y = Gaps(self._observations.observed[self.series]), self._observations.log_rate[self.series]
        self.solver = LayeredSolver(terms, self._noise(), process.basis, gaps, evidence)
        self.fit = Conditioned(self.solver, y)

    @torch.no_grad()
    def predict(
        self, inputs: Inputs, exposure: np.ndarray | None, spread: np.ndarray | None, sexes_cross: bool
    ) -> Prediction:
        """As `prediction.predict`, of the new series. As the hyperparameters move, the summary stays."""
        posterior, process = self._posterior(inputs), self.process
        mean, variance = (x.numpy() for x in posterior.moments())
        known, noise = np.zeros_like(mean), np.zeros(())
        if not sexes_cross:
            grid = replace(inputs.grid, keys=tuple(inputs.grid.keys[row] for row in self.series))
            known = sexes.apart(grid, inputs.year[0].numpy(), mean)
        if exposure is not None:
            deaths = np.ones(inputs.shape)
            deaths[self.series] = exposure[self.series] * np.exp(mean + known)
            noise = (
                process.likelihood.observing(torch.from_numpy(deaths))
                .expand(inputs.shape)[self.series]
                .numpy()
            )
        moves = np.empty((0, *mean.shape)) if spread is None else self._moves(posterior, inputs, spread)
        return normal(posterior, variance, known, moves, noise, process.is_large())

    @torch.no_grad()
    def split(self, inputs: Inputs, sexes_cross: bool) -> xr.DataArray:
        """As `description.split`; it holds for the new series."""
        posterior = self._posterior(inputs)
        pulls, spans = self._into.T @ posterior.pulls[..., 0], posterior.families.spans
        found = by_term(self.process, inputs, lambda part: part.pulled(pulls[:, spans[part.cells.family]]))
        apart = partial(sexes.apart, inputs.grid, inputs.year[0].numpy())
        return labelled(found, inputs, None if sexes_cross else apart)

    @torch.no_grad()
    def pulls(self) -> Pulls:
        """They hold for the new series' fields, as far as the terms that change over the years can tell."""
        assert self.process.layering
        posterior, basis = self._posterior(self.process.inputs), self.process.layering.basis
        span = posterior.families.spans["year"]

        def explained(fields: Tensor, x: Tensor) -> Tensor:
            vectors = x.new_zeros(*posterior.pulls.shape[:2], len(x))
            vectors[self._into[:, fields].argmax(dim=0), span, torch.arange(len(x))] = (x.mT @ basis).flatten(
                1
            )
            return (vectors * posterior.taken(vectors)).sum(dim=(0, 1))

        by_year = (self._into.T @ posterior.pulls[:, span, 0]).unflatten(1, (-1, basis.shape[1]))
        return Pulls(basis @ by_year.mT, explained)

    def _terms(self, inputs: Inputs) -> list[Any]:
        return [term.gathered(self._layers, self._into) for term in self.process.terms(inputs)]

    def _noise(self) -> Tensor:
        deaths = self._observations.deaths
        return self.process.likelihood.variance(deaths).expand(deaths.shape)[self.series]

    def _posterior(self, inputs: Inputs) -> "_Posterior":
        return _Posterior(self.solver, self.fit.y, self._terms(inputs), self.process.mean.basis(inputs))

    def _moves(self, posterior: "_Posterior", inputs: Inputs, spread: np.ndarray) -> np.ndarray:
        assert self.process.layering
        free, moves, (_, ages, years) = self.process.free(), torch.tensor(spread), self.fit.y.shape
        changes = LayeredSlopes(self.process.layering, free, inputs, self._into.T @ posterior.pulls[..., 0])
        signal = torch.cat(
            [torch.tensordot(self._into, changes.by_field(x), dims=1) for x in moves.split(8)], dim=2
        )
        numbers, by_noise = slopes(self._noise, free)
        alpha = (
            self.solver.gaps.observed / self.solver.noise * (self.fit.y - posterior.mean[:, :ages, :years])
        )
        noise = torch.tensordot(moves[:, numbers], by_noise, dims=1) * alpha
        return (posterior.left(signal) - posterior.krige(noise)).numpy()


class _Posterior(Posterior):
    """Values of fields are (F, size, R), on all coefficients of the terms' grid."""

    solver: LayeredSolver

    @cached_property
    def families(self) -> Families:
        return Families(self.terms)

    @cached_property
    def pulls(self) -> Tensor:
        return self._pulls(self.solver.regression.means(self.y[:, None])[:, 0])

    @cached_property
    def mean(self) -> Tensor:
        return self._cells(self.families.times(self.pulls))[0]

    def krige(self, y: Tensor) -> Tensor:
        """As if the stored series' data were zero."""
        means = self.solver.regression.residual(y[:, :, None])[1][:, 0]
        return self._cells(self.families.times(self._pulls(means)))

    @torch.no_grad()
    def covariance_times(self, weights: Tensor) -> Tensor:
        moments = self.families.features.transposed(weights).movedim(0, -1)
        return self.left(self.families.times(self.families.layers.by_field(moments)))

    def taken(self, x: Tensor) -> Tensor:
        """`Z'K^-1 Z x = C^-1 (x - S C^-1 x)`, with S the posterior covariance of the known coefficients."""
        known, layers = x[:, self._known], self.families.layers
        moments, own = self._pulls(known)[:, self._known], len(layers.fields)
        moments[own:] -= layers.by_field(moments[:own])[
            own:
        ]  # `solve` counts a series' for all of its fields
        return self._pulls(known - self.solver.regression.elimination.solve(moments[:, None])[:, 0])

    def left(self, x: Tensor) -> Tensor:
        """On the cells, what kriging from the data of all series leaves of fields x."""
        return self._cells(x - self.families.times(self.taken(x)))

    @cached_property
    def _known(self) -> Tensor:
        return self.families.features.used(self.y.shape[1], slice(self.y.shape[2]))

    def _pulls(self, known: Tensor) -> Tensor:
        found = known.new_zeros(len(known), self.families.features.size, known.shape[2])
        found[:, self._known] = torch.cat(self.solver.regression.pulls(known[:, None]), dim=2)[:, 0]
        return found

    def _cells(self, fields: Tensor) -> Tensor:
        return self.families.features.apply(self.families.layers.by_series(fields).movedim(-1, 0))


def _is_plain(process: Process) -> bool:
    """Whether it has normal noise, and its kernel is all there is to it."""
    mean = len(process.basis.functions) or process.mean.offset(process.inputs) is not None
    return process.likelihood.gaussian and not (mean or process.effects)


def _labels(process: Process) -> list[Any]:
    layering = process.layering
    assert layering
    loaded = [(term, at) for term in layering.loaded for at in range(len(layering.loaded_fields(term)))]
    return [*layering.layers.labels(process.data.grid), *loaded]


def _symmetric(triangle: np.ndarray, sums: int, size: int) -> Tensor:
    whole, lower = np.empty((sums * size,) * 2), np.tri(sums * size, dtype=bool)
    whole[lower] = whole.T[lower] = triangle
    return torch.from_numpy(whole).view(sums, size, sums, size).transpose(1, 2).contiguous()


def _gathered(layers: Layers, series: np.ndarray, root: list[int]) -> tuple[Layers, Tensor]:
    """The layers of some series and the root's fields; and which of the given fields add up to each of theirs.

    A field that only one of these series has is added to its own. The root's, but for the one that all share, become
    loaded fields, which keeps them in the root.
    """
    groups, columns, factors = (
        [[x] for x in layers.fields[series, 0]],
        [np.arange(len(series))],
        [layers.factors[0]],
    )
    loaded = {*root, *range(layers.grouped, len(layers.layer))}
    for names, fields in zip(layers.factors[1:], layers.fields[series, 1:].T, strict=True):
        kept, numbers = np.unique(fields, return_inverse=True)
        if loaded.intersection(kept) and (names or len(series) == 1):
            loaded.update(kept)
        elif len(kept) == len(series):
            for group, field in zip(groups, fields, strict=False):
                group.append(field)
        else:
            loaded.difference_update(kept)
            columns.append(len(groups) + numbers)
            factors.append(names)
            groups += [[x] for x in kept]
    groups += [[x] for x in sorted(loaded)]
    into = torch.tensor(
        np.array([np.isin(np.arange(len(layers.layer)), x) for x in groups]), dtype=torch.float64
    )
    loadings = torch.tensor(layers.membership[series][:, sorted(loaded)])
    return Layers(tuple(factors), np.array(columns).T, loadings), into
