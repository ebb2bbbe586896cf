import numpy as np
import pytest

import mortgp as mg
from mortgp import demography
from mortgp.forecast.counts import populations
from mortgp.testing.models import small_data
from tests.forecast.toys import falling, given, table
from tests.stored.test_models import stored

YEARS = range(1980, 2020)


def improvements(forecast):
    return -np.expm1(forecast.log_rate.diff("year"))


@pytest.fixture(scope="module")
def noisy():
    """Rates that fell by 2% a year for forty years."""
    noise = np.random.default_rng(0).normal(0, 0.02, 40) + np.random.default_rng(1).normal(0, 0.01, (20, 40))
    return table(range(60, 80), YEARS, lambda age, year: falling(age, year) + noise)


def test_improvements_converge_along_a_cubic_and_taper():
    plain = given(table(range(80, 112), YEARS, falling), falling).forecast(30, draws=5)
    basis = plain.with_long_run(0.01, period=10)
    step = basis.log_rate.diff("year")[0]
    current, final = -0.02, np.log(0.99)
    np.testing.assert_allclose(
        step.sel(age=85, year=[2020, 2021, 2024, 2029, 2049]),
        [current, 0.896 * current + 0.104 * final, (current + final) / 2, final, final],
    )
    np.testing.assert_allclose(
        -np.expm1(step.sel(age=[80, 95, 110, 111], year=2040)), [0.01, 0.006, 0, 0], atol=1e-12
    )
    np.testing.assert_allclose(basis.draws - basis.log_rate, plain.draws - plain.log_rate, atol=1e-12)
    np.testing.assert_allclose(improvements(plain.with_long_run(0.01, taper=None))[..., -1], 0.01)
    np.testing.assert_allclose(plain.with_long_run("historical").log_rate, plain.log_rate)


def test_a_shock_still_ends_but_recent_years_take_it_for_a_trend():
    def shocked(age, year):
        return falling(age, year) + 0.2 * (year == 2019)

    plain = given(table(range(60, 62), YEARS, shocked), shocked).forecast(3, draws=5)
    assert abs(plain.with_long_run(0.02).log_rate - plain.log_rate).max() < 0.002
    step = plain.with_long_run(0.02, recent=2, period=10_000).log_rate.diff("year")
    np.testing.assert_allclose(step[0, 0, -3:], [-0.22, 0.18, 0.18], rtol=1e-5)


@pytest.mark.parametrize("name", ["sogp", "structural"])
def test_a_rate_below_the_pasts_never_makes_mortality_rise(noisy, name):
    quick = {"restarts": 0} if name == "sogp" else {"age_basis": 3, "inference": "map"}
    fitted = mg.models.create(name, long_run=0.01, **quick).fit(noisy)
    forecast = fitted.forecast(50, draws=2)
    rate = np.exp(forecast.log_rate[0].sel(age=65))
    assert (rate.sel(year=[2024, 2029, 2039, 2069]) / rate.sel(year=2019) <= [0.95, 0.90, 0.82, 0.61]).all()
    assert abs(forecast.log_rate - noisy.log_rate).mean() < 0.015
    np.testing.assert_allclose(improvements(forecast)[..., -30:], 0.01)
    np.testing.assert_allclose(fitted.terms(50).sum(["term", "part"]), forecast.log_rate, atol=1e-8)
    between = fitted.predict(years=[2000, 2050, 2050.5]).log_rate
    np.testing.assert_allclose(between[..., :2], forecast.log_rate.sel(year=[2000, 2050]), atol=1e-6)
    np.testing.assert_allclose(between[..., 2] - between[..., 1], np.log(0.99) / 2, atol=1e-3)


@pytest.mark.parametrize("name", mg.models.names())
def test_every_model_takes_the_option(name):
    assert mg.models.create(name, long_run={"rate": "none", "period": 3}).options()["long_run"]["period"] == 3


@pytest.mark.parametrize("name", ["lee_carter", "poisson_lc", "mlr"])
def test_the_option_is_the_method_and_is_stored(name, tmp_path):
    plain = mg.models.create(name).fit(small_data()).forecast(6, draws=20)
    mg.models.create(name, long_run={"rate": 0.03, "period": 4}).fit(small_data()).save(tmp_path / "model.nc")
    plain.save(tmp_path / "draws.nc")
    forecast = mg.load_model(tmp_path / "model.nc").forecast(6, draws=20)
    loaded = mg.Forecast.load(tmp_path / "draws.nc").with_long_run(0.03, period=4)
    np.testing.assert_allclose(forecast.draws, loaded.draws)
    np.testing.assert_allclose(improvements(forecast)[..., -3:], 0.03)


def test_the_observed_jump_off_is_kept(noisy):
    plain = mg.models.LeeCarter(jump_off="observed").fit(noisy).forecast(3, draws=2)
    for path in ({"recent": 10}, {"period": 1}):
        first = plain.with_long_run(0.015, **path).log_rate.sel(year=2020)
        np.testing.assert_allclose(first, plain.log_rate.sel(year=2020))


