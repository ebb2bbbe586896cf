from typing import ClassVar

import numpy as np
import pandas as pd
import pytest

import mortgp as mg
from mortgp.testing.models import small_data
from tests.evaluation.toys import CALLS, BatchedDrift, Drift

DATA = small_data()
GRID = {"slope": [0.02, -0.02, -0.06], "shift": [0.1, 0.0]}


def test_the_true_drift_wins_and_is_scored_on_years_that_the_search_never_saw():
    CALLS.clear()
    found = mg.select(Drift(), GRID, DATA, horizon=2, test_years=3)
    assert found.options == {"slope": -0.02, "shift": 0.0}
    assert found.origins == list(range(2008, 2013))
    assert CALLS[-1] == range(2000, 2015)
    assert set(found.test.cells["year"]) == {2015, 2016, 2017}
    row = found.candidates.iloc[3]
    again = mg.backtest(Drift(slope=row["slope"], shift=row["shift"]), DATA, origins=found.origins, horizon=2)
    by_origin = again.scores("origin")["crps"]
    np.testing.assert_allclose(row.iloc[2:], [by_origin.mean(), *by_origin])


def test_batches_give_what_single_fits_give_and_resume(tmp_path):
    options = {"score": "tensor_norm", "horizon": 2, "origins": [2010, 2011]}
    single = mg.select(Drift(), GRID, DATA, **options)
    CALLS.clear()
    for _ in range(2):
        batched = mg.select(BatchedDrift(), GRID, DATA, **options, store=tmp_path)
        pd.testing.assert_frame_equal(batched.candidates, single.candidates)
        assert CALLS == [3] * 4
    other = mg.select(BatchedDrift(), GRID | {"slope": [0.02, 0.5, 0.6]}, DATA, **options, store=tmp_path)
    assert other.options["slope"] == 0.02


def test_the_default_hook_fits_one_by_one():
    changes, context = [{"slope": 0.1}, {"slope": -0.3}], mg.forecast.FitContext()
    single, batched = (
        model.point_forecasts(DATA, changes, 3, context) for model in (Drift(), BatchedDrift())
    )
    np.testing.assert_allclose(single, batched)


def test_a_candidate_cannot_win_by_failing_on_a_fold(caplog):
    grid = {"fails_at": [[2009, 2010], [2009]]}
    found = mg.select(Drift(), grid, DATA, origins=[2009, 2010, 2011], horizon=1)
    assert (found.options, found.origins) == ({"fails_at": [2009]}, [2010, 2011])
    assert np.isnan(found.candidates["crps"][1])
    assert "1 of 2 candidates failed" in caplog.text and "singular" in caplog.text


def test_a_model_can_tune_itself_inside_a_backtest():
    class SelfTuned(Drift):
        name: ClassVar[str] = "self_tuned"

        def fit_group(self, data, context):
            found = mg.select(Drift(), GRID, data, horizon=1, origins=[data.grid.years[-2]])
            return mg.forecast.Estimate(
                super().fit_group(data, context).parameters, notices=(str(found.origins),)
            )

    assert list(mg.backtest(SelfTuned(), DATA, origins=[2012, 2014], horizon=1).fits["notices"]) == [
        "[2011]",
        "[2013]",
    ]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"grid": {"slop": [1]}}, "Did you mean 'slope'"),
        ({"grid": {"slope": [0, "steep"]}}, "steep"),
        ({"grid": {"slope": 1}}, "list of values"),
        ({"grid": {}}, "candidate values"),
        ({"score": "coverage_95"}, "score to rank by"),
        ({"test_years": 17}, "test_years"),
        ({"test_years": 5, "origins": [2012]}, "test years, from 2013, are closed"),
    ],
)
def test_mistakes_are_refused_before_any_fit(options, cause):
    CALLS.clear()
    with pytest.raises(mg.MortgpError, match=cause):
        mg.select(**{"model": Drift(), "grid": GRID, "data": DATA} | options)
    assert not CALLS


@pytest.mark.parametrize("model", [Drift(), BatchedDrift()])
def test_hopeless_candidates_are_dropped_and_the_rest_scored_as_ever(model, caplog):
    grid = {"slope": np.linspace(-0.1, 0.1, 6), "shift": [0.1, 0.0]}
    options = {"score": "rmse", "horizon": 2, "origins": [2009, 2010, 2011]}
    whole, raced = (mg.select(model, grid, DATA, **options, keep=x) for x in (1, 0.5))
    assert raced.options == whole.options
    assert raced.candidates.count()[["rmse_2010", "rmse_2011", "rmse_2009", "rmse"]].tolist() == [12, 6, 3, 3]
    pd.testing.assert_frame_equal(raced.candidates.head(3), whole.candidates.head(3))
    assert "9 of 12 candidates were dropped" in caplog.text and "failed" not in caplog.text


def test_the_dropped_come_back_if_all_the_leaders_fail():
    class Brittle(Drift):
        def fit_group(self, data, context):
            if data.grid.years[-1] == 2009 and self.slope < 0.05:
                raise mg.MortgpError("too few years")
            return super().fit_group(data, context)

    options = {"score": "rmse", "horizon": 2, "origins": [2009, 2010, 2011]}
    found = mg.select(Brittle(), {"slope": [-0.03, -0.02, -0.01, 0.1, 0.2]}, DATA, **options, keep=0.3)
    assert found.options == {"slope": 0.1} and found.origins == options["origins"]
