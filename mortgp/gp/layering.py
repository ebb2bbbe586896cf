"""A sum of terms in the form that the layered solver takes: fields by group, each with few coefficients."""

from itertools import count
from typing import cast

import numpy as np
import torch
from torch import Tensor, nn

from mortgp.data import Grid
from mortgp.gp.age_basis import AgeBasis
from mortgp.gp.inputs import CELL, ROW, Inputs
from mortgp.gp.kernels.base import evaluate
from mortgp.gp.kernels.cells import CohortEffect
from mortgp.gp.kernels.groups import Grouped
from mortgp.gp.kernels.shocks import Shocks
from mortgp.gp.kernels.years import WhiteNoise
from mortgp.gp.solvers.costs import Costs
from mortgp.gp.solvers.expansions import Expanded, Features, LayeredMatrix, Reduced, VaryingMatrix
from mortgp.gp.solvers.layered import stretch
from mortgp.gp.solvers.layers import Layers, grouping
from mortgp.gp.structure import AGE, SCALE, SERIES, YEAR, Product

MAX_CONDITION = 1e14
MAX_EXACT_CELLS = 600  # of a series


def is_layered(terms: list[Product]) -> bool:
    """Whether the layered solver takes these terms.

    Each must have one `Grouped` kernel over series, and be of a family: over age alone, separable in age and year, or a
    `CohortEffect`. One `Shocks` can stand beside a separable one.
    """
    families = [_family(term) for term in terms if not term.shocks]
    return all(families) and len(terms) - len(families) <= ("year" in families)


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
        self.layers, self.ages, self._grid, self._products = _layers(terms, grid), ages, grid, terms
        self.terms = [term for term in terms if not term.shocks]  # those that are known by their numbers
        self._fields = [self.fields(x) for x in map(_groups, self.terms)]

    @property
    def shocks(self) -> Shocks | None:
        return next((term.shocks for term in self._products if term.shocks), None)

    @property
    def basis(self) -> Tensor:
        return self.ages.functions

    def forward(self, inputs: Inputs) -> list[LayeredMatrix | VaryingMatrix]:
        numbers = count()
        return [
            self.varying(x.shocks, inputs) if x.shocks else self.matrix(next(numbers), inputs)
            for x in self._products
        ]

    def matrix(self, number: int, inputs: Inputs) -> LayeredMatrix:
        return LayeredMatrix.of(self.cells(number, inputs), self.layers, self.sd(number, inputs))

    def fields(self, kernel: Grouped | Shocks) -> np.ndarray:
        """A kernel's own fields, among those of all terms."""
        positions = _positions(kernel, self.layers, self._grid)
        return np.concatenate([np.flatnonzero(self.layers.layer == at) for at in positions])

    @torch.no_grad()
    def varying(self, shocks: Shocks, inputs: Inputs) -> VaryingMatrix:
        own = shocks.between_years(inputs.year[0])
        years = own.new_zeros(len(self.layers.layer), *own.shape[1:])
        years[self.fields(shocks).tolist()] = own
        cells = self.ages.project(evaluate(shocks.age, inputs.age, inputs.age), torch.ones_like(own[0]))
        return VaryingMatrix(cells, self.layers, years)

    def sd(self, number: int, inputs: Inputs) -> Tensor:
        """Of a term, in each field."""
        sd = _groups(self.terms[number]).sd()
        for factor in self.terms[number].on(SCALE):
            sd = sd * factor.matrix(inputs).sqrt()
        fields = torch.tensor(self._fields[number], device=sd.device)
        return sd.new_zeros(len(self.layers.layer)).index_put((fields,), sd)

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


def _family(term: Product) -> str | None:
    if term.on(ROW) or [isinstance(factor.kernel, Grouped) for factor in term.on(SERIES)] != [True]:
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
    return Layers.of(
        grid, [factors for term in terms for factors in (term.shocks or _groups(term)).layers.factors]
    )


def _positions(kernel: Grouped | Shocks, layers: Layers, grid: Grid) -> np.ndarray:
    """Of a kernel's layers, among those of all terms."""
    return np.array([layers.position(grouping(grid, factors)) for factors in kernel.layers.factors])
