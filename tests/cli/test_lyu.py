import numpy as np
import pandas as pd

import mortgp as mg


def test_age_groups_are_merged(command, table):
    path = table()
    run = command("task=inspect", "data=table", f"data.path={path}", "data.age_groups=[60,63]", "out=run")
    assert run.status == 0
    merged, single = mg.read_table("run/data.csv"), mg.read_table(path)
    assert merged.grid.ages.labels == ["60-62", "63"]
    np.testing.assert_array_equal(merged.deaths[:, 0], single.deaths[:, :3].sum("age"))


def test_the_preset_scores_three_models(real_data, command):
    run = command("experiment=lyu", f"data.root={real_data}", "task.origins=[1997]", "draws=100", "out=run")
    assert run.status == 0 and "no fit failed" in run.out
    assert set(pd.read_csv("run/scores.csv")["model"]) == {"lee_carter", "li_lee", "nested_li_lee"}


def test_the_command_takes_groups_and_a_test(command):
    falls = {"a": 0.02, "b": 0.0, "c": 0.02}
    table = pd.MultiIndex.from_product([falls, [60, 61], range(1990, 2015)], names=["country", "age", "year"])
    table = table.to_frame(index=False).assign(exposure=1e6)
    mean = 1e4 * np.exp(-table["country"].map(falls) * (table["year"] - 1990))
    table.assign(deaths=np.random.default_rng(0).poisson(mean)).to_csv("falls.csv", index=False)
    model = ("model=li_lee", "model.groups=[[a,b]]", "model.own_extrapolation=gap_test")
    assert command("data=table", "data.path=falls.csv", *model, "draws=20", "out=run").status == 0
    assert mg.load_model("run/model.nc").diagnostics["verdicts"] == {"a+b": "diverging", "c": "alone"}
