"""Model mlr: a multinomial logistic regression of each cause's deaths, against survival, on the year."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from pydantic import Field
from scipy.special import exprel, xlogy

from mortgp.data import MortalityData
from mortgp.data.mortality import MIN_DEATHS
from mortgp.data.selection import latest_known
from mortgp.forecast import Estimate, FitContext, Prediction
from mortgp.models.classical.factors import require_years, root_mean_square
from mortgp.models.classical.jump_off import JumpOff, jump
from mortgp.timeseries.years import WeighsYears

THIN_DEATHS = 20
PRIOR_SD = 0.3  # of a thin cell's coefficients, by the decade
_MAX_STEPS = 200
_VALUES_AT_ONCE = 500_000


class MLR(WeighsYears):
    """`log(q[cause, age, year] / p[age, year]) = a polynomial in the year`, with its own coefficients at each age.

    Alai et al. (2015), in the form that Zhang et al. (2023) selected. `p = exp(-m)` is the chance of surviving a year
    at the causes' total rate m, and the causes share `1 - p`. The spread of a forecast is that of the coefficients,
    from the sandwich covariance with years as clusters, which holds overdispersion and shocks common to ages.
    Without `interaction` a cause's ages share the polynomial, but for its constant.
    """

    name = "mlr"

    degree: int = Field(1, ge=1, le=3)
    interaction: bool = True
    jump_off: JumpOff = "fitted"

    def joint_factors(self, data: MortalityData) -> Sequence[str]:
        return [name for name in data.grid.factors if name == "cause"]

    def needs_counts(self) -> bool:
        return True

    def uses_log_rates(self) -> bool:
        return False

    def fit_group(self, data: MortalityData, context: FitContext) -> Estimate:
        if "cause" in data.grid.factors:
            data.sum("cause")  # refuses a total beside its parts, and causes whose exposures differ
        data, past = self._usual(data)
        require_years(data, self.degree + 2, f"Model mlr with degree={self.degree}")
        seen, design = data.observed, self._design(data, 0)
        weights = past.of(len(design))
        deaths, survivors = np.where(seen, data.deaths.to_numpy(), 0) * weights, _survivors(data) * weights
        # Without this help a cause's likelihood has no maximum, or one with an absurd trend.
        thin = self._thin(deaths)
        at_risk = seen * survivors
        added = (thin * MIN_DEATHS / at_risk.sum(axis=2))[:, :, None] * at_risk
        # The thin ages give up what they were lent, so that a small series keeps its total.
        had, lent = ((thin * x.sum(axis=2)).sum(axis=1, keepdims=True) for x in (deaths, added))
        kept = np.where(thin, np.maximum(had, MIN_DEATHS) / np.maximum(had + lent, MIN_DEATHS), 1)
        raised = (deaths + added) * kept[:, :, None]
        blocks = np.split(np.arange(len(survivors)), len(survivors) if self.interaction else 1)
        # The ages of a block share a trend, which is thin only if their deaths together are.
        thin_trend = thin if self.interaction else self._thin(deaths.sum(axis=1, keepdims=True))
        fits = [
            _regress(raised[:, ages], survivors[ages], seen[:, ages], design, thin_trend[:, block])
            for block, ages in enumerate(blocks)
        ]
        coefficients, influence, covariance, settled = (
            np.concatenate(x, axis=1) for x in zip(*fits, strict=True)
        )
        years = np.maximum(
            (seen if self.interaction else seen.any(axis=1, keepdims=True)) @ weights, self.degree + 2
        )
        influence *= (~thin_trend * np.sqrt(years / (years - self.degree - 1)))[:, :, None, None]
        own = np.linalg.cholesky(covariance) * thin[:, :, None, None]
        if not self.interaction:
            influence, own = _with_shared_trend(influence, covariance, thin, thin_trend[:, 0])
        odds = seen * np.exp(coefficients @ design.T)
        counts = np.concatenate([deaths, survivors[None]])
        expected = (
            np.concatenate([odds, np.ones_like(odds[:1])]) * counts.sum(axis=0) / (1 + odds.sum(axis=0))
        )
        residuals = data.log_rate.to_numpy() - _log_rates(coefficients @ design.T)
        axes = ("series", "age", "power")
        parameters = {
            "coefficients": (axes, coefficients),
            "coefficients_sd": (axes, np.sqrt((influence**2).sum(axis=3) + (own**2).sum(axis=3))),
            "residual_sd": (axes[:2], root_mean_square(residuals, weights)),
        }
        notice = (
            f"Where a series has under {THIN_DEATHS} deaths at an age in all years together, or has them in too few "
            "years for a trend, half a death is lent by the other such ages"
            f"{', and the trend is drawn towards zero' if thin_trend.any() else ''}."
        )
        return Estimate(
            xr.Dataset(parameters, data.grid.coords() | {"power": np.arange(self.degree + 1)}),
            state={"influence": influence, "own": own},
            converged=bool(settled.all()),
            statistics={"deviance": float(2 * (xlogy(counts, counts) - xlogy(counts, expected)).sum())},
            diagnostics={"thin_cells": int(thin.sum())},
            notices=(*([notice] if thin.any() else []), *self._year_notices(data, past)),
        )

    def predict_group(self, data: MortalityData, estimate: Estimate, horizon: int) -> Prediction:
        data, past = self._usual(data)
        coefficients, noise = (
            estimate.parameters[name].to_numpy() for name in ("coefficients", "residual_sd")
        )
        influence, own, design = (
            estimate.state["influence"],
            estimate.state["own"],
            self._design(data, horizon),
        )
        fitted = _log_rates(coefficients @ self._design(data, 0).T)
        shift = jump(self.jump_off, data.log_rate.to_numpy() - fitted, horizon, past)

        def sample(count: int, rng: np.random.Generator) -> np.ndarray:
            drawn = coefficients + np.tensordot(
                rng.standard_normal((count, influence.shape[3])), influence, (1, 3)
            )
            drawn += np.einsum("capq,ncaq->ncap", own, rng.standard_normal(drawn.shape))
            draws, step = np.empty((count, *shift.shape)), max(1, _VALUES_AT_ONCE // shift.size)
            for start in range(0, count, step):
                draws[start : start + step] = _log_rates(drawn[start : start + step] @ design.T) + shift
            return draws

        return Prediction(sample, noise[:, :, None])

    def _thin(self, deaths: np.ndarray) -> np.ndarray:
        return (deaths.sum(axis=2) < THIN_DEATHS) | ((deaths > 0).sum(axis=2) <= self.degree + 1)

    def _design(self, data: MortalityData, horizon: int) -> np.ndarray:
        """Powers of the decades since the middle of the fitted years, on (year, power)."""
        years = len(data.grid.years)
        return np.vander(
            (np.arange(years + horizon) - (years - 1) / 2) / 10, self.degree + 1, increasing=True
        )


def _survivors(data: MortalityData) -> np.ndarray:
    """On (age, year): `E m / (exp(m) - 1)`, which is `E - D / 2` to first order and positive at any rate.

    A missing cause counts in m at its latest known rate.
    """
    rate = np.take_along_axis(data.rate.to_numpy(), latest_known(data.observed), axis=2).sum(axis=0)
    return np.where(data.observed, data.exposure.to_numpy(), 0).max(axis=0) / exprel(rate)


def _log_rates(log_odds: np.ndarray) -> np.ndarray:
    """From `log(q / p)` on (..., cause, age, year)."""
    largest = log_odds.max(axis=-3, keepdims=True)
    total = largest + np.log(np.exp(log_odds - largest).sum(axis=-3, keepdims=True))
    bounded = np.maximum(total, -40)  # below it the rate equals the odds in every digit
    return log_odds + np.log(np.logaddexp(0, bounded)) - bounded


def _regress(
    deaths: np.ndarray, survivors: np.ndarray, seen: np.ndarray, by_year: np.ndarray, thin: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Newton's method for ages that share a trend, which has the prior in the `thin` causes.

    `deaths` and `seen` are (cause, age, year), and a cell is conditioned on the causes seen.
    Gives, by cause and age: the coefficients, each year's influence on them, their block of the inverse Hessian, and
    whether they settled.
    """
    causes, ages, years = deaths.shape
    design = np.c_[np.eye(ages).repeat(years, axis=0), np.tile(by_year[:, 1:], (ages, 1))]
    terms = design.shape[1]
    precision = np.outer(thin, np.arange(terms) >= ages) / PRIOR_SD**2
    beta = np.zeros(precision.shape)
    beta[:, :ages] = np.log(deaths.sum(axis=2) / (seen * survivors).sum(axis=2))
    deaths, seen, survivors = deaths.reshape(causes, -1), seen.reshape(causes, -1), survivors.ravel()
    trials, each = deaths.sum(axis=0) + survivors, np.arange(causes)

    def objective(beta: np.ndarray) -> tuple[float, np.ndarray]:
        logs = np.where(seen, beta @ design.T, -np.inf)
        normaliser = np.logaddexp(0, np.logaddexp.reduce(logs, axis=0))
        value = (deaths @ design * beta).sum() - trials @ normaliser - (precision * beta**2).sum() / 2
        return value, np.exp(logs - normaliser)

    for _ in range(_MAX_STEPS):
        value, q = objective(beta)
        scores = (deaths - trials * q)[:, None, :] * design.T
        gradient = scores.sum(axis=2) - precision * beta
        spread = (q[:, None, :] * design.T * np.sqrt(trials)).reshape(beta.size, -1)
        hessian = np.diag(precision.ravel()) - spread @ spread.T
        blocks = (trials * q)[:, None, :] * design.T @ design
        hessian.reshape(causes, terms, causes, terms)[each, :, each] += blocks
        inverse = np.linalg.inv(hessian)
        step = (inverse @ gradient.ravel()).reshape(beta.shape)
        if settled := (step * gradient).sum() < 1e-12:
            break
        while objective(beta + step)[0] < value - 1e-12 * abs(value):
            step /= 2
        beta = beta + step
    influence = (inverse @ scores.reshape(beta.size, ages, years).sum(axis=1)).reshape(causes, terms, years)
    covariance = inverse.reshape(causes, terms, causes, terms)[each, :, each]
    places = np.c_[np.arange(ages), np.tile(np.arange(ages, terms), (ages, 1))]
    return (
        beta[:, places],
        influence[:, places],
        covariance[:, places[:, :, None], places[:, None]],
        np.full((causes, ages), settled),
    )


def _with_shared_trend(
    influence: np.ndarray, covariance: np.ndarray, thin: np.ndarray, thin_trend: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The errors that all ages feel, and each age's own, where thin counts leave the sandwich too little to go by.

    A thin level has its own error. A thin trend's is one draw for all its ages.
    """
    causes, _, powers, _ = influence.shape
    own, shared = np.zeros(covariance.shape), np.zeros((*influence.shape[:3], causes, powers - 1))
    own[:, :, 0, 0] = np.sqrt(covariance[:, :, 0, 0]) * thin
    influence[thin, 0] = 0
    for cause in np.flatnonzero(thin_trend):
        shared[cause, :, 1:, cause] = np.linalg.cholesky(covariance[cause, 0, 1:, 1:])
    return np.concatenate([influence, shared.reshape(*influence.shape[:3], -1)], axis=3), own
