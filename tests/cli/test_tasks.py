import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mortgp as mg
from mortgp.cli.folder import recorded_files

TINY = (
    "model=icm",
    "data.sexes=male",
    "data.ages=[60,74]",
    "data.years=[2008,2016]",
    "model.restarts=1",
    "horizon=3",
)


def test_forecast_leaves_a_run_folder_whose_files_agree(command, monkeypatch):
    monkeypatch.setattr("mortgp.forecast.draws.PIECE_VALUES", 5 * 3 * 12 * 400)
    monkeypatch.setenv("OMP_NUM_THREADS", "2")  # so draws.nc is written by a second thread
    run = command(*TINY, f"data.countries={mg.simulate().grid.levels('country')[0]}", "model.rank=2")
    assert run.status == 0, run.err
    (folder,) = Path("outputs").iterdir()
    assert sorted(path.name for path in folder.iterdir()) == [
        "config.yaml",
        "data.csv",
        "draws.nc",
        "fit.json",
        "forecast.csv",
        "improvement.csv",
        "model.nc",
        "parameters.csv",
        "report.html",
        "sums.csv",
    ]
    assert {path.name for path in folder.iterdir()} == {*recorded_files(folder)}
    record = json.loads((folder / "fit.json").read_text(), parse_constant=pytest.fail)
    assert (record["model"], record["options"]["rank"], record["draws"]) == ("icm", 2, 1000)
    fitted, forecast = mg.load_model(folder / "model.nc"), mg.Forecast.load(folder / "draws.nc")
    assert record["log_likelihood"] == fitted.statistics["log_likelihood"]
    frame = pd.read_csv(folder / "forecast.csv")
    assert frame["year"].max() == 2019
    np.testing.assert_allclose(frame["log_rate"], forecast.log_rate.to_numpy().ravel(), rtol=1e-12)
    page = (folder / "report.html").read_text(encoding="utf-8")
    notice = "Zero rule: 0 of 135 cells"
    assert run.out.count(notice) == page.count(notice) == json.dumps(record).count(notice) == 1
    assert forecast.drawn.on_disk
    np.testing.assert_allclose(forecast.draws, fitted.forecast(3, draws=None).draws, rtol=6e-8)
    assert record["simulated"] and "simulated" in run.out and "simulated" in page


def test_draws_can_be_left_out_and_a_task_that_needs_them_says_so(command, table):
    keys = ("task=life", "task.to_age=64")
    fit = ("data=table", f"data.path={table()}", "model=random_walk", "draws=20")
    assert command(*keys, *fit, "save_draws=false", "out=run").status == 0
    assert {"model.nc", "draws.nc"} & {path.name for path in Path("run").iterdir()} == {"model.nc"}
    assert "without save_draws=false" in command(*keys, "task.from_run=run").err


def test_inspect_counts_gaps_and_zeros_and_its_table_reads_back(command, table):
    path = table("Sterbefälle (1), neu.csv", extra="AAA,male,60,1,2007,0,10000\n")
    run = command("task=inspect", "data=table", f"data.path={path}", "out=2024")
    assert "2000-2005, 2007" in run.out and "7 of 32 cells are missing" in run.out
    assert "Zeros: 1 " in run.out
    assert command("task=inspect", "data=table", "data.path=2024/data.csv", "out=b").status == 0
    assert Path("2024/data.csv").read_text() == Path("b/data.csv").read_text()


def test_sources_join_under_one_selection_typed_or_from_a_file(command, table):
    sources = (
        f"[{{source: table, path: {table('ä (1).csv')}}}, {{source: table, path: {table(country='B')}}}]"
    )
    Path("my study.yaml").write_text(f"sources: {sources}\nages: [60, 61]", encoding="utf-8")
    command("task=inspect", f"data.sources={sources}", "data.ages=[61,62]", "out=typed")
    command("task=inspect", "data=my study.yaml", "data.ages=[61,62]", "out=file")
    frame = pd.read_csv("typed/data.csv")
    assert (set(frame["country"]), set(frame["age"])) == ({"AAA", "B"}, {61, 62})
    pd.testing.assert_frame_equal(frame, pd.read_csv("file/data.csv"))
    assert "ZZZ" in command("task=inspect", "data=my study.yaml", "data.countries=[B,ZZZ]").err


def test_the_preset_runs_on_the_countries_it_finds_but_a_typed_one_must_exist(command, real_data):
    preset = ("task=inspect", "data=hcd_cancer", f"data.root={real_data}")
    run = command(*preset, "out=run")
    assert run.out.count("Absent: DEUTNP") == 1
    lung = pd.read_csv("run/data.csv").query("country == 'CZE' and sex == 'male' and cause == 'lung'")
    assert lung["deaths"].sum() == pytest.approx(65_693.81, abs=0.01)
    typed = command(*preset, "data.countries=[CZE,DEUTNP]")
    assert typed.status == 1 and "DEUTNP" in typed.err
