"""Poisson maximum likelihood for `log rate = level[age] + loadings[age] . index[year] + cohort[year - age]`.

Newton's method on all parameters at once. Each step keeps the constraints that identify them.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.sparse import csr_array

from mortgp.data.mortality import MIN_DEATHS
from mortgp.models.classical.cell_weights import relative
from mortgp.models.classical.cohorts import Cohorts
from mortgp.models.classical.factors import fit_factors

MAX_STEPS = 100
TOLERANCE = 1e-7  # on the change of any fitted log rate


class Undetermined(ArithmeticError):
    """The cells with weight do not fix the parameters."""


class Terms(NamedTuple):
    level: np.ndarray  # (age,)
    loadings: np.ndarray  # (age, K)
    indices: np.ndarray  # (K, year)
    cohort: np.ndarray  # (knot,)


@dataclass(frozen=True)
class Structure:
    """Which terms a model has. With a level, each index sums to zero."""

    loadings: np.ndarray | int  # fixed, as (age, K); or how many to estimate
    level: bool
    cohort_degree: int | None = None  # the cohort effect is orthogonal to polynomials of this degree

    @property
    def rank(self) -> int:
        return self.loadings if isinstance(self.loadings, int) else self.loadings.shape[1]


@dataclass(frozen=True)
class Solution:
    terms: Terms  # NaN in years and cohorts without weight
    log_rate: np.ndarray  # (age, year); meaningful where there is weight
    converged: bool
    added_deaths: float = 0.0


class PoissonFit:
    """One table's exposures, weights and structure, to be fitted to any deaths."""

    def __init__(
        self,
        structure: Structure,
        exposure: np.ndarray,
        weights: np.ndarray,
        cohorts: Cohorts | None,
        max_steps: int = MAX_STEPS,
    ) -> None:
        self.max_steps = max_steps
        self.structure, self.weights, self.cohorts = structure, weights, cohorts
        self.used = weights > 0
        self.exposure = np.where(self.used, exposure, 0)
        self.bilinear = isinstance(structure.loadings, int)
        (ages, years), rank = weights.shape, structure.rank
        self.year_weights = relative(weights.max(axis=0))
        self.cohort_weights = relative(cohorts.largest(weights)) if cohorts else np.zeros(0)
        self._estimated = Terms(
            np.full(ages, structure.level),
            np.full((ages, rank), self.bilinear),
            np.broadcast_to(self.used.any(axis=0), (rank, years)),
            self.cohort_weights > 0,
        )
        self._free = _packed(self._estimated)
        self._places = self._unpacked(np.arange(len(self._free)))
        self.size = int(self._free.sum()) - (
            rank * (structure.level + self.bilinear * rank)
            + (0 if structure.cohort_degree is None else structure.cohort_degree + 1)
        )

    def solve(self, deaths: np.ndarray, start: Terms | None = None) -> Solution:
        """Where zeros would send a parameter to infinity, half a death is shared out among them.

        The other cells give it up, so that a small table keeps its total.
        """
        deaths = np.where(self.used, deaths, 0)
        raised = self._raised(deaths)
        solution = self._newton(self._with_total(raised, deaths), start)
        if not solution.converged and (zeros := self.exposure * (raised == 0)).any():
            raised = raised + MIN_DEATHS * zeros / np.maximum(zeros.sum(axis=1, keepdims=True), 1e-300)
            solution = self._newton(self._with_total(raised, deaths), None)
        return replace(solution, added_deaths=float((raised - deaths).sum()))

    def _with_total(self, raised: np.ndarray, deaths: np.ndarray) -> np.ndarray:
        return raised * max((self.weights * deaths).sum() / (self.weights * raised).sum(), 1e-3)

    def _raised(self, deaths: np.ndarray) -> np.ndarray:
        """Half a death for each age, year and cohort that has a parameter of its own and no deaths."""
        ages, years = np.indices(deaths.shape)
        margins = [ages, years] if self.structure.level else [years]
        if self.cohorts:
            margins.append(
                np.where(self.cohorts.shares[..., 0] > 0.5, *np.moveaxis(self.cohorts.around, 2, 0))
            )
        for margin in margins:
            total, exposure = (
                np.bincount(margin.ravel(), x.ravel())[margin] for x in (deaths, self.exposure)
            )
            deaths = deaths + (total == 0) * MIN_DEATHS * self.exposure / np.maximum(exposure, 1e-300)
        return deaths

    def _newton(self, deaths: np.ndarray, start: Terms | None) -> Solution:
        counts, exposure = ((self.weights * x)[self.used] for x in (deaths, self.exposure))
        x = np.nan_to_num(_packed(self._start(deaths) if start is None else start))
        log_rate, converged = self._log_rate(x)[self.used], False
        for _ in range(self.max_steps):
            expected = exposure * np.exp(log_rate)
            step = self._step(self._unpacked(x), expected, counts - expected, newton=self.bilinear)
            for length in 0.5 ** np.arange(40):
                change = self._log_rate(x + length * step)[self.used] - log_rate
                small = np.abs(change).max() < TOLERANCE
                if small or (np.abs(change).max() < 5 and counts @ change >= expected @ np.expm1(change)):
                    break
            else:
                break
            x, log_rate = x + length * step, log_rate + change
            if small:
                converged = bool(length > 0.01)
                break
        terms, whole = self._unpacked(x), self._log_rate(x)
        terms.indices[~self._estimated.indices] = terms.cohort[~self._estimated.cohort] = np.nan
        if self.bilinear:
            surface = terms.level[:, None] + terms.loadings @ terms.indices
            tidy = fit_factors(surface, self.structure.rank, self.year_weights)
            terms = Terms(tidy.level, tidy.loadings, tidy.indices, terms.cohort)
        return Solution(terms, whole, converged)

    def _start(self, deaths: np.ndarray) -> Terms:
        """Least squares on the log rates, weighted by deaths."""
        deaths = np.maximum(deaths, MIN_DEATHS) * self.used
        table = np.full(deaths.shape, np.nan)
        table[self.used] = np.log(deaths[self.used] / self.exposure[self.used])
        terms = self._unpacked(np.zeros(len(self._free)))
        if self.bilinear:
            size = np.sqrt(deaths.sum(axis=1))
            level = np.log(deaths.sum(axis=1) / self.exposure.sum(axis=1))
            scaled = np.nan_to_num(table - level[:, None]) * size[:, None]
            factors = fit_factors(np.where(self.used.any(axis=0), scaled, np.nan), self.structure.rank)
            loadings = factors.loadings / size[:, None]
            return Terms(level + factors.level / size, loadings, factors.indices, terms.cohort)
        terms.loadings[:] = self.structure.loadings
        self._step(terms, np.ones(self.used.sum()), np.zeros(self.used.sum()), strict=True)
        precision = (self.weights * deaths)[self.used]
        return self._unpacked(_packed(terms) + self._step(terms, precision, precision * table[self.used]))

    def _step(
        self,
        terms: Terms,
        curvature: np.ndarray,
        slope: np.ndarray,
        newton: bool = False,
        strict: bool = False,
    ) -> np.ndarray:
        """Solve `H step = J' slope` subject to `C step = 0`.

        H is `J' curvature J`, Fisher's information; `newton` adds the bilinear term's part while H stays positive.
        """
        jacobian, free = self._jacobian(terms), self._free
        information = (jacobian.T @ jacobian.multiply(curvature[:, None])).toarray()
        scale = np.maximum(information.diagonal()[free], 1e-100) ** -0.5
        candidates = [information]
        if newton:
            age, year = np.nonzero(self.used)
            cross = np.zeros_like(information)
            cross[self._places.loadings[age], self._places.indices.T[year]] = slope[:, None]
            candidates.insert(0, information - cross - cross.T)
        constraints = np.linalg.qr((self._constraints(terms)[:, free] * scale).T)[0]
        fixed = constraints @ constraints.T + 1e-11 * np.eye(len(scale))
        for hessian in candidates:
            try:
                root = cho_factor(hessian[np.ix_(free, free)] * np.outer(scale, scale) + fixed)
                break
            except np.linalg.LinAlgError:
                continue
        else:
            raise Undetermined
        if strict and root[0].diagonal().min() < 1e-4:
            raise Undetermined
        plain, pull = cho_solve(root, (jacobian.T @ slope)[free] * scale), cho_solve(root, constraints)
        step = np.zeros(len(free))
        step[free] = scale * (plain - pull @ np.linalg.solve(constraints.T @ pull, constraints.T @ plain))
        return step

    def _jacobian(self, terms: Terms) -> csr_array:
        (age, year), places = np.nonzero(self.used), self._places
        parts = [(places.indices.T[year], terms.loadings[age])]
        if self.structure.level:
            parts.append((places.level[age, None], np.ones((len(age), 1))))
        if self.bilinear:
            parts.append((places.loadings[age], terms.indices.T[year]))
        if self.cohorts:
            parts.append((places.cohort[self.cohorts.around[self.used]], self.cohorts.shares[self.used]))
        columns, values = (np.hstack(part) for part in zip(*parts, strict=True))
        starts = np.arange(len(age) + 1) * columns.shape[1]
        return csr_array((values.ravel(), columns.ravel(), starts), (len(age), len(self._free)))

    def _constraints(self, terms: Terms) -> np.ndarray:
        places, degree = self._places, self.structure.cohort_degree
        rows = [(index, np.ones(len(index))) for index in places.indices if self.structure.level]
        if self.bilinear:  # no step may rescale or mix the factors
            rows += [(place, loadings) for place in places.loadings.T for loadings in terms.loadings.T]
        if degree is not None:
            born = np.linspace(-1, 1, len(places.cohort))
            rows += [(places.cohort, self.cohort_weights * born**n) for n in range(degree + 1)]
        constraints = np.zeros((len(rows), len(self._free)))
        for row, (place, values) in zip(constraints, rows, strict=True):
            row[place] = values
        return constraints

    def _log_rate(self, x: np.ndarray) -> np.ndarray:
        level, loadings, index, cohort = self._unpacked(x)
        return level[:, None] + loadings @ index + (self.cohorts.on_cells(cohort) if self.cohorts else 0)

    def _unpacked(self, x: np.ndarray) -> Terms:
        parts = np.split(x, np.cumsum([term.size for term in self._estimated])[:-1])
        return Terms(*(part.reshape(term.shape) for part, term in zip(parts, self._estimated, strict=True)))


def _packed(terms: Terms) -> np.ndarray:
    return np.concatenate([term.ravel() for term in terms])
