"""Shock years, year weights, a recent drift and the indices, in every model with a trend over the years."""

import numpy as np
import pandas as pd
import pytest

import mortgp as mg
from mortgp.catalogue import BUILT_IN
from mortgp.data import AgeGroups, Grid
from mortgp.testing.models import small_data
from tests.forecast.toys import table

QUICK = {
    "dmp_ap": {"inference": "laplace", "chains": 2, "samples": 200},
    "dmp_lc": {"inference": "laplace", "chains": 2, "samples": 200, "drift": True},
    "cpd": {"rank": 2, "restarts": 0},
    "adapt": {"rank": 2, "restarts": 0, "age_lambda": 1e-6, "year_lambda": 1e-6},
    "coda": {"rank": 1, "extrapolation": "random_walk"},
    "product_ratio": {"rank": 1, "ratio_rank": 1, "extrapolation": "random_walk"},
    "nested_li_lee": {"groups": [["heart", "other"]]},
}
NAMES = [name for name, path in BUILT_IN.items() if path.split(".")[2] in ("classical", "tensor", "dmp")]


def simulated(name, index):
    """Rates at eight ages that follow `index` over 2000-2015, in two causes if the model wants them."""
    causes = ["heart", "other"][: 1 + (name in ("dmp_ap", "dmp_lc", "product_ratio", "nested_li_lee"))]
    grid = Grid(
        ("cause",), tuple((x,) for x in causes), AgeGroups.of(range(70, 78), [1] * 8), range(2000, 2016)
    )
    exposure = np.full(grid.shape, 1e7)
    rate = np.exp(-4.5 + 0.3 * np.arange(len(causes))[:, None, None] + 0.1 * np.arange(8)[:, None] + index)
    return mg.MortalityData(grid, deaths=np.random.default_rng(0).poisson(rate * exposure), exposure=exposure)


def path(name, data, **options):
    """The mean log rate by year, to five years ahead."""
    fitted = mg.models.create(name, **QUICK.get(name, {}), **options).fit(data)
    return fitted.forecast(5, draws=400).log_rate.mean(["series", "age"]).to_numpy()


@pytest.mark.parametrize("name", NAMES)
def test_a_year_counts_by_its_weight(name, caplog):
    trend = -0.02 * np.arange(21) + 0.004 * np.sin(2 * np.arange(21))
    data = simulated(name, trend[:16] + 0.15 * (np.arange(16) == 15))
    half, without = path(name, data, year_weights={2015: 0.5}), path(name, data, shock_years=[2015])
    assert "fitted deaths miss" not in caplog.text
    whole, least = path(name, data), path(name, data, year_weights={2015: 0.001})
    assert without[-1] - without[0] == pytest.approx(trend[-1], abs=0.06 if name == "dmp_ap" else 0.02)
    assert (half - without)[-1] / (whole - without)[-1] == pytest.approx(0.5, abs=0.12)
    assert (least - without)[-1] / (whole - without)[-1] == pytest.approx(0, abs=0.04)


@pytest.mark.parametrize("name", [name for name in NAMES if name != "mlr"])
def test_the_drift_is_that_of_the_last_years(name):
    steps = np.r_[0, [-0.005] * 10, -0.04, -0.05, -0.03, -0.06, -0.02]
    found = path(name, simulated(name, steps.cumsum()), drift_years=6)
    assert (found[-1] - found[-6]) / 5 == pytest.approx(-0.04, abs=0.003)


@pytest.mark.parametrize("name", ["poisson_lc", "apc"])
def test_weights_on_a_years_cells_reach_the_forecast_and_the_review(name, caplog):
    def log_rate(age, year):
        return np.log(0.01) + 0.1 * (age - 60) - 0.02 * (year - 2000) + np.log(1.15) * (year == 2020)

    def rate(weight):
        model = mg.models.create(name, weights=[{"years": [2020, 2020], "weight": weight}])
        fitted = model.fit(table(range(60, 70), range(2000, 2021), log_rate))
        return np.exp(fitted.forecast(10).log_rate.sel(age=60, year=2030)).item()

    assert [rate(x) for x in (1, 0.1, 0.001, 0)] == pytest.approx(
        [0.006768, 0.00561, 0.005489, 0.005488], abs=2e-6
    )
    assert "fitted deaths miss" not in caplog.text


def test_cells_without_weight_are_not_reviewed(caplog):
    data = table(
        range(60, 70),
        range(2000, 2012),
        lambda age, year: 0.1 * age - 11 - 0.02 * (year - 2000) + (age == 69),
    )
    mg.models.CBD(weights=[{"ages": [69, 69], "weight": 0}]).fit(data).forecast(0)
    assert "fitted deaths miss" not in caplog.text


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"year_weights": {2010: 1.5}}, "less than or equal to 1"),
        ({"shock_years": list(range(2000, 2018))}, "leave no deaths"),
        ({"shock_years": [2016, 2017], "drift_years": 3}, "drift_years holds 1"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(mg.MortgpError, match=message):
        mg.models.LeeCarter(**options).fit(small_data())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"shock_years": [2020]}, "outside the fitted years"),
        ({"drift_years": 30}, "covers every year"),
        ({"drift_years": 5, "extrapolation": "ar1"}, "no effect with extrapolation=ar1"),
    ],
)
def test_an_option_without_effect_gets_a_notice(options, message):
    assert message in " ".join(mg.models.LeeCarter(**options).fit(small_data()).notices)


def test_the_index_and_its_band_give_the_forecast():
    fitted = mg.models.LeeCarter().fit(small_data())
    found = fitted.indices(7).set_index(["series", "year"]).to_xarray()
    level, loading = fitted.parameters["level"], fitted.parameters["loadings"].isel(factor=0)
    forecast = fitted.forecast(7)
    assert abs(level + loading * found["value"] - forecast.log_rate).max() < 1e-10
    assert abs(loading * (found["value_upper"] - found["value"]) - 1.96 * forecast.log_rate_sd).max() < 1e-5
    assert list(found.year) == list(range(2000, 2025))


@pytest.mark.parametrize("name", [name for name in NAMES if name not in ("mlr", "random_walk")])
def test_the_indices_go_on_from_the_parameters(name):
    fitted = mg.models.create(name, **QUICK.get(name, {})).fit(simulated(name, -0.02 * np.arange(16)))
    rows = fitted.indices(3).dropna(subset="year")
    assert not rows.duplicated(["series", "parameter", "factor", "year"]).any()
    for parameter, part in rows.groupby("parameter"):
        last = fitted.parameters[parameter].sel(year=2015).to_numpy().ravel()
        np.testing.assert_allclose(part["value"][part["year"] == 2015], last, atol=1e-9)
        assert (part["value_sd"][part["year"] == 2018] > 0).all() and part["year"].max() == 2018


def test_with_a_long_term_rate_the_indices_end_with_the_data(caplog):
    plain, converging = (mg.models.LeeCarter(long_run=x).fit(small_data()) for x in (None, 0.01))
    pd.testing.assert_frame_equal(converging.indices(10), plain.indices(0))
    assert "long_run moves the forecast's rates" in caplog.text
