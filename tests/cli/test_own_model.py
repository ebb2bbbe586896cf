"""A user's model, by `_target_` or an entry point; and what the command does around any model's fit."""

import json
import os
import re
import shlex
import signal
import subprocess
import sys
import time
from pathlib import Path

import pandas as pd
import pytest
import yaml

import mortgp as mg
from mortgp.cli import main
from mortgp.cli.folder import RunFolder

ROOT = Path(__file__).parents[2]
OWN = "model._target_=mine.Last"
FOLDS = ("task.origins=[2003,2004]", "task.workers=1")


@pytest.fixture
def site(tmp_path, monkeypatch):
    """A folder on the path that holds `mine.py`, and declares its model as an installed package does."""
    site = tmp_path / "site"
    (site / "mine-1.dist-info").mkdir(parents=True)
    (site / "mine-1.dist-info/METADATA").write_text("Name: mine\nVersion: 1\n")
    (site / "mine-1.dist-info/entry_points.txt").write_text("[mortgp.models]\nlast = mine:Last\n")
    (site / "mine.py").write_text(Path(__file__).with_name("own_models.py").read_text())
    monkeypatch.syspath_prepend(site)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setenv("PYTHONPATH", f"{site}{os.pathsep}{ROOT}")
    monkeypatch.setenv("FITS", str(site / "fits"))
    yield site
    sys.modules.pop("mine", None)


@pytest.fixture
def small(table, tmp_path):
    return "data=table", f"data.path={tmp_path / table()}", "horizon=1", "draws=20"


@pytest.fixture
def run(command, site, small, monkeypatch):
    monkeypatch.setattr("mortgp.report.page.backtest_page", lambda *_: "")  # pictures take most of the time
    return lambda *arguments: command(*small, *arguments)


def fits(site):
    return (site / "fits").read_text().split() if (site / "fits").exists() else []


def test_an_installed_model_forecasts_reports_and_reloads(run):
    callbacks = "trainer.callbacks=[{_target_:a.B,c:1}]"
    done = run("model=last", "model.shift=0.5", "trainer.max_steps=3", callbacks, "out=run")
    assert "Trainer: {'max_steps': 3, 'callbacks': [{'_target_': 'a.B', 'c': 1}]}" in done.out
    assert "My <own> part:\n  year\n  2006\nSome words." in done.out
    assert "<h2>My &lt;own&gt; part</h2>" in Path("run/report.html").read_text()
    forecast = mg.load_model("run/model.nc").forecast(1).log_rate
    assert float(forecast.diff("year")[0, 0, -1]) == pytest.approx(0.5)
    assert "last" in mg.models.names()


@pytest.mark.parametrize(
    "choice", [(OWN, "model.shift=0.5"), ("model={_target_:mine.Last,shift:0.5}",), ("model=own.yaml",)]
)
def test_a_target_takes_none_of_the_default_models_options(run, choice):
    Path("own.yaml").write_text("_target_: mine.Last\nshift: 0.5\n")
    assert run(*choice, "task=life", "task.to_age=64", "task.all_causes=true", "out=run").status == 0
    assert mg.load_model("run/model.nc").model.shift == 0.5


def test_it_is_compared_stacked_and_selected_with_the_trainers_options(run):
    stack = "{name:stack,folds:1,models:[random_walk,{_target_:mine.Last}]}"
    entries = f"task.models=[last,{{_target_:mine.Last,shift:0.5}},{stack}]"
    years = ("data=demo", "data.path=null", "data.countries=SIM_EAST", "data.sexes=male", "data.ages=[75,84]")
    done = run("task=compare", entries, "task.origins=2015", "trainer.max_steps=3", "out=compared", *years)
    folds = pd.read_csv("compared/folds.csv")
    assert done.status == 0 and list(folds["model"]) == ["last", "last(shift=0.5)", "stack"]
    assert folds["notices"].str.contains("'max_steps': 3").all() and "no effect" not in done.out

    done = run(
        "task=select", OWN, "task.grid={shift:[2,0]}", "task.origins=2003", "task.test_years=1", "out=best"
    )
    assert json.loads(Path("best/selection.json").read_text())["selected"] == {"shift": 0}


