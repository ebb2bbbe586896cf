"""The user's `trainer` options, checked and made into the arguments of Lightning's Trainer."""

import copy
import inspect
import time
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import Checkpoint, EarlyStopping, ModelSummary, ProgressBar
from lightning.pytorch.loggers import Logger
from lightning.pytorch.plugins.environments import LightningEnvironment

from mortgp.errors import MortgpError, unknown
from mortgp.forecast import FitContext
from mortgp.forecast.plugins import blaming, instantiate
from mortgp.gp.training.checkpoints import PlainCheckpoints

CHECKPOINT_SECONDS = 30.0
_OURS = ("ckpt_path", "checkpoint_seconds")
_ONE_DEVICE = "an exact fit runs on one device; spread folds or a sweep over several"
_WHOLE_DATA = "a step uses all the data, and its own rule for the length"
_LIMITED = {  # the values that are taken, and why no others
    "precision": ((64, "64", "64-true"), "the algebra is in float64"),
    "strategy": (("auto",), _ONE_DEVICE),
    "num_nodes": ((1,), _ONE_DEVICE),
    "accelerator": (("auto", "cpu", "cuda", "gpu"), "float64 needs the CPU or a CUDA GPU"),
    "gradient_clip_val": ((None, 0), _WHOLE_DATA),
    "accumulate_grad_batches": ((1,), _WHOLE_DATA),
}


class Settings:
    """What the searches of one fit share."""

    def __init__(self, options: Mapping[str, Any]) -> None:
        known = [*inspect.signature(Trainer).parameters, *_OURS]
        for key, value in options.items():
            if key not in known:
                raise unknown("option of trainer:", key, known)
            if key in _LIMITED and value not in _LIMITED[key][0]:
                raise MortgpError(f"trainer's {key}={value!r} cannot be used: {_LIMITED[key][1]}.")
        self.given = given = {key: instantiate(value) for key, value in options.items()}
        if (devices := given.get("devices", 1)) not in (1, "1", "auto") and not (
            isinstance(devices, list) and len(devices) == 1
        ):
            raise MortgpError(f"trainer's devices={devices!r} cannot be used: {_ONE_DEVICE}.")
        self.callbacks = _listed("callbacks", given.pop("callbacks", None), Callback)
        self.plugins = _listed("plugins", given.pop("plugins", None), object)
        if not isinstance(given.get("logger"), bool | None):
            given["logger"] = _listed("logger", given["logger"], Logger)
        self._path, self.interval = (
            given.pop("ckpt_path", None),
            given.pop("checkpoint_seconds", CHECKPOINT_SECONDS),
        )
        if not isinstance(self.interval, int | float) or self.interval < 0:
            raise MortgpError(
                f"trainer's checkpoint_seconds must be a number, 0 or more; got {self.interval!r}."
            )
        self.began = self.saved = time.monotonic()
        self._patience = [
            (x, copy.deepcopy(x.state_dict())) for x in self.callbacks if isinstance(x, EarlyStopping)
        ]

    @classmethod
    def of(cls, context: FitContext) -> "Settings":
        if "settings" not in context.trainer.shared:
            context.trainer.shared["settings"] = cls(context.trainer)
        return context.trainer.shared["settings"]

    @cached_property
    def offered(self) -> dict[str, Path]:
        """The checkpoints that `ckpt_path` names, by the search that each is of."""
        paths = [] if self._path is None else [Path(str(self._path)).expanduser()]
        if self._path == "last":
            folders = [Path(x.dirpath) for x in self.callbacks if getattr(x, "dirpath", None)]
            paths = sorted(
                (x for folder in folders for x in folder.glob("last*.ckpt")), key=lambda x: x.stat().st_mtime
            )
        return {PlainCheckpoints().load_checkpoint(path).get("search_key", ""): path for path in paths}

    def trainer(
        self, device: torch.device, own: Callback, logger: Logger | None, root: Path | None
    ) -> Trainer:
        """A new one, in which early stopping starts afresh."""
        for callback, state in self._patience:
            callback.load_state_dict(state)
        shown = {
            "enable_checkpointing": Checkpoint,
            "enable_progress_bar": ProgressBar,
            "enable_model_summary": ModelSummary,
        }
        options: dict[str, Any] = {
            flag: any(isinstance(x, kind) for x in self.callbacks) for flag, kind in shown.items()
        }
        options |= {
            "logger": logger or False,
            "default_root_dir": root,
            "max_epochs": -1,
            "log_every_n_steps": 0 if self.given.get("barebones") else 1,
        }
        options |= {"accelerator": device.type, "devices": 1} | {
            k: x for k, x in self.given.items() if x != "auto"
        }
        # Under Slurm, Lightning would otherwise take each job for one rank of a distributed run.
        plugins: list[Any] = [LightningEnvironment(), PlainCheckpoints(), *self.plugins]
        with blaming("Lightning refuses the trainer's options"):
            return Trainer(callbacks=[*self.callbacks, own], plugins=plugins, **options)


def _listed(key: str, value: Any, kind: type) -> list[Any]:
    """One, a list, or a mapping by name, as configs have them."""
    items = (
        list(value.values())
        if isinstance(value, Mapping)
        else value
        if isinstance(value, list | tuple)
        else [value]
    )
    items = [item for item in items if item is not None]
    if wrong := [item for item in items if not isinstance(item, kind)]:
        raise MortgpError(
            f"trainer's {key} takes Lightning's {kind.__name__} objects, or mappings with _target_; got {wrong[0]!r}."
        )
    return items
