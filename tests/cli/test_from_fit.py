"""`task.from_fit`: a stored run, conditioned on new data."""

import hashlib
import json
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import yaml

import mortgp as mg
from mortgp.cli.job import Settings, holds_run
from mortgp.forecast.storage import StoredFit


def test_a_stored_run_is_conditioned_on_a_table(command, monkeypatch):
    monkeypatch.setattr(StoredFit, "load", cache(StoredFit.load))  # no file changes once it is read
    data = mg.simulate(sexes="male", ages=(60, 69), years=(2007, 2016)).sum("cause")
    path = pd.DataFrame({"year": range(2007, 2017), "z": np.sin(range(10))})
    future = pd.DataFrame({"year": [2017, 2018], "z": [3.0, -3.0]})
    path.to_csv("z.csv", index=False)
    future.to_csv("future.csv", index=False)
    data = data.with_covariates(path)
    *old, last = data.grid.levels("country")
    Path("many").mkdir()
    own = {"_target_": "mortgp.gp.kernels.Independent", "common": True}
    kernel = {"_target_": "mortgp.gp.kernels.Term", "series": own, "age": "rbf", "year": "matern52"}
    model = mg.models.GP(kernel=kernel, likelihood="pooled", restarts=0, max_iterations=1, covariates=["z"])
    source = model.fit(data.select(country=old, years=(2007, 2014)))
    source.save("many/model.nc")
    new = data.select(country=last, years=(2012, 2016))
    wider = mg.simulate(countries=last, sexes="male", years=(2012, 2016))
    wider.to_frame().drop(columns="country").to_csv("new.csv", index=False)
    keys = "task.from_fit=many", "data=table", "data.path=new.csv", "horizon=2", "draws=20", "seed=3"
    keys += ("data.covariates=z.csv", "data.scenario=future.csv")
    assert "'data.fixed={country:LABEL}'" in command(*keys).err
    keys += (f"data.fixed={{country:{last}}}",)
    assert "data.sum_over=cause" in command(*keys).err
    keys += ("data.sum_over=cause",)
    assert "'data.ages=[60,69]'" in command(*keys).err
    keys += ("data.ages=[60,69]", "model.shock_years=[2016]", "model.long_run=0.02")
    assert "holds a fit of gp" in command(*keys, "model=lee_carter").err
    assert "would replace its run" in command(*keys, "out=many", "overwrite=true").err
    run = command(*keys, "out=new")
    assert run.status == 0 and "gp was conditioned from a stored fit" in run.out
    fitted = source.condition_on(new, shock_years=[2016], long_run=0.02)
    expected = fitted.forecast(2, scenario=future).to_frame()["log_rate"]
    np.testing.assert_allclose(pd.read_csv("new/forecast.csv")["log_rate"], expected, atol=1e-5)
    report, record = (
        Path("new/report.html").read_text(encoding="utf-8"),
        json.loads(Path("new/fit.json").read_text()),
    )
    digest = hashlib.sha256(Path("many/model.nc").read_bytes()).hexdigest()
    assert "What it borrows from" in report and digest in report
    assert record["seed"] == 3 and record["input_hashes"]["model.nc"] == digest
    config = yaml.safe_load(Path("new/config.yaml").read_text(encoding="utf-8"))
    assert config["model"] == {"name": "gp", **fitted.model.options()}
    asked = config | {"model": {"name": "structural", "shock_years": [2016], "long_run": 0.02}}
    assert holds_run(Path("new"), Settings(**asked))  # so a sweep keeps it
    assert mg.load_model("new/model.nc").source.data.grid == source.data.grid
