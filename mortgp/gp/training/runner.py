"""Running one search in Lightning's Trainer: its logs, its checkpoints, and signals that stop it at once."""

import hashlib
import itertools
import logging
import os
import signal
import threading
import time
import traceback
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.loggers import Logger

from mortgp.errors import MortgpError, log
from mortgp.forecast import FitContext
from mortgp.forecast.identity import code_digest, fingerprint
from mortgp.gp.process import Process
from mortgp.gp.training.checkpoints import PlainCheckpoints
from mortgp.gp.training.settings import Settings

_WORKSPACE = "CUBLAS_WORKSPACE_CONFIG"


class Search(LightningModule):
    """A search for a process's hyperparameters. A step uses all the data, so it is also an epoch.

    A subclass writes `configure_optimizers` and `advance`, and names in `kept` the attributes that a checkpoint holds.
    """

    kept: tuple[str, ...] = ()

    def __init__(self, process: Process, **settings: Any) -> None:
        """The `settings` tell its checkpoints from those of another search from the same start."""
        super().__init__()
        self.process, self.settings = process, settings
        self.automatic_optimization, self.finished, self.key = False, False, ""
        self.report: Callable[[], None] = lambda: None  # called as it advances, for a progress bar

    def advance(self) -> dict[str, float]:
        """Take a step, set `finished` if it was the last, and give the figures to log: `loss`, and any others."""
        raise NotImplementedError

    def training_step(self, *_: Any) -> None:
        figures = self.advance()
        with torch.device(self.device):  # on which Lightning makes its own tensors
            for name, value in figures.items():
                self.log(
                    name, torch.tensor(value, dtype=torch.float64), prog_bar=name == "loss", batch_size=1
                )
        self.report()
        self.trainer.should_stop |= self.finished

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["search_key"] = self.key
        checkpoint["search"] = {name: getattr(self, name) for name in ("finished", *self.kept)}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        for name, value in checkpoint["search"].items():
            setattr(self, name, value)


def train(search: Search, context: FitContext, logger: Logger | None = None) -> None:
    """Run a search on its process's device, with the context's trainer options, or resume it from a checkpoint.

    `logger` is used unless those name one.
    """
    settings, device = Settings.of(context), search.process.place.device
    if context.checkpoint_dir or settings.offered or settings.callbacks or settings.given:
        search.key = _key(search)
    path = context.checkpoint_dir and context.checkpoint_dir / f"{search.key}.ckpt"
    if source := settings.offered.get(search.key):
        context.trainer.shared["resumed"] = True
    elif path and path.exists():
        source = path
    if source and (checkpoint := _opened(source)):
        log.warning(f"Training resumes from the checkpoints in {source.parent}.")
        search.on_load_checkpoint(checkpoint)
        search.load_state_dict(checkpoint["state_dict"])
    else:
        source = None
    if not search.finished:
        with _quiet(), _flags_restored(), _refusals(context), _signals() as release:
            trainer = settings.trainer(device, _Keeper(settings, path, release), logger, context.log_dir)
            trainer.fit(search, train_dataloaders=_OneBatch(), ckpt_path=source)
    search.to(device)


class _OneBatch:
    def __len__(self) -> int:
        return 1

    def __iter__(self) -> Iterator[int]:
        return itertools.repeat(0, 1)


class _Keeper(Callback):
    """Takes SIGTERM back from Lightning, and saves a checkpoint now and then."""

    def __init__(self, settings: Settings, path: Path | None, release: Callable[[Trainer], None]) -> None:
        self._settings, self._path, self._release = settings, path, release

    def on_train_start(self, trainer: Trainer, search: LightningModule) -> None:
        self._release(trainer)

    def on_train_epoch_end(self, trainer: Trainer, search: LightningModule) -> None:
        settings = self._settings
        since = settings.began if search.finished else settings.saved
        if self._path and time.monotonic() - since >= settings.interval:
            trainer.save_checkpoint(self._path, weights_only=False)
            settings.saved = time.monotonic()


def _key(search: Search) -> str:
    """Of all that decides a search: its data, its starting values, its settings and the code."""
    process, observations = search.process, search.process.observations()
    parts = [fingerprint(part) for part in (process.kernel, process.mean, process.likelihood)]
    basis = process.age_basis and process.age_basis.size
    described = [
        *parts,
        repr([type(search).__name__, search.settings, basis]),
        code_digest(type(x) for x in search.modules()),
    ]
    digest = hashlib.sha256(" ".join(described).encode())
    for values in (observations.log_rate, observations.deaths, observations.observed):
        digest.update(values.detach().cpu().numpy().tobytes())
    return digest.hexdigest()[:24]


def _opened(path: Path) -> dict[str, Any] | None:
    try:
        return PlainCheckpoints().load_checkpoint(path)
    except MortgpError as error:
        log.warning(f"{error} That search starts afresh.")
        return None


@contextmanager
def _signals() -> Iterator[Callable[[Trainer], None]]:
    """Leave signals to the program. Yields the function to call once the Trainer has set its handlers.

    Lightning holds SIGTERM until the step ends and then exits with 0; and it turns Ctrl-C into `SystemExit`.
    """
    main = threading.current_thread() is threading.main_thread()
    handlers = {
        x: found
        for x in (signal.SIGTERM, signal.SIGINT)
        if main and (found := signal.getsignal(x)) is not None
    }

    def restore() -> None:
        for number, handler in handlers.items():
            signal.signal(number, handler)

    def release(trainer: Trainer) -> None:
        restore()
        if trainer.received_sigterm:
            signal.raise_signal(signal.SIGTERM)

    try:
        yield release
    except SystemExit as error:
        if isinstance(error.__context__, KeyboardInterrupt):
            raise error.__context__ from None
        raise
    finally:
        restore()


@contextmanager
def _refusals(context: FitContext) -> Iterator[None]:
    """Some options Lightning refuses only as it runs. A fault in any other code keeps its traceback."""
    try:
        yield
    except Exception as error:
        *_, (frame, _) = traceback.walk_tb(error.__traceback__)
        if not (context.trainer and frame.f_globals.get("__name__", "").startswith("lightning")):
            raise
        raise MortgpError(
            f"Lightning refuses the trainer's options ({type(error).__name__}: {error})"
        ) from error


@contextmanager
def _flags_restored() -> Iterator[None]:
    """A Trainer sets `deterministic` and `benchmark` for the whole process."""
    mode, benchmark = torch.get_deterministic_debug_mode(), torch.backends.cudnn.benchmark
    workspace = os.environ.get(_WORKSPACE)
    try:
        yield
    finally:
        torch.set_deterministic_debug_mode(mode)
        torch.backends.cudnn.benchmark = benchmark
        if workspace is None:
            os.environ.pop(_WORKSPACE, None)
        else:
            os.environ[_WORKSPACE] = workspace


@contextmanager
def _quiet() -> Iterator[None]:
    """Hold back Lightning's banners and advice, which concern minibatch training."""
    loggers = [logging.getLogger(name) for name in ("lightning.pytorch", "lightning.fabric")]
    levels = [logger.level for logger in loggers]
    try:
        for logger in loggers:
            logger.setLevel(logging.ERROR)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="lightning")
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
