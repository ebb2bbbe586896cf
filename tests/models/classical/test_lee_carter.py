"""The factor fit, lee_carter and random_walk, against closed forms and a general optimiser."""

import numpy as np
import pytest
from scipy.optimize import least_squares

import mortgp as mg
from mortgp.models.classical.factors import fit_factors
from mortgp.testing.models import small_data, with_deaths


@pytest.mark.parametrize("centre", [True, False])
def test_factors_with_gaps_are_the_least_squares_ones(centre):
    rng = np.random.default_rng(0)
    level, loadings, indices = rng.normal(size=7) * centre, rng.normal(size=(7, 2)), rng.normal(size=(2, 12))
    table = level[:, None] + loadings @ indices + rng.normal(0, 0.1, (7, 12))
    table[rng.random(table.shape) < 0.15] = table[:, 4] = np.nan
    seen = np.isfinite(table)

    def residuals(x):
        return (table - centre * x[:7, None] - x[7:21].reshape(7, 2) @ x[21:].reshape(2, 12))[seen]

    best = least_squares(residuals, np.r_[level, loadings.ravel(), indices.ravel()], ftol=1e-14, xtol=1e-14)
    factors = fit_factors(table, 2, centre=centre)
    assert factors.converged
    np.testing.assert_allclose((table - factors.fitted)[seen], best.fun, atol=1e-6)
    assert list(np.flatnonzero(np.isnan(factors.indices[0]))) == [4]
    np.testing.assert_allclose(abs(factors.loadings).sum(axis=0), 1)
    assert (factors.loadings.sum(axis=0) > 0).all()


def test_lee_carter_has_the_textbook_mean_and_variance():
    data = small_data().take(np.array([0]))
    table, h = data.log_rate.to_numpy()[0], np.arange(1, 6)
    level = table.mean(axis=1, keepdims=True)
    u, s, v = np.linalg.svd(table - level)
    b, k = u[:, :1], s[0] * v[0]
    forecast = mg.models.LeeCarter().fit(data).forecast(5)
    np.testing.assert_allclose(forecast.log_rate[0, :, 18:], level + b * (k[-1] + h * np.diff(k).mean()))
    variance = b**2 * np.diff(k).var(ddof=1) * (h + h**2 / 17)
    np.testing.assert_allclose(forecast.log_rate_sd[0, :, 18:] ** 2, variance)


@pytest.mark.parametrize("name", ["lee_carter", "poisson_lc", "cbd", "m7"])
def test_an_observed_jump_off_carries_each_ages_last_residual(name):
    def notch(deaths):
        deaths[0, 2, -2:] = np.nan

    data = with_deaths(small_data().take(np.array([0])), notch)
    fitted, observed = (
        mg.models.create(name, jump_off=start).fit(data).forecast(3).log_rate[0]
        for start in ("fitted", "observed")
    )
    last = (data.log_rate[0] - fitted).to_numpy()[np.arange(6), [17, 17, 15, 17, 17, 17]]
    np.testing.assert_allclose((observed - fitted)[:, -1], last, atol=1e-12)
    np.testing.assert_allclose((observed - fitted)[:, :16], 0, atol=1e-12)


@pytest.mark.parametrize("drift", [True, False])
def test_random_walk_goes_on_from_the_last_rates(drift):
    data = small_data().take(np.array([0]))
    table = data.log_rate.to_numpy()[0]
    forecast = mg.models.RandomWalk(drift=drift).fit(data).forecast(4, draws=4000)
    slope = drift * np.diff(table).mean(axis=1)
    shocks = np.diff(table) - slope[:, None]
    covariance = shocks @ shocks.T / (17 - drift) * (4 + drift * 16 / 17)
    np.testing.assert_allclose(forecast.log_rate[0, :, -1], table[:, -1] + 4 * slope)
    np.testing.assert_allclose(forecast.log_rate_sd[0, :, -1] ** 2, covariance.diagonal())
    np.testing.assert_allclose(
        np.cov(forecast.draws[:, 0, :, -1].T), covariance, atol=0.07 * covariance.max()
    )


@pytest.mark.parametrize("name", ["lee_carter", "random_walk", "poisson_lc", "cbd", "apc", "m7"])
def test_too_few_years_are_refused_by_the_fit(name):
    with pytest.raises(mg.MortgpError, match="at least 3 years with data, and north/heart has 2"):
        mg.models.create(name).fit(small_data().select(years=(2000, 2001)))


@pytest.mark.parametrize("name", ["lee_carter", "random_walk", "poisson_lc", "apc"])
def test_an_age_without_data_is_named(name):
    def empty(deaths):
        deaths[1, -1] = np.nan

    with pytest.raises(mg.MortgpError, match="north/other has fewer at 80-84"):
        published = {"age_weights": "equal"} if name == "lee_carter" else {}
        mg.models.create(name, **published).fit(with_deaths(small_data(), empty))
