"""A small stand-in for a layered process, on which its hyperparameters are tuned.

The ages of each series and year are summed up in a few modes `p'y`. The modes are uncorrelated under a smooth kernel
and under the typical noise, and nearly so under the model. Each has its exact distribution, with every term, and the
stand-in multiplies their likelihoods as if they were independent. That is a composite likelihood (Varin et al.,
2011): it is less precise than the whole one, but its gradient is zero on average at the true values.

Such modes spread over all ages, and so hardly show where in age a term is large. If a kernel is `local_in_age`, as a
network of age is, the means of bands of ages are further modes. The data are then seen twice, so each counts half.
"""

from collections.abc import Callable, Collection
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from mortgp.gp.age_basis import reference_kernel
from mortgp.gp.inputs import Inputs
from mortgp.gp.kernels.shocks import Shocks
from mortgp.gp.process import Process
from mortgp.gp.solvers.base import Arrowhead
from mortgp.gp.solvers.basis import Basis, Coefficients
from mortgp.gp.solvers.expansions import Features, Reduced
from mortgp.gp.solvers.regression import Family, Regression, Varying

MAX_SMOOTH_MODES = 14
ROUGH_MODES = 4  # they show the noise, the cohorts and what is irregular in age
MAX_VALUES = 2_500_000  # in the covariances of all fields and modes; a larger table gets fewer modes
MIN_MODES = 6
MAX_BANDS = 12
MAX_NOISE = 4.0  # times what is typical of its series and its age; a cell with more counts only in part
MIN_SEEN = (
    0.5  # of a mode's typical noise, in the cells that count; a year with less is left out of that mode
)
NUGGET = 1e-5  # of a mode's typical noise, added to every field
SWEEPS = 10


class StandIn:
    """It shares the process's parameters, and knows terms by their numbers. Arrays are (series, mode, 1, year).

    It may look at only some of the `years`.
    """

    @torch.no_grad()
    def __init__(self, process: Process, max_modes: int | None = None, years: slice = slice(None)) -> None:
        assert process.layering
        self.process, self.layering, whole = process, process.layering, process.inputs
        self.inputs, observations = (
            Inputs(whole.grid, whole.age, whole.year[:, years]),
            process.observations(),
        )
        cells = observations.deaths, observations.observed, observations.log_rate
        self.deaths, self.observed, y = (x[..., years] for x in cells)
        weight = torch.where(self.observed, 1 / process.likelihood.variance(self.deaths), 0)
        by_age, smooth = _typical(weight), min(self.layering.basis.shape[1], MAX_SMOOTH_MODES)
        modes = _modes(reference_kernel(self.inputs.grid, process.kernel).to(y), by_age, smooth)
        affordable = MAX_VALUES // (len(self.layering.layers.layer) * self.inputs.shape[2] ** 2)
        self.modes = modes[_thinned(len(modes), max(affordable, MIN_MODES))][:max_modes]
        self.share = 1.0  # of its likelihood, that a mode counts with
        if not max_modes and any(getattr(x, "local_in_age", False) for x in process.kernel.modules()):
            self.modes, self.share = torch.cat([self.modes, _bands(by_age)]), 0.5
        self.trust = _trust(weight, by_age[:, None])
        self.seen = self.noise(self.trust / by_age[:, None]) >= MIN_SEEN
        if len(process.basis.functions):
            every = torch.where(cells[1], 1 / process.likelihood.variance(cells[0]), 0)
            y = y - _least_squares(process.basis, cells[2], every)[..., years]
        self.y = self.project(_additive_fit(y, weight).lerp(y, self.trust))
        steps = torch.arange(self.inputs.shape[2], device=y.device)[None, :, None]
        self._features = Features(steps, y.new_ones(steps.shape), steps.numel())
        self._projected: dict[str, Tensor] = {}

    def project(self, x: Tensor) -> Tensor:
        """The modes of x (..., A, T)."""
        return (self.modes @ x)[..., None, :]

    def noise(self, variance: Tensor) -> Tensor:
        """The variances of the modes, from those of independent cells."""
        return (self.modes.square() @ variance)[..., None, :]

    def sizes(self, term: int) -> Tensor:
        """Its variance in each field."""
        return self.layering.sd(term, self.inputs).square()

    def core(self, term: int) -> Tensor:
        """Its covariance over the years in each mode."""
        cells = self.layering.cells(term, self.inputs)
        if isinstance(cells, Reduced):
            return ((self.modes @ cells.age) * self.modes).sum(dim=1)[:, None, None] * cells.year
        if cells.family not in self._projected:
            phi = cells.features.matrix.unflatten(0, cells.shape)
            self._projected[cells.family] = torch.tensordot(self.modes, phi, dims=1)
        return self._projected[cells.family] @ cells.core @ self._projected[cells.family].mT

    def varying(self, shocks: Shocks) -> Varying:
        """Their covariance over the years in each field, and their variance in each mode."""
        term, years = self.layering.varying(shocks, self.inputs), self._features.index.flatten()
        by_mode = ((self.modes @ term.cells.age) * self.modes).sum(dim=1)
        return Varying(term.years, years, years, by_mode[:, None, None])

    def factorised(self) -> Regression:
        """At the present hyperparameters."""
        return self.factoriser()()

    def factoriser(self, without: Collection[int] = ()) -> Callable[[], Regression]:
        """The same, for as long as nothing changes but the variances of shocks. It can leave terms out."""
        terms = [x for x in range(len(self.layering.terms)) if x not in without]
        sizes, cores = [self.sizes(x) for x in terms], [self.core(x) for x in terms]
        sizes.append(self.y.new_full(self.layering.layers.layer.shape, NUGGET))
        cores.append(torch.ones_like(self.y[0, :, 0]).diag_embed())
        noise = self.noise(
            torch.where(self.observed, self.process.likelihood.variance(self.deaths) * self.trust**2, 0)
        )
        family = Family(torch.stack(sizes, dim=1), torch.stack(cores))
        weight, layers = self.seen / torch.where(self.seen, noise, 1), self.layering.layers

        def factorised() -> Regression:
            whole = (
                replace(family, varying=(self.varying(shocks),))
                if (shocks := self.layering.shocks)
                else family
            )
            return Regression(layers, [whole], self._features, weight)

        return factorised

    def log_likelihood(self) -> Tensor:
        """The composite one, differentiable once."""
        return self.share * self.factorised().log_likelihood(self.y)

    def record(self) -> dict[str, int]:
        """How many modes it has, and how many missing cells it filled in for them."""
        filled = ~self.observed & self.seen.any(dim=1)
        return {"modes": len(self.modes), "filled_cells": int(filled.sum())}


