import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import mortgp as mg
from mortgp.forecast import Prediction
from mortgp.testing.models import small_data


def populations(change=lambda exposure: None):
    """North has (1 + t) times the south's exposure in year t; the series are north's causes, then south's."""
    grid = small_data().grid
    exposure = np.full(grid.shape, 1e5)
    exposure[:2] *= 1 + np.arange(18)
    change(exposure)
    return mg.MortalityData(grid, deaths=exposure * small_data().rate.to_numpy(), exposure=exposure)


def forecast_of(data, draws=50, sd=0.1, noise=0.05):
    """Log rates that fall by 0.02 a year, with independent normal errors."""
    shape = data.grid.extended(3).shape
    mean = np.log([0.01, 0.02, 0.03, 0.001])[:, None, None] - 0.02 * np.arange(21) + np.zeros(shape)
    prediction = Prediction(lambda n, rng: mean + rng.normal(0, sd, (n, *shape)), np.array(noise))
    return mg.Forecast(data, prediction, horizon=3, draws=draws, seed=0, model="toy")


def test_causes_add_in_every_draw_and_the_sum_is_a_forecast_like_any_other(tmp_path, monkeypatch):
    monkeypatch.setattr("mortgp.forecast.draws._BLOCK_VALUES", 2000)
    forecast = forecast_of(populations())
    total = forecast.sum("cause")
    assert_allclose(np.exp(total.draws), np.exp(forecast.draws).groupby("country").sum(), rtol=1e-12)
    assert total.data.to_frame().equals(forecast.data.sum("cause").to_frame())
    assert not total.gaussian and not total.data.provenance.notices
    total.save(tmp_path / "sum.nc")
    pd.testing.assert_frame_equal(mg.Forecast.load(tmp_path / "sum.nc").to_frame(), total.to_frame())


def test_populations_weigh_by_exposure_and_keep_their_last_shares():
    def gaps(exposure):
        exposure[2:, :, [0, 5]] = np.nan

    forecast = forecast_of(populations(gaps))
    ratio = 1.0 + np.array([1, 1, 2, 3, 4, 4, *range(6, 18), 17, 17, 17])
    rates = np.exp(forecast.draws.to_numpy())
    expected = (ratio * rates[:, :2] + rates[:, 2:]) / (ratio + 1)
    total = forecast.sum("country")
    assert_allclose(np.exp(total.draws), expected, rtol=1e-12)
    assert "24 fitted and 36 future cells" in total.data.provenance.notices[0]
    both = forecast.sum(["country", "cause"])
    assert_allclose(np.exp(both.draws[:, 0]), expected.sum(axis=1), rtol=1e-12)
    assert_allclose(both.noise_sd, total.sum("cause").noise_sd, rtol=0.01)


def future_exposure(forecast):
    return forecast.to_frame().query("year > 2017")[["country", "age", "year"]].assign(exposure=7.0)


def test_given_exposures_weigh_future_years_and_rates_only_data():
    data = populations()
    forecast = forecast_of(data)
    total = forecast.sum("country", exposure=future_exposure(forecast))
    rates = np.exp(forecast.draws.to_numpy()[..., 18:])
    assert_allclose(np.exp(total.draws[..., 18:]), (rates[:, :2] + rates[:, 2:]) / 2, rtol=1e-12)
    assert not total.data.provenance.notices
    bare = forecast_of(mg.MortalityData(data.grid, rate=data.rate.to_numpy()))
    with pytest.raises(mg.MortgpError, match="rates only"):
        bare.sum("country")
    weighted = bare.sum("country", exposure=data.to_frame())
    pd.testing.assert_frame_equal(weighted.to_frame(), forecast.sum("country").to_frame())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x: x.drop(columns="age"), "with the columns"),
        (lambda x: x.assign(year=x.year - 1), "differs from the observed"),
        (lambda x: x.assign(year=x.year + 50), "no row"),
        (lambda x: x.assign(age=x.age + 1), "age groups"),
        (lambda x: x.assign(age_width=1), "age groups"),
        (lambda x: x.assign(exposure=-1), "negative"),
        (lambda x: x.assign(exposure=range(len(x))), "two values"),
        (lambda x: x.replace("north", "North"), "'north'"),
    ],
)
def test_a_bad_exposure_table_is_refused(change, message):
    forecast = forecast_of(populations())
    with pytest.raises(mg.MortgpError, match=message):
        forecast.sum("country", exposure=change(future_exposure(forecast)))


def test_impossible_sums_are_refused():
    def never(exposure):
        exposure[2:, 1] = np.nan

    with pytest.raises(mg.MortgpError, match="no weights at age 60-64"):
        forecast_of(populations(never)).sum("country")
    for over, message in (([], "at least one"), ("causes", "Did you mean 'cause'")):
        with pytest.raises(mg.MortgpError, match=message):
            forecast_of(populations()).sum(over)


@pytest.mark.parametrize("over", ["cause", "country"])
def test_the_summed_noise_is_that_of_summed_noisy_rates(over):
    noise = np.array([0.05, 0.1, 0.03, 0.2])[:, None, None]
    forecast = forecast_of(populations(), draws=2000, noise=noise)
    seen = forecast.predictive_draws().to_numpy()
    noisy = mg.Forecast(
        forecast.data, Prediction(lambda n, rng: seen, noise), horizon=3, draws=2000, seed=0, model="toy"
    )
    errors = (noisy.sum(over).draws - forecast.sum(over).draws).std("draw")
    assert_allclose((errors / forecast.sum(over).noise_sd).mean("age"), 1, atol=0.03)


def test_poisson_noise_adds_up_to_poisson_noise_even_with_a_rare_cause():
    deaths = 100 * np.exp(forecast_of(populations(), sd=0).log_rate.to_numpy())
    total = forecast_of(populations(), sd=0, noise=deaths**-0.5).sum("cause")
    assert_allclose(total.noise_sd, (deaths[::2] + deaths[1::2]) ** -0.5)


@pytest.mark.parametrize("span", [1, 4])
def test_improvement_follows_its_log_normal_law(span):
    forecast = forecast_of(populations(), draws=2000)
    ratio = stats.lognorm(0.1 * np.sqrt(2) / span, scale=np.exp(-0.02))
    table = forecast.improvement(span=span, level=0.8)
    assert (table["year"].min(), table["year"].max()) == (2000 + span, 2020)
    expected = [1 - ratio.mean(), ratio.std(), 1 - ratio.ppf(0.9), 1 - ratio.ppf(0.1)]
    assert_allclose(table.filter(like="improvement").mean(), expected, atol=1e-3)
    draws = forecast.improvement_draws(span=span)
    assert_allclose(draws.quantile(0.9, "draw").to_numpy().ravel(), table["improvement_upper"])
    rates = np.exp(forecast.draws)
    assert_allclose(rates.sel(year=2010 - span) * (1 - draws.sel(year=2010)) ** span, rates.sel(year=2010))


@pytest.mark.parametrize("options", [{"span": 0}, {"span": 21}, {"level": 95}])
def test_improvement_refuses_bad_options(options):
    with pytest.raises(mg.MortgpError, match=next(iter(options))):
        forecast_of(populations()).improvement(**options)
