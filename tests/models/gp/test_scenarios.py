import numpy as np
import pytest

import mortgp as mg
from tests.gp.simulated import grid_of, observed_rates, surfaces

BASE = {"rank": 1, "kernel": "rbf", "restarts": 0}


@pytest.fixture(scope="module")
def data():
    rng, grid = np.random.default_rng(0), grid_of(8, 25, cause=2)
    return observed_rates(grid, 0.03 * surfaces(1, grid, (3, 2), rng), 0.01, rng)


@pytest.mark.parametrize(
    ("mean_trend", "mean", "improvement", "tolerance"),
    [
        ("none", "quadratic", 0, 1e-6),
        (0.01, "offsets", 0.01, 1e-6),
        (0.01, "quadratic", 0.01, 1e-6),
        ("historical", "offsets", 0.02, 2e-3),  # as simulated
    ],
)
def test_far_ahead_mortality_improves_as_told(data, mean_trend, mean, improvement, tolerance):
    forecast = mg.models.ICM(mean_trend=mean_trend, mean=mean, **BASE).fit(data).forecast(250, draws=200)
    assert abs(forecast.log_rate - data.log_rate).mean() < 0.01
    step = forecast.log_rate.diff("year").isel(year=-1)
    np.testing.assert_allclose(1 - np.exp(step), improvement, rtol=0, atol=tolerance)
    assert (abs(forecast.draws.mean("draw") - forecast.log_rate) < forecast.log_rate_sd / 2).all()


def test_scaling_a_trend_changes_the_future_of_that_series_alone(data):
    plain, scaled = (mg.models.ICM(trend_scale=x, **BASE).fit(data) for x in (None, {"cause01": 2 / 3}))
    change = scaled.forecast(6, draws=5).draws - plain.forecast(6, draws=5).draws
    assert abs(change.sel(series="cause00")).max() == abs(change.sel(year=slice(None, 2014))).max() == 0
    slope = float(plain.parameters["year_slope"].sel(series="cause01"))
    np.testing.assert_allclose(change.sel(series="cause01", year=2020), -6 * slope / 3)


def test_a_scale_needs_a_series_and_a_trend(data):
    with pytest.raises(mg.MortgpError, match="Did you mean 'cause01'"):
        mg.models.ICM(trend_scale={"cause1": 0.5}).fit(data)
    with pytest.raises(mg.MortgpError, match="needs a trend"):
        mg.models.ICM(trend_scale={"cause01": 0.5}, mean="offsets")


@pytest.mark.parametrize(
    ("options", "forgets"),
    [
        ({"mean": "offsets"}, True),
        ({"mean": "offsets", "mean_trend": 0.01}, True),
        ({"mean_trend": "none"}, True),
        ({"mean": "offsets", "inference": "nuts", "chains": 2, "warmup": 10, "samples": 10}, True),
        ({"mean": "offsets_trend"}, False),
    ],
)
def test_a_short_memory_without_a_fitted_trend_is_pointed_out(options, forgets):
    rng, grid = np.random.default_rng(0), grid_of(8, 20, cause=1)
    swinging = observed_rates(grid, 0.3 * surfaces(1, grid, (3, 1), rng), 0.01, rng)
    assert (
        any("returns at once" in x for x in mg.models.ICM(**options, **BASE).fit(swinging).notices) == forgets
    )