def test_folds_and_jobs_are_kept_until_the_code_changes(run, site):
    sweep = ("-m", "hydra.launcher.n_jobs=1", "task=backtest", "model=last", *FOLDS, "out=s")
    assert run(*sweep).status == 0 and "and kept" in run(*sweep).out
    assert run(*sweep, "overwrite=true").status == 0 and len(fits(site)) == 2
    before = pd.read_csv("s/sweep.csv")["crps"][0]
    (site / "mine.py").write_text((site / "mine.py").read_text().replace("STEP = 0.0", "STEP = 2.0"))
    del sys.modules["mine"]
    assert "has changed since" in run(*sweep).err
    assert run(*sweep, "overwrite=true").status == 0 and pd.read_csv("s/sweep.csv")["crps"][0] > before + 1


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (("model._target_=mine.Lost",), "cannot import mine.Lost"),
        (("model._target_=pathlib.Path",), "not a subclass"),
        (("model=lee_carter", OWN), "is no such model"),
        (("model=last", "model.shfit=1"), "Did you mean 'shift'"),
        ((OWN, "model.mishap=memory"), "Error: Out of memory"),
        ((OWN, "model.mishap=memory", "task=backtest", *FOLDS), "2003: Out of memory"),
        ((OWN, "model.mishap=memory", "-m", "hydra.launcher.n_jobs=1"), "job 0: Out of memory"),
    ],
)
def test_a_mistake_or_a_lack_of_memory_is_plain(run, arguments, cause):
    done = run(*arguments)
    assert done.status == 1 and cause in done.err and len(done.err.splitlines()) <= 3


def test_a_fault_in_every_fold_shows_where_it_is(run):
    done = run(OWN, "model.mishap=bug", "task=backtest", *FOLDS)
    assert done.status == 1 and "mine.py" in done.err and "Every fold failed" in done.err


@pytest.mark.parametrize(
    "task",
    [
        ("task=forecast",),
        ("task=life", "data=table", "data.path=t.csv", "task.to_age=64", "horizon=300"),
        ("task=select", "task.grid={shift:[0,1]}"),
        ("task=backtest", "task.sums=cause"),
    ],
)
def test_too_many_draws_are_refused_before_the_fit(command, site, table, task):
    table()
    done = command(OWN, "draws=1000000", *task)
    assert done.status == 1 and "Ask for at most" in done.err and not fits(site)


@pytest.mark.parametrize("made_meanwhile", [False, True])
def test_a_folder_that_a_living_run_holds_is_refused_before_the_fit(run, site, made_meanwhile):
    with RunFolder("a/run", False).held():
        if made_meanwhile:
            Path("a/run").mkdir(parents=True)
        done = run(OWN, "out=a/run", "overwrite=true", *(["-m"] if made_meanwhile else []))
    assert "Another run is writing" in done.err and not fits(site) and not list(Path().rglob(".mortgp*"))


def test_keys_that_a_task_does_not_read_get_a_notice(run):
    assert "horizon, draws, model.rank: no effect on task=inspect" in run("task=inspect", "model.rank=2").out
    done = run(OWN, "task=life", "task.to_age=64", "task.timing=arrears", "task.reduction=0.5")
    assert "task.timing=arrears has no effect" in done.out and "task.reduction=0.5 has no effect" in done.out


def test_a_sweep_on_a_gpu_runs_a_job_at_a_time(run, monkeypatch):
    monkeypatch.setattr("mortgp.cli.cluster.uses_gpu", lambda device: True)
    for out, more, workers in [
        ("a", (), 1),
        ("b", ("trainer=cpu",), -1),
        ("c", ("hydra.launcher.n_jobs=-1",), -1),
    ]:
        with monkeypatch.context() as patch:
            patch.setenv("LOKY_MAX_CPU_COUNT", "1")
            assert run("-m", "task=inspect", f"out={out}", *more).status == 0
        assert (
            yaml.safe_load(Path(out, "multirun.yaml").read_text())["hydra"]["launcher"]["n_jobs"] == workers
        )


def lives(pid):
    state = subprocess.run(["ps", "-o", "stat=", "-p", pid], capture_output=True, text=True).stdout
    return state.strip()[:1] not in ("", "Z")


