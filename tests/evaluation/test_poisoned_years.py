"""No model, and no search, may learn anything from the years after an origin."""

import numpy as np
import pandas as pd
import pytest

import mortgp as mg
from mortgp.testing.models import small_data
from tests.models.test_contracts import CASES

ORIGIN = 2014
FORECAST = ["log_rate", "predictive_sd", "lower_95", "upper_95", "lower_80", "upper_80"]
# Leaks do not depend on how far an optimiser or a sampler runs.
BRIEF = {"max_iterations": 5, "max_steps": 5, "restarts": 0}


def poisoned(data, origin):
    """Other deaths and exposures after the origin, with zeros."""
    rng, later = np.random.default_rng(0), np.array(data.grid.years) > origin
    deaths = np.where(later, rng.integers(0, 4, data.grid.shape) * 5000, data.deaths)
    return mg.MortalityData(
        data.grid, deaths=deaths, exposure=np.where(later, 7.0, 1.0) * data.exposure.to_numpy()
    )


@pytest.mark.parametrize("case", CASES)
def test_a_forecast_is_unchanged_by_later_years(case):
    model = mg.models.create(case.split("-")[0], **CASES[case])
    model = model.with_options(**{key: value for key, value in BRIEF.items() if key in model.options()})
    clean, dirty = (
        mg.backtest(model, data, origins=[ORIGIN], horizon=3, sums=["country"], draws=20)
        for data in (small_data(), poisoned(small_data(), ORIGIN))
    )
    for one, other in ((clean, dirty), (clean.sum("country"), dirty.sum("country"))):
        np.testing.assert_allclose(other.cells[FORECAST], one.cells[FORECAST], rtol=0, atol=1e-9)
        assert other.cells["crps"].mean() > 3 * one.cells["crps"].mean()


@pytest.mark.parametrize("counts", [True, False])
def test_a_search_is_unchanged_by_the_test_years(counts):
    def search(data):
        rate = data.rate.to_numpy().copy()
        rate[0, 0, 12] = 0  # without counts, the zero rule looks for the least rate of the series
        exposure = data.exposure.to_numpy() if counts else None
        data = mg.MortalityData(data.grid, rate=rate, exposure=exposure)
        grid = {"rank": [1, 2], "jump_off": ["fitted", "observed"]}
        return mg.select(mg.models.LeeCarter(), grid, data, test_years=3, horizon=3, origins=[2010, 2013])

    clean, dirty = search(small_data()), search(poisoned(small_data(), ORIGIN))
    pd.testing.assert_frame_equal(dirty.candidates, clean.candidates, check_exact=True)
    pd.testing.assert_frame_equal(dirty.test.cells[FORECAST], clean.test.cells[FORECAST], check_exact=True)
    assert not np.allclose(dirty.test.cells["observed"], clean.test.cells["observed"])
