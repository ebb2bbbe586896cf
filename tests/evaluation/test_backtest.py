import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import mortgp as mg
from mortgp.evaluation import running
from mortgp.testing.models import small_data, with_deaths
from tests.evaluation.toys import CALLS, Drift

DATA = small_data()
FOLDS = {"origins": [2010, 2012, 2014], "horizon": 3}


@pytest.fixture(autouse=True)
def no_earlier_calls():
    CALLS.clear()


def test_every_score_agrees_with_its_definition():
    data = DATA.select(ages=(55, 59))
    row = mg.backtest(Drift(slope=-0.04), data, origins=[2014], horizon=3).scores().iloc[0]
    log_rate = data.log_rate.to_numpy()
    y, m, sd = log_rate[..., -3:].ravel(), (log_rate[..., [-4]] - 0.04 * np.arange(1, 4)).ravel(), 0.05
    z = np.linspace(0, 1, 20001)[:, None]
    expected = {
        "cells": 12,
        "rmse": np.sqrt(np.mean((y - m) ** 2)),
        "mae": np.mean(abs(y - m)),
        "rmse_rate": np.sqrt(np.mean((np.exp(y) - np.exp(m)) ** 2)),
        "mae_rate": np.mean(abs(np.exp(y) - np.exp(m))),
        "ape": 100 * np.mean(abs((y - m) / y)),
        "smape": 200 * np.mean(abs(y - m) / (abs(y) + abs(m))),
        "tensor_norm": np.linalg.norm(y - m),
        "crps": integrate.simpson(
            stats.norm.cdf(y - z, m, sd) ** 2 + stats.norm.sf(y + z, m, sd) ** 2, x=z[:, 0], axis=0
        ).mean(),
        "log_score": -stats.norm.logpdf(y, m, sd).mean(),
    }
    exposure, count = data.exposure.to_numpy()[..., [-4] * 3].ravel(), np.arange(1, 4000)[:, None]
    park = (stats.poisson.pmf(count, exposure * np.exp(m)) * np.log(count / exposure)).sum(axis=0)
    assert row.pop("poisson_mse") == pytest.approx(np.mean((park - y) ** 2), rel=1e-3)
    for level in (95, 80):
        lower, upper = stats.norm.interval(level / 100, m, sd)
        outside = np.maximum(lower - y, 0) + np.maximum(y - upper, 0)
        expected[f"interval_score_{level}"] = np.mean(upper - lower + 200 / (100 - level) * outside)
        expected[f"coverage_{level}"] = np.mean(outside == 0)
    assert 0 < expected["coverage_80"] < 1
    assert row.drop("model").to_dict() == pytest.approx(expected, rel=1e-8)
    assert "drawn" not in CALLS


def test_the_poisson_mse_expects_zeros_and_caps_rates_at_the_origins_exposure():
    exposure = np.array([[3.0, 4, 9], [50, 60, 20], [900, 1000, 5000]])
    deaths = np.array([[2, 3, 12], [1, 1, 0], [70, 80, 380]])
    frame = pd.DataFrame({"age": np.repeat([0, 1, 2], 3), "year": [2000, 2001, 2002] * 3})
    data = mg.MortalityData.from_frame(frame.assign(deaths=deaths.ravel(), exposure=exposure.ravel()))
    found = mg.backtest(Drift(), data, origins=[2001], horizon=1).scores("age")["poisson_mse"]
    count = np.arange(500)[:, None]
    target = np.log(np.clip(count / exposure[:, 1], 9e-6, 1))
    expected = (stats.poisson.pmf(count, deaths[:, 1]) * target).sum(axis=0)
    np.testing.assert_allclose(found, (expected - np.log([1, 9e-6, 0.076])) ** 2, rtol=1e-9)


def test_only_the_scored_years_count(caplog):
    cells = mg.backtest(Drift(), DATA, origins=[2012, 2014], horizon=4, scored_years=[2015, 2016]).cells
    every = mg.backtest(Drift(), DATA.select(years=(2000, 2016)), origins=[2012], horizon=4).cells
    assert set(zip(cells["origin"], cells["horizon"], strict=True)) == {
        (2012, 3),
        (2012, 4),
        (2014, 1),
        (2014, 2),
    }
    np.testing.assert_array_equal(cells.query("origin == 2012")["crps"], every.query("year > 2014")["crps"])
    assert list(mg.backtest(Drift(), DATA, horizon=3, scored_years=[2015, 2016]).origins) == [2012, 2013]
    assert not caplog.text
    ended = with_deaths(DATA, lambda deaths: deaths[0, :, -3:].fill(np.nan))
    mg.backtest(Drift(), ended, origins=[2012], horizon=4, scored_years=[2015, 2016])
    assert "Fitted but not scored, having no observation in the scored years: north/heart." in caplog.text


