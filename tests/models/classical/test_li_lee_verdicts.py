"""The convergence tests inside the Li-Lee models, on simulated panels whose truth is known."""

import numpy as np
import pytest
from scipy.signal import lfilter
from statsmodels.tsa.ar_model import AutoReg
from statsmodels.tsa.arima.model import ARIMA

import mortgp as mg
from mortgp.data import AgeGroups, Grid
from mortgp.evaluation import coherent_groups
from mortgp.models import LiLee, NestedLiLee

T = np.arange(35)


def panel(paths, factors=("country",), sd=0.01):
    """Each series follows its path, with reverting deviations of that size."""
    rng = np.random.default_rng(0)
    keys = tuple(tuple(label.split("/")) for label in paths)
    grid = Grid(factors, keys, AgeGroups.of([60, 70], [10, 10]), range(1980, 2015))
    own = lfilter([1], [1, -0.3], rng.normal(0, sd, (len(keys), 35)))
    log_rate = np.array([[-4], [-3]]) + (np.array(list(paths.values())) + own)[:, None]
    exposure = np.full(grid.shape, 1e8)
    return mg.MortalityData(grid, deaths=rng.poisson(exposure * np.exp(log_rate)), exposure=exposure)


def falling(factors=("country",), **falls):
    return panel({name.replace("_", "/"): -fall * T for name, fall in falls.items()}, factors)


def future(fitted, series, horizon=10):
    table = fitted.indices(horizon).query("parameter == 'own_index' and series == @series")
    return table["value"].to_numpy()[-horizon:], table["value_sd"].to_numpy()[-horizon:]


def expected(process, k, horizon=10):
    if process == "ar1":
        return AutoReg(k, 1).fit().forecast(horizon)
    if process == "random_walk":
        return k[-1] + np.diff(k).mean() * np.arange(1, horizon + 1)
    steps = np.diff(k)
    fit = ARIMA(steps / steps.std(), order=(1, 0, 0)).fit([0, 0.5, 1])
    return k[-1] + steps.std() * fit.forecast(horizon).cumsum()


def apart(shape):
    return {name: size * shape for name, size in zip("abc", (1, -1, 0.5), strict=True)}


WALKS = np.random.default_rng(0).normal(-0.03, 0.01, (3, 35)).cumsum(axis=1)
WALK = np.random.default_rng(3).normal(-0.02, 0.03, 35).cumsum()


@pytest.mark.parametrize(
    ("test", "paths", "sd", "verdict", "process"),
    [
        ("beta_convergence", apart(0 * T), 0.01, "converging", "ar1"),
        ("beta_convergence", dict(zip("abc", WALKS, strict=True)), 0.001, "coherent", "ar1"),
        ("beta_convergence", apart(0.2 * 1.04**T), 0.005, "diverging", "random_walk"),
        ("beta_convergence", apart(0.05 * 1.08**T), 0.002, "diverging", "arima110"),
        ("gap_test", dict.fromkeys("abc", WALK), 0.01, "coherent", "ar1"),
        ("gap_test", apart(0.01 * T), 0.01, "diverging", "random_walk"),
    ],
)
def test_the_verdict_chooses_the_process_of_table_2(test, paths, sd, verdict, process):
    fitted = LiLee(own_extrapolation=test).fit(panel(paths, sd=sd))
    assert f"common is {verdict} ({process})" in fitted.notices[0]
    for series in "abc":
        k = fitted.parameters["own_index"].sel(series=series).to_numpy()[0]
        np.testing.assert_allclose(future(fitted, series)[0], expected(process, k), rtol=1e-3, atol=1e-9)
    assert process == "ar1" or not fitted.diagnostics["explosive"]


def test_the_published_test_misses_a_steady_drift_and_the_advice_finds_it():
    data = panel({name: path + WALK for name, path in apart(0.01 * T).items()})
    published = LiLee(own_extrapolation="beta_convergence").fit(data)
    assert published.diagnostics["own_extrapolation"] == {"common": "ar1"}
    assert "own_extrapolation=gap_test can" in published.notices[1]
    gap = LiLee(own_extrapolation="gap_test").fit(data).forecast(50).log_rate.sel(year=2064).diff("series")[0]
    np.testing.assert_allclose(gap, -0.02 * 84, rtol=0.05)


