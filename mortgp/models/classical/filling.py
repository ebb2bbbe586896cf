"""Stand-ins for missing cells, where a model has too many factors to be fitted around them.

Several factors can match the few cells of a sparse age exactly, and then take any value in its gaps.
"""

import numpy as np

from mortgp.models.classical.factors import fit_factors
from mortgp.timeseries.extrapolation import random_walk


def filled_by_trend(log_rate: np.ndarray) -> np.ndarray:
    """Gaps of a table on (age, year) take a one-factor Lee-Carter fit, whose index walks through empty years."""
    if not (missing := np.isnan(log_rate)).any():
        return log_rate
    factors = fit_factors(log_rate, 1)
    fitted = factors.level[:, None] + factors.loadings @ random_walk(factors.indices, 0).mean
    return np.where(missing, fitted, log_rate)


def filled_by_mean(table: np.ndarray) -> np.ndarray:
    """Gaps of a table without a trend take the mean of their row."""
    return np.where(np.isnan(table), np.nanmean(table, axis=1, keepdims=True), table)


def where_seen(filled: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """The filled table, with NaN again in the years that have no cell, for the extrapolator to bridge."""
    return np.where(seen.reshape(-1, seen.shape[-1]).any(axis=0), filled, np.nan)


def partly_seen(seen: np.ndarray) -> bool:
    """Whether a year has some cells and lacks others."""
    cells = seen.reshape(-1, seen.shape[-1])
    return bool((cells.any(axis=0) & ~cells).any())
