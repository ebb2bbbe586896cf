"""Near-empty cells must not steer a factor model."""

import numpy as np
import pandas as pd
import pytest

import mortgp as mg
from mortgp import demography
from mortgp.testing.models import small_data, with_deaths


def frame(ages, years, deaths, exposure, **labels):
    age, year = np.meshgrid(ages, years, indexing="ij")
    counts = {"deaths": deaths.ravel(), "exposure": np.broadcast_to(exposure, age.shape).ravel()}
    return pd.DataFrame({"age": age.ravel(), "year": year.ravel(), **counts, **labels})


def with_scheme(ages, years, deaths, exposure):
    """A nation, and in its last eight years a simulated scheme of 1,000 lives at 80% of its rates."""
    lives = exposure[:, -8:] * np.exp(-0.03 * (ages - 60))[:, None]
    lives *= 1000 / lives.sum(axis=0)
    died = np.random.default_rng(1).poisson(0.8 * (deaths / exposure)[:, -8:] * lives)
    parts = (
        frame(ages, years, deaths, exposure, country="nation"),
        frame(ages, years[-8:], died, lives, country="scheme"),
    )
    return mg.MortalityData.from_frame(pd.concat(parts))


def fitted_deaths(fitted):
    return np.exp(fitted.forecast(0, draws=300).log_rate) * fitted.data.exposure.where(fitted.data.observed)


def e0(table, sex, year):
    rows = demography.life_expectancy(table.sum("cause"), 0)
    return rows["life_expectancy"][(rows["sex"] == sex) & (rows["year"] == year)].item()


def test_a_few_child_deaths_leave_the_old_their_trend():
    ages, years = np.array([0, 5, 10, 60, 65, 70]), np.arange(2000, 2020)
    deaths = 1e4 * np.exp(0.1 * (ages[:, None] - 60) - 0.03 * (years - 2000))
    deaths[:3] = [2, 3] * 6 + [0] * 4 + [2, 3] * 2
    data = mg.MortalityData.from_frame(frame(ages, years, deaths, 1e6, age_width=5))
    safe, plain = (mg.models.LeeCarter(age_weights=x).fit(data) for x in ("auto", "equal"))
    rates = [np.exp(x.forecast(1).log_rate.sel(age=70, year=2019)).item() for x in (safe, plain)]
    assert rates == pytest.approx([0.01537, 0.02134], abs=1e-5)
    assert "age_weights=deaths" in safe.notices[0]
    assert ["Zero rule" in " ".join(x.notices) for x in (safe, plain)] == [False, True]


@pytest.mark.parametrize("name", ["lee_carter", "li_lee", "nested_li_lee"])
def test_a_fit_that_meets_the_deaths_is_the_published_one(name):
    auto, plain = (mg.models.create(name, age_weights=x).fit(small_data()) for x in ("auto", "equal"))
    assert auto.parameters.equals(plain.parameters) and auto.notices == plain.notices


def test_with_many_deaths_the_weighted_fit_is_the_poisson_one():
    weighted, poisson = (
        x.fit(small_data()).forecast(5).log_rate
        for x in (mg.models.LeeCarter(age_weights="deaths"), mg.models.PoissonLC())
    )
    assert abs(weighted - poisson).max() < 5e-4


@pytest.mark.parametrize("name", ["lee_carter", "li_lee", "product_ratio", "poisson_lc", "apc", "mlr"])
def test_a_small_scheme_keeps_its_deaths(name):
    ages, years = np.arange(60, 95), np.arange(2005, 2017)
    exposure = np.broadcast_to(3e5 * np.exp(-0.002 * (ages[:, None] - 60) ** 2), (35, 12))
    rate = 0.009 * np.exp(0.1 * (ages[:, None] - 60) - 0.02 * (years - 2005))
    data = with_scheme(ages, years, np.random.default_rng(0).poisson(rate * exposure), exposure)
    quick = {"extrapolation": "random_walk"} if name == "product_ratio" else {}
    fitted = mg.models.create(name, **quick).fit(data)
    totals = fitted_deaths(fitted).sum(["age", "year"])
    np.testing.assert_allclose(totals, data.deaths.sum(["age", "year"]), rtol=0.02 if name == "mlr" else 1e-3)


@pytest.mark.parametrize("weights", ["equal", "deaths"])
def test_the_second_estimates_give_each_year_its_deaths_or_its_years_lived(weights):
    data = small_data().sum("cause")
    model = mg.models.LeeCarter(age_weights=weights)
    by_deaths = fitted_deaths(model.with_options(adjust_index="deaths").fit(data))
    np.testing.assert_allclose(by_deaths.sum("age"), data.deaths.sum("age"), rtol=1e-9)
    forecast = model.with_options(adjust_index="life_expectancy").fit(data).forecast(0).central()
    ours, seen = (demography.life_expectancy(x, 55, to_age=85)["life_expectancy"] for x in (forecast, data))
    np.testing.assert_allclose(ours, seen, rtol=1e-9)


@pytest.mark.parametrize("model", [mg.models.LeeCarter, mg.models.LiLee])
def test_a_life_expectancy_is_not_matched_cause_by_cause(model):
    for data in (small_data(), small_data().sum("cause").with_provenance(all_causes=False)):
        with pytest.raises(mg.MortgpError, match="adjust_index=deaths"):
            model(adjust_index="life_expectancy").fit(data)


