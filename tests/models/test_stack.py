import numpy as np
import pandas as pd
import pytest

import mortgp as mg
from mortgp.models.stack import _learned
from tests.models.contract import small_data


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
