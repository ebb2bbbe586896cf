"""Scores of forecasts against observed log rates: first a loss for each cell, then a summary of many cells."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy.special import ndtri

from mortgp.errors import MortgpError, unknown
from mortgp.forecast import Forecast

Cells = Mapping[str, Any]  # arrays that broadcast, or the columns of a table
LEVELS = (95, 80)
_BOUNDS = {
    f"{side}_{level}": 0.5 + sign * level / 200
    for level in LEVELS
    for side, sign in (("lower", -1), ("upper", 1))
}
_MIN_SD = 1e-12  # a forecast with no spread then has its absolute error as its CRPS


@dataclass(frozen=True)
class Score:
    """A loss for each cell, and `summary(mean loss, number of cells)`."""

    loss: Callable[[Cells], Any]
    summary: Callable[[Any, Any], Any] = lambda mean, count: mean
    point: bool = True  # whether the mean log rate is all that it reads
    ranks: bool = True  # whether smaller is better

    def of(self, cells: Cells) -> np.ndarray:
        """The score over the observed cells of the last three axes."""
        losses = self.loss(cells)[..., ~np.isnan(cells["observed"])]
        return self.summary(losses.mean(axis=-1), losses.shape[-1])


def _error(cells: Cells) -> Any:
    return abs(cells["log_rate"] - cells["observed"])


def _rate_error(cells: Cells) -> Any:
    return abs(np.exp(cells["log_rate"]) - cells["observed_rate"])


def _percent(error: Any, size: Any) -> Any:
    with np.errstate(divide="ignore", invalid="ignore"):  # a rate of exactly 1 has a log of 0
        return np.where(error == 0, 0.0, 100 * error / size)


def _root(mean: Any, count: Any) -> Any:
    return np.sqrt(mean)


def _interval_score(level: int, cells: Cells) -> Any:
    import scoringrules  # slow to import

    arrays = [np.asarray(cells[name]) for name in ("observed", f"lower_{level}", f"upper_{level}")]
    return np.reshape(scoringrules.interval_score(*arrays, 1 - level / 100, backend="numpy"), arrays[0].shape)


def _covered(level: int, cells: Cells) -> Any:
    return 1.0 * (
        (cells[f"lower_{level}"] <= cells["observed"]) & (cells["observed"] <= cells[f"upper_{level}"])
    )


SCORES = {
    "rmse": Score(lambda c: _error(c) ** 2, _root),
    "mae": Score(_error),
    "rmse_rate": Score(lambda c: _rate_error(c) ** 2, _root),
    "mae_rate": Score(_rate_error),
    # Huynh and Ludkovski (2023, eq. 15; 2021, eq. 16), both on log rates.
    "ape": Score(lambda c: _percent(_error(c), abs(c["observed"]))),
    "smape": Score(lambda c: _percent(_error(c), (abs(c["observed"]) + abs(c["log_rate"])) / 2)),
    "tensor_norm": Score(lambda c: _error(c) ** 2, lambda mean, count: np.sqrt(mean * count)),
    "crps": Score(lambda c: c["crps"], point=False),
    "log_score": Score(lambda c: c["log_score"], point=False),
    **{f"interval_score_{level}": Score(partial(_interval_score, level), point=False) for level in LEVELS},
    **{f"coverage_{level}": Score(partial(_covered, level), point=False, ranks=False) for level in LEVELS},
}


def ranking_score(name: str) -> Score:
    """The score of that name, if a smaller value of it is a better one."""
    known = [key for key, score in SCORES.items() if score.ranks]
    if name not in known:
        raise unknown("score to rank by", name, known)
    return SCORES[name]


def judge(forecast: Forecast, observed: np.ndarray) -> dict[str, np.ndarray]:
    """The predictive distribution of each future cell, and its CRPS and log score, on (series, age, horizon).

    A Gaussian forecast is never drawn from. The log score is always that of a normal with the predictive moments
    (Dawid and Sebastiani, 1999): a density estimated from draws is far too thin in the tails, where it is decided.
    """
    import scoringrules

    ahead = slice(-forecast.horizon, None)
    mean, sd = (x.to_numpy()[..., ahead] for x in (forecast.log_rate, forecast.predictive_sd))
    if not (np.isfinite(mean).all() and np.isfinite(sd).all()):
        raise MortgpError("The forecast is not finite.")
    sd, levels = np.maximum(sd, _MIN_SD), list(_BOUNDS.values())
    if forecast.gaussian:
        crps = scoringrules.crps_normal(observed, mean, sd, backend="numpy")
        bounds = mean + np.multiply.outer(ndtri(levels), sd)
    else:
        crps, bounds = np.empty(mean.shape), np.empty((len(levels), *mean.shape))
        for row, draws in enumerate(forecast.predictive_series(range(len(mean)))):
            ordered = np.sort(np.moveaxis(draws[..., ahead], 0, -1))
            # This estimator is unbiased, so few draws do not count against a model.
            crps[row] = scoringrules.crps_ensemble(
                observed[row], ordered, estimator="pwm", sorted_ensemble=True, backend="numpy"
            )
            bounds[:, row] = np.quantile(ordered, levels, axis=-1, method="weibull")
    # scoringrules takes the log of the density, which underflows beyond 38 standard deviations.
    log_score = 0.5 * ((observed - mean) / sd) ** 2 + np.log(sd * math.sqrt(2 * math.pi))
    return {
        "log_rate": mean,
        "predictive_sd": sd,
        **dict(zip(_BOUNDS, bounds, strict=True)),
        "crps": crps,
        "log_score": log_score,
    }
