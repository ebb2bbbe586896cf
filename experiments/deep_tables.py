"""The simulated tables of experiments/deep.py, and the forecast of the model that they are drawn from.

Each has 12 countries in three clusters, ages 30-84 in five-year groups, 30 years to fit and ten to forecast, and
Poisson deaths. All have a common trend, and walks and shocks that are smooth in age, of all countries and of each.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.linalg import cholesky, solve_triangular

import mortgp as mg
from mortgp.data import AgeGroups, Grid

YEARS, HORIZON, LATE = 30, 10, 5
KEYS = tuple((f"SIM_{cluster}{number}",) for cluster in "ABC" for number in range(1, 5))
GRID = Grid(("country",), KEYS, AgeGroups.of(range(30, 85, 5), [5] * 11), range(1970, 1970 + YEARS + HORIZON))
AGE, YEAR, CLUSTER = GRID.ages.centres[:, None], np.arange(YEARS + HORIZON), np.repeat(range(3), 4)
PEAK = 0.25 + 3 * np.exp(-0.5 * ((AGE - 47) / 6) ** 2)
HUMP = np.exp(-0.5 * ((AGE - 57) / 4) ** 2)
EFFECT = 0.02 * (1 - (AGE - 60) / 50)  # of a point of smoking
CASES = {
    "nothing": (),
    "peak": ("peak",),
    "swings": ("swings",),
    "late": ("swings", "late"),
    "nothing_small": ("small",),
    "trends": ("small", "trends"),
    "covariate": ("small", "covariate"),
    "hump": ("small", "hump"),
    "all": ("small", "trends", "covariate", "hump"),
}


@dataclass(frozen=True)
class Table:
    """The log rates are `effects` times coefficients, plus `moves`: roots of covariances over series, age and year."""

    data: mg.MortalityData
    training: mg.MortalityData
    effects: np.ndarray
    moves: list[tuple[np.ndarray, np.ndarray, np.ndarray]]
    deaths: np.ndarray  # expected


def simulated(case: str, seed: int) -> Table:
    """What a case can have planted:

    - `peak`: all but the trend is multiplied by the `PEAK`.
    - `swings`: each cluster has a walk, and a slope that reverts over 10 years.
    - `late`: every other country's data end five years sooner.
    - `small`: 50,000 lives in each group in place of a million, and the countries' own walks are half as large.
    - `trends`: the clusters improve by -0.5, 1.5 and 3.5% a year throughout, and each has a walk.
    - `covariate`: each country's smoking wanders by a point a year, and has the `EFFECT`.
    - `hump`: around age 57, the countries improve by 0.5 to 1.5 points a year more.
    """
    rng, planted = np.random.default_rng(seed), CASES[case]
    smooth = np.linalg.cholesky(np.exp(-0.5 * ((AGE - AGE.T) / 30) ** 2) + 1e-9 * np.eye(len(AGE)))
    ages = smooth * (PEAK if "peak" in planted else 1)
    common, own, cluster = np.ones((12, 1)), np.eye(12), np.eye(3)[CLUSTER]
    walk, shock = np.tri(len(YEAR)), np.eye(len(YEAR))
    moves = [(0.01 * common, ages, walk), (0.01 * common, ages, shock), (0.01 * own, ages, shock)]
    moves.append(((0.004 if "small" in planted else 0.008) * own, ages, walk))
    effects = [(x[:, None, None], rng.normal(-6.3, 0.15)) for x in own] + [(AGE - 30, 0.085), (YEAR, -0.015)]
    if "swings" in planted:
        reverting = walk * 0.9 ** np.subtract.outer(YEAR, YEAR)
        moves += [(0.004 * cluster, ages, walk @ reverting), (0.02 * cluster, ages, walk)]
    if "trends" in planted:
        moves.append((0.01 * cluster, ages, walk))
        effects += [((x == CLUSTER)[:, None, None] * (YEAR - 20), 0.02 * (x - 1)) for x in (0, 2)]
    if "hump" in planted:
        effects += [(x[:, None, None] * HUMP * (YEAR - 20), -rng.uniform(0.005, 0.015)) for x in own]
    smoking = rng.normal(0, 4, (12, 1)) + rng.normal(0, 1, (12, len(YEAR))).cumsum(axis=1)
    if "covariate" in planted:
        effects.append((EFFECT * smoking[:, None], 1.0))
    log_rate = sum(x * coefficient for x, coefficient in effects)
    for roots in moves:
        steps = rng.standard_normal([x.shape[1] for x in roots])
        log_rate = log_rate + np.einsum("li,aj,tk,ijk->lat", *roots, steps, optimize=True)
    exposure = np.full(GRID.shape, 5e4 if "small" in planted else 1e6)
    deaths = rng.poisson(expected := exposure * np.exp(log_rate)).astype(float)
    data = mg.MortalityData(GRID, deaths=deaths.copy(), exposure=exposure)
    if "late" in planted:
        deaths[::2, :, YEARS - LATE :] = np.nan
    index = pd.MultiIndex.from_product([GRID.levels("country"), GRID.years], names=["country", "year"])
    paths = pd.DataFrame({"smoking": 30 + smoking.ravel()}, index).reset_index()
    training = mg.MortalityData(GRID, deaths=deaths, exposure=exposure).with_covariates(paths)
    shapes = np.array([np.broadcast_to(x, GRID.shape) for x, _ in effects], dtype=float)
    return Table(data, training.take(years=slice(YEARS)), shapes, moves, expected)


def oracle(table: Table) -> tuple[np.ndarray, np.ndarray]:
    """The true model's mean and sd of the later log rates. It knows all but the coefficients, whose priors are wide."""
    effects = table.effects.reshape(len(table.effects), -1)
    covariance = (10 * effects.T) @ (10 * effects)
    for series, ages, years in table.moves:
        covariance += np.kron(series @ series.T, np.kron(ages @ ages.T, years @ years.T))
    covariance[np.diag_indices_from(covariance)] += 1 / table.deaths.ravel()
    seen = np.pad(table.training.observed, ((0, 0), (0, 0), (0, HORIZON))).ravel()
    later = np.broadcast_to(YEAR >= YEARS, GRID.shape).ravel()
    root = cholesky(covariance[np.ix_(seen, seen)], lower=True)
    weights = solve_triangular(root, covariance[np.ix_(seen, later)], lower=True)
    mean = weights.T @ solve_triangular(root, table.data.log_rate.to_numpy().ravel()[seen], lower=True)
    sd = np.sqrt(covariance.diagonal()[later] - np.square(weights).sum(axis=0))
    return mean.reshape(12, -1, HORIZON), sd.reshape(12, -1, HORIZON)
