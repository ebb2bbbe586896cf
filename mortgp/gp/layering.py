"""A sum of terms in the form that the layered solver takes: fields by group, each with few coefficients."""

from itertools import accumulate, count, pairwise
from typing import cast

import numpy as np
import torch
from gpytorch.kernels import IndexKernel
from torch import Tensor, nn

from mortgp.data import Grid
from mortgp.gp.age_basis import AgeBasis
from mortgp.gp.inputs import CELL, ROW, Inputs
from mortgp.gp.kernels.base import evaluate
from mortgp.gp.kernels.cells import CohortEffect
from mortgp.gp.kernels.groups import Grouped
from mortgp.gp.kernels.series import SeriesKernel
from mortgp.gp.kernels.shocks import Shocks
from mortgp.gp.kernels.years import WhiteNoise
from mortgp.gp.solvers.costs import Costs
from mortgp.gp.solvers.expansions import Expanded, Features, LayeredMatrix, Reduced, VaryingMatrix
from mortgp.gp.solvers.layered import stretch
from mortgp.gp.solvers.layers import Layers, grouping
from mortgp.gp.structure import AGE, SCALE, SERIES, YEAR, Product

MAX_CONDITION = 1e14
MAX_EXACT_CELLS = 600  # of a series
LOADED_SD = 0.01  # of a loaded field, so that its size and its loadings are of the order of the other fields'


def is_layered(terms: list[Product]) -> bool:
    """Whether the layered solver takes these terms.

    Each must be of a family: over age alone, separable in age and year, or a `CohortEffect`. Its one kernel over series
    is `Grouped`, as at least one must be, or has loadings. One `Shocks` can stand beside a separable one.
    """
    return can_be_layered(terms) and not all(is_loaded(term) for term in terms if not term.shocks)


def can_be_layered(terms: list[Product]) -> bool:
    """Whether it takes them beside a term by group."""
    families = [_family(term) for term in terms if not term.shocks]
    return all(families) and len(terms) - len(families) <= ("year" in families)


def is_loaded(term: Product) -> bool:
    """Whether series have its shared fields by loadings, and not by groups."""
    return not term.shocks and not isinstance(_groups(term), Grouped)


def has_levels(terms: list[Product]) -> bool:
    """Whether one is over age alone. Then the others need not carry the age profile, and can do with the age basis."""
    return "age" in map(_family, terms)


def basis_size(terms: list[Product], inputs: Inputs, asked: int | str | None) -> int | str | None:
    """Unless asked, a short table keeps every function of age."""
    long = inputs.shape[1] * inputs.shape[2] > MAX_EXACT_CELLS
    return "auto" if asked is None and long and has_levels(terms) else asked


def is_regular(terms: list[Product], inputs: Inputs, basis: Tensor) -> bool:
    """Whether layered terms need no nugget.

    The solver inverts a field's covariance in each family, so every layer needs white noise in each; over the years,
    that noise must vary in every function of the age `basis`.
    """
    if any(map(is_loaded, terms)):
        return False
    grid, layers = inputs.grid, _layers(terms, inputs.grid)
    white: dict[str | None, set[int]] = {_family(term): set() for term in terms if not term.shocks}
    for term in filter(_is_white, terms):
        if (
            _family(term) == "year"
            and torch.linalg.cond(basis.T @ term.along(inputs, AGE) @ basis) > MAX_CONDITION
        ):
            continue
        white[_family(term)].update(_positions(_groups(term), layers, grid)[_groups(term).used])
    return all(len(found) == len(layers.factors) for found in white.values())


