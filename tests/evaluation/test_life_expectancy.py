"""Backtests of the years lived, against a life table written out here."""

import numpy as np
import pandas as pd
import pytest

import mortgp as mg
from mortgp.testing.models import small_data, with_deaths
from tests.evaluation.toys import CALLS, BatchedDrift, Drift

DATA = small_data().with_provenance(all_causes=True)
ASKED = {"age": 60, "to_age": 80, "closed": "constant_hazard"}
FOLD = {"origins": [2014], "horizon": 3}


def years_lived(rate):
    """From 60 to 80, for rates on (..., five-year group from 55)."""
    rate = rate[..., 1:5]
    entering = np.exp(5 * (rate - rate.cumsum(axis=-1)))
    return (entering * (1 - np.exp(-5 * rate)) / rate).sum(axis=-1)


def test_the_scores_are_those_of_joint_draws_with_their_noise():
    total = DATA.sum("cause")
    lives = mg.backtest(Drift(), total, **FOLD, life_expectancy=ASKED, draws=4000).life_expectancy()
    rate, rng = total.rate.to_numpy().swapaxes(1, 2), np.random.default_rng(5)
    observed = years_lived(rate[:, -3:])
    shocks = rng.normal(0, 0.04, (20_000, 1, 1, 1)) + rng.normal(0, 0.03, (20_000, 2, 1, 6))
    draws = years_lived(rate[:, [-4]] * np.exp(shocks))
    lower, upper = np.quantile(draws, [0.025, 0.975], axis=0)
    np.testing.assert_allclose(lives.cells["observed"], observed.ravel(), rtol=1e-12)
    np.testing.assert_allclose(lives.cells["predictive_sd"], draws.std(axis=0).repeat(3), rtol=0.03)
    missed = np.maximum(lower - observed, 0) + np.maximum(observed - upper, 0)
    expected = {
        "cells": 6,
        "bias": np.mean(draws - observed),
        "crps": np.mean(abs(draws - observed)) - np.mean(abs(draws[1:] - draws[:-1])) / 2,
        "interval_score_95": np.mean(upper - lower + 40 * missed),
        "coverage_95": np.mean(missed == 0),
    }
    assert lives.scores().iloc[0][list(expected)].to_dict() == pytest.approx(expected, rel=0.06)


def test_causes_are_summed_without_pseudo_deaths_and_a_year_with_a_gap_is_not_scored(caplog, tmp_path):
    data = with_deaths(DATA, lambda deaths: deaths[0, 2, -1:].fill(np.nan))
    asked = {"life_expectancy": ASKED | {"all_causes": True}, "pseudo_deaths": 50, "store": tmp_path}
    cells = mg.backtest(Drift(), data, **FOLD, **asked, draws=20).life_expectancy().cells
    rate = DATA.rate.to_numpy().reshape(2, 2, 6, -1).sum(axis=1).swapaxes(1, 2)
    np.testing.assert_allclose(cells["observed"], np.delete(years_lived(rate[:, -3:]), 2), rtol=1e-12)
    assert "not scored where a rate is missing: north in 2017" in caplog.text
    CALLS.clear()
    kept = mg.backtest(Drift(), data, **FOLD, **asked, draws=20).life_expectancy().cells
    pd.testing.assert_frame_equal(kept, cells)
    assert not CALLS
    asked["life_expectancy"] |= {"to_age": 75}
    other = mg.backtest(Drift(), data, **FOLD, **asked, draws=20).life_expectancy().cells
    assert (other["life_expectancy"] < 15).all()


def test_a_search_can_rank_by_life_expectancy():
    shared = {"origins": [2011], "horizon": 3, "draws": 20}
    found = mg.select(
        BatchedDrift(), {"slope": [0.05, -0.02]}, DATA, score="life_expectancy_mae", test_years=2, **shared
    )
    alone = mg.backtest(found.model, DATA, life_expectancy=True, **shared).life_expectancy()
    assert found.options == {"slope": -0.02}
    assert found.candidates["life_expectancy_mae"][0] == pytest.approx(alone.scores()["mae"][0])
    assert found.test.life_expectancy().cells[["age", "to_age"]].drop_duplicates().values.tolist() == [
        [55, 85]
    ]


@pytest.mark.parametrize(
    ("data", "asked", "cause"),
    [
        (DATA.select(cause="heart"), True, "only some causes"),
        (small_data(), True, "do not say whether"),
        (DATA, {"age": 62}, "No age group starts at 62"),
        (DATA, {"to": 85}, "Unknown option of life_expectancy"),
        (DATA, 65, "takes true, or ages"),
        (
            with_deaths(DATA.sum("cause"), lambda x: x[:, -1, -3:].fill(np.nan)),
            True,
            "every year lacks a rate",
        ),
    ],
)
def test_what_gives_no_life_table_is_refused_before_any_fit(data, asked, cause):
    CALLS.clear()
    with pytest.raises(mg.MortgpError, match=cause):
        mg.backtest(Drift(), data, **FOLD, life_expectancy=asked)
    assert not CALLS
