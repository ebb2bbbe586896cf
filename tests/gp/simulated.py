"""Simulated data from known Gaussian processes."""

from itertools import product

import numpy as np

import mortgp as mg
from mortgp.data import AgeGroups, Grid


def grid_of(ages, years, **levels):
    keys = tuple(product(*([f"{name}{i:02}" for i in range(count)] for name, count in levels.items())))
    single = AgeGroups.of(range(60, 60 + ages), [1] * ages)
    return Grid(tuple(levels), keys, single, range(1990, 1990 + years))


def surfaces(count, grid, lengthscales, rng):
    """Independent unit-variance RBF fields, (count, age, year)."""
    age, year = (
        np.linalg.cholesky(np.exp(-0.5 * ((x[:, None] - x) / scale) ** 2) + 1e-9 * np.eye(len(x)))
        for x, scale in zip(map(np.arange, grid.shape[1:]), lengthscales, strict=True)
    )
    return age @ rng.standard_normal((count, *grid.shape[1:])) @ year.T


def trend(grid, level=-4.0):
    age, year = np.indices(grid.shape[1:])
    return level + 0.09 * age - 0.02 * year


def observed_rates(grid, signal, noise_sd, rng):
    return mg.MortalityData(grid, rate=np.exp(trend(grid) + signal + rng.normal(0, noise_sd, grid.shape)))


def correlation(loadings):
    unit = loadings / np.linalg.norm(loadings, axis=1, keepdims=True)
    return unit @ unit.T
