"""product_ratio, coda and mlr: known structures are recovered, and outside oracles are met."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import mortgp as mg
from mortgp.data import AgeGroups, Grid
from mortgp.demography.rules import LifeTable
from mortgp.models.classical.smoothing import smoothed
from mortgp.testing.models import small_data, with_deaths
from mortgp.timeseries.extrapolation import arfima

WHOLE_LIFE = AgeGroups.of([0, 1, 5, 25, 45, 65, 85], [1, 4, 20, 20, 20, 20, None])
MIDDLE = AgeGroups.of(range(50, 85, 5), [5] * 7)
QUICK = {
    "product_ratio": {"extrapolation": "random_walk"},
    "coda": {"extrapolation": "random_walk"},
    "mlr": {},
}


def by_cause(rate, ages=MIDDLE):
    grid = Grid(("cause",), tuple((name,) for name in "abc"[: len(rate)]), ages, range(rate.shape[2]))
    return mg.MortalityData(grid, rate=rate, exposure=np.full(rate.shape, 1e6))


@pytest.mark.parametrize("name", QUICK)
def test_each_country_is_fitted_on_its_own(name):
    model, data = mg.models.create(name, **QUICK[name]), small_data()
    both, one = (model.fit(x).forecast(0, draws=4000).log_rate for x in (data, data.select(country="south")))
    np.testing.assert_allclose(both[2:], one, atol=2e-3)


@pytest.mark.parametrize("name", QUICK)
def test_an_observed_jump_off_adds_the_last_residual(name):
    data = small_data()
    fitted, observed = (
        mg.models.create(name, **QUICK[name], jump_off=start).fit(data).forecast(2, draws=2000).log_rate
        for start in ("fitted", "observed")
    )
    residual = (data.log_rate - fitted).sel(year=2017)
    np.testing.assert_allclose((observed - fitted).sel(year=2019), residual, atol=1e-3)


@pytest.mark.parametrize("name", QUICK)
def test_a_cause_that_ends_early_goes_on_with_its_trend(name):
    log_rate = np.array([-6.0, -7.0])[:, None, None] + np.arange(7)[:, None] / 4 - 0.03 * np.arange(20)
    rate = np.exp(log_rate)
    rate[0, :, -3:] = rate[1, -1, :4] = rate[1, 2, 9] = rate[..., 6] = np.nan
    forecast = mg.models.create(name, **QUICK[name]).fit(by_cause(rate)).forecast(0, draws=200)
    np.testing.assert_allclose(forecast.log_rate, log_rate, atol=0.003)  # a tenth of one year's trend


@pytest.mark.parametrize("name", QUICK)
def test_too_few_years_are_refused_by_the_fit(name):
    with pytest.raises(mg.MortgpError, match="years with data"):
        mg.models.create(name).fit(small_data().select(years=(2000, 2001)))


@pytest.mark.parametrize("name", ["coda", "mlr"])
def test_a_total_beside_its_causes_is_refused(name):
    data = small_data()
    with pytest.raises(mg.MortgpError, match="beside its parts"):
        mg.models.create(name).fit(
            mg.MortalityData.combine([data, data.sum("cause").with_factor("cause", "all")])
        )


@pytest.mark.parametrize("name", QUICK)
def test_the_sparse_oldest_ages_stay_within_reason(real_data, name):
    data = mg.read_hmd(real_data / "hmd", countries=["FRATNP"]).select(
        sex=["female", "male"], years=(1970, 2006)
    )
    forecast = mg.models.create(name, **QUICK[name]).fit(data).forecast(10, draws=100)
    assert forecast.log_rate.max() < np.log(30)


def test_the_product_is_lee_carter_on_the_geometric_mean():
    data = small_data()
    model = mg.models.ProductRatio(
        across=["country", "cause"], rank=2, ratio_rank=6, extrapolation="random_walk"
    )
    fitted = model.fit(data)
    mean = by_cause(np.exp(data.log_rate.to_numpy().mean(axis=0, keepdims=True)), data.grid.ages)
    expected = mg.models.LeeCarter(rank=2).fit(mean).forecast(300)
    forecast = fitted.forecast(300, draws=2)
    np.testing.assert_allclose(
        forecast.log_rate.mean("series")[:, :18], expected.log_rate[0, :, :18], atol=1e-10
    )
    gaps = forecast.log_rate[..., -1].to_numpy() - expected.log_rate[..., -1].to_numpy()
    np.testing.assert_allclose(gaps, (data.log_rate - data.log_rate.mean("series")).mean("year"), atol=2e-3)


def test_gaps_between_series_stay_bounded_while_the_level_spreads():
    draws = (
        mg.models.ProductRatio(extrapolation="random_walk").fit(small_data()).forecast(100, draws=300).draws
    )
    assert (draws[:, 0] - draws[:, 1])[..., -1].std("draw").max() < 0.1 < draws[:, 0, :, -1].std("draw").min()


def test_a_missing_series_leaves_no_step_in_the_product():
    log_rate = np.array([-3.0, -6.0])[:, None, None] + np.arange(7)[:, None] / 4 - 0.02 * np.arange(20)
    rate = np.exp(log_rate)
    rate[0, :, :5] = rate[1, :, -4:] = np.nan
    fitted = mg.models.ProductRatio(extrapolation="random_walk", rank=1).fit(by_cause(rate))
    np.testing.assert_allclose(fitted.forecast(0).log_rate, log_rate, atol=1e-9)


def test_one_series_has_no_ratio():
    with pytest.raises(mg.MortgpError, match="two series or more"):
        mg.models.ProductRatio(across="country").fit(small_data().select(country="north"))


def test_product_ratio_is_near_demography(real_data):
    """Mean log rates from coherentfdm in demography 1.22. With extrapolation=arima, 2021 is 0.11 off."""
    data = mg.read_hmd(real_data / "hmd", countries=["GBR_NP"])
    data = data.select(sex=["female", "male"], ages=(55, 89), years=(1961, 2011))
    model = mg.models.ProductRatio(
        rank=2, ratio_rank=1, extrapolation="auto_arima", ratio_extrapolation="arfima"
    )
    female, male = model.fit(data).forecast(10).log_rate.sel(year=[2012, 2021]).mean("age").to_numpy()
    np.testing.assert_allclose((female + male) / 2, [-3.828, -4.101], atol=0.02)


def test_the_ratios_can_follow_an_arfima():
    model = mg.models.ProductRatio(
        rank=1, ratio_rank=1, extrapolation="random_walk", ratio_extrapolation="arfima"
    )
    fitted = model.fit(small_data().select(country="north"))
    found, log_rate = fitted.parameters.isel(series=0), fitted.forecast(5).log_rate.to_numpy()
    index = arfima(found["ratio_index"].to_numpy(), 5).mean
    expected = found["ratio_level"].to_numpy()[:, None] + found["ratio_loadings"].to_numpy() @ index
    np.testing.assert_allclose(log_rate[0] - log_rate.mean(axis=0), expected, atol=1e-5)
    assert 0 <= found["ratio_differences"] < 0.5


def noisy_curves():
    ages = AgeGroups.of(range(40, 100), [1] * 60)
    log_rate = (
        -7 + 0.08 * np.arange(60)[:, None] + np.sin(np.arange(60) / 6)[:, None] / 5 - 0.02 * np.arange(6)
    )
    log_rate, grid = log_rate + np.array([0, 0.4])[:, None, None], (("female",), ("male",))
    exposure = np.broadcast_to(np.geomspace(3e4, 20, 60)[:, None], log_rate.shape)
    deaths = np.random.default_rng(0).poisson(exposure * np.exp(log_rate)).astype(float)
    return log_rate, mg.MortalityData(Grid(("sex",), grid, ages, range(6)), deaths=deaths, exposure=exposure)


def test_smoothing_agrees_with_mgcv():
    """gam(log_rate ~ s(age^0.4, k = 30), weights = deaths), at ages 40, 50 and 64."""
    found = smoothed(noisy_curves()[1].with_factor("cause", "heart"))
    np.testing.assert_allclose(found[0, [0, 10, 24], 0], [-6.9301, -5.7919, -5.1473], atol=2e-3)


def test_old_age_rates_must_rise_unless_they_are_a_causes():
    data = noisy_curves()[1]
    falling = with_deaths(data, lambda deaths: deaths[:, -8:].fill(1))
    assert np.diff(smoothed(falling)[:, 25:], axis=1).min() > -1e-9
    assert np.diff(smoothed(falling.with_factor("cause", "heart"))[:, 25:], axis=1).min() < -0.02


def test_a_smoothed_fit_is_nearer_the_true_rates():
    truth, data = noisy_curves()
    model = mg.models.ProductRatio(rank=2, ratio_rank=2, extrapolation="random_walk", age_weights="equal")
    raw, smooth = (model.with_options(smooth=x).fit(data) for x in (False, True))
    errors = [np.abs(x.forecast(0).log_rate.to_numpy() - truth).mean() for x in (raw, smooth)]
    assert errors[1] < 0.6 * errors[0]
    assert smooth.parameters["residual_sd"].mean() > raw.parameters["residual_sd"].mean()
    assert "was not smoothed" in " ".join(
        model.with_options(smooth=True).fit(data.select(ages=(40, 43))).notices
    )


@pytest.mark.parametrize("ages", [WHOLE_LIFE, MIDDLE])
@pytest.mark.parametrize("causes", [1, 3])
@pytest.mark.parametrize("weights", ["equal", "deaths"])
def test_coda_continues_a_composition_that_moves_in_a_straight_line(ages, causes, weights):
    rng = np.random.default_rng(0)
    parts = np.exp(
        rng.normal(-3, 1, (1, causes * 7 + 1)) + np.arange(25)[:, None] * rng.normal(0, 0.02, causes * 7 + 1)
    )
    parts[:, -1] *= 30
    split = parts[:, :-1].reshape(25, causes, 7)
    total = LifeTable(ages).rates(np.c_[split.sum(axis=1), parts[:, -1]])
    rate = np.moveaxis(split * (total / split.sum(axis=1))[:, None], 0, 2)
    forecast = (
        mg.models.CoDa(rank=1, weights=weights).fit(by_cause(rate[..., :15], ages)).forecast(10, draws=5)
    )
    np.testing.assert_allclose(forecast.log_rate, np.log(rate), atol=1e-9)


def test_coda_of_full_rank_gives_back_the_rates_of_one_series():
    data = small_data().select(country="north").sum("cause")
    np.testing.assert_allclose(
        mg.models.CoDa(rank=6, extrapolation="random_walk").fit(data).forecast(0).log_rate,
        data.log_rate,
        atol=1e-10,
    )


def test_mlr_agrees_with_statsmodels():
    rng = np.random.default_rng(0)
    exposure, decades = 400.0, (np.arange(12) - 5.5) / 10
    deaths = rng.poisson(exposure * np.exp(np.array([[-3.0], [-2.5]]) + np.outer([0.5, -0.4], decades)))
    total = deaths.sum(axis=0)
    survivors = np.round(total / np.expm1(total / exposure))
    exposure = total / np.log1p(total / survivors)  # at which the survivors are whole people
    grid = by_cause(np.ones((2, 1, 12)), MIDDLE[:1]).grid
    data = mg.MortalityData(grid, deaths=deaths[:, None], exposure=np.broadcast_to(exposure, grid.shape))
    fitted = mg.models.MLR(degree=2).fit(data)
    counts = np.vstack([survivors, deaths]).astype(int).ravel()
    outcome, year = (np.repeat(x.ravel(), counts) for x in np.indices((3, 12)))
    model = sm.MNLogit(outcome, np.vander(decades[year], 3, increasing=True))
    oracle = model.fit(disp=False)
    np.testing.assert_allclose(fitted.parameters["coefficients"][:, 0], oracle.params.T, atol=1e-6)
    by_year = pd.DataFrame(model.score_obs(oracle.params.ravel("F"))).groupby(year).sum().to_numpy()
    sandwich = np.sqrt(((by_year @ oracle.cov_params()) ** 2).sum(axis=0) * 12 / 9)
    np.testing.assert_allclose(fitted.parameters["coefficients_sd"].to_numpy().ravel(), sandwich, rtol=1e-5)


def test_mlr_without_the_interaction_agrees_with_statsmodels():
    rng, decades = np.random.default_rng(0), (np.arange(8) - 3.5) / 10
    deaths = rng.poisson(rng.uniform(8, 20, (2, 3, 1)) * np.exp(rng.normal(0, 0.5, (2, 3, 1)) * decades))
    total, survivors = deaths.sum(axis=0), np.full((3, 8), 50)
    grid = by_cause(np.ones(deaths.shape), MIDDLE[:3]).grid
    exposure = np.broadcast_to(total / np.log1p(total / survivors), grid.shape)
    fitted = mg.models.MLR(degree=2, interaction=False).fit(
        mg.MortalityData(grid, deaths=deaths, exposure=exposure)
    )
    outcome, age, year = (
        np.repeat(x.ravel(), np.r_[survivors[None], deaths].ravel()) for x in np.indices((3, 3, 8))
    )
    model = sm.MNLogit(outcome, np.c_[np.eye(3)[age], decades[year], decades[year] ** 2])
    oracle, places = model.fit(disp=False), [[0, 3, 4], [1, 3, 4], [2, 3, 4]]
    np.testing.assert_allclose(fitted.parameters["coefficients"], oracle.params.T[:, places], atol=1e-6)
    by_year = pd.DataFrame(model.score_obs(oracle.params.ravel("F"))).groupby(year).sum().to_numpy()
    sandwich = np.sqrt(((by_year @ oracle.cov_params()) ** 2).sum(axis=0) * 8 / 5).reshape(2, 5)
    np.testing.assert_allclose(fitted.parameters["coefficients_sd"], sandwich[:, places], rtol=1e-5)


def test_a_shared_trend_is_drawn_once_for_all_ages_even_from_one_death():
    def nearly_none(deaths):
        deaths[0] = 0
        deaths[0, -1, 9] = 1

    fitted = mg.models.MLR(interaction=False).fit(with_deaths(small_data(), nearly_none))
    draws = fitted.forecast(10, draws=1000).draws[:, 0].to_numpy()
    change = draws[..., -1] - draws[..., -11]
    assert fitted.converged and np.corrcoef(change.T).min() > 0.99
    np.testing.assert_allclose(change.std(axis=0), 0.3, rtol=0.2)  # the prior's, over a decade


def test_mlr_turns_odds_back_into_rates_even_above_one():
    odds = np.exp(
        np.linspace(-9, 2, 14).reshape(2, 7, 1) - np.array([0.01, 0.03])[:, None, None] * np.arange(20)
    )
    rate = odds / odds.sum(axis=0) * np.log1p(odds.sum(axis=0))
    fitted = mg.models.MLR().fit(by_cause(rate[..., :12]))
    np.testing.assert_allclose(fitted.forecast(8, draws=5).log_rate, np.log(rate), atol=1e-6)
    assert fitted.statistics["deviance"] == pytest.approx(0, abs=1e-4)


def test_mlr_holds_a_cause_that_hardly_occurs():
    def thin(deaths):
        deaths[0, :2] = 0
        deaths[0, 1, -1] = 3

    fitted = mg.models.MLR().fit(with_deaths(small_data(), thin))
    future = fitted.forecast(20, draws=300)
    assert fitted.converged and "half a death" in fitted.notices[0]
    assert future.log_rate[0, :2].max() < -11 and future.log_rate_sd[0, :2].min() > 0.3


def test_smoothing_says_that_it_overstates_thin_ages():
    data = mg.simulate(countries="SIM_EAST", ages=(50, 69), years=(2005, 2016)).sum("cause")
    deaths, exposure = data.deaths.to_numpy(), data.exposure.to_numpy()
    share = 3 / deaths.mean()
    counts = np.random.default_rng(0).poisson(deaths * share)
    thin = mg.MortalityData(data.grid, deaths=counts, exposure=exposure * share)
    model = mg.models.ProductRatio(smooth=True, age_weights="equal", extrapolation="random_walk")
    assert "overstates their rates" in " ".join(model.fit(thin).notices)