def test_a_stationary_forecast_converges_alike_by_every_route(noisy, tmp_path):
    forecast = mg.models.SOGP(mean="offsets", restarts=0).fit(noisy).forecast(20, draws=2)
    forecast.save(tmp_path / "draws.nc")
    for source in (forecast, forecast.central(), mg.Forecast.load(tmp_path / "draws.nc")):
        found = improvements(source.with_long_run(0.01))[..., -20:]
        assert found.min() > 0.0099 and found.max() < 0.03


def test_a_second_rate_takes_the_place_of_the_first(noisy, tmp_path):
    plain = mg.models.LeeCarter().fit(noisy).forecast(20, draws=3)
    plain.with_long_run(0.005, period=8).save(tmp_path / "draws.nc")
    again = mg.Forecast.load(tmp_path / "draws.nc").with_long_run(0.03)
    np.testing.assert_allclose(again.draws, plain.with_long_run(0.03, period=8).draws)
    summed = mg.models.LeeCarter(long_run=0.01).fit(small_data()).forecast(3, draws=2).sum("cause")
    with pytest.raises(mg.MortgpError, match="made from one that converges to 1% a year"):
        summed.with_long_run(0.02)


def test_reconciled_causes_keep_the_total_that_converges():
    data, rate = small_data(), {"rate": "historical", "period": 3}
    data = data.take(populations(data.grid)[0])
    forecast = mg.models.Reconciled(by_cause="lee_carter", long_run=rate).fit(data).forecast(9, draws=60)
    plain = mg.models.Reconciled(by_cause="lee_carter").fit(data).forecast(9, draws=60)
    np.testing.assert_allclose(forecast.sum("cause").draws, plain.sum("cause").with_long_run(rate).draws)
    np.testing.assert_allclose(forecast.central().sum("cause").log_rate, forecast.sum("cause").log_rate)


def test_a_selection_scores_the_forecast_that_converges(noisy):
    model = mg.models.CPD(rank=1, restarts=0, long_run={"rate": 0.1, "period": 1})
    plan = {"origins": [2014], "horizon": 5}
    chosen = mg.select(model, {"extrapolation": ["random_walk", "last_slope"]}, noisy, score="rmse", **plan)
    assert chosen.candidates["rmse"].min() > 0.1  # it is 0.03 without the rate


def test_a_member_keeps_its_rate():
    member = {"name": "lee_carter", "long_run": {"rate": 0.03, "period": 1}}
    forecast = (
        mg.models.Stack(models=[member, member | {"rank": 2}], folds=1).fit(small_data()).forecast(9, draws=2)
    )
    np.testing.assert_allclose(improvements(forecast)[..., -1], 0.03)
    with pytest.raises(mg.MortgpError, match="converges to 3% a year"):
        forecast.with_long_run(0.01)
    with pytest.raises(mg.MortgpError, match="not to both"):
        mg.models.Reconciled(total=member, long_run=0.01).fit(small_data())


def test_a_scaled_trend_scales_the_rate_too():
    data = small_data()
    options = {"mean": "offsets", "long_run": 0.02, "trend_scale": {data.grid.labels[0]: 0.5}, "restarts": 0}
    forecast = mg.models.SOGP(**options).fit(data.take([0, 1])).forecast(25, draws=2)
    np.testing.assert_allclose(forecast.log_rate.diff("year")[:, 0, -1], np.log(0.98) * np.array([0.5, 1]))
    with pytest.raises(mg.MortgpError, match="different trend_scale"):
        forecast.sum("cause").with_long_run(0.01)


def test_a_first_release_fit_keeps_the_meaning_that_it_had(caplog):
    fitted, _ = stored(1, "icm-scenario")
    assert (fitted.model.long_run, fitted.model.mean_trend) == (None, 0.01) and "fit again" in caplog.text


@pytest.mark.parametrize(
    ("rate", "path", "message"),
    [
        (1.5, {}, "less than or equal to 0.2"),
        (0.01, {"taper": [110, 85]}, "a later one"),
        (0.01, {"recent": 41}, "needs 41 fitted years"),
        (0.01, {"periods": 5}, "Did you mean 'period'"),
    ],
)
def test_mistakes_are_named(noisy, rate, path, message):
    with pytest.raises(mg.MortgpError, match=message):
        given(noisy, falling).forecast(2).with_long_run(rate, **path)


def test_no_improvement_far_ahead_leaves_british_men_their_period_expectancy(real_data):
    data = mg.read_hmd(real_data / "hmd", countries="GBR_NP", sexes="male", ages=(60, 94), years=(1977, 2016))
    forecast = mg.models.SOGP(long_run=0.0, restarts=0).fit(data).forecast(46, draws=2).central()
    cohort = demography.life_expectancy(forecast, 65, cohort=True, kannisto=True)["life_expectancy"].item()
    assert 18.6 < cohort < 20.5  # the period value of 2016, and what lasting improvement gives
