from typing import get_args

import numpy as np
import pytest
import statsmodels.api as sm

from mortgp import MortgpError
from mortgp.timeseries import extrapolation as ex
from mortgp.timeseries.paths import linear_prediction

METHODS = get_args(ex.ExtrapolationName)


@pytest.fixture
def walks():
    rng = np.random.default_rng(0)
    return rng.multivariate_normal([-0.5, 0.1], [[1, 0.3], [0.3, 0.2]], 30).cumsum(axis=0).T


def variance(paths):
    return paths.covariance().diagonal(axis1=1, axis2=2).T


def test_the_random_walk_has_the_textbook_moments(walks):
    paths, steps, h = ex.random_walk(walks, 5), np.diff(walks), np.arange(1, 6)
    np.testing.assert_allclose(paths.mean[:, 30:], walks[:, -1:] + np.outer(steps.mean(axis=1), h))
    np.testing.assert_allclose(paths.covariance()[30:], np.multiply.outer(h + h**2 / 29, np.cov(steps)))


def test_a_gap_in_a_walk_is_a_brownian_bridge(walks):
    walks[:, 10:13] = np.nan
    paths = ex.random_walk(walks, 0)
    np.testing.assert_allclose(paths.mean[:, 11], (walks[:, 9] + walks[:, 13]) / 2)
    np.testing.assert_allclose(variance(paths)[:, 11], paths.parameters["sigma"] ** 2)


def test_the_line_and_the_ar1_agree_with_least_squares(walks):
    x, time = walks[0], sm.add_constant(np.arange(31))
    for paths, found in (
        (ex.linear(walks, 1), sm.OLS(x, time[:30]).fit().get_prediction(time[30:])),
        (ex.ar1(walks, 1), sm.OLS(x[1:], sm.add_constant(x[:-1])).fit().get_prediction([1, x[-1]])),
    ):
        assert paths.mean[0, -1] == pytest.approx(found.predicted_mean[0])
        assert variance(paths)[0, -1] == pytest.approx(found.se_obs[0] ** 2)


def test_an_explosive_ar1_is_reported_and_can_be_capped():
    x = 1.1 ** np.arange(25) + np.random.default_rng(0).normal(0, 0.01, (1, 25))
    paths = ex.ar1(x, 200, constant=False, cap=0.95)
    assert paths.parameters["ar"][0] == pytest.approx(1.1, abs=0.01) and abs(paths.mean[0, -1]) < 0.01


@pytest.mark.parametrize(("differences", "order", "trend"), [(1, (1, 0), "t"), (0, (1, 1), "c")])
def test_arima_agrees_with_statsmodels(walks, differences, order, trend):
    x = walks[0] if differences else np.diff(walks[0])
    expected = sm.tsa.ARIMA(x, order=(order[0], differences, order[1]), trend=trend).fit().get_forecast(4)
    paths = ex.arima(x[None], 4, differences=differences, order=order)
    np.testing.assert_allclose(paths.mean[0, -4:], expected.predicted_mean, atol=2e-3)
    ratio = variance(paths)[0, -4:] / expected.var_pred_mean
    assert ((ratio > 1) & (ratio < 1.25)).all()  # wider by the error of the constant


def test_the_spline_follows_a_curve_and_goes_on_straight():
    time = np.arange(40)
    x = np.sin(time / 8) + np.random.default_rng(0).normal(0, 0.01, (1, 40))
    ahead = ex.spline(x, 6).mean[0, 40:]
    np.testing.assert_allclose(np.diff(ahead, 2), 0, atol=1e-9)
    assert ahead[0] == pytest.approx(np.sin(5), abs=0.05)
    np.testing.assert_allclose(ex.Spline(time, np.arange(40, 46)).smooth(x)[0], ahead, atol=1e-8)


@pytest.mark.parametrize("method", METHODS)
def test_known_values_are_kept_and_draws_have_the_moments(walks, method):
    walks[0, [0, 1, 7]] = walks[1, -2:] = np.nan
    paths, seen = ex.extrapolate(method, walks, 3), ~np.isnan(walks)
    np.testing.assert_array_equal(paths.mean[:, :30][seen], walks[seen])
    np.testing.assert_array_equal(variance(paths)[:, :30] == 0, seen)
    prediction = linear_prediction(np.ones((1, 1, 1)), [(np.array([[[1.0, -2.0]]]), paths)], np.zeros(1))
    draws = prediction.sample(4000, np.random.default_rng(0))
    np.testing.assert_allclose(draws.std(axis=0), prediction.sd, rtol=0.05, atol=1e-9)
    assert (abs(draws.mean(axis=0) - prediction.mean) <= 0.07 * prediction.sd + 1e-9).all()


@pytest.mark.parametrize("method", METHODS)
def test_a_constant_index_stays_constant_and_a_short_one_is_refused(method):
    np.testing.assert_allclose(ex.extrapolate(method, np.full((1, 12), 2.0), 3).mean, 2)
    with pytest.raises(MortgpError, match="years with data"):
        ex.extrapolate(method, np.array([[1.0, 2.0]]), 3)
