"""From year factors to forecasts: their central paths, and the uncertainty around them."""

from dataclasses import replace
from typing import Literal

import numpy as np

from mortgp.forecast import Prediction
from mortgp.timeseries.extrapolation import EVEN, Past, extrapolate, random_walk
from mortgp.timeseries.paths import Paths, linear_prediction
from mortgp.timeseries.spline import Spline

Extrapolation = Literal["random_walk", "last_slope", "spline"]
MAX_LAG = 5


def continued(method: Extrapolation, factors: np.ndarray, horizon: int, past: Past = EVEN) -> np.ndarray:
    """Year factors (..., T) on (..., T + horizon). Years that are NaN, the same in every row, are bridged."""
    years = np.arange(factors.shape[-1] + horizon)
    seen = np.flatnonzero(np.isfinite(factors).reshape(-1, factors.shape[-1]).all(axis=0))
    known = factors[..., seen]
    if method == "spline" and (past.of(factors.shape[-1])[seen] < 1).any():
        rows = factors.reshape(-1, factors.shape[-1])
        return extrapolate(method, rows, horizon, past).mean.reshape(*factors.shape[:-1], -1)
    if method == "spline":
        paths = Spline(seen, years).smooth(known)
        paths[..., seen] = known
        return paths
    # The other two are linear in the values, so the paths of unit vectors serve any number of rows.
    units = np.full((len(seen), factors.shape[-1]), np.nan)
    units[:, seen] = np.eye(len(seen))
    return known @ extrapolate(method, units, horizon, past).mean


def predict(
    method: Extrapolation,
    log_rate: np.ndarray,
    level: float,
    loadings: np.ndarray,
    factors: np.ndarray,
    noise_sd: np.ndarray,
    horizon: int,
    past: Past = EVEN,
) -> Prediction:
    """Centred on `level + loadings . continued factors`, with their errors and the residuals' own wandering."""
    residuals = log_rate - level - loadings @ factors
    shifts = unsmoothing(residuals, loadings)
    terms = [(loadings, paths) for paths in factor_paths(method, factors, shifts, horizon, past)]
    terms.append(_wandering(residuals - loadings @ shifts, horizon))
    return linear_prediction(np.array(level), terms, noise_sd[..., None])


def unsmoothing(residuals: np.ndarray, loadings: np.ndarray) -> np.ndarray:
    """What least squares would add to the year factors."""
    flat = residuals.reshape(-1, residuals.shape[-1])
    return np.linalg.lstsq(loadings.reshape(len(flat), -1), np.nan_to_num(flat), rcond=1e-9)[0]


def factor_paths(
    method: Extrapolation, factors: np.ndarray, shifts: np.ndarray, horizon: int, past: Past
) -> tuple[Paths, Paths]:
    """The continued factors, as the sum of two independent parts.

    Smoothed factors hide how far the rates move from year to year, so the first error is that of a random walk with
    drift in the unsmoothed ones. The second is the gap between that walk's centre and the one used, times one standard
    normal. Both are unchanged by mixing the components, so components that cancel do not widen the bands.
    """
    centre = continued(method, factors, horizon, past)
    walk = random_walk(factors + shifts, horizon, past)
    unknown = np.r_[1 - np.isfinite(factors[0]) * past.of(factors.shape[1]), np.ones(horizon)]
    gap = ((walk.mean - centre) * unknown)[..., None]
    return replace(walk, mean=centre), Paths(np.zeros(centre.shape), gap, np.ones(walk.correlation.shape))


def _wandering(residuals: np.ndarray, horizon: int) -> tuple[np.ndarray, Paths]:
    """The residuals' principal components as random walks from the last year with data.

    A walk under noise has a mean squared change of `2 noise + lag * step`, so two lags give the step's variance.
    """
    flat = residuals.reshape(-1, residuals.shape[-1])
    used = np.flatnonzero(np.isfinite(flat).any(axis=0))
    left, sizes, right = np.linalg.svd(np.nan_to_num(flat[:, used]), full_matrices=False)
    lag = min(MAX_LAG, len(used) // 2)
    near, far = (np.mean((right[:, k:] - right[:, :-k]) ** 2, axis=1) for k in (1, lag))
    step = sizes * np.sqrt(np.maximum(far - near, 0) / (lag - 1))
    years = flat.shape[1] + horizon
    response = step[:, None, None] * np.tri(years)[:, min(used[-1] + 1, years - 1) :] * (used[-1] + 1 < years)
    paths = Paths(np.zeros((len(step), years)), response, np.eye(len(step)))
    return left.reshape(*residuals.shape[:2], -1), paths
