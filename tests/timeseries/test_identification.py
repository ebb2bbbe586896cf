"""The automatic ARIMA and ARFIMA, beside R's forecast 9.0.2 on the same simulated indices."""

import numpy as np
import pytest
from scipy.signal import lfilter
from scipy.special import binom

from mortgp.timeseries import extrapolation as ex


def simulated(seed, differences, ar=(), ma=(), mean=0.0, years=60):
    steps = mean + lfilter([1, *ma], [1, *-np.array(ar)], np.random.default_rng(seed).normal(size=years))
    return lfilter([1], binom(differences, np.arange(years)) * (-1.0) ** np.arange(years), steps)[None]


@pytest.mark.parametrize(
    ("x", "order", "ahead"),
    [
        (simulated(3, 0, ar=[0.4], mean=5), (1, 0, 0), [5.077, 4.986]),
        (simulated(1, 1, ma=[-0.5], mean=-1), (0, 1, 1), [-62.454, -71.767]),
        (simulated(2, 2, ar=[-0.5], mean=0.2), (1, 2, 0), [408.767, 544.594]),
    ],
)
def test_auto_arima_chooses_and_forecasts_as_r_does(x, order, ahead):
    paths = ex.auto_arima(x, 10)
    p, q = paths.parameters["order"][0]
    assert (p, paths.parameters["differences"][0], q) == order
    np.testing.assert_allclose(paths.mean[0, [-10, -1]], ahead, atol=0.01)


def test_arfima_finds_long_memory_as_r_does():
    """Where a fraction and an autoregression fit about equally, R's approximate likelihood may choose the other."""
    x = simulated(3, 0.35)
    paths = ex.arfima(x - x.mean(), 10)
    assert paths.parameters["differences"][0] == pytest.approx(0.114, abs=0.01)
    np.testing.assert_allclose(paths.mean[0, [-10, -1]], [-0.024, -0.004], atol=0.002)


@pytest.mark.parametrize("method", [ex.auto_arima, ex.arfima])
def test_a_year_of_next_to_no_weight_is_a_gap(method):
    x, weights = simulated(1, 0.3, years=20), np.ones(20)
    x[0, 12], weights[12] = 30, 1e-9
    light, without = (method(x, 5, ex.Past(w)).mean for w in (weights, weights.round()))
    np.testing.assert_allclose(light, without, atol=0.05)


def test_every_fifth_year_gives_a_walk_with_drift():
    x = np.full((1, 61), np.nan)
    x[:, ::5] = simulated(1, 1, mean=-1, years=61)[:, ::5]
    np.testing.assert_allclose(ex.auto_arima(x, 5).mean, ex.random_walk(x, 5).mean)
