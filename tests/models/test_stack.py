import numpy as np
import pandas as pd
import pytest

import mortgp as mg
from mortgp.data.pseudo_deaths import with_pseudo_deaths
from mortgp.models.stack import _learned
from mortgp.testing.models import small_data
from tests.evaluation.toys import CALLS, Drift


def test_weights_follow_the_member_that_is_right_at_each_horizon():
    rng, horizon = np.random.default_rng(0), np.tile([1, 2, 3], 2000)
    observed, late = rng.normal(0, 0.1, 6000), (horizon - 1) / 2
    errors = {"near": late * rng.normal(0, 1, 6000), "far": (1 - late) * rng.normal(0, 1, 6000)}
    cells = pd.concat(
        pd.DataFrame(
            {"model": name, "horizon": horizon, "observed": observed, "log_rate": x, "predictive_sd": 0.1}
        )
        for name, x in errors.items()
    )
    np.testing.assert_allclose(_learned(cells, ["near", "far"], 3)[0], [[1, 0.5, 0], [0, 0.5, 1]], atol=0.03)


def test_the_forecast_averages_the_members_quantiles():
    members, data = [mg.models.LeeCarter(), mg.models.RandomWalk()], small_data()
    fitted = mg.models.Stack(models=members).fit(data)
    assert fitted.diagnostics["origins"] == [2009, 2011]
    assert fitted.diagnostics["fold_crps"] <= min(fitted.diagnostics["member_fold_crps"].values()) + 1e-9
    weights = fitted.parameters["weight"].sel(horizon=3).to_numpy()
    upper = [m.fit(data).forecast(3).quantile([0.9], predictive=True).sel(year=2020) for m in members]
    found = fitted.forecast(3).quantile([0.9], predictive=True).sel(year=2020)
    np.testing.assert_allclose(found, np.tensordot(weights, upper, 1))


def test_too_few_years_or_members_are_refused():
    with pytest.raises(mg.MortgpError, match="room for 0"):
        mg.models.Stack(models=["lee_carter", "random_walk"]).fit(small_data().select(years=(2013, 2017)))
    with pytest.raises(mg.MortgpError, match="Did you mean 'lee_carter'"):
        mg.models.Stack(models=["lee_cartr", "icm"])


def test_pseudo_deaths_reach_the_members_of_log_rates_alone(tmp_path, monkeypatch):
    monkeypatch.setattr("mortgp.models.stack._learned", lambda *_: (np.full((2, 5), 0.5), 0.0))
    members, data = [mg.models.LeeCarter(), mg.models.CBD()], small_data().select(country="north")
    past, stack = data.select(years=(2000, 2015)), mg.models.Stack(models=members, folds=1)
    fits = members[0].fit(with_pseudo_deaths(past, 500)), members[1].fit(past)
    expected = sum(fit.forecast(2).log_rate for fit in fits) / 2
    cells = mg.backtest(stack, data, origins=[2015], horizon=2, fit_pseudo_deaths=500).cells
    np.testing.assert_allclose(cells["log_rate"], expected[..., -2:].to_numpy().ravel())
    stack.with_options(fit_pseudo_deaths=500).fit(past).save(tmp_path / "model.nc")
    np.testing.assert_allclose(mg.load_model(tmp_path / "model.nc").forecast(2).log_rate, expected)


def test_a_member_without_weight_is_not_fitted(tmp_path):
    data, stack = small_data(), mg.models.Stack(models=[Drift(shift=50), "lee_carter"], folds=1)
    CALLS.clear()
    stack.fit(data).save(tmp_path / "model.nc")
    assert [range(2000, 2012)] == CALLS
    found = mg.load_model(tmp_path / "model.nc", stack).forecast(2).log_rate
    np.testing.assert_allclose(found, mg.models.LeeCarter().fit(data).forecast(2).log_rate)