def _typical(weight: Tensor) -> Tensor:
    """The geometric mean of the observed cells' weights, by age. An age without any gets next to none."""
    seen = weight > 0
    return (torch.where(seen, weight.log(), 0).sum(dim=(0, 2)) / seen.sum(dim=(0, 2))).exp().nan_to_num(1e-9)


def _trust(weight: Tensor, by_age: Tensor) -> Tensor:
    """How far a cell counts, from 0 to 1; for the rest, the additive fit stands in.

    Else the ages at which a cause has next to no deaths would drown all of that series' modes.
    """
    typical = (weight > 0) * by_age
    scale = weight.sum(dim=1, keepdim=True) / typical.sum(dim=1, keepdim=True)
    return (MAX_NOISE * weight / (scale * by_age)).nan_to_num(0).clamp_max(1)


def _modes(kernel: Tensor, weight: Tensor, smooth: int) -> Tensor:
    """As rows: the leading solutions of `kernel p = lambda p / weight`, and a few rough ones. Their noise is one."""
    root, ages = weight.sqrt(), len(weight)
    vectors = torch.linalg.eigh(root[:, None] * kernel * root)[1].flip(1)
    rough = np.geomspace(smooth, ages, ROUGH_MODES, endpoint=False).round().astype(int).tolist()
    return (root[:, None] * vectors[:, sorted(x for x in {*range(smooth), *rough} if x < ages)]).T


def _bands(weight: Tensor) -> Tensor:
    """As rows: weighted sums of neighbouring ages. Their noise is one."""
    each = weight.diag().tensor_split(min(len(weight), MAX_BANDS))
    return torch.stack([rows.sum(dim=0) / rows.sum().sqrt() for rows in each])


def _thinned(count: int, kept: int) -> list[int]:
    """That many of the first `count` numbers, further apart as they rise."""
    left_out = max(count - kept, 0)
    return [at + round(left_out * (at / kept) ** 3) for at in range(count - left_out)]


def _additive_fit(y: Tensor, weight: Tensor) -> Tensor:
    """Effects of the age, of the series and year, and of the series and age."""
    fit = torch.zeros_like(y)
    for _ in range(SWEEPS):
        for axes in ((0, 2), (1,), (2,)):
            total = weight.sum(dim=axes, keepdim=True).clamp_min(1e-300)
            fit += (weight * (y - fit)).sum(dim=axes, keepdim=True) / total
    return fit


def _least_squares(basis: Basis, y: Tensor, weight: Tensor) -> Tensor:
    """The mean at its weighted least-squares coefficients."""
    functions, p = basis.functions.flatten(1), basis.own
    weighted = weight.flatten(1)[:, None] * functions
    gram, sums = weighted @ functions.T, (weighted @ y.flatten(1)[..., None])[..., 0]
    equations = Arrowhead(gram[:, :p, :p], gram[:, p:, :p].transpose(0, 1), gram[:, p:, p:].sum(dim=0))
    return basis.combine(Coefficients(*equations.solve(sums[None, :, :p], sums[None, :, p:].sum(dim=1))))[0]
