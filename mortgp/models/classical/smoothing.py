"""Smoothing each year's log rates over age, as in Hyndman and Ullah (2007)."""

import numpy as np

from mortgp.data import MortalityData
from mortgp.data.mortality import MIN_DEATHS
from mortgp.timeseries.spline import Spline

BASIS_SIZE = 30
POWER = 0.4  # of age, which spreads out the steep fall after birth
RISING_FROM = 65
MIN_AGES = 5
FEW_DEATHS = 20  # with fewer, the cells that are high by chance pull the curve up by some percent or more


def smoothed(data: MortalityData) -> np.ndarray:
    """Log rates on (series, age, year), from a penalised spline in which a cell counts by its deaths.

    Gaps stay, and a year with under `MIN_AGES` cells is left as it is. The rate of a cause may fall in old age.
    """
    log_rate, deaths, ages = data.log_rate.to_numpy().copy(), data.deaths.to_numpy(), data.grid.ages.centres
    rising = (ages >= RISING_FROM) & ("cause" not in data.grid.factors)
    splines: dict[bytes, Spline] = {}
    for row, year in np.argwhere(data.observed.sum(axis=1) >= MIN_AGES):
        seen = data.observed[row, :, year]
        if (key := seen.tobytes()) not in splines:
            splines[key] = Spline(ages[seen] ** POWER, ages[seen] ** POWER, BASIS_SIZE)
        weights = np.maximum(deaths[row, seen, year], MIN_DEATHS)
        log_rate[row, seen, year] = _curve(splines[key], log_rate[row, seen, year], weights, rising[seen])
    return log_rate


def _curve(spline: Spline, values: np.ndarray, weights: np.ndarray, rising: np.ndarray) -> np.ndarray:
    """The penalty has the least GCV score without the constraint that the `rising` values never fall (Wood, 1994)."""
    from scipy.optimize import nnls  # slow to import

    basis, root = np.c_[spline.line, spline.curves], np.sqrt(weights)
    rotation, triangle = np.linalg.qr(root[:, None] * basis)
    # In these coordinates the weighted basis is orthonormal, and the penalty diagonal.
    inverse = np.linalg.inv(triangle)
    _, size, turn = np.linalg.svd(np.sqrt(spline.stiffness)[:, None] * inverse[2:])
    basis, stiffness = basis @ inverse @ turn.T, np.r_[size**2, 0, 0]
    scores = turn @ rotation.T @ (root * values)
    rest = weights @ np.square(values - basis @ scores)
    kept = 1 / (1 + np.geomspace(1e-3 / size[0] ** 2, 1e3 / size[-1] ** 2, 1000)[:, None] * stiffness)
    gcv = (rest + np.square((1 - kept) * scores).sum(axis=1)) / (len(values) - kept.sum(axis=1)) ** 2
    shrink = np.sqrt(kept[gcv.argmin()])
    basis, scores = basis * shrink, scores * shrink
    steps = np.diff(basis[rising], axis=0)
    if (steps @ scores < 0).any():  # the nearest scores whose steps all rise, by the dual problem
        scores = scores + steps.T @ nnls(steps.T, -scores, maxiter=100 * len(steps))[0]
    return basis @ scores
