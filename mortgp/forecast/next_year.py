"""The one-year view: next year is simulated, and the best estimate of all later years is made again with it."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from mortgp.data import MortalityData
from mortgp.errors import MortgpError, log
from mortgp.forecast.draws import EVERY, PIECE_VALUES, Block, Draws, in_pieces
from mortgp.forecast.estimate import FitContext, Prediction

if TYPE_CHECKING:
    from mortgp.forecast.model import FittedModel

_BLOCK_VALUES = 4_000_000
_LONG_WAIT = 60  # seconds


def revisions(fitted: "FittedModel", horizon: int, count: int, seed: int, refit: bool) -> Draws:
    """Paths of log rates that hold a true next year, and then the mean of a fit that has observed that year.

    A seed gives the same simulated years with `refit` and without.
    """
    if horizon < 2:
        raise MortgpError("The one-year view needs a horizon of 2 years at least.")
    data, ahead, prediction = fitted.data, fitted._plain(1, count, seed), fitted._joined(horizon)
    observed = np.where(_seen_again(data), ahead.predictive_draws()[..., -1], np.nan)
    if refit or prediction.covariance is None:
        # A model of counts expects the deaths, and not their logarithm, to be right on average.
        bias = 0 if fitted.model.uses_log_rates() else ahead.noise_sd.to_numpy()[..., -1] ** 2 / 2
        revised = _refitted(fitted, horizon, np.exp(observed - bias))
    else:
        revised = _conditioned(prediction, len(data.grid.years), observed)

    def blocks() -> Iterator[Block]:
        first = 0
        for paths in revised:
            paths[..., len(data.grid.years)] = ahead.drawn.view()[first : first + len(paths), ..., -1]
            yield first, EVERY, paths
            first += len(paths)

    shape = data.grid.extended(horizon).shape
    return Draws((count, *shape), blocks(), in_pieces(count, shape))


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


def _refitted(fitted: "FittedModel", horizon: int, rates: np.ndarray) -> Iterator[np.ndarray]:
    """As Richards, Currie and Ritchie (2014) do it."""
    if (seconds := len(rates) * fitted.fit_seconds) > _LONG_WAIT:
        log.warning(
            f"The one-year view fits {fitted.model.name} again for each of {len(rates):,} draws, which will take "
            f"about {seconds / 60:,.0f} minutes. Conditioning a Gaussian process, such as structural, takes seconds."
        )
    unsettled = 0
    for rate in rates:
        again = fitted.model._fitted(_with_year(fitted.data, rate), FitContext(fitted.seed))
        unsettled += not again.converged
        yield np.array([again._plain(horizon - 1).log_rate])
    if unsettled:
        log.warning(
            f"{unsettled:,} of the one-year view's {len(rates):,} fits did not converge. Their draws are kept."
        )


def _with_year(data: MortalityData, rate: np.ndarray) -> MortalityData:
    """One more year of rates on (series, age), with the last exposures."""
    exposure = np.where(np.isnan(rate), np.nan, data.carried_exposure(1)[..., -1])
    added = {"deaths": rate * exposure, "exposure": exposure, "rate": rate}
    arrays = {name: np.dstack([getattr(data, name).to_numpy(), x]) for name, x in added.items()}
    return MortalityData(data.grid.extended(1), **arrays, provenance=data.provenance)
