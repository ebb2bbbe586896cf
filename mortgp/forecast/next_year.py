"""The one-year view: next year is simulated, and the best estimate of all later years is made again with it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from mortgp.data import MortalityData
from mortgp.errors import log
from mortgp.forecast.draws import EVERY, PIECE_VALUES, Block
from mortgp.forecast.estimate import Prediction
from mortgp.forecast.forecast import Forecast

_BLOCK_VALUES = 4_000_000
_LONG_WAIT = 60  # seconds


@dataclass(frozen=True)
class Refit:
    """How to fit a model again: `mean` gives the mean log rates for other data, and whether that fit converged."""

    mean: Callable[[MortalityData], tuple[np.ndarray, bool]]
    seconds: float
    of_counts: np.ndarray  # by series


def revisions(ahead: Forecast, prediction: Prediction, refit: Refit | None) -> Iterator[Block]:
    """Paths of log rates that hold a true next year, drawn by `ahead`, and then the mean that has observed that year.

    Without `refit`, the prediction is conditioned on it. The simulated years are the same either way.
    """
    data, first = ahead.data, 0
    observed = np.where(_seen_again(data), ahead.predictive_draws()[..., -1], np.nan)
    if refit is None:
        revised = _conditioned(prediction, len(data.grid.years), observed)
    else:
        # A model of counts expects the deaths, and not their logarithm, to be right on average.
        bias = ahead.noise_sd.to_numpy()[..., -1] ** 2 / 2 * refit.of_counts[:, None]
        revised = _refitted(refit, ahead, np.exp(observed - bias))
    for paths in revised:
        paths[..., len(data.grid.years)] = ahead.drawn.view()[first : first + len(paths), ..., -1]
        yield first, EVERY, paths
        first += len(paths)


def _seen_again(data: MortalityData) -> np.ndarray:
    """The cells (series, age) that next year's data will have: those of each series' last year with data."""
    last = data.observed.any(axis=1).cumsum(axis=1).argmax(axis=1)
    return data.observed[np.arange(len(last)), :, last]


def _conditioned(prediction: Prediction, year: int, observed: np.ndarray) -> Iterator[np.ndarray]:
    """On seeing a normal y, the mean of f moves by `Cov(f, y) Var(y)^-1 (y - E y)`."""
    mean, covariance, seen = prediction.mean, prediction.covariance, ~np.isnan(observed[0])
    assert mean is not None and covariance is not None

    def in_blocks(rows: np.ndarray) -> list[np.ndarray]:
        return np.array_split(rows, min(len(rows), 1 + len(rows) * mean.size // _BLOCK_VALUES))

    def solved(weights: np.ndarray) -> np.ndarray:
        placed = np.zeros((len(weights), *mean.shape))
        placed[:, seen, year] = weights
        return covariance(placed)

    move: Callable[[np.ndarray], np.ndarray] = solved
    units = in_blocks(np.eye(seen.sum()))
    if seen.sum() * mean.size <= PIECE_VALUES:  # then a draw costs a product, and not a solve
        move = partial(np.tensordot, b=np.concatenate([solved(x) for x in units]), axes=1)
    noise = np.broadcast_to(prediction.noise_sd, mean.shape)[seen, year]
    variance = np.concatenate([move(x)[:, seen, year] for x in units]) + np.diag(noise**2)
    for weights in in_blocks(np.linalg.solve(variance.T, (observed[:, seen] - mean[seen, year]).T).T):
        yield mean + move(weights)


def _refitted(refit: Refit, ahead: Forecast, rates: np.ndarray) -> Iterator[np.ndarray]:
    """As Richards, Currie and Ritchie (2014) do it."""
    if (seconds := len(rates) * refit.seconds) > _LONG_WAIT:
        log.warning(
            f"The one-year view fits {ahead.model} again for each of {len(rates):,} draws, which will take "
            f"about {seconds / 60:,.0f} minutes. Conditioning a Gaussian process, such as structural, takes seconds."
        )
    unsettled = 0
    for rate in rates:
        mean, converged = refit.mean(_with_year(ahead.data, rate))
        unsettled += not converged
        yield np.array([mean])
    if unsettled:
        log.warning(
            f"{unsettled:,} of the one-year view's {len(rates):,} fits did not converge. Their draws are kept."
        )


def _with_year(data: MortalityData, rate: np.ndarray) -> MortalityData:
    """One more year of rates on (series, age), with the last exposures."""
    exposure = np.where(np.isnan(rate), np.nan, data.carried_exposure(1)[..., -1])
    added = {"deaths": rate * exposure, "exposure": exposure, "rate": rate}
    arrays = {name: np.dstack([getattr(data, name).to_numpy(), x]) for name, x in added.items()}
    return MortalityData(
        data.grid.extended(1), **arrays, provenance=data.provenance, covariates=data.covariates
    )
