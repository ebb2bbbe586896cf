"""For each cause's series, the log rate of its population's sum over causes."""

import numpy as np

from mortgp.data import Grid
from mortgp.data.grid import TOTALS
from mortgp.forecast.counts import population_totals, populations
from mortgp.forecast.draws import Draws


def splits_a_total(grid: Grid) -> bool:
    """Whether there are several causes, and none is the sum of the others."""
    causes = grid.levels("cause") if "cause" in grid.factors else []
    return len(causes) > 1 and not any(cause.lower() in TOTALS for cause in causes)


def log_totals(log_rate: np.ndarray, grid: Grid) -> np.ndarray:
    """On (..., series, age, year)."""
    return np.log(population_totals(np.exp(log_rate), grid))


def mean_log_totals(mean: np.ndarray, draws: Draws, grid: Grid) -> np.ndarray:
    """The mean of `log_totals`. The draws give only its excess over that of the causes' `mean`, which few can do."""
    total = log_totals(mean, grid)
    for rows in populations(grid):
        drawn = np.zeros(mean[rows].shape)
        for _, log_rate in draws.by_draws(rows):
            total[rows] += np.log(np.exp(log_rate).sum(axis=1)).sum(axis=0) / len(draws)
            drawn += log_rate.sum(axis=0) / len(draws)
        total[rows] -= np.log(np.exp(drawn).sum(axis=0))
    return total
