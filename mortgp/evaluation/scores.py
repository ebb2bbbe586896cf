"""Scores of forecasts against observations: first a loss for each cell, then a summary of many cells."""

import math
from collections.abc import Callable, Iterable, Mapping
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
_ZERO_RATE = 9e-6  # what stands for a rate of zero in `poisson_mse`
_FEW_DEATHS = 100  # an expected count below it is summed over, up to twice as many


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


@dataclass(frozen=True)
class Measure:
    """What is scored: its name and unit, the column of its forecast mean, and its scores."""

    name: str
    unit: str
    column: str
    scores: Mapping[str, Score]

    def ranking(self, name: str) -> Score:
        """The score of that name, if a smaller value of it is a better one."""
        known = [key for key, score in self.scores.items() if score.ranks]
        if name not in known:
            raise unknown("score to rank by", name, known)
        return self.scores[name]


def _error(cells: Cells, column: str = "log_rate") -> Any:
    return abs(cells[column] - cells["observed"])


def _rate_error(cells: Cells) -> Any:
    return abs(np.exp(cells["log_rate"]) - cells["observed_rate"])


def _percent(error: Any, size: Any) -> Any:
    with np.errstate(divide="ignore", invalid="ignore"):  # a rate of exactly 1 has a log of 0
        return np.where(error == 0, 0.0, 100 * error / size)


def _root(mean: Any, count: Any) -> Any:
    return np.sqrt(mean)


def _poisson_error(cells: Cells) -> Any:
    """Park's (doi 10.31235/osf.io/sqphx_v2) target is the log of the rate, capped at 1, with a stand-in for zero.

    Zeros dominate its squared error, so it is forecast by its expectation, for Poisson deaths at the mean log rate
    and the origin's exposure. For many deaths, `E log(D / mean) = -1 / (2 mean)`.
    """
    log_rate, exposure = np.broadcast_arrays(cells["log_rate"], cells["origin_exposure"])
    mean = exposure * np.exp(log_rate)
    few = mean < _FEW_DEATHS
    expected = np.minimum(log_rate - 0.5 / np.maximum(mean, _FEW_DEATHS), 0)
    mean, log_exposure = mean[few], np.log(exposure[few])
    chance = np.exp(-mean)
    total = chance * math.log(_ZERO_RATE)
    for deaths in range(1, 2 * _FEW_DEATHS):
        chance *= mean / deaths
        total += chance * np.minimum(math.log(deaths) - log_exposure, 0)
    expected[few] = total
    rate = np.asarray(cells["observed_rate"])
    return (expected - np.log(np.where(rate == 0, _ZERO_RATE, np.minimum(rate, 1)))) ** 2


def _interval_score(level: int, cells: Cells) -> Any:
    import scoringrules  # slow to import

    arrays = [np.asarray(cells[name]) for name in ("observed", f"lower_{level}", f"upper_{level}")]
    return np.reshape(scoringrules.interval_score(*arrays, 1 - level / 100, backend="numpy"), arrays[0].shape)


def _covered(level: int, cells: Cells) -> Any:
    return 1.0 * (
        (cells[f"lower_{level}"] <= cells["observed"]) & (cells["observed"] <= cells[f"upper_{level}"])
    )


def _of_the_mean(column: str) -> dict[str, Score]:
    return {
        "rmse": Score(lambda c: _error(c, column) ** 2, _root),
        "mae": Score(partial(_error, column=column)),
    }


