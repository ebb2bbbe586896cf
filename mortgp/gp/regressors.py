"""The functions of series, age and year through which covariates enter the mean."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from mortgp.data import Grid
from mortgp.data.covariates import Covariates, standard

# The centres of the sizes, for a covariate that moves by one standard deviation. SLOPE is fixed, and wide.
SLOPE, BY_AGE, BY_LEVEL, BEND = 1.0, 0.05, 0.03, 0.02
PER_YEAR = 0.02  # the size of an attribute's effect on the trend, against that on the level
KNOT_SPACING, AGE_LENGTHSCALE, AGE_FUNCTIONS, FEW_AGE_FUNCTIONS = 5.0, 25.0, 14, 8
BEND_LENGTHSCALE, BEND_FUNCTIONS = 2.0, 6
DIFFERING = ("sex", "cause")  # the factors whose levels respond to a covariate in their own ways


@dataclass(frozen=True)
class Block:
    """Products of functions of the series, the age and the year, whose coefficients have one size.

    `weights` (L, Q) multiply the standardised covariate, or in a `bend` stand for it. `ages` counts smooth functions
    of age; none is a constant. With `trend` they are multiplied by the years since the middle of the data.
    """

    column: str
    weights: np.ndarray
    ages: int
    trend: bool
    centre: float
    bend: bool = False

    @property
    def count(self) -> int:
        return self.weights.shape[1] * max(self.ages, 1)


class Regressors:
    """An effect is a slope, the same for all, plus its smooth changes with age, sex and cause.

    An attribute has that on the trend too, and a number's effect may bend: smoothly, and with no slope on average.
    Scales and bases are those of the `reference`, a part of the grid, so further series do not change them.
    """

    def __init__(self, covariates: Covariates, names: Sequence[str], reference: Grid) -> None:
        self.covariates, self.grid, self.names = covariates, covariates.grid, list(names)
        self.reference, self._rows = reference, np.isin(self.grid.labels, reference.labels)
        self.paths = [name for name in names if covariates.kind(name) == "path"]
        attributes = [name for name in names if name not in self.paths]
        self._attributes = dict(
            zip(covariates.columns(attributes), covariates.attributes(attributes).T, strict=True)
        )
        self.owners = {x: name for name in attributes for x in covariates.columns(name)}
        self.owners |= {name: name for name in self.paths}  # the covariate that each column is of
        self.columns = list(self.owners)
        self._moments = {x: self._standard(x) for x in self.columns}
        ages = self.grid.ages.centres
        self._knots = np.linspace(ages[0], ages[-1], int(np.ceil(np.ptp(ages) / KNOT_SPACING)) + 1)
        self._by_knot = _components(_matern(self._knots / AGE_LENGTHSCALE), np.ones((len(self._knots), 1)))
        self.blocks = [block for x in self.columns for block in self._blocks(x, x in names) if block.count]

    def values(self, ages: np.ndarray, years: np.ndarray) -> np.ndarray:
        """On (coefficient, series, age, year)."""
        found, since = [], years - np.mean(self.reference.years)
        scaled = {x: (self._raw(x, years) - mean) / sd for x, (mean, sd) in self._moments.items()}
        for block in self.blocks:
            by_year = (1.0 if block.bend else scaled[block.column]) * (since if block.trend else 1.0)
            by_year = np.broadcast_to(by_year, (len(self.grid.keys), len(years)))
            found.append(self._shapes(block, ages)[..., None] * by_year[:, None])
        return np.concatenate(found)

    def slopes(self, column: str, trend: bool) -> np.ndarray:
        """What each coefficient adds, on (coefficient, series, age): for a unit, or for a level against the first."""
        if (name := self.owners[column]) == column:
            return self._slopes(column, trend)
        return self._slopes(column, trend) - self._slopes(self.covariates.columns(name)[0], trend)

    def _slopes(self, column: str, trend: bool) -> np.ndarray:
        return (
            np.concatenate(
                [
                    self._shapes(x, self.grid.ages.centres)
                    * ((x.column, x.trend, x.bend) == (column, trend, False))
                    for x in self.blocks
                ]
            )
            / self._moments[column][1]
        )

    def _standard(self, column: str) -> tuple[float, float]:
        values = self._raw(column, np.array(self.reference.years))
        # A level that the reference lacks is refused by name, once the process stands.
        stray = self.owners[column] != column and not np.ptp(values[self._rows])
        return standard(column, values if stray else values[self._rows])

    def _raw(self, column: str, years: np.ndarray) -> np.ndarray:
        if column in self.paths:
            return self.covariates.between(column, years)
        return self._attributes[column][:, None]

    def _blocks(self, column: str, number: bool) -> Iterator[Block]:
        series, smooth = len(self.grid.keys), self._by_knot.shape[1]
        many, few = min(smooth, AGE_FUNCTIONS), min(smooth, FEW_AGE_FUNCTIONS)
        for trend in (False,) if column in self.paths else (False, True):
            unit = PER_YEAR if trend else 1.0
            yield Block(column, np.ones((series, 1)), 0, trend, SLOPE * unit if number else BY_AGE * unit)
            if many:
                yield Block(column, np.ones((series, 1)), few if trend else many, trend, BY_AGE * unit)
            factors = [x for x in DIFFERING if x in self.grid.factors and (number or not trend)]
            for factor, ages in product(factors, {0} if trend else {0, few}):
                yield Block(column, self._contrasts(factor), ages, trend, BY_LEVEL * unit)
            if number and column not in self.paths:
                mean, sd = self._moments[column]
                bends = _bends((self._attributes[column] - mean) / sd, self._rows)
                for ages in {0} if trend else {0, few}:
                    yield Block(column, bends, ages, trend, BEND * unit, bend=True)

    def _contrasts(self, factor: str) -> np.ndarray:
        """Between the reference's levels; and each further level has a coefficient of its own."""
        levels = np.equal.outer(self.grid.column(factor), self.grid.levels(factor))
        count = (known := levels[self._rows].any(axis=0)).sum()
        return np.c_[levels[:, known] @ _components(np.eye(count), np.ones((count, 1))), levels[:, ~known]]

    def _shapes(self, block: Block, ages: np.ndarray) -> np.ndarray:
        """On (coefficient, series, age). Between the knots they are linear in age, and beyond them constant."""
        by_age = [np.interp(ages, self._knots, x) for x in self._by_knot.T[: block.ages]] or [
            np.ones(len(ages))
        ]
        return np.einsum("lq,fa->qfla", block.weights, by_age).reshape(block.count, -1, len(ages))


