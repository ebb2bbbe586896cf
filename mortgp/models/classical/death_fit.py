"""Factors in which each cell counts by its deaths, so that a near-empty one cannot steer them.

Least squares with the fitted deaths as weights is Poisson's likelihood, which takes zeros as they are. On its own it
gives a thin age any trend at all. So each age is lent `LENT_DEATHS` more deaths, with the exposure in which a plain
surface expects them: its level and its trend are graduated over the ages. An age with thousands does not feel them.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag
from scipy.sparse import eye_array, hstack, kron

from mortgp.data import AgeGroups
from mortgp.data.mortality import MIN_DEATHS
from mortgp.forecast import Prediction
from mortgp.models.classical.factors import Factors, root_mean_square
from mortgp.models.classical.poisson_fit import PoissonFit, Structure, Undetermined

LENT_DEATHS = 20
_MAX_STEPS = 400  # there is always a maximum, but a factor that is mostly noise is slow to find it
# The plain surface's priors, as standard deviations of log rates.
_BEND = 0.05  # of the change in the slope over age, from one year of age to the next
_SLOPE = 0.1  # of the trend a year, and of the slope over age at 10 times this
_TILT = 0.002  # of the change in that trend, from one year of age to the next
_SCATTER = 0.05  # of a year about the trend


@dataclass(frozen=True)
class Counts:
    """Deaths and exposures on (age, year), both zero in a missing cell, and the weights of the years."""

    ages: AgeGroups
    deaths: np.ndarray
    exposure: np.ndarray
    weights: np.ndarray

    def beside(self, log_rate: np.ndarray) -> "Counts":
        """The counts in which a rate is the ratio to this one. A year in which that is unknown is missing."""
        known = np.isfinite(log_rate)
        exposure = self.exposure * np.exp(np.where(known, log_rate, -np.inf))
        return replace(self, deaths=self.deaths * known, exposure=exposure)


def fit_deaths(counts: Counts, rank: int) -> Factors:
    """The factors. Their fitted deaths add up to the observed ones."""
    seen = counts.exposure > 0
    weights = np.broadcast_to(counts.weights * seen.any(axis=0), seen.shape)
    lent = LENT_DEATHS / weights[0].sum()
    problem = PoissonFit(
        Structure(rank, level=True),
        counts.exposure + lent * np.exp(-_plain_surface(counts)),
        weights,
        None,
        _MAX_STEPS,
    )
    solution = problem.solve(counts.deaths + lent)
    level, loadings, indices, _ = solution.terms
    expected = counts.beside(level[:, None] + loadings @ indices).exposure
    scale = (weights * counts.deaths).sum() / (weights * expected).sum()
    if not scale > 0:
        raise Undetermined
    raised = np.maximum(counts.deaths, MIN_DEATHS) / np.maximum(scale * expected, MIN_DEATHS)
    noise = root_mean_square(np.where(seen, np.log(raised), np.nan), counts.weights)
    noise = np.where(np.isnan(noise), np.nanmax(noise), noise)
    return Factors(level + np.log(scale), loadings, indices, noise, solution.converged)


def with_count_errors(rest: Prediction, deaths: np.ndarray) -> Prediction:
    """A normal prediction, plus the Poisson errors of each age's level and of a line through the years.

    `deaths` are on (series, age, fitted year); a series without any gets no error. After the last year with deaths
    the line's error stays as it is, since that of the drift takes over.
    """
    assert rest.mean is not None and rest.sd is not None
    if not (counted := deaths.sum(axis=(1, 2)) > 0).any():
        return rest
    by_age = (counted[:, None] / np.sqrt(deaths.sum(axis=2) + LENT_DEATHS))[..., None]
    line = np.zeros((len(deaths), 2, rest.mean.shape[2]))
    for row in np.flatnonzero(counted):
        by_year = deaths[row].sum(axis=0)
        years = np.arange(line.shape[2]).clip(*np.flatnonzero(by_year)[[0, -1]])
        years = years - np.average(years[: len(by_year)], weights=by_year)
        line[row, 0] = by_year.sum() ** -0.5
        line[row, 1] = years / np.sqrt(by_year @ years[: len(by_year)] ** 2 + _SLOPE**-2)

    def sample(count: int, rng: np.random.Generator) -> np.ndarray:
        draws = rest.sample(count, rng)
        draws += by_age * rng.standard_normal((count, *by_age.shape))
        draws += rng.standard_normal((count, len(line), 1, 2)) @ line
        return draws

    variance = rest.sd**2 + by_age**2 + (line**2).sum(axis=1, keepdims=True)
    return replace(rest, sample=sample, sd=np.sqrt(variance))


def _plain_surface(counts: Counts) -> np.ndarray:
    """`level[age] + tilt[age] year + effect[year]` by penalised Poisson likelihood: a Whittaker graduation."""
    deaths, exposure = counts.deaths * counts.weights, counts.exposure * counts.weights
    ages, years = deaths.shape
    # Ages without deaths share half a death, lest a long run of them fall without end.
    if (empty := exposure * ~deaths.any(axis=1, keepdims=True)).any():
        deaths = deaths + MIN_DEATHS * empty / empty.sum()
    spans = np.diff(counts.ages.centres)[:, None]
    slopes = np.diff(np.eye(ages), axis=0) / spans
    # Infancy is no guide to childhood.
    bends = (np.diff(slopes, axis=0) / _BEND)[int(counts.ages.lower[0] == 0) :]
    trend = np.arange(years) - np.average(np.arange(years), weights=exposure.sum(axis=0))
    penalty = block_diag(
        bends.T @ bends + slopes.T @ slopes / (10 * _SLOPE) ** 2,
        slopes.T @ (spans * slopes) / _TILT**2 + 1 / (ages * _TILT) ** 2,
        np.linalg.inv(_SCATTER**2 * np.eye(years) + _SLOPE**2 * np.outer(trend, trend)),
    )
    by_age = eye_array(ages)
    design = hstack(
        [
            kron(by_age, np.ones((years, 1))),
            kron(by_age, trend[:, None]),
            kron(np.ones((ages, 1)), eye_array(years)),
        ],
        format="csr",
    )
    x = np.r_[np.full(ages, np.log(deaths.sum() / exposure.sum())), np.zeros(ages + years)]
    for _ in range(100):
        expected = exposure.ravel() * np.exp(design @ x)
        information = (design.T @ design.multiply(expected[:, None])).toarray()
        step = np.linalg.solve(information + penalty, design.T @ (deaths.ravel() - expected) - penalty @ x)
        x += step / max(1, (change := np.abs(design @ step).max()) / 2)
        if change < 1e-8:
            break
    return (design @ x).reshape(ages, years)
