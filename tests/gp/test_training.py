"""Lightning's callbacks, loggers and flags; checkpoints; and signals."""

import os
import signal
import subprocess
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest
import torch
from lightning.pytorch import Callback
from lightning.pytorch.callbacks import EarlyStopping, LearningRateMonitor, ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger

import mortgp as mg
from mortgp.testing.models import small_data

DATA = small_data().select(years=(2008, 2017))
ICM = mg.models.ICM(rank=2, restarts=1)
MODELS = {
    "icm": ICM,
    "whitened": mg.models.GP(search="whitened", restarts=0, max_iterations=25),
    "deep_icm": mg.models.DeepICM(rank=1, restarts=0, max_steps=8, patience=4),
}


class Steps(Callback):
    """Counts them, and after the `last` sends this process a signal."""

    def __init__(self, last=None, number=signal.SIGINT):
        self.losses, self.last, self.number = [], last, number

    def on_train_batch_start(self, *_):
        if len(self.losses) == self.last:
            os.kill(os.getpid(), self.number)

    def on_train_batch_end(self, trainer, *_):
        self.losses.append(trainer.callback_metrics["loss"].item())


def test_callbacks_and_loggers_get_the_loss(tmp_path):
    steps, logger = Steps(), CSVLogger(tmp_path, name="", version="")
    fitted = ICM.fit(DATA, trainer={"callbacks": [steps], "logger": logger})
    assert pd.read_csv(tmp_path / "metrics.csv")["loss"].tolist() == pytest.approx(steps.losses, abs=1e-9)
    assert min(steps.losses) == pytest.approx(-fitted.statistics["log_likelihood"], abs=1e-9)
    assert fitted.statistics == ICM.fit(DATA).statistics


@pytest.mark.parametrize(
    ("trainer", "each"),
    [
        ({"max_epochs": 1}, 1),
        ({"max_steps": 1, "accelerator": "cpu", "precision": "64-true"}, 1),
        ({"callbacks": EarlyStopping("loss", min_delta=1e9, patience=1)}, 2),
    ],
)
def test_flags_and_early_stopping_end_each_search(trainer, each):
    steps = Steps()
    callbacks = [steps, trainer.get("callbacks")]
    fitted = mg.models.SLFM(rank=3, restarts=1).fit(DATA, trainer=trainer | {"callbacks": callbacks})
    assert len(steps.losses) == 2 * each
    assert not fitted.converged and "trainer's options stopped it" in fitted.notices[0]


@pytest.mark.parametrize("name", MODELS)
def test_ctrl_c_is_a_keyboard_interrupt_and_the_fit_resumes_where_it_was(name, tmp_path):
    def fit(steps, **options):
        return MODELS[name].fit(DATA, trainer={"callbacks": [steps], "checkpoint_seconds": 0}, **options)

    whole, rest, handlers = Steps(), Steps(), [signal.getsignal(x) for x in (signal.SIGINT, signal.SIGTERM)]
    unbroken = fit(whole)
    with pytest.raises(KeyboardInterrupt):
        fit(Steps(last=len(whole.losses) - 1), checkpoint_dir=tmp_path)
    assert handlers == [signal.getsignal(x) for x in (signal.SIGINT, signal.SIGTERM)]
    for path in tmp_path.iterdir():
        assert all(entry.endswith(".npy") for entry in zipfile.ZipFile(path).namelist())
    resumed = fit(rest, checkpoint_dir=tmp_path)
    assert rest.losses == whole.losses[-1:] and len(whole.losses) > 1
    assert resumed.parameters.equals(unbroken.parameters) and resumed.diagnostics == unbroken.diagnostics


def test_a_checkpoint_of_other_data_or_a_damaged_one_is_not_used(tmp_path, caplog):
    options = {"trainer": {"checkpoint_seconds": 0}, "checkpoint_dir": tmp_path}
    expected, other = ICM.fit(DATA, **options), small_data(1).select(years=(2008, 2017))
    for path in tmp_path.iterdir():
        path.write_bytes(path.read_bytes()[:500])
    assert ICM.fit(DATA, **options).statistics == expected.statistics and "damaged" in caplog.text
    assert ICM.fit(other, **options).statistics == ICM.fit(other).statistics


