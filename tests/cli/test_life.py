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


def test_causes_are_reconciled_in_a_fit_or_between_saved_runs(command):
    data = mg.simulate(countries="SIM_EAST", sexes="male", ages=(70, 84)).with_provenance(all_causes=True)
    for name, part in (("causes.nc", data), ("total.nc", data.sum("cause"))):
        mg.models.LeeCarter().fit(part).forecast(2, draws=20).save(name)
    data.to_frame().to_csv("t.csv", index=False)
    expected = mg.demography.life_expectancy(mg.Forecast.load("total.nc"), to_age=85)
    fit = "data=table data.path=t.csv model=reconciled model.by_cause=lee_carter horizon=2 draws=20"
    for out, settings in (("fit", fit), ("saved", "task.from_run=causes.nc task.total_run=total.nc")):
        run = command("task=life", "task.to_age=85", "task.all_causes=true", *settings.split(), f"out={out}")
        assert run.status == 0 and "summed causes" not in run.out, run.err
        pd.testing.assert_frame_equal(pd.read_csv(f"{out}/life_expectancy.csv"), expected, check_dtype=False)
    assert "use model=reconciled" in command("task=life", "task.total_run=total.nc").err
    assert "these data hold some" in command("model=reconciled", "model.by_cause=lee_carter").err
