"""product_ratio, coda and mlr: known structures are recovered, and outside oracles are met."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import mortgp as mg
from mortgp.data import AgeGroups, Grid
from mortgp.demography.rules import LifeTable
from mortgp.testing.models import small_data, with_deaths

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
    """Mean log rates from coherentfdm in demography 1.22, whose trend is steeper: a loose reference."""
    data = mg.read_hmd(real_data / "hmd", countries=["GBR_NP"])
    data = data.select(sex=["female", "male"], ages=(55, 89), years=(1961, 2011))
    mean = mg.models.ProductRatio().fit(data).forecast(10).log_rate.mean(["series", "age"])
    assert mean.sel(year=2012) == pytest.approx(-3.828, abs=0.01)
    assert mean.sel(year=2021) == pytest.approx(-4.101, abs=0.12)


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
