"""What a release stored must open in every later one. The folders here are never rewritten.

`format_1` is the run folder of `mortgp data.countries=SIM_EAST data.sexes=male data.ages=[70,84]
data.years=[2009,2016] model=icm model.rank=2 horizon=2 draws=5`, on simulated data, less its report.
`format_2` is that of the same command with `model=lee_carter` for its model: rounded draws, and stacked fits.
"""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mortgp as mg

RUNS = sorted(Path(__file__).parent.glob("format_*"))


@pytest.mark.parametrize("run", RUNS, ids=lambda run: run.name)
def test_a_stored_run_opens_and_forecasts_as_it_did(run):
    table, record = pd.read_csv(run / "forecast.csv"), json.loads((run / "fit.json").read_text())
    fitted, stored = mg.load_model(run / "model.nc"), mg.Forecast.load(run / "draws.nc")
    again = fitted.forecast(record["horizon"], draws=record["draws"])
    for forecast in (stored, again):
        pd.testing.assert_frame_equal(forecast.to_frame(), table, check_dtype=False, rtol=1e-8)
    np.testing.assert_allclose(again.draws, stored.draws, rtol=0, atol=1e-6)
    np.testing.assert_array_equal(mg.read_table(run / "data.csv").deaths, fitted.data.deaths)
    assert fitted.statistics.get("log_likelihood") == record.get("log_likelihood")
    assert fitted.data.provenance.simulated


def test_a_stored_stack_of_a_structural_model_forecasts_as_it_did():
    """Fitted to simulated data. It also pins the structural priors' centres, on which a stored fit rests."""
    folder = Path(__file__).parent / "stack_1"
    fitted = mg.load_model(folder / "model.nc")
    assert (fitted.parameters["weight"].max("horizon") > 0).all()
    found = fitted.forecast(2).to_frame()
    pd.testing.assert_frame_equal(found, pd.read_csv(folder / "forecast.csv"), check_dtype=False, rtol=1e-4)