def test_li_lee_adjusts_its_common_index_to_the_pooled_deaths():
    data = small_data().sum("cause")
    found = mg.models.LiLee(adjust_index="deaths").fit(data).parameters.isel(series=0, factor=0)
    deaths, exposure = data.deaths.sum("series"), data.exposure.sum("series")
    log_rate = np.log(deaths / exposure).mean("year") + found["common_loadings"] * found["common_index"]
    np.testing.assert_allclose((exposure * np.exp(log_rate)).sum("age"), deaths.sum("age"), rtol=1e-9)


def test_an_age_without_data_follows_its_neighbours_and_is_named():
    def empty(deaths):
        deaths[:, -1] = np.nan

    fitted = mg.models.LeeCarter().fit(with_deaths(small_data(), empty))
    assert "no data at 80-84" in " ".join(fitted.notices)
    assert abs(fitted.forecast(0).log_rate - small_data().log_rate).sel(age=80).mean() < 0.06


@pytest.fixture(scope="module")
def czech(real_data):
    return mg.read_hcd(real_data / "hcd", countries="CZE", causes="major6")


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("lee_carter", {}),
        ("lee_carter", {"rank": 2}),
        ("li_lee", {}),
        ("nested_li_lee", {}),
        ("product_ratio", {"extrapolation": "random_walk"}),
    ],
)
def test_czech_men_keep_their_life_expectancy(czech, name, options):
    forecast = mg.models.create(name, **options).fit(czech).forecast(10, draws=2).central()
    assert e0(forecast, "male", 2014) == pytest.approx(75.85, abs=0.2)
    assert 77.4 < e0(forecast, "male", 2024) < 78.6  # poisson_lc has 77.6, and a fit to all causes 78.5


@pytest.mark.parametrize(("country", "observed"), [("EST", 81.5), ("LTU", 79.7), ("LVA", 78.9)])
def test_baltic_women_keep_theirs(real_data, country, observed):
    data = mg.read_hcd(
        real_data / "hcd", countries=country, sexes="female", causes="major6", years=(1994, 2012)
    )
    ours, poisson = (
        e0(x.fit(data).forecast(0).central(), "female", 2012)
        for x in (mg.models.LeeCarter(), mg.models.PoissonLC())
    )
    assert ours == pytest.approx(observed, abs=0.55) and ours == pytest.approx(poisson, abs=0.15)


@pytest.fixture(scope="module")
def british(real_data):
    return mg.read_hmd(
        real_data / "hmd", countries="GBR_NP", sexes="male", ages=(60, 110), years=(1977, 2016)
    )


def test_the_sparse_oldest_ages_leave_an_annuity_alone(british):
    value = demography.annuity(mg.models.LeeCarter().fit(british).forecast(50), 65, interest=0.03).iloc[0]
    assert value["annuity"] == pytest.approx(15.08, abs=0.07)  # that with 100+ merged
    assert value["annuity_sd"] == pytest.approx(0.26, abs=0.03)


@pytest.mark.parametrize("name", ["lee_carter", "li_lee"])
def test_a_scheme_beside_british_men_has_its_deaths_and_an_honest_band(british, name):
    nation = british.select(ages=(60, 94), years=(1990, 2016))
    counts = (x.to_numpy()[0] for x in (nation.deaths, nation.exposure))
    fitted = mg.models.create(name).fit(with_scheme(np.arange(60, 95), np.arange(1990, 2017), *counts))
    assert fitted_deaths(fitted).sel(series="scheme").sum() == pytest.approx(159)
    years = demography.life_expectancy(fitted.forecast(0), 65, to_age=95).iloc[-1]
    assert 18 < years["life_expectancy_lower"] < 19.82 < years["life_expectancy_upper"] < 23


@pytest.mark.parametrize("name", ["lee_carter", "li_lee"])
def test_an_abridged_file_is_fitted_up_to_its_open_group(real_data, name):
    data = mg.read_hmd(real_data / "life_tables", countries="AUS")
    rate = np.exp(mg.models.create(name).fit(data).forecast(20).log_rate.sel(year=[2016, 2036]))
    assert data.grid.ages.labels[-1] == "110+"
    assert (rate.sel(age=slice(60, None)).diff("age") > 0).all() and rate.max() < 2.5


@pytest.mark.parametrize("country", ["DNK", "POL"])
def test_li_lee_has_no_wild_rates_at_the_last_single_ages(real_data, country):
    data = mg.read_hmd(real_data / "world" / "hmd", countries=country, ages=(80, 110), years=(1985, 2019))
    assert np.exp(mg.models.LiLee().fit(data).forecast(30).log_rate).max() < 3


def test_li_lee_on_every_fifth_year_is_close_to_that_on_all(real_data):
    data = mg.read_hmd(
        real_data / "hmd", countries=["DNK", "NLD", "SWE"], sexes="male", ages=(50, 89), years=(1966, 2016)
    )
    fifths = mg.MortalityData.from_frame(data.to_frame().query("year % 5 == 1"))
    every, fifth = (mg.models.LiLee().fit(x).forecast(20).log_rate.sel(year=2036) for x in (data, fifths))
    assert abs(every - fifth).mean() < 0.04
