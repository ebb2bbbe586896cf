"""Years of birth on an age-year table, for age groups of any width."""

from dataclasses import dataclass

import numpy as np

from mortgp.data import Grid
from mortgp.forecast.estimate import Prediction
from mortgp.timeseries.paths import Paths


def birth_years(grid: Grid) -> np.ndarray:
    """The year less the centre of the age group: (age, year)."""
    return np.array(grid.years) - grid.ages.centres[:, None]


@dataclass(frozen=True)
class Cohorts:
    """A cohort effect is linear between evenly spaced knots. For single ages, each year of birth is a knot.

    Knots lie about one age group apart, because a finer pattern cannot be told from one of period.
    """

    knots: np.ndarray  # years of birth
    around: np.ndarray  # (age, year, 2): the knots on either side of a cell
    shares: np.ndarray  # (age, year, 2): their weights

    @classmethod
    def of(cls, grid: Grid, used: np.ndarray) -> "Cohorts":
        """Knots over all of `grid`, among them the oldest and youngest cohort `used` in its first years."""
        born = birth_years(grid)
        seen = born[:, : used.shape[1]][used]
        step = np.ptp(seen) / max(round(np.ptp(seen) / np.median(np.diff(grid.ages.centres))), 1)
        position = np.round((born - seen.min()) / step, 9)
        around = np.stack([np.floor(position), np.ceil(position)], axis=2).astype(int)
        knots = seen.min() + step * np.arange(around.min(), around.max() + 1)
        return cls(knots, around - around.min(), np.stack([1 - position % 1, position % 1], axis=2))

    def totals(self, values: np.ndarray) -> np.ndarray:
        """Share the cells' values out among the knots."""
        return np.bincount(self.around.ravel(), (self.shares * values[..., None]).ravel(), len(self.knots))

    def largest(self, values: np.ndarray) -> np.ndarray:
        """For each knot, the largest value of the cells that it has a share in."""
        found = np.zeros(len(self.knots))
        np.maximum.at(found, self.around, (self.shares > 0) * values[..., None])
        return found

    def on_cells(self, effects: np.ndarray) -> np.ndarray:
        """From (..., knot) to (..., age, year)."""
        before, after = (effects[..., self.around[..., i]] * self.shares[..., i] for i in (0, 1))
        return before + after

    def added_to(self, rest: Prediction, paths: Paths) -> Prediction:
        """A normal prediction of one series, plus an independent cohort effect with these paths over the knots."""
        assert rest.mean is not None and rest.sd is not None
        covariance = paths.response[0] @ paths.response[0].T
        pairs = covariance[self.around[..., :, None], self.around[..., None, :]]
        variance = np.einsum("ati,atij,atj->at", self.shares, pairs, self.shares)
        return Prediction(
            lambda n, rng: rest.sample(n, rng) + self.on_cells(paths.sample(n, rng)),
            rest.noise_sd,
            rest.mean + self.on_cells(paths.mean),
            np.sqrt(rest.sd**2 + np.maximum(variance, 0)),
            gaussian=True,
        )