def test_scores_from_draws_approach_the_exact_ones():
    models = {"exact": Drift(), "drawn": Drift(gaussian=False)}
    exact, drawn = mg.backtest(models, DATA, **FOLDS, draws=4000).scores().drop(columns="model").to_numpy()
    np.testing.assert_allclose(drawn, exact, rtol=0.04, atol=0.03 * abs(exact).min())


def test_a_sum_is_scored_from_joint_draws():
    total = mg.backtest(Drift(), DATA, **FOLDS, sums=["cause"], draws=4000).sum("cause")
    cells, summed = total.cells.query("origin == 2014"), DATA.sum("cause").log_rate
    np.testing.assert_allclose(cells["observed"], summed.sel(year=[2015, 2016, 2017]).to_numpy().ravel())
    # The shared shock keeps its 0.04, and the two causes' noises of 0.03 partly cancel.
    np.testing.assert_allclose(cells["predictive_sd"], np.sqrt(0.04**2 + 0.53 * 0.03**2), rtol=0.04)
    assert list(total.scores("series")["series"]) == ["north", "south"]


@pytest.mark.parametrize(
    ("options", "first", "origins"),
    [
        ({"origins": [2012, 2010], "horizon": 2}, [2000, 2000], [2010, 2012]),
        ({"origins": [2010, 2012], "window": 5}, [2006, 2008], [2010, 2012]),
        ({"horizon": 3}, [2000] * 5, range(2010, 2015)),
        ({"horizon": 10}, [2000] * 5, range(2008, 2013)),
        ({"horizon": 1, "window": 16}, [2000, 2001], [2015, 2016]),
    ],
)
def test_the_years_that_each_fit_sees(options, first, origins):
    mg.backtest(Drift(), DATA, **options)
    assert [range(a, b + 1) for a, b in zip(first, origins, strict=True)] == CALLS


def test_gaps_are_not_scored_and_zeros_follow_the_stated_rule(caplog):
    def damage(deaths):
        deaths[0, 0, -1], deaths[0, 1, -1] = 0, np.nan

    data, folds = with_deaths(DATA, damage), {"origins": [2016], "horizon": 1}
    deaths, exposure = (np.delete(x.to_numpy()[..., -1].ravel(), 1) for x in (data.deaths, data.exposure))
    plain = mg.backtest(Drift(), data, **folds).cells
    padded = mg.backtest(Drift(), data, **folds, pseudo_deaths=2).cells
    np.testing.assert_allclose(plain["observed"], np.log(np.maximum(deaths, 0.5) / exposure))
    np.testing.assert_allclose(padded["observed"], np.log((deaths + 2) / exposure))
    np.testing.assert_array_equal(padded["log_rate"], plain["log_rate"])
    assert "Zero rule: 1 of the scored cells" in caplog.text


def test_a_failed_fold_is_reported_and_left_out_for_every_model(caplog):
    models = {"sound": Drift(), "frail": Drift(fails_at=[2012]), "broken": Drift(fails_at=FOLDS["origins"])}
    result = mg.backtest(models, DATA, **FOLDS)
    assert (result.models, result.origins) == (["sound", "frail"], [2010, 2014])
    assert result.scores()["crps"].nunique() == 1
    assert result.against("sound")[["difference", "p_value"]].to_numpy().tolist() == [[0, 1]]
    assert len(result.scores("origin")) == 5
    assert "frail failed at origin 2012: LinAlgError: singular" in caplog.text
    assert "every model finished: 2010, 2014" in caplog.text
    with pytest.raises(mg.MortgpError, match=r"Every fold failed.*singular"):
        mg.backtest(models["broken"], DATA, **FOLDS)


