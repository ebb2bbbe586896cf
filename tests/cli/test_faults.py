"""A killed process and a full disk leave nothing corrupt, and a resumed run equals an unbroken one."""

import errno
import os
import signal
from pathlib import Path

import pandas as pd
import pytest

from mortgp.cli import main
from mortgp.cli.folder import RunFolder
from mortgp.cli.scratch import scratch_folder

FIT = ("model=random_walk", "data=table", "data.path=t.csv", "horizon=1", "draws=20")
BACKTEST = (*FIT, "task=backtest", "task.origins=[2003,2004]", "task.workers=1")
SWEEP = ("-m", "hydra.launcher.n_jobs=1", "task=inspect", "data=table", "data.path=t.csv", "seed=1,2")


def killed(arguments, pattern, count):
    """Run the command in a fork that gets SIGKILL just before its nth rename onto a path that matches."""
    if child := os.fork():
        return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == -signal.SIGKILL
    replace, matched = Path.replace, []

    def dying(source, target):
        matched.append(target.match(pattern))
        if sum(matched) == count:
            os.kill(os.getpid(), signal.SIGKILL)
        return replace(source, target)

    try:
        Path.replace = dying
        main(arguments)
    finally:
        os._exit(0)


def hidden():
    return list(Path().rglob(".*"))


def assert_same(run, other):
    files, others = (sorted(x.relative_to(root) for x in Path(root).rglob("*")) for root in (run, other))
    assert files == others and not hidden()
    for file in (file for file in files if file.suffix == ".csv"):
        a, b = (pd.read_csv(Path(root, file)) for root in (run, other))
        columns = a.columns.drop(["fit_seconds", "status"], errors="ignore")
        pd.testing.assert_frame_equal(a[columns], b[columns], check_exact=True)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork and SIGKILL")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize(
    ("arguments", "moment", "reused"),
    [
        (FIT, ("draws.nc", 1), ""),
        (BACKTEST, ("folds/*.nc", 2), "1 of 2 fits were finished earlier"),
        (SWEEP, ("run/1/config.yaml", 1), "kept: run/0"),  # half of job 1's files are in place
    ],
    ids=["fit", "backtest", "sweep"],
)
def test_a_run_resumes_after_a_kill_and_a_full_disk(command, table, monkeypatch, arguments, moment, reused):
    table()
    assert killed([*arguments, "out=run"], *moment) and hidden()

    def full(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full)
        run = command(*arguments, "out=run")
    assert run.status == 1 and "No space left" in run.err and not list(Path().rglob(".mortgp-*"))

    run = command(*arguments, "out=run")
    assert run.status == 0 and reused in run.out
    assert command(*arguments, "out=unbroken").status == 0
    assert_same("run", "unbroken")


def test_a_kill_while_overwriting_gives_the_earlier_run_back(tmp_path):
    scratch = tmp_path / ".mortgp-0123abcd.part"
    scratch.mkdir()
    scratch.with_suffix(".lock").touch()
    (scratch / "swap.json").write_text('[["config.yaml", "data.csv"], ["data.csv", "config.yaml"]]')
    for file, text in {"config.yaml.old": "old", "data.csv.old": "old", "config.yaml": "new"}.items():
        (scratch / file).write_text(text)
    (tmp_path / "data.csv").write_text("new")
    RunFolder(tmp_path, True)
    assert {x.name: x.read_text() for x in tmp_path.iterdir()} == {"config.yaml": "old", "data.csv": "old"}


def test_the_scratch_folder_of_a_living_run_is_left_alone(tmp_path):
    with scratch_folder(tmp_path) as scratch:
        RunFolder(tmp_path / "other", False)
        assert scratch.is_dir()
    assert not list(tmp_path.iterdir())
