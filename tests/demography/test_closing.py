"""Closing the old ages: against a population whose curve is known, national single ages, and wild rates."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import mortgp as mg
from mortgp import demography as dm
from mortgp.data import AgeGroups, Grid
from mortgp.forecast.draws import Draws

AGES = np.arange(60, 111)
SINGLE = AgeGroups.of(AGES, [1] * 50 + [None])
CURVE = expit(0.125 * (AGES - 100))
FLAT = {"closed": "constant_hazard"}


def counts(deaths, exposure, ages=SINGLE):
    """From arrays on (series, age, year)."""
    keys = tuple((f"SIM_{i}",) for i in range(len(deaths)))
    grid = Grid(("country",), keys, ages, range(2000, 2000 + deaths.shape[-1]))
    return mg.MortalityData(grid, deaths=deaths, exposure=np.broadcast_to(exposure, deaths.shape))


def population(growth, years=30):
    """Simulated: cohorts that grow steadily, and die along CURVE."""
    lived = np.exp(CURVE - CURVE.cumsum()) * -np.expm1(-CURVE) / CURVE
    exposure = 1e5 * lived[:, None] * np.exp(growth * (np.arange(years) - (AGES[:, None] - 60)))
    return counts((exposure * CURVE[:, None])[None], exposure)


def e65(source, **rules):
    return dm.life_expectancy(source, 65, **rules)["life_expectancy"].to_numpy()


@pytest.mark.parametrize("growth", [-0.01, 0, 0.04])
@pytest.mark.parametrize(("top", "width"), [(80, 1), (85, 5), (75, 5)])
def test_the_closed_ages_give_back_the_open_groups_deaths(growth, top, width):
    single = population(growth)
    grouped = single.regroup_ages(range(60, top + 1, width))
    rate = dm.life_table(grouped, top, kannisto=True, years=2029)["rate"]
    exposure = single.exposure.to_numpy()[0, top - 60 :, -1]
    assert rate @ exposure == pytest.approx(grouped.deaths[0, -1, -1].item(), rel=0.02)
    np.testing.assert_allclose(e65(grouped, kannisto=True)[-1], e65(single)[-1], atol=0.1)


@pytest.mark.parametrize("factor", [0.7, 1, 1.4, 3])
def test_without_exposures_the_open_groups_rate_is_the_life_tables(factor, caplog):
    grouped = population(0, 1).regroup_ages(range(60, 86, 5))
    rate = grouped.rate.to_numpy() * np.r_[[1] * 5, factor][:, None]
    table = dm.life_table(mg.MortalityData(grouped.grid, rate=rate), 85, kannisto=True, **FLAT)
    assert "Without exposures" in caplog.text
    assert 1 / table["life_expectancy"][0] == pytest.approx(rate[0, -1, 0], rel=0.01)


def test_the_uk_from_one_abridged_year(real_data):
    single = mg.read_hmd(real_data / "hmd", countries="GBR_NP", sexes="female", years=(2016, 2016))
    for top, miss in ((85, 0.05), (80, 0.15), (75, 0.4)):
        grouped = single.regroup_ages([0, 1, *range(5, top + 1, 5)])
        assert e65(grouped, kannisto=True).item() == pytest.approx(20.97, abs=miss)
        value = dm.annuity(grouped, 65, interest=0.03, cohort=False, kannisto=True)["annuity"].item()
        assert value == pytest.approx(15.54, abs=miss / 2)


def test_thirty_populations_from_80_and_85(real_data):
    folder, misses = real_data / "world" / "hmd", []
    for name in sorted(path.name for path in folder.iterdir()):
        data = mg.read_hmd(folder, countries=name, ages=(60, 110))
        data = data.select(years=(data.grid.years[-5], data.grid.years[-1]))
        closed = [e65(data.regroup_ages(range(60, top + 1, 5)), kannisto=True) for top in (80, 85)]
        misses.append(abs(np.array(closed) - e65(data)))
    assert len(misses) == 30
    assert (np.mean(misses, axis=(0, 2)) < 0.15).all()
    assert np.max(misses) < 0.4


def with_draws(data, change):
    forecast = mg.models.RandomWalk().fit(data).forecast(62, draws=20)
    logs = np.broadcast_to(forecast.log_rate.to_numpy(), (20, *forecast.grid.shape)).copy()
    return forecast.with_draws(Draws.of(change(logs)))


def test_bad_draws_are_counted_in_one_notice_and_leave_the_others_alone(caplog):
    def spoil(logs):
        logs[0, :, 20:] = logs[0, :, :19:-1].copy()  # falling with age
        logs[1, 0, 30, 5] = 1  # a rate above 1
        return logs

    data = population(0, 4).select(ages=(60, 94))
    data = mg.MortalityData.combine([data.with_factor("sex", sex) for sex in ("female", "male")])
    forecast = with_draws(data, spoil)
    caplog.clear()
    found = dm.life_expectancy_draws(forecast, 65, kannisto=True).to_numpy()
    assert [text.split(" had ")[0] for text in caplog.messages] == ["Of 2,640 life tables, 133"]
    np.testing.assert_allclose(found[2:], e65(population(0, 1)).item())
    assert (abs(found[:2] - found[2]) > 1e-6).sum() == 133
    assert (abs(found[:2] - found[2]) < 3).all()


@pytest.mark.parametrize("last", [64, 79, 94, "75+", "85+", "110+"])
@pytest.mark.parametrize("width", [1, 5])
def test_any_draw_has_a_table_and_an_annuity(last, width, caplog):
    data = population(0.01, 4).regroup_ages(range(60, 111, width))
    if isinstance(last, str):
        data = data.regroup_ages(range(60, int(last[:-1]) + 1, width))
    else:
        data = data.select(ages=(60, max(last, 59 + 2 * width)))
    spread = np.geomspace(0.01, 10, 20)[:, None, None, None]
    forecast = with_draws(data, lambda logs: logs + spread * np.random.default_rng(0).normal(size=logs.shape))
    caplog.clear()
    table = dm.annuity(forecast, 60, interest=0.03, max_age=120)
    assert sum("life tables" in text for text in caplog.messages) == 1
    assert 1 <= table["annuity_lower"].item() < table["annuity_q995"].item() < 1.03 / 0.03
    for quantile in (0.01, 0.99):
        assert dm.q_table(forecast, quantile=quantile)["q"].between(0, 1).all()


def test_rates_that_drift_to_flat_make_no_step():
    slopes = np.linspace(0.08, -0.02, 101)
    grid = Grid((), ((),), SINGLE[:35], range(2000, 2101))
    data = mg.MortalityData(grid, rate=expit(-2 + slopes * (AGES[:35, None] - 87))[None])
    table = dm.improvement_factors(dm.q_table(data, 95))
    assert table["improvement"].abs().max() < 0.04


def test_the_central_path_adds_no_second_notice(caplog):
    flat = population(0, 4).select(ages=(60, 94))
    flat = mg.MortalityData(flat.grid, rate=np.full(flat.grid.shape, 0.05))
    dm.annuity(with_draws(flat, lambda logs: logs), 65, interest=0.03, kannisto=True)
    assert sum("life tables" in text for text in caplog.messages) == 1


def test_tables_without_old_deaths_pool_years_and_then_series(caplog):
    exposure, ages = np.full((35, 3), 1000.0), SINGLE[:35]
    deaths = np.tile(exposure * CURVE[:35, None], (2, 1, 1))
    deaths[0, 20:, 0] = deaths[1, 20:] = 0
    rate = (
        dm.life_table(counts(deaths, exposure, ages), 95, kannisto=True).query("age == 95")["rate"].to_numpy()
    )
    (notice,) = caplog.messages
    assert "1 had no deaths at ages 80-94, and took those of all years;" in notice
    assert "3 had no deaths at ages 80-94, and took those of all years and series" in notice
    assert rate[3] == rate[5] < rate[0] < rate[1] == pytest.approx(CURVE[35])
    with pytest.raises(mg.MortgpError, match="Nobody died"):
        e65(counts(deaths[1:], exposure, ages), kannisto=True)


def test_a_zero_or_a_gap_at_the_oldest_ages_refuses_nothing(caplog):
    whole = population(0, 3)
    deaths, exposure = whole.deaths.to_numpy().copy(), whole.exposure.to_numpy().copy()
    deaths[0, -1, 0] = deaths[0, -4:, 1] = exposure[0, -4:, 1] = 0
    np.testing.assert_allclose(e65(counts(deaths, exposure)), e65(whole), atol=1e-4)
    assert "Of 3 life tables, 2 had no rate" in caplog.text


def test_one_wild_infant_rate_is_counted_and_wrong_units_are_refused(caplog):
    grid = Grid((), ((),), AgeGroups.of([0, 1, *range(5, 90, 5)], [1, 4, *[5] * 16, None]), range(2000, 2003))
    rate = np.tile(np.exp(-8 + 0.07 * grid.ages.centres)[:, None], (1, 1, 3))
    with pytest.raises(mg.MortgpError, match="per person-year"):
        dm.life_expectancy(mg.MortalityData(grid, rate=1e5 * rate))
    with pytest.raises(mg.MortgpError, match="per person-year"):
        dm.life_expectancy(mg.MortalityData(grid, rate=1e3 * rate), kannisto=True)
    rate[0, 0, 1] = 11.4
    e0 = dm.life_expectancy(mg.MortalityData(grid, rate=rate))["life_expectancy"]
    assert e0[1] == pytest.approx(1 / 11.4)
    assert "Of 3 life tables, 1 had a rate in childhood" in caplog.text


def test_data_that_end_at_65_get_advice_that_works(caplog):
    data = population(0, 1).select(ages=(60, 64))
    for age in (60, 65):
        with pytest.raises(mg.MortgpError, match="kannisto=True"):
            dm.life_expectancy(data, age)
    assert 15 < e65(data, kannisto=True).item() < 25
    assert "assumed, not observed" in caplog.text


def test_a_table_to_120_follows_the_curve_and_ends():
    table = dm.life_table(population(0, 1).select(ages=(60, 94)), 105, max_age=120)
    np.testing.assert_allclose(table["rate"][:-1], expit(0.125 * np.arange(5, 20)))
    assert (table["age"].iloc[-1], table["q"].iloc[-1], table["life_expectancy"].iloc[-1]) == (120, 1, 0.5)


def test_observed_swedes_and_czech_causes(real_data):
    swedes = mg.read_hmd(real_data / "hmd", countries="SWE", years=(1980, 2016))
    np.testing.assert_allclose(e65(swedes), e65(swedes.regroup_ages(range(101))), atol=0.01)
    causes = mg.read_hcd(real_data / "hcd", countries="CZE", sexes="male", causes="major6")
    table = dm.life_expectancy(mg.models.LeeCarter().fit(causes).forecast(10))
    assert table.set_index("year")["life_expectancy"][2014] == pytest.approx(75.85, abs=0.2)  # as observed


@pytest.mark.parametrize("model", ["lee_carter", "li_lee", "poisson_lc", "cbd", "product_ratio"])
def test_a_small_scheme_has_an_annuity(real_data, model):
    nation = mg.read_hmd(
        real_data / "hmd", countries="GBR_NP", sexes="male", ages=(60, 94), years=(1990, 2016)
    )
    frame = nation.to_frame().drop(columns="rate", errors="ignore")
    recent = frame[frame["year"] >= 2009]
    lives = recent["exposure"] * np.exp(-0.03 * (recent["age"] - 60))
    lives *= 1000 / lives.groupby(recent["year"]).transform("sum")
    deaths = np.random.default_rng(1).poisson(0.8 * recent["deaths"] / recent["exposure"] * lives)
    data = mg.MortalityData.from_frame(
        pd.concat([frame, recent.assign(country="scheme", deaths=deaths, exposure=lives)])
    )
    forecast = mg.models.create(model).fit(data).forecast(46, draws=50)
    assert np.isfinite(dm.annuity_draws(forecast, 65, interest=0.03, kannisto=True)).all()
    today = dm.annuity(forecast, 65, interest=0.03, kannisto=True, cohort=False, years=2016)
    assert today["annuity"].iloc[-1] == pytest.approx(15.1, abs=1.1)  # that of the true rates


def test_the_default_model_values_an_annuity_at_every_seed(real_data):
    data = mg.read_hmd(
        real_data / "world" / "hmd", countries="LUX", sexes="male", ages=(60, 100), years=(2008, 2019)
    )
    fitted = mg.models.Structural().fit(data)
    for seed in range(3):
        table = dm.annuity(fitted.forecast(46, draws=300, seed=seed), 65, interest=0.03, kannisto=True)
        assert 14 < table["annuity"].item() < table["annuity_q995"].item() < 19
