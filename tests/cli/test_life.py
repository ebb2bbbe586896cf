"""`task=life`, after a fit and on a saved run."""

from pathlib import Path

import pandas as pd

import mortgp as mg
from mortgp.cli.folder import RUN_FILES

ASKED = (
    "task=life",
    "task.age=[65,70]",
    "task.to_age=75",
    "task.all_causes=true",
    "task.interest=[0.02,0.03]",
    "task.standard={65:3,70:1}",
    "task.change=[2000,2020]",
)


def test_a_saved_run_gives_what_a_fit_gives(command):
    mg.simulate(countries="SIM_EAST", sexes="male").to_frame().to_csv("t.csv", index=False)
    fit = command(*ASKED, "data=table", "data.path=t.csv", "model=random_walk", "draws=40", "out=fit")
    assert fit.status == 0, fit.err
    Path("t.csv").unlink()
    saved = command(*ASKED, "task.from_run=fit", "out=fit/life")
    assert saved.status == 0, saved.err
    assert "Cohort annuity of 1 a year in advance from age 65 to 75, 2017" in saved.out
    assert {path.name for path in Path("fit/life").iterdir()} <= {*RUN_FILES}
    tables = list(Path("fit/life").glob("*.csv"))
    assert len(tables) == 8
    for path in tables:
        pd.testing.assert_frame_equal(pd.read_csv(path), pd.read_csv(Path("fit", path.name)))
    direct = mg.demography.life_expectancy(
        mg.Forecast.load("fit/draws.nc"), [65, 70], to_age=75, all_causes=True
    )
    pd.testing.assert_frame_equal(pd.read_csv("fit/life/life_expectancy.csv"), direct, check_dtype=False)

    assert "would replace its run" in command(*ASKED, "task.from_run=fit", "out=fit", "overwrite=true").err
    assert "horizon would have no effect" in command(*ASKED, "task.from_run=fit", "horizon=30").err
    assert Path("fit/draws.nc").exists()


def test_a_short_horizon_is_refused_before_the_fit(command):
    mg.simulate(countries="SIM_EAST", sexes="male").to_frame().to_csv("t.csv", index=False)
    result = command(*ASKED, "data=table", "data.path=t.csv", "horizon=5")
    assert "horizon=10" in result.err
    assert "Fit:" not in result.out


def test_cancers_alone_are_refused(command):
    result = command("task=life", "data=demo", "out=run")
    assert result.status == 1
    assert "only some causes" in result.err
    assert not Path("run").exists()


def test_the_causes_of_a_saved_run_are_reconciled_with_another(command):
    data = mg.simulate(countries="SIM_EAST", sexes="male", ages=(75, 84), years=(2011, 2016))
    data = data.with_provenance(all_causes=True)
    for name, part in (("causes.nc", data), ("total.nc", data.sum("cause"))):
        (forecast := mg.models.LeeCarter().fit(part).forecast(2, draws=20)).save(name)
    run = command(
        "task=life", "task.to_age=85", "task.from_run=causes.nc", "task.total_run=total.nc", "out=run"
    )
    assert run.status == 0 and "summed causes" not in run.out, run.err
    expected = mg.demography.life_expectancy(forecast, to_age=85)
    pd.testing.assert_frame_equal(pd.read_csv("run/life_expectancy.csv"), expected, check_dtype=False)
    assert "these data hold some" in command("model=reconciled", "model.by_cause=lee_carter").err
