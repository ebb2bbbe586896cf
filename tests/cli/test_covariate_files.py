"""Covariates from files, and in the command."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mortgp as mg


def test_a_file_is_read_as_an_office_writes_it(tmp_path):
    file = tmp_path / "places.csv"
    file.write_bytes("Country;Code;Income;Région\nNA;01;1.234,5;süd\nFR;02;NA;nord\n".encode("cp1252"))
    expected = {
        "country": ["NA", "FR"],
        "code": ["01", "02"],
        "income": [1234.5, np.nan],
        "région": ["süd", "nord"],
    }
    pd.testing.assert_frame_equal(mg.read_covariates(file), pd.DataFrame(expected), check_dtype=False)
    file.write_text("country,income\nA,1\nB,2\nC,3x\n")
    with pytest.raises(mg.MortgpError, match=r"(?i)places\.csv.*income is not a number"):
        mg.read_covariates(file)


def test_an_ambiguous_number_is_settled_as_advised(command, table):
    Path("c.csv").write_text("country;income\nAAA;1,234\n")
    keys = "task=inspect", "data=table", f"data.path={table()}", "data.covariates=c.csv"
    assert "\"data.covariate_options={decimal: ','}\"" in command(*keys).err
    assert command(*keys, "data.covariate_options={decimal: ','}").status == 0


def test_a_run_with_a_scenario_and_a_new_series(command, table):
    Path("ranks (1).csv").write_text("Country,Rank\nAAA,1\nBBB,2\nCCC,3\n")
    Path("smoking.csv").write_text(
        "year,smoking\n" + "".join(f"{2000 + x},{30 - x * x % 5}\n" for x in range(6))
    )
    Path("ban.csv").write_text("year,smoking\n2006,20\n2007,10\n")
    keys = [
        "data=table",
        f"data.path=[{table()},{table('u.csv', 'CCC')}]",
        "horizon=2",
        "draws=20",
        "out=run",
    ]
    keys += ["data.covariates=[ranks (1).csv,smoking.csv]", "data.new_series=true"]
    keys += ["model.covariates=[rank,smoking]", "model.tuning=stand_in", "model.max_iterations=3"]
    assert "'smoking' has no value in 2006, 2007" in command(*keys).err
    run = command(*keys, "data.scenario=ban.csv")
    assert "Effects of the covariates" in run.out, run.err
    assert pd.read_csv("run/forecast.csv").query("country == 'BBB'")["rate"].between(1e-4, 0.2).all()
    assert set(pd.read_csv("run/parameters.csv")["covariate"].dropna()) == {"rank", "smoking"}
    assert {"ban.csv", "smoking.csv"} < set(json.loads(Path("run/fit.json").read_text())["input_hashes"])
    assert mg.Forecast.load("run/draws.nc").data.covariates.paths("smoking", [2007])[1, 0, 0] == 10


def test_a_model_that_ignores_the_covariates_says_so(command, table):
    Path("ranks.csv").write_text("country,rank\nAAA,1\n")
    run = command("data=table", f"data.path={table()}", "data.covariates=ranks.csv", "model=random_walk")
    assert "Model random_walk does not use rank" in run.out
