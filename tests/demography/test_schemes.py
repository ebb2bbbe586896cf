"""A scheme against a nation: actual and expected deaths, and the basis."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import mortgp as mg
from mortgp import demography
from mortgp.data import AgeGroups, Grid
from mortgp.data.lexis import AmountData, Amounts
from mortgp.demography.basis import Prior
from mortgp.forecast import Forecast, Prediction

AGES, YEARS = np.arange(60, 95), range(2011, 2017)
GRID = Grid((), ((),), AgeGroups.of(AGES, [1] * len(AGES)), YEARS)
RATE = np.broadcast_to(0.01 * np.exp(0.1 * (AGES[:, None] - 60)), GRID.shape)
LIVES = np.broadcast_to(np.exp(-0.06 * (AGES[:, None] - 60)), GRID.shape)


def reference(draws=2, sd=0.0):
    mean = np.log(RATE[..., [0] * (len(YEARS) + 2)])
    prediction = Prediction(lambda n, rng: mean + sd * rng.standard_normal((n, 1, 1, 1)), np.zeros(()), mean)
    data = mg.MortalityData(GRID, deaths=1e5 * LIVES * RATE, exposure=1e5 * LIVES)
    return Forecast(data, prediction, horizon=2, draws=draws, seed=0, model="invented")


def scheme(size, ratio):
    return mg.MortalityData(GRID, deaths=size * LIVES * RATE * ratio, exposure=size * LIVES)


def log_ratio(basis, age=80, year=-1):
    return basis.draws.to_numpy()[:, 0, age - 60, year] - np.log(RATE[0, age - 60, 0])


@pytest.fixture(scope="module")
def simulated():
    nation, records = mg.simulate_scheme(3000)
    return nation, mg.read_policies(records, period=[2015, 2024])


def test_actual_against_expected_by_hand():
    records = pd.DataFrame(
        {"birth": "1941-01-01", "entry": "2011-01-01", "death": [None, "2011-12-31"], "amount": [300, 100]}
    )
    table = demography.actual_expected(mg.read_policies(records, period=[2011, 2012]), reference())
    m70, m71 = RATE[0, 10:12, 0]
    assert table["weight"].tolist() == ["lives", "amounts"]
    np.testing.assert_allclose(table["actual"], [1, 100])
    np.testing.assert_allclose(table["expected"], [2 * m70 + m71, 400 * m70 + 300 * m71])
    garwood = stats.chi2.ppf([0.025, 0.975], [2, 4]) / 2
    np.testing.assert_allclose(
        table.loc[0, ["ratio_lower", "ratio_upper"]].tolist(), garwood / (2 * m70 + m71)
    )


def test_a_table_of_one_year_holds_in_all_and_may_be_scaled():
    table = reference().data.select(years=(2011, 2011))
    found = demography.actual_expected(scheme(100, 0.8), table, "age", age_groups=[70, 80], percent=80)
    assert found[["age", "age_width"]].to_numpy().tolist() == [[60, 10], [70, 10], [80, 15]]
    np.testing.assert_allclose(found["ratio"], 1, atol=0.02)  # 80% of q is a little under 80% of m
    np.testing.assert_allclose(
        demography.actual_expected(scheme(100, 0.8), table, "year")["ratio"], [0.8] * 6
    )


def test_grouped_ages_on_either_side_give_the_same_ratio():
    fives, nation = range(60, 95, 5), reference().data
    found = demography.actual_expected(scheme(100, 0.8).regroup_ages(fives), nation, "age")
    np.testing.assert_allclose(found["ratio"], 0.8)
    found = demography.actual_expected(scheme(100, 0.8), nation.regroup_ages(fives), "age")
    np.testing.assert_allclose(found["ratio"], 0.8, rtol=0.05)  # one rate a group would be off by 20%


def test_experience_beyond_the_reference_is_counted_out(caplog):
    found = demography.actual_expected(scheme(1000, 1), reference().data.select(ages=(60, 89)))
    lost = 1000 * (LIVES * RATE)[:, 30:].sum()
    assert f"{lost:,.0f} of {found['actual'].item() + lost:,.0f} deaths" in caplog.text


def test_a_large_scheme_speaks_for_itself_and_a_tiny_one_follows_its_reference():
    ratio = 0.6 + 0.01 * (AGES[:, None] - 60)
    large = demography.scheme_basis(scheme(1e6, ratio), reference())
    np.testing.assert_allclose(np.exp(large.log_rate[..., :6]), RATE * ratio, rtol=0.005)
    tiny = demography.scheme_basis(scheme(1e-3, ratio), reference())
    np.testing.assert_allclose(tiny.log_rate, reference().log_rate, atol=1e-3)


def test_a_scheme_without_deaths_has_a_lighter_basis():
    assert demography.actual_expected(scheme(5, 0), reference())["ratio_lower"].item() == 0
    ratio = np.exp(demography.scheme_basis(scheme(5, 0), reference()).log_rate - reference().log_rate)
    assert 0.4 < ratio.min() < ratio.max() < 1


def test_what_the_scheme_has_seen_is_free_of_the_references_doubt():
    basis = demography.scheme_basis(scheme(1e6, 0.8), reference(200, sd=0.05))
    assert log_ratio(basis).std() < 0.002


@pytest.mark.parametrize("weight", ["lives", "amounts"])
def test_bands_cover_schemes_drawn_from_the_prior(weight):
    rng, nation, root = np.random.default_rng(0), reference(200), Prior().root(1, GRID.ages)
    sizes, errors = np.array([1.0, 4.0, 20.0])[:, None, None, None], []
    exposure = np.array([60, 30, 10])[:, None, None, None] * LIVES
    for _ in range(120):
        true = root @ rng.standard_normal(root.shape[-1])
        deaths = rng.poisson(exposure * RATE * np.exp(true)[..., None])
        sums = Amounts(*(x.sum(axis=0) for x in (sizes * deaths, sizes * exposure, sizes**2 * exposure)))
        data = AmountData(
            mg.MortalityData(GRID, deaths=deaths.sum(axis=0), exposure=exposure.sum(axis=0)), sums
        )
        drawn = log_ratio(demography.scheme_basis(data, nation, weight=weight), 75)
        errors.append((drawn.mean() - true[0, 15]) / drawn.std())
    assert abs(np.mean(errors)) < 0.3
    assert 0.85 < np.std(errors) < 1.15


def test_a_basis_without_freedom_is_closed_and_valued_as_its_reference(simulated):
    nation, experience = simulated
    wide = nation.select(ages=(60, 110), years=(2010, 2022)).regroup_ages(range(60, 86))
    forecast = mg.models.LeeCarter().fit(wide).forecast(46, draws=5)
    basis = demography.scheme_basis(experience, forecast, spread=1e-9, kannisto=True)
    values = (demography.annuity_draws(x, 65, interest=0.03, kannisto=True) for x in (basis, forecast))
    np.testing.assert_allclose(*values, rtol=1e-7)


def test_a_wide_open_group_is_closed_for_the_comparison(simulated, caplog):
    nation, experience = simulated
    wide, younger = nation.regroup_ages(range(50, 86)), experience.select(ages=(85, 89))
    right = demography.actual_expected(younger, nation)["expected"][0]
    assert demography.actual_expected(younger, wide)["expected"][0] > 1.2 * right
    assert "Close it with kannisto" in caplog.text
    closed = demography.actual_expected(younger, wide, kannisto=True)
    assert closed["expected"][0] == pytest.approx(right, rel=0.02)


def test_the_one_year_view_moves_as_a_basis_with_one_more_year_does():
    nation, known, rng = reference(2000), scheme(100, 0.8), np.random.default_rng(0)
    nation._revised = lambda draws, refit: nation  # a reference that has nothing to learn
    basis = demography.scheme_basis(known, nation)
    view, longer, moved = basis.one_year_view(), replace(GRID, years=range(2011, 2018)), []
    exposure, certain = 100 * LIVES[..., [0] * 7], reference()
    for true in np.exp(basis.draws.to_numpy()[:150, ..., 6]):
        deaths = np.dstack([known.deaths, rng.poisson(exposure[..., 0] * true)])
        again = demography.scheme_basis(mg.MortalityData(longer, deaths=deaths, exposure=exposure), certain)
        moved.append(again.log_rate.to_numpy()[0, 20, -1])
    assert log_ratio(view).std() == pytest.approx(np.std(moved), rel=0.15)
    assert log_ratio(view).std() < 0.5 * log_ratio(basis).std()
    np.testing.assert_allclose(log_ratio(view, year=6), log_ratio(basis, year=6))


def test_a_scheme_needs_the_factors_by_which_the_rates_differ(simulated):
    nation, experience = simulated
    with pytest.raises(mg.MortgpError, match="differ by sex"):
        demography.actual_expected(experience.sum("sex"), nation)
    with pytest.raises(mg.MortgpError, match="no rates for female"):
        demography.actual_expected(experience, nation.select(sex="male"))


def test_159_deaths_give_a_basis_whose_band_holds_the_truth(real_data):
    nation = mg.read_hmd(
        real_data / "hmd", countries="GBR_NP", sexes="male", ages=(60, 94), years=(1990, 2016)
    )
    recent = nation.select(years=(2009, 2016))
    lives = recent.exposure.to_numpy() * np.exp(-0.03 * (AGES[:, None] - 60))
    lives *= 1000 / lives.sum(axis=1, keepdims=True)
    deaths = np.random.default_rng(1).poisson(0.8 * recent.rate.to_numpy() * lives)
    experience = mg.MortalityData(recent.grid, deaths=deaths, exposure=lives)
    basis = demography.scheme_basis(experience, mg.models.PoissonLC().fit(nation).forecast(46, draws=200))
    assert demography.actual_expected(experience, basis)["expected"].item() == pytest.approx(
        159, abs=159**0.5
    )
    lived = demography.life_expectancy(basis, 65, to_age=95, years=2016).iloc[0]
    assert lived["life_expectancy_lower"] < 19.82 < lived["life_expectancy_upper"] < 21.5
    assert 14.5 < demography.annuity(basis, 65, interest=0.03, kannisto=True)["annuity"].item() < 16.5


def pensions(status, nra):
    """The value of 1,000 a year for each status, at age 60."""
    book = pd.DataFrame({"age": 60, "pension": 1000, "status": status, "NRA": nra})
    table = reference().data.select(years=(2011, 2011))
    return demography.book_value(table, book, date="2017-01-01", interest=0.03, to_age=90)["value"][0]


@pytest.mark.parametrize(
    ("status", "nra", "wait", "notice"),
    [
        ("In payment", 65, 0, "in payment before their from_age, valued as paid from now: 1."),
        ("retired", 65, 0, "in payment before their from_age"),
        ("pensioner", None, 0, ""),
        ("deferred", 65, 5, ""),
        ("deferred", 55, 0, ""),
        ("active", 65, 5, "valued as deferred"),
        ("active", None, 0, "valued as in payment: 1."),
        ("in force", 65, 5, "valued as deferred"),
        (None, 65, 5, "valued as deferred"),
    ],
)
def test_a_status_says_who_is_paid_already(status, nra, wait, notice, caplog):
    hazard = RATE[0, :29, 0] + 0.008 * RATE[0, :29, 0] ** 2
    worth = 1000 * np.exp(-np.r_[0, hazard.cumsum()]) / 1.03 ** np.arange(30)
    assert pensions([status], nra) == pytest.approx(worth[wait:].sum())
    assert notice in caplog.text and bool(notice) == ("from_age" in caplog.text)


@pytest.mark.parametrize("statuses", [["deferred"], ["pensioner", "active"]])
def test_a_life_that_is_not_yet_paid_needs_the_age_from_which_it_will_be(statuses):
    with pytest.raises(mg.MortgpError, match=f"{statuses[-1]} life has no from_age"):
        pensions(statuses, None)


def test_a_basis_counts_deaths_and_weighs_sections_by_the_schemes_own_exposure(tmp_path):
    parts = [scheme(1e3, 2).with_factor("section", "a"), scheme(9e3, 0.7).with_factor("section", "b")]
    experience = mg.MortalityData.combine(parts)
    basis, own = demography.scheme_basis(experience, reference(draws=20)), experience.to_frame()
    basis.save(tmp_path / "basis.nc")
    total = basis.sum("section", exposure=own)
    for wrong in (basis.deaths, total.deaths, Forecast.load(tmp_path / "basis.nc").death_draws):
        with pytest.raises(mg.MortgpError, match="exposure="):
            wrong()
    with pytest.raises(mg.MortgpError, match="exposure="):
        basis.sum("section")
    assert basis.deaths(own)["deaths"].sum() == pytest.approx(own["deaths"].sum(), rel=0.01)
    rates = np.exp(basis.draws.to_numpy())
    np.testing.assert_allclose(np.exp(total.draws[:, 0]), 0.1 * rates[:, 0] + 0.9 * rates[:, 1])
    np.testing.assert_allclose(total.data.rate, RATE)


def test_amounts_go_through_a_selection_and_a_sum(simulated, caplog):
    nation, experience = simulated
    whole = demography.actual_expected(experience, nation, by=["sex", "year"])
    men = experience.select(sex="male", years=(2016, 2018))
    wanted = whole.query("sex == 'male' and 2016 <= year <= 2018").reset_index(drop=True)
    pd.testing.assert_frame_equal(demography.actual_expected(men, nation, by=["sex", "year"]), wanted)
    merged = experience.sum("sex").regroup_ages([experience.grid.ages.lower[0], 80]).with_factor("plan", "a")
    for name, values in vars(experience.amounts).items():
        np.testing.assert_allclose(getattr(merged.amounts, name).sum(axis=(0, 1)), values.sum(axis=(0, 1)))
    mg.MortalityData.combine([men, experience.select(sex="female")])
    assert "by lives only" in caplog.text
