"""A sum of terms on the age basis, in the form that the latent solver takes.

A term of the papers' models carries the age profile as well as its changes, so no function of age can be left out: the
peak at birth takes dozens. But the rough ones change slowly. So the first `size` functions take any course over the
years, the next `size` have the slower half of the years' cosines, and each doubling after that half as many again.

A field is replaced by its mean given those coefficients (Nystrom's approximation). They form a staircase, so its root
is some columns of the Kronecker product of two Cholesky factors, and is smooth in the hyperparameters.
"""

import math
from collections.abc import Iterable
from functools import reduce
from operator import mul

import torch
from torch import Tensor, nn

from mortgp.gp.age_basis import leading_ages
from mortgp.gp.inputs import CELL, ROW, Inputs
from mortgp.gp.solvers.matrices import Joint, Separable, TermMatrix, root
from mortgp.gp.solvers.roots import Root, Rooted, Staircase, Steps
from mortgp.gp.structure import AGE, SCALE, YEAR, Product

MAX_EXACT = 3000  # fields times cells, up to which `auto` keeps everything
COEFFICIENTS = 520  # of a field, within which `auto` keeps as many functions as it can
MIN_SIZE = 4
ROUNDING = 1e-13  # of a kernel's trace; it lets the kernel be singular
COARSE_ROUNDING = 1e-7  # for a kernel that is computed less accurately


def steps(size: int, ages: int, years: int) -> Steps:
    """Runs of functions of age, each with the number of cosines over the years that it has."""
    found, start = [], 0
    while start < ages:
        stop = min(max(size, 2 * start), ages) if years > 1 else ages
        found.append((slice(start, stop), years))
        start, years = stop, years // 2
    return found


def usual_size(ages: int, years: int) -> int:
    """What `auto` takes on a long table."""

    def coefficients(size: int) -> int:
        return sum((run.stop - run.start) * count for run, count in steps(size, ages, years))

    return max([MIN_SIZE, *(size for size in range(1, ages + 1) if coefficients(size) <= COEFFICIENTS)])


class Tapering(nn.Module):
    """Makes the matrices of separable terms, and of terms on the year of birth, which stay exact."""

    ages: Tensor
    cosines: Tensor

    def __init__(self, inputs: Inputs, size: int) -> None:
        super().__init__()
        t = inputs.year[0] - inputs.year[0, 0]
        waves = torch.cos(math.pi * torch.outer(t + 0.5, t) / len(t))
        self.register_buffer("ages", leading_ages(inputs.grid, None), persistent=False)
        self.register_buffer("cosines", waves / waves.norm(dim=0), persistent=False)
        self.size = min(size, len(self.ages))

    @classmethod
    def of(cls, terms: list[Product], inputs: Inputs, size: int | str | None) -> "Tapering | None":
        """None where the fit is to be exact, or the terms are of another kind."""
        if size is None or any(term.on(ROW, CELL) and not _is_cohort(term) for term in terms):
            return None
        if isinstance(size, int):
            return cls(inputs, size)
        shared, own = zip(*(term.series(inputs) for term in terms), strict=True)
        fields = sum(x.shape[1] for x in shared) + any(x is not None for x in own)
        _, ages, years = inputs.shape
        size = usual_size(ages, years) if fields * ages * years > MAX_EXACT else ages
        return cls(inputs, size) if size < ages else None

    def matrix(self, term: Product, inputs: Inputs) -> TermMatrix:
        cells = self._cohorts(term, inputs) if _is_cohort(term) else self._separable(term, inputs)
        return TermMatrix(cells, *term.series(inputs))  # type: ignore[arg-type]

    @torch.no_grad()
    def record(self, terms: Iterable[Product], inputs: Inputs) -> dict[str, float]:
        """The size of the basis, and the largest share of a term's changes from year to year that it leaves out."""
        losses = [0.0]
        for term in (term for term in terms if term.on(YEAR)):
            year = term.along(inputs, YEAR, scaled=True)
            if whole := term.along(inputs, AGE).trace() * year.diff(dim=0).diff(dim=1).trace():
                pieces = self._separable(term, inputs).known.pieces[0].rectangles()  # type: ignore[union-attr]
                kept = sum(x.age.square().sum() * x.year.diff(dim=0).square().sum() for x in pieces)
                losses.append(float(1 - kept / whole))
        return {"age_basis": self.size, "age_basis_loss": max(losses)}

    def _separable(self, term: Product, inputs: Inputs) -> Rooted:
        """In further years no variance is left out, so that a forecast's bands are as wide as they should be."""
        age, year = term.along(inputs, AGE), term.along(inputs, YEAR, scaled=True)
        by_age, by_year = _triangular_root(age, self.ages), _triangular_root(year, self.cosines)
        ages, years = len(self.ages), len(self.cosines)
        used = ages if term.on(AGE) else 1, years if term.on(YEAR) else 1
        known, further = Staircase(Separable(by_age, by_year), steps(self.size, *used)), []
        if len(year) > years:
            further += [Separable(x.age, _remainder(year, x.year, years)) for x in known.rectangles()]
        if len(age) > ages:
            further.append(Separable(_remainder(age, by_age, ages), root(year)))
        return Rooted(Root((known,)), tuple(further))

    def _cohorts(self, term: Product, inputs: Inputs) -> Rooted:
        born = (inputs.year - inputs.age).round(decimals=6)
        fitted = born[: len(self.ages), : len(self.cosines)].unique()
        cohorts = torch.cat([fitted, born[~torch.isin(born, fitted)].unique()])[:, None]
        values, order = cohorts[:, 0].sort()
        index = order[torch.searchsorted(values, born)]
        factors = [factor.kernel.forward(cohorts, cohorts).to_dense() for factor in term.on(CELL)]
        core = reduce(mul, factors + [factor.matrix(inputs) for factor in term.on(SCALE)])
        known = _triangular_root(core, torch.ones_like(fitted).diag())
        further = [_remainder(core, known, len(fitted))] if len(cohorts) > len(fitted) else []
        return Rooted(
            Root((Joint(known[index][..., None]),)), tuple(Joint(x[index][..., None]) for x in further)
        )


def _is_cohort(term: Product) -> bool:
    return {factor.columns for factor in term.on(ROW, CELL, AGE, YEAR)} == {("cohort",)}


def _triangular_root(matrix: Tensor, basis: Tensor) -> Tensor:
    """R whose first k columns give a field's mean, given k coefficients on the `basis` of the first rows."""
    cross = basis.T @ matrix[: len(basis)]
    core = cross[:, : len(basis)] @ basis
    # As noise on the coefficients, it only takes variance away. Added to the kernel, it would be a white term, which
    # a search can make large through huge loadings.
    unit = (core.trace() + torch.finfo(core.dtype).tiny ** 0.5) * torch.ones_like(core[0]).diag()
    lower, failed = torch.linalg.cholesky_ex(core + ROUNDING * unit)
    if failed:
        lower = torch.linalg.cholesky(core + COARSE_ROUNDING * unit)
    return torch.linalg.solve_triangular(lower, cross, upper=False).T


def _remainder(matrix: Tensor, columns: Tensor, known: int) -> Tensor:
    """A root of what the `columns` of a root leave of the matrix past its first `known` rows; zero in those."""
    rest = root(matrix[known:, known:] - columns[known:] @ columns[known:].T)
    return nn.functional.pad(rest, (0, 0, known, 0))
