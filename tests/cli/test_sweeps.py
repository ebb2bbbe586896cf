import os
from pathlib import Path

import joblib
import pandas as pd
import pytest
from threadpoolctl import threadpool_info

from mortgp.cli.arguments import CommandLine
from mortgp.cli.cluster import confined, threads_for

SERIAL = ("-m", "hydra.launcher.n_jobs=1")


def statuses(sweep):
    return list(pd.read_csv(f"{sweep}/sweep.csv")["status"])


def test_a_sweep_has_a_folder_a_job_and_outlives_a_failed_one(command):
    run = command(*SERIAL, "task=inspect", "data.years=[2000,2001],[1900,1901],[2002,2003]", "out=sweep")
    assert run.status == 1 and "Error in job 1" in run.err
    assert sorted(x.name for x in Path("sweep").iterdir()) == ["0", "2", "multirun.yaml", "sweep.csv"]
    assert pd.read_csv("sweep/2/data.csv")["year"].min() == 2002
    table = pd.read_csv("sweep/sweep.csv")
    assert list(table.columns) == ["job", "data.years", "status", "error"]
    assert statuses("sweep") == ["done", "failed", "done"] and "1900" in table["error"][1]


def test_a_job_is_kept_only_if_its_settings_and_data_are_the_same(command, table):
    sweep = (*SERIAL, "task=inspect", "data=table", f"data.path={table()}", "out=sweep")
    assert command(*sweep, "seed=1").status == 0
    assert command(*sweep, "seed=1,2").status == 0 and statuses("sweep") == ["kept", "done"]
    record = Path("sweep/multirun.yaml").read_text()
    assert "overwrite=true" in command(*sweep, "seed=3").err
    table(country="BBB")
    assert "overwrite=true" in command(*sweep, "seed=1").err
    assert "AAA" in Path("sweep/0/data.csv").read_text() and Path("sweep/multirun.yaml").read_text() == record
    assert "left by another sweep" in command(*sweep, "seed=1", "overwrite=true").out
    assert "BBB" in Path("sweep/0/data.csv").read_text()


def test_two_workers_and_submitit_give_the_numbers_of_one_worker(command, table):
    study = (
        "task=backtest",
        "model=random_walk",
        "data=table",
        f"data.path={Path.cwd() / table()}",
        "horizon=1",
        "draws=20",
    )
    study += ("task.origins=[2004]",)
    assert command(*SERIAL, *study, "task.pseudo_deaths=0,9", "out=one").status == 0
    two = ("-m", "hydra.launcher.n_jobs=2", f"out={Path.cwd() / 'two'}")  # a reused worker is elsewhere
    assert command(*two, *study, "task.pseudo_deaths=0,9").status == 0
    assert Path("two/sweep.csv").read_text() == Path("one/sweep.csv").read_text()
    first, second = pd.read_csv("one/sweep.csv")["crps"]
    assert first != second == pytest.approx(pd.read_csv("one/1/leaderboard.csv")["crps"][0], rel=1e-12)

    assert command(*study, "hydra/launcher=submitit_local", "out=folds").status == 0
    assert Path("folds/scores.csv").read_text() == Path("one/0/scores.csv").read_text()
    assert list(Path("folds/.submitit").glob("*/*_log.out")) and not list(Path("folds").rglob("*.pkl"))


def test_a_sweep_goes_through_submitit(command, table):
    data = ("data=table", f"data.path={table()}")
    assert command("-m", "task=inspect", *data, "hydra/launcher=submitit_local", "out=sweep").status == 0
    assert statuses("sweep") == ["done"] and list(Path("sweep/.submitit").glob("*/*_log.out"))


def test_the_gpu_preset_reaches_sbatch_and_a_refusal_is_plain(command, table, tmp_path, monkeypatch):
    for name in ("srun", "sbatch"):
        (tmp_path / name).write_text('#!/bin/sh\ncp "$1" script.sh\necho no such partition >&2\nexit 1\n')
        (tmp_path / name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    study = ("task=backtest", "model=random_walk", "data=table", f"data.path={table()}", "horizon=1")
    run = command(
        *study, "task.origins=[2003,2004]", "hydra/launcher=slurm_gpu", "hydra.launcher.partition=big"
    )
    assert run.status == 1 and "no such partition" in run.err
    script = Path("script.sh").read_text()
    assert all(f"#SBATCH --{x}" in script for x in ("gpus-per-node=1", "partition=big", "array=0-1"))


@pytest.mark.parametrize(
    ("typed", "threads"), [("seed=1,2 horizon=range(1,3)", 2), ("seed=range(12)", 1), ("model=glob(*)", 1)]
)
def test_cores_are_shared_between_jobs(typed, threads, monkeypatch):
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    monkeypatch.setattr(joblib, "cpu_count", lambda: 8)
    assert threads_for(CommandLine(["-m", *typed.split()]).jobs()) == threads


def test_a_job_starts_no_workers_and_keeps_to_its_threads():
    with confined(1):
        assert joblib.cpu_count() == 1 and {pool["num_threads"] for pool in threadpool_info()} == {1}