def test_a_comparison_agrees_with_the_scores_and_with_scipy():
    result = mg.backtest([Drift(), Drift(slope=-0.02)], DATA, horizon=2, origins=range(2003, 2016))
    found = result.against("drift", score="rmse", by="horizon")
    base, own = result.scores("horizon")["rmse"].to_numpy().reshape(2, 2)
    np.testing.assert_allclose(found["ratio"], own / base)
    cells = result.cells.query("horizon == 1")
    b, a = abs(cells["log_rate"] - cells["observed"]).to_numpy().reshape(2, 13, -1)
    row = found.iloc[0]
    assert row["model"] == "drift(slope=-0.02)"
    assert row["p_value"] == pytest.approx(stats.ttest_rel((a**2).mean(1), (b**2).mean(1)).pvalue)
    assert row["t_test_p"] == pytest.approx(stats.ttest_ind(a.ravel(), b.ravel(), equal_var=False).pvalue)
    assert row["wilcoxon_p"] == pytest.approx(stats.ranksums(a.ravel(), b.ravel()).pvalue, rel=0.01)


def test_a_stopped_run_resumes_and_only_the_same_fold_is_reused(tmp_path, monkeypatch):
    whole, fit = mg.backtest(Drift(), DATA, **FOLDS), mg.Model.fit

    def stopped(self, data, **options):
        if data.grid.years[-1] == 2014:
            raise KeyboardInterrupt
        return fit(self, data, **options)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(mg.Model, "fit", stopped)
        mg.backtest(Drift(), DATA, **FOLDS, store=tmp_path)
    CALLS.clear()
    pd.testing.assert_frame_equal(mg.backtest(Drift(), DATA, **FOLDS, store=tmp_path).cells, whole.cells)
    assert [range(2000, 2015)] == CALLS

    same = {"models": Drift(), "data": DATA, "origins": [2010], "horizon": 3, "store": tmp_path}
    changes = {"models": Drift(slope=0.1), "data": small_data(1), "seed": 1, "window": 5, "horizon": 2}
    for key, value in (changes | {"pseudo_deaths": 1, "fit_pseudo_deaths": 1, "draws": 9}).items():
        CALLS.clear()
        mg.backtest(**same | {key: value})
        assert len(CALLS) == 1, key
    for path in tmp_path.iterdir():
        path.write_bytes(b"damaged")
    pd.testing.assert_frame_equal(mg.backtest(**same).cells, whole.cells.query("origin == 2010"))


def test_workers_give_the_same_numbers(monkeypatch):
    models = [Drift(gaussian=False), Drift(fails_at=[2012])]
    serial = mg.backtest(models, DATA, **FOLDS)
    CALLS.clear()
    parallel = mg.backtest(models, DATA, **FOLDS, workers=2)
    assert not CALLS
    pd.testing.assert_frame_equal(parallel.cells, serial.cells, check_exact=True)
    assert parallel.fits["error"].equals(serial.fits["error"])
    monkeypatch.setattr("joblib.cpu_count", lambda: 2)
    monkeypatch.setattr(running, "WORTH_WORKERS", 0)
    mg.backtest(Drift(), DATA, **FOLDS, workers=None)
    assert len(CALLS) == 1


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"origins": [2017]}, "from 2001 to 2016; got 2017"),
        ({"origins": [2005], "window": 10}, "from 2009 to 2016"),
        ({"origins": [2010, 2010]}, "twice"),
        ({"origins": []}, "empty"),
        ({"window": 18}, "window"),
        ({"scored_years": [2020, 2021]}, "the data cover 2000-2017"),
        (
            {"scored_years": [2015, 2016], "origins": [2005], "horizon": 3},
            "Nothing is observed in the scored_",
        ),
        ({"horizon": 0}, "horizon"),
        ({"sums": ["sex"]}, "Unknown factor 'sex'"),
        ({"pseudo_deaths": -1}, "0 or more"),
        ({"workers": 0}, "workers"),
        ({"models": "icm"}, "unfitted model"),
        ({"models": [Drift(), Drift()]}, "listed twice"),
        ({"data": DATA.with_factor("origin", "abroad")}, "Rename that factor"),
    ],
)
def test_mistakes_are_refused_before_any_fit(options, cause):
    with pytest.raises(mg.MortgpError, match=cause):
        mg.backtest(**{"models": Drift(), "data": DATA} | options)
    assert not CALLS