_OF_THE_DISTRIBUTION = {
    "crps": Score(lambda c: c["crps"], point=False),
    "log_score": Score(lambda c: c["log_score"], point=False),
    **{f"interval_score_{level}": Score(partial(_interval_score, level), point=False) for level in LEVELS},
    **{f"coverage_{level}": Score(partial(_covered, level), point=False, ranks=False) for level in LEVELS},
}
SCORES = {
    **_of_the_mean("log_rate"),
    "rmse_rate": Score(lambda c: _rate_error(c) ** 2, _root),
    "mae_rate": Score(_rate_error),
    # Huynh and Ludkovski (2023, eq. 15; 2021, eq. 16), both on log rates.
    "ape": Score(lambda c: _percent(_error(c), abs(c["observed"]))),
    "smape": Score(lambda c: _percent(_error(c), (abs(c["observed"]) + abs(c["log_rate"])) / 2)),
    "tensor_norm": Score(lambda c: _error(c) ** 2, lambda mean, count: np.sqrt(mean * count)),
    **_OF_THE_DISTRIBUTION,
    "poisson_mse": Score(_poisson_error),
}
LOG_RATES = Measure("Log rates", "error of the log rate", "log_rate", SCORES)
EXPECTANCY = Measure(
    "Life expectancy",
    "error in years",
    "life_expectancy",
    {
        **_of_the_mean("life_expectancy"),
        "bias": Score(lambda c: c["life_expectancy"] - c["observed"], ranks=False),
        **_OF_THE_DISTRIBUTION,
    },
)


BIC = "bic"  # what a search may choose by, beside the scores of forecasts


def criterion(name: str) -> tuple[bool, Score]:
    """Whether a search by that name, such as `life_expectancy_crps`, reads life expectancy; and its score."""
    prefix = f"{EXPECTANCY.column}_"
    if isinstance(name, str) and name.startswith(prefix):
        return True, EXPECTANCY.ranking(name.removeprefix(prefix))
    return False, LOG_RATES.ranking(name)


def judge(forecast: Forecast, observed: np.ndarray) -> dict[str, np.ndarray]:
    """The predictive distribution of each future cell, and its CRPS and log score, on (series, age, horizon).

    A Gaussian forecast is never drawn from.
    """
    ahead = slice(-forecast.horizon, None)
    mean, sd = (x.to_numpy()[..., ahead] for x in (forecast.log_rate, forecast.predictive_sd))
    if forecast.gaussian:
        return _judged(LOG_RATES.column, mean, sd, None, observed)
    by_series = (draws[..., ahead] for draws in forecast.predictive_series(range(len(mean))))
    return _judged(LOG_RATES.column, mean, sd, by_series, observed)


def judge_draws(column: str, draws: np.ndarray, observed: np.ndarray) -> dict[str, np.ndarray]:
    """`judge`, for any quantity's predictive draws on (draw, series, age, horizon)."""
    return _judged(column, draws.mean(axis=0), draws.std(axis=0, ddof=1), draws.swapaxes(0, 1), observed)


def _judged(
    column: str,
    mean: np.ndarray,
    sd: np.ndarray,
    by_series: Iterable[np.ndarray] | None,
    observed: np.ndarray,
) -> dict[str, np.ndarray]:
    """Without draws the forecast is normal. The log score is always that of a normal with the predictive moments.

    That is Dawid and Sebastiani's (1999): a density estimated from draws is far too thin in the tails, where the
    score is decided.
    """
    import scoringrules

    if not (np.isfinite(mean).all() and np.isfinite(sd).all()):
        raise MortgpError("The forecast is not finite.")
    sd, levels = np.maximum(sd, _MIN_SD), list(_BOUNDS.values())
    if by_series is None:
        crps = scoringrules.crps_normal(observed, mean, sd, backend="numpy")
        bounds = mean + np.multiply.outer(ndtri(levels), sd)
    else:
        crps, bounds = np.empty(mean.shape), np.empty((len(levels), *mean.shape))
        for row, draws in enumerate(by_series):
            ordered = np.sort(np.moveaxis(draws, 0, -1))
            # This estimator is unbiased, so few draws do not count against a model.
            crps[row] = scoringrules.crps_ensemble(
                observed[row], ordered, estimator="pwm", sorted_ensemble=True, backend="numpy"
            )
            bounds[:, row] = np.quantile(ordered, levels, axis=-1, method="weibull")
    # scoringrules takes the log of the density, which underflows beyond 38 standard deviations.
    log_score = 0.5 * ((observed - mean) / sd) ** 2 + np.log(sd * math.sqrt(2 * math.pi))
    return {
        column: mean,
        "predictive_sd": sd,
        **dict(zip(_BOUNDS, bounds, strict=True)),
        "crps": crps,
        "log_score": log_score,
    }