@pytest.mark.parametrize("path", ["last", "last.ckpt"])
def test_lightnings_own_checkpoints_are_plain_and_resume(path, tmp_path, monkeypatch, caplog):
    def fit(data=DATA, **trainer):
        steps = Steps()
        callbacks = [steps, ModelCheckpoint(tmp_path, save_last=True)]
        mg.models.SLFM(rank=2, restarts=0).fit(data, trainer={"callbacks": callbacks, **trainer})
        return steps.losses

    monkeypatch.chdir(tmp_path)
    first = fit(max_epochs=1)
    with np.load("last.ckpt", allow_pickle=False) as archive:
        assert all(archive[name].dtype != object for name in archive)
    assert first + fit(ckpt_path=path) == fit() and "started afresh" not in caplog.text
    fit(DATA.take([0, 1]), ckpt_path=path, max_epochs=1)
    assert "started afresh" in caplog.text


SLOW = """
import os, signal, sys, time
from gpytorch.kernels import RBFKernel

class Slow(RBFKernel):
    def forward(self, *inputs, **options):
        if "lightning" in sys.modules and self.lengthscale.requires_grad:
            os.kill(os.getpid(), signal.SIGTERM)
            time.sleep(600)
        return super().forward(*inputs, **options)
"""


def test_sigterm_in_the_middle_of_a_step_ends_the_command_with_143(tmp_path):
    (tmp_path / "slow.py").write_text(SLOW)
    code = "import sys; from mortgp.cli import main; sys.exit(main())"
    command = [sys.executable, "-c", code, "model=icm", "model.kernel.year._target_=slow.Slow", "out=run"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=300, check=False)
    assert run.returncode == 143, run.stderr
    assert not list(tmp_path.glob("run")) and not list(tmp_path.glob(".mortgp*"))


def test_a_programs_own_handler_decides_what_sigterm_does():
    """As submitit's does on Slurm, where it lets the job go on to its requeue."""
    received = []
    before = signal.signal(signal.SIGTERM, lambda *_: received.append(True))
    try:
        fitted = ICM.fit(DATA, trainer={"callbacks": [Steps(last=1, number=signal.SIGTERM)]})
    finally:
        signal.signal(signal.SIGTERM, before)
    assert received == [True] and fitted.converged


@pytest.mark.parametrize(
    ("trainer", "message"),
    [
        ({"max_epoch": 3}, "Did you mean 'max_epochs'"),
        ({"precision": 16}, "float64"),
        ({"devices": 2}, "one device"),
        ({"logger": "csv"}, "Logger objects"),
        ({"max_epochs": -5}, "Lightning refuses"),
        ({"ckpt_path": "absent.ckpt"}, "Cannot read the checkpoint"),
        ([Steps()], "as a mapping"),
    ],
)
def test_mistakes_are_named(trainer, message):
    with pytest.raises(mg.MortgpError, match=message):
        ICM.fit(DATA, trainer=trainer)


def test_a_model_without_a_trainer_says_so(caplog):
    mg.models.LeeCarter().fit(DATA, trainer={"max_epochs": 1})
    assert "max_epochs had no effect" in caplog.text


BRIEF = mg.models.ICM(rank=1, restarts=0, max_iterations=2)


@pytest.mark.parametrize(
    ("trainer", "message"),
    [
        ({"callbacks": [EarlyStopping("val_loss")]}, "Lightning refuses.*val_loss"),
        ({"callbacks": [LearningRateMonitor()]}, "Lightning refuses.*no logger"),
        ({"max_epochs": "3"}, "Lightning refuses"),
        ({"max_epochs": 0}, "before its first step"),
        ({"ckpt_path": 3}, "Cannot read the checkpoint 3"),
    ],
)
def test_what_lightning_refuses_as_it_runs_is_a_plain_error(trainer, message):
    with pytest.raises(mg.MortgpError, match=message):
        BRIEF.fit(DATA, trainer=trainer)


def test_flags_hold_for_the_fit_alone(caplog):
    fitted = BRIEF.fit(DATA, trainer={"deterministic": True, "barebones": True, "ckpt_path": "last"})
    assert not torch.are_deterministic_algorithms_enabled()
    assert fitted.statistics == BRIEF.fit(DATA).statistics and "found no ModelCheckpoint" in caplog.text