def test_groups_with_different_verdicts_share_a_fit_and_reload(tmp_path):
    shocks = np.random.default_rng(1).normal(0, 0.03, 35)
    paths = {"a/x": shocks, "a/y": 0.01 * T + shocks, "b/x": 0 * T, "b/y": -0.02 * T}
    data = panel(paths, ("country", "cause"), sd=0.001)
    fitted = NestedLiLee(groups=[], own_extrapolation="gap_test").fit(data)
    assert fitted.diagnostics["verdicts"] == {"x": "coherent", "y": "diverging"}
    for series, process in zip(paths, ["ar1", "random_walk"] * 2, strict=True):
        alike = NestedLiLee(groups=[], own_extrapolation=process).fit(data)
        np.testing.assert_allclose(future(fitted, series), future(alike, series), rtol=1e-12)
    draws = fitted.forecast(1, draws=500).draws[:, :, 0, -1]
    assert np.corrcoef(draws[:, 0] - draws[:, 2], draws[:, 1] - draws[:, 3])[0, 1] > 0.5
    fitted.save(tmp_path / "model.nc")
    again = mg.load_model(tmp_path / "model.nc").forecast(1, draws=500)
    np.testing.assert_array_equal(again.draws[:, :, 0, -1], draws)


def test_found_given_and_tabled_groups_equal_fits_apart(tmp_path):
    data = falling(a=0.03, b=0.01, c=0.03, d=0.01, e=0.0)
    fitted = LiLee(groups="auto").fit(data)
    assert "gap test: a+c, b+d, e." in fitted.notices[0]
    fitted.save(tmp_path / "model.nc")
    given = [LiLee(groups=groups).fit(data) for groups in ([["d", "b"], ["a", "c"]], coherent_groups(data))]
    for group in (["a", "c"], ["b", "d"], ["e"]):
        alone = LiLee().fit(data.select(country=group)).forecast(10).log_rate
        for fit in (fitted, mg.load_model(tmp_path / "model.nc"), *given):
            np.testing.assert_allclose(fit.forecast(10).log_rate.sel(series=group), alone, atol=1e-9, rtol=0)


def test_each_sex_has_its_groups_and_a_name_may_be_a_level_or_a_population():
    falls = {"a_female": 0.01, "a_male": 0.03, "b_female": 0.01, "b_male": 0.0}
    data = falling(("country", "sex"), **falls)
    with pytest.raises(mg.MortgpError, match="differ by sex; use groups=auto"):
        LiLee(groups=coherent_groups(data))
    assert LiLee(groups="auto").fit(data).notices[0] == "female: Groups found by the gap test: a+b."
    both = LiLee(across=["country", "sex"], groups=[["a", "b/female"]])
    assert list(both.fit(data).diagnostics["trends"]) == ["a/female+a/male+b/female", "b/male"]
    with pytest.raises(mg.MortgpError, match="a/male falls in two"):
        both.with_options(groups=[["a"], ["male"]]).fit(data)
    with pytest.raises(mg.MortgpError, match="Unknown population in groups"):
        LiLee(groups=[["male"]]).fit(data)


@pytest.mark.parametrize("options", [{"groups": "auto"}, {"own_extrapolation": "gap_test"}])
def test_a_backtest_tests_the_training_years_alone(options):
    data = panel({"a": -0.02 * T, "b": -0.02 * T - 0.05 * np.maximum(T - 17, 0)})
    models = {"tested": LiLee(**options), "plain": LiLee()}
    scores = mg.backtest(models, data, origins=[1996, 2012], horizon=2).scores("origin")
    rmse = scores.pivot_table("rmse", "origin", "model")
    assert rmse["tested"][1996] == pytest.approx(rmse["plain"][1996])
    assert rmse["tested"][2012] != pytest.approx(rmse["plain"][2012], rel=0.01)


@pytest.mark.parametrize(
    ("options", "advice", "followed"),
    [
        ({"groups": "auto"}, "Name the groups", {"groups": [["a", "b"]]}),
        ({"own_extrapolation": "gap_test"}, "has 4. Set own_extrapolation=ar1", {}),
        ({"own_extrapolation": "beta_convergence"}, "lags=1. Set own_extrapolation=ar1", {}),
    ],
)
def test_too_few_years_for_a_test(options, advice, followed):
    data = falling(a=0.01, b=0.01).select(years=(1980, 1983))
    with pytest.raises(mg.MortgpError, match=advice):
        LiLee(**options).fit(data)
    assert np.isfinite(LiLee(**followed).fit(data).forecast(3).log_rate).all()