def _bends(x: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """The components of a smooth curve less its line, at the reference's values; elsewhere, what those imply."""
    known, rows = np.unique(x[reference], return_inverse=True)
    covariance, line = _matern(known / BEND_LENGTHSCALE), np.c_[np.ones(len(known)), known]
    bends = _components(covariance, line)[:, :BEND_FUNCTIONS]
    across = _matern(x / BEND_LENGTHSCALE, known / BEND_LENGTHSCALE)
    across -= np.c_[np.ones(len(x)), x] @ np.linalg.pinv(line) @ covariance
    values = (bends * (covariance @ bends)).sum(axis=0) / np.square(bends).sum(axis=0)
    found = across @ bends / values
    found[reference] = bends[rows]
    return found


def _matern(x: np.ndarray, other: np.ndarray | None = None) -> np.ndarray:
    distance = np.sqrt(3) * np.abs(x[:, None] - (x if other is None else other))
    return (1 + distance) * np.exp(-distance)


def _components(covariance: np.ndarray, without: np.ndarray) -> np.ndarray:
    """The principal components of what the columns of `without` leave, scaled to a mean variance of one.

    Their signs follow the LAPACK at hand, so a fit stores the coefficients' sizes and not the coefficients.
    """
    rest = np.eye(len(without)) - without @ np.linalg.pinv(without)
    values, vectors = np.linalg.eigh(rest @ covariance @ rest)
    kept = np.flatnonzero(values > 1e-9)[::-1]
    return vectors[:, kept] * np.sqrt(values[kept] * len(values) / values[kept].sum())
