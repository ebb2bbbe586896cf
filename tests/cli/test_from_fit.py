"""`task.from_fit`: a stored run, conditioned on new data."""

import json
from pathlib import Path

import numpy as np
import pandas as pd

import mortgp as mg


def test_a_stored_run_is_conditioned_on_a_table(command):
    data = mg.simulate(sexes="male", ages=(60, 79), years=(2005, 2016)).sum("cause")
    *old, last = data.grid.levels("country")
    Path("many").mkdir()
    source = mg.models.Structural(tuning="stand_in", max_iterations=3).fit(data.select(country=old))
    source.save("many/model.nc")
    new = data.select(country=last, years=(2012, 2016))
    wider = mg.simulate(countries=last, sexes="male", years=(2012, 2016))
    wider.to_frame().drop(columns="country").to_csv("new.csv", index=False)
    keys = "task.from_fit=many", "data=table", "data.path=new.csv", "horizon=2", "draws=20", "seed=3"
    assert "'data.fixed={country:LABEL}'" in command(*keys).err
    keys += (f"data.fixed={{country:{last}}}",)
    assert "data.sum_over=cause" in command(*keys).err
    keys += ("data.sum_over=cause",)
    assert "'data.ages=[60,79]'" in command(*keys).err
    keys += ("data.ages=[60,79]",)
    assert "holds a fit of structural" in command(*keys, "model=lee_carter").err
    assert "would replace its run" in command(*keys, "out=many", "overwrite=true").err
    run = command(*keys, "out=new")
    assert run.status == 0 and "structural was conditioned from a stored fit" in run.out
    expected = source.condition_on(new).forecast(2).to_frame()["log_rate"]
    np.testing.assert_allclose(pd.read_csv("new/forecast.csv")["log_rate"], expected, atol=1e-5)
    assert "What it borrows from" in Path("new/report.html").read_text(encoding="utf-8")
    assert json.loads(Path("new/fit.json").read_text())["seed"] == 3
    assert mg.load_model("new/model.nc").source.data.grid == source.data.grid
