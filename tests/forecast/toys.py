"""Invented tables whose right answers are known."""

import numpy as np

import mortgp as mg
from mortgp.data import AgeGroups, Grid
from mortgp.forecast import Estimate, Prediction
from mortgp.gp import kernels


def table(ages, years, log_rate, exposure=1e6):
    """One series, with `log_rate(age, year)` observed exactly."""
    grid = Grid((), ((),), AgeGroups.of(ages, [1] * len(ages)), years)
    rate = np.exp(np.broadcast_to(log_rate(np.array(ages)[:, None], np.array(years)), grid.shape))
    return mg.MortalityData(grid, deaths=exposure * rate, exposure=np.full(grid.shape, exposure))


def falling(age, year):
    return np.log(0.02) + 0.1 * (age - 60) - 0.02 * (year - 1980)


def walking():
    """Six ages that share a random walk."""
    rng = np.random.default_rng(0)
    noise = rng.normal(0, 0.02, 30).cumsum() + rng.normal(0, 0.007, (6, 30))
    return table(range(70, 76), range(1990, 2020), lambda age, year: falling(age, year) + noise, exposure=4e5)


def walk_of(data):
    walk = kernels.Term(kernels.Shared(), year=kernels.RandomWalk())
    return mg.models.GP(kernel=walk, restarts=0).fit(data)


def given(data, log_rate, **options):
    """The fit of a model whose mean is `log_rate(age, year)`, with a spread of 0.1."""

    class Given(mg.Model):
        name = "given"
        shock_years: list[int] = []  # noqa: RUF012

        def fit_group(self, data, context):
            return Estimate(None)

        def predict_group(self, data, estimate, horizon):
            grid = data.grid.extended(horizon)
            mean = np.broadcast_to(
                log_rate(np.array(grid.ages.lower)[:, None], np.array(grid.years)), grid.shape
            )
            return Prediction(
                lambda n, rng: mean + 0.1 * rng.standard_normal((n, *grid.shape)),
                np.zeros(()),
                mean,
                0.1 + 0 * mean,
            )

    return Given(**options).fit(data)