class Layering(nn.Module):
    """Makes the matrices of such terms. What changes over the years is projected on the basis `ages`."""

    def __init__(self, terms: list[Product], grid: Grid, ages: AgeBasis) -> None:
        super().__init__()
        self._groups, self.ages, self._grid, self._products = _layers(terms, grid), ages, grid, terms
        self.terms = [term for term in terms if not term.shocks]  # those that are known by their numbers
        self._inputs = Inputs.of(grid)
        self.loaded = [number for number, term in enumerate(self.terms) if is_loaded(term)]
        ends = accumulate((self.loadings(x).shape[1] for x in self.loaded), initial=self._groups.grouped)
        spans = dict(zip(self.loaded, pairwise(ends), strict=True))
        self._fields = [
            np.r_[: len(grid.keys), slice(*spans[number])] if number in spans else self.fields(_groups(term))
            for number, term in enumerate(self.terms)
        ]
        self._count = max([self._groups.grouped, *(end for _, end in spans.values())])

    @property
    def layers(self) -> Layers:
        """At the present loadings."""
        if not self.loaded:
            return self._groups
        return self._groups.with_loadings(torch.cat([self.loadings(x) for x in self.loaded], dim=1))

    def loadings(self, number: int) -> Tensor:
        """Of a loaded term, on its fields: (series, its rank)."""
        return self.terms[number].series(self._inputs)[0] / LOADED_SD

    def loaded_fields(self, number: int) -> list[int]:
        return self._fields[number][len(self._grid.keys) :].tolist()

    @property
    def shocks(self) -> Shocks | None:
        return next((term.shocks for term in self._products if term.shocks), None)

    @property
    def basis(self) -> Tensor:
        return self.ages.functions

    def forward(self, inputs: Inputs) -> list[LayeredMatrix | VaryingMatrix]:
        numbers, layers = count(), self.layers
        return [
            self.varying(x.shocks, inputs) if x.shocks else self.matrix(next(numbers), inputs, layers)
            for x in self._products
        ]

    def matrix(self, number: int, inputs: Inputs, layers: Layers) -> LayeredMatrix:
        return LayeredMatrix.of(self.cells(number, inputs), layers, self.sd(number, inputs))

    def fields(self, kernel: Grouped | Shocks) -> np.ndarray:
        """A kernel's own fields, among those of all terms."""
        positions = _positions(kernel, self._groups, self._grid)
        return np.concatenate([np.flatnonzero(self._groups.layer == at) for at in positions])

    @torch.no_grad()
    def varying(self, shocks: Shocks, inputs: Inputs) -> VaryingMatrix:
        own = shocks.between_years(inputs.year[0])
        years = own.new_zeros(self._count, *own.shape[1:])
        years[self.fields(shocks).tolist()] = own
        cells = self.ages.project(evaluate(shocks.age, inputs.age, inputs.age), torch.ones_like(own[0]))
        return VaryingMatrix(cells, self.layers, years)

    def sd(self, number: int, inputs: Inputs) -> Tensor:
        """Of a term, in each field."""
        if number in self.loaded:
            loadings, own = self.terms[number].series(inputs)
            shared = loadings.new_full(loadings.shape[1:], LOADED_SD)
            tiny = torch.finfo(shared.dtype).tiny  # a root has no slope at zero
            sd = torch.cat(
                [shared.new_zeros(len(loadings)) if own is None else own.clamp_min(tiny).sqrt(), shared]
            )
        else:
            sd = _groups(self.terms[number]).sd()
        for factor in self.terms[number].on(SCALE):
            sd = sd * factor.matrix(inputs).sqrt()
        fields = torch.tensor(self._fields[number], device=sd.device)
        return sd.new_zeros(self._count).index_put((fields,), sd)

    @torch.no_grad()
    def costs(self, inputs: Inputs) -> Costs:
        """On the training grid."""
        (_, ages, years), cells = inputs.shape, [self.cells(x, inputs) for x in range(len(self.terms))]
        features = {x.family: x.features for x in cells}
        sizes = {family: len(x.used(ages, slice(None))) for family, x in features.items()}
        further = stretch(years) * (sizes.get("year", 0) // years + ("cohort" in sizes))
        pairs = ages * years * sum(x.index.shape[2] for x in features.values()) ** 2
        return Costs(
            self.layers, list(sizes.values()), further, sum(sizes[x.family] ** 2 for x in cells), pairs
        )

    def cells(self, number: int, inputs: Inputs) -> Reduced | Expanded:
        """A term's covariance over ages and years."""
        term, (_, ages, years) = self.terms[number], inputs.shape
        if _family(term) == "cohort":
            return term.on(CELL)[0].kernel.expanded(inputs.age, inputs.year)
        exact = term.along(inputs, AGE)
        if _family(term) == "age":
            index = torch.arange(ages, device=exact.device)[:, None, None].expand(-1, years, 1)
            return Expanded("age", Features(index, exact.new_ones(index.shape), ages), exact)
        return self.ages.project(exact, term.along(inputs, YEAR))


def _groups(term: Product) -> Grouped:
    return cast(Grouped, term.on(SERIES)[0].kernel)


def _has_fields(kernel: nn.Module) -> bool:
    kinds = SeriesKernel, IndexKernel
    return isinstance(kernel, Grouped) or any(type(kernel).forward is kind.forward for kind in kinds)


def _family(term: Product) -> str | None:
    if term.on(ROW) or [_has_fields(factor.kernel) for factor in term.on(SERIES)] != [True]:
        return None
    if not term.on(CELL):
        return "year" if term.on(YEAR) else "age"
    return (
        "cohort" if [type(factor.kernel) for factor in term.on(CELL, AGE, YEAR)] == [CohortEffect] else None
    )


def _is_white(term: Product) -> bool:
    if _family(term) == "cohort":
        return isinstance(term.on(CELL)[0].kernel.kernel, WhiteNoise)
    return any(isinstance(x.kernel, WhiteNoise) for x in term.on(YEAR if _family(term) == "year" else AGE))


def _layers(terms: list[Product], grid: Grid) -> Layers:
    shared = ([()] if is_loaded(x) else (x.shocks or _groups(x)).layers.factors for x in terms)
    return Layers.of(grid, [factors for each in shared for factors in each])


def _positions(kernel: Grouped | Shocks, layers: Layers, grid: Grid) -> np.ndarray:
    """Of a kernel's layers, among those of all terms."""
    return np.array([layers.position(grouping(grid, factors)) for factors in kernel.layers.factors])