def until(condition):
    deadline = time.monotonic() + 90
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


@pytest.mark.skipif(os.name != "posix", reason="needs signals")
@pytest.mark.parametrize(
    ("arguments", "busy"),
    [
        ((), 1),
        (("task=backtest", "task.origins=[2003,2004]", "task.workers=2"), 2),
        (("-m", "hydra.launcher.n_jobs=2", "model.shift=0,1"), 2),
        (("-m", "hydra/launcher=submitit_local"), 1),
    ],
    ids=["fit", "backtest", "sweep", "submitit"],
)
def test_sigterm_stops_a_run_that_would_never_end(run, site, small, arguments, busy):
    arguments = ("model=last", "model.mishap=slow", "out=run", *arguments)
    (site / "wait").touch()
    command = [sys.executable, ROOT / "scripts/run.py", *small, *arguments]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True) as process:
        try:
            until(lambda: len(list(Path("run").rglob("*.ckpt"))) == busy or process.poll() is not None)
            process.terminate()
            errors = process.communicate(timeout=90)[1]
            until(lambda: not any(map(lives, fits(site))))
        finally:
            (site / "wait").unlink()
            process.kill()
    assert process.returncode == 143 and "out=run" in errors and "Traceback" not in errors
    assert not list(Path().rglob(".mortgp*")) and len(list(Path("run").rglob("*.ckpt"))) == busy
    if "-m" not in arguments:
        Path("run/checkpoints").mkdir(exist_ok=True)
        Path("run/checkpoints/best.ckpt").touch()  # the user's own
        assert run(*(x.replace("workers=2", "workers=1") for x in arguments)).status == 0
        assert [path.name for path in Path("run").rglob("*.ckpt")] == ["best.ckpt"]


def test_a_handler_of_sigterm_stays_in_charge_and_ours_is_removed(command, monkeypatch):
    seen = []
    monkeypatch.setattr("mortgp.cli.app._launch", lambda line: signal.raise_signal(signal.SIGTERM))
    before = signal.signal(signal.SIGTERM, lambda *_: seen.append("bypassed"))
    try:
        assert main([]) == 0 and seen == ["bypassed"]
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        assert main([]) == 143 and signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
    finally:
        signal.signal(signal.SIGTERM, before)


HELP = yaml.safe_load((ROOT / "conf/config.yaml").read_text())["hydra"]["help"]["template"]
EXAMPLES = [shlex.split(x.strip().split("  ")[0])[1:] for x in HELP.splitlines() if x.startswith("  mortgp ")]


@pytest.mark.parametrize("words", [x for x in EXAMPLES if "task=download" not in x], ids=" ".join)
def test_the_examples_of_the_help_run_on_small_data(command, site, table, monkeypatch, words):
    monkeypatch.setattr("mortgp.cli.tasks.forecast._write", lambda *_: None)  # pictures take most of the time
    monkeypatch.setattr("mortgp.report.page.backtest_page", lambda *_: "")
    words = [x.replace("my_module.MyModel", "mine.Last") for x in words]
    small = [
        "data.countries=SIM_EAST",
        "data.sexes=male",
        "data.ages=[75,84]",
        "data.years=[2007,2016]",
        "draws=20",
    ]
    if any(re.match("data=(who|hcd|hmd)", x) for x in words):
        assert "data=demo" in command(*words).err  # its keys pass, and its files are asked for
        return
    if "task=life" in words:
        rows = (
            f"{age},{year},{1.1**age / 2:.0f},20000" for age in range(65, 96) for year in range(2000, 2003)
        )
        Path("t.csv").write_text("\n".join(["age,year,deaths,exposure", *rows]))
        mg.models.RandomWalk().fit(mg.read_table("t.csv")).forecast(1, draws=20).save("my_run/draws.nc")
        small = []
    elif "data=table" in words:
        table("deaths.csv")
        small = []
    elif "model=icm" in words:
        small += ["model.restarts=0", "model.max_iterations=2"]
    if {"task=compare", "task=select"} & set(words):
        small += ["task.origins=2011"]
    done = command(*words, *small, *(["hydra.launcher.n_jobs=1"] if "-m" in words else []))
    assert done.status == 0, done.err
