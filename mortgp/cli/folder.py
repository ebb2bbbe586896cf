"""The run folder: written whole or not at all, and never over another run unasked."""

import json
import math
import os
import re
import time
import uuid
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from mortgp.cli.csv_text import csv_parts
from mortgp.cli.scratch import claimed, clear_dead_scratch, scratch_folder, swap
from mortgp.errors import MortgpError, listing, log
from mortgp.evaluation.running import CHECKPOINTS_SUFFIX
from mortgp.files import PathLike, clear_partial_files, write_whole

CONFIG = "config.yaml"  # the first file to go and the last to come, so a folder that has it holds a whole run
UNFINISHED = "unfinished.yaml"  # in its place, where a run kept what it had made before a step failed
# These names are a run's in any folder. Any other file is one only if the run recorded it, so this list must not grow.
RUN_FILES = (
    CONFIG,
    "data.csv",
    "icd_changes.png",
    "forecast.csv",
    "fit.json",
    "report.html",
    "model.nc",
    "draws.nc",
    "parameters.csv",
    "improvement.csv",
    "sums.csv",
    "life_expectancy.csv",
    "shares.csv",
    "deaths.csv",
    "posterior.nc",
    "scores.csv",
    "scores_by_age.csv",
    "scores_of_sums.csv",
    "leaderboard.csv",
    "comparison.csv",
    "folds.csv",
    "candidates.csv",
    "best_by_rank.csv",
    "selection.json",
    "life_table.csv",
    "q.csv",
    "q.xlsx",
    "annuities.csv",
    "standardised_rates.csv",
    "decrements.csv",
    "cause_gains.csv",
    "decomposition.csv",
)
STAMP = "# Written by mortgp"  # how a run's CONFIG begins
_RECORD = "# The files of this run: "  # begins the last line of CONFIG or UNFINISHED
_ASIDE = "mortgp_"  # goes before the name of a result, if a file of the user's has that name
LOGS = "logs"  # a run owns only the fit_N folders in it, since a user may have a folder of this name
FOLDS = "folds"  # finished folds, written as they end and kept if the run is stopped
CHECKPOINTS = "checkpoints"  # likewise, the state of long training, until the run has finished
SWEEP_FILES = ("multirun.yaml", "sweep.csv")  # Hydra's record of a sweep, and the table of its jobs


def write_csv(path: Path, frame: pd.DataFrame) -> None:
    """Write a table in UTF-8."""
    write_whole(path, csv_parts(frame))


def write_json(path: Path, record: Mapping[str, Any]) -> None:
    """Write strict JSON: a number that is not finite becomes null."""
    write_whole(path, json.dumps(_plain(record), indent=2, allow_nan=False, ensure_ascii=False) + "\n")


class RunFolder:
    """Where a task's files go. Creating one clears what killed runs left, and checks the place."""

    guarded: ClassVar[tuple[str, ...]] = (*RUN_FILES, *SWEEP_FILES)

    def __init__(self, out: PathLike | None, overwrite: bool, inputs: Iterable[Path] = ()) -> None:
        if out is None:
            out = Path("outputs", f"{time.strftime('%Y-%m-%d_%H-%M-%S')}_{uuid.uuid4().hex[:4]}")
        self.path, self.overwrite = Path(out).expanduser(), overwrite
        self._inputs = {file.resolve() for file in inputs}
        for place in (self.path, *self.path.parents):
            clear_dead_scratch(place)
        self._check()

    @contextmanager
    def held(self) -> Iterator[None]:
        """Refuse a folder that a living run holds, and hold it meanwhile."""
        with claimed(self.path):
            self._check()  # that run may have just finished
            yield

    def refuse_inputs(self, patterns: Iterable[str]) -> None:
        """Refuse to write files of these names where the run reads one."""
        for file in (file for pattern in patterns for file in self.path.glob(pattern)):
            if self._is_input(file.name):
                raise MortgpError(
                    f"{file} is an input of this run, and has the name of a result. "
                    "Choose another out=, or rename the file."
                )

    def _is_input(self, name: str) -> bool:
        """An earlier run's copy of its data does not count: a run may be repeated on it, in place."""
        for record in (CONFIG, UNFINISHED) if name == "data.csv" else ():
            with suppress(OSError):
                if (self.path / record).read_bytes().startswith(STAMP.encode()):
                    return False
        return (self.path / name).resolve() in self._inputs

    def _earlier(self, names: Sequence[str]) -> list[str]:
        """The files of these names, and those that an earlier run recorded as its own; but no input."""
        found = [name for name in names if (self.path / name).exists()] + recorded_files(self.path)
        return [name for name in dict.fromkeys(found) if not self._is_input(name)]

    def _checkpoints(self) -> list[Path]:
        """Those of the run's own fit. They are named by a hash, which tells them from a user's files."""
        return [x for x in self.path.glob(f"{CHECKPOINTS}/*.ckpt") if re.fullmatch("[0-9a-f]{8,}", x.stem)]

    def has_unfinished_training(self) -> bool:
        return bool(self._checkpoints()) or any(self.path.glob(f"{FOLDS}/*{CHECKPOINTS_SUFFIX}/*"))

    def _clear_checkpoints(self) -> None:
        with suppress(OSError):
            for file in self._checkpoints():
                file.unlink()
            clear_partial_files(self.path / CHECKPOINTS, time.time())
            (self.path / CHECKPOINTS).rmdir()  # only if it is empty

    @contextmanager
    def writing(self) -> Iterator[Path]:
        """A scratch folder whose files become the run's if the block ends well, and vanish if not."""
        try:
            with scratch_folder(self.nearest_existing()) as scratch:
                try:
                    yield scratch
                    self._publish(scratch)
                except MortgpError as error:
                    raise MortgpError(str(error).replace(str(scratch), str(self.path))) from error
        except OSError as error:
            raise MortgpError(f"Cannot write {self.path}: {error.strerror or error}.") from error
        self._clear_checkpoints()

    def nearest_existing(self) -> Path:
        """The folder, or the nearest one above it: where work under way is kept."""
        return next(path for path in (self.path, *self.path.parents) if path.exists())

    def _check(self) -> None:
        existing = self.nearest_existing()
        if not existing.is_dir():
            raise MortgpError(f"Cannot write into {self.path}: {existing} is a file. Choose another out=.")
        if not os.access(existing, os.W_OK):
            raise MortgpError(f"Cannot write into {self.path}: permission denied. Choose another out=.")
        self.refuse_inputs(RUN_FILES)
        held = self._earlier(self.guarded)
        if folders := [name for name in held if (self.path / name).is_dir()]:
            raise MortgpError(f"{self.path / folders[0]} is a folder, not a run's file. Choose another out=.")
        held += [f"{LOGS}/{folder.name}" for folder in _fit_logs(self.path)]
        if held and not self.overwrite:
            raise MortgpError(
                f"{self.path} already holds {listing(held)}.\n"
                "Choose another out=, or add overwrite=true to replace them."
            )

    def _publish(self, scratch: Path) -> None:
        _remove_empty_folders(scratch / LOGS)
        self._check()  # another run may have finished here meanwhile
        self._make_way(scratch)
        _record_files(scratch)
        if not self.path.exists():
            self.path.parent.mkdir(parents=True, exist_ok=True)
            scratch.rename(self.path)
        elif scratch.parent == self.path:
            self._move_in(scratch)
        else:  # the folder was made while the run was under way
            with scratch_folder(self.path) as inside:
                for file in list(scratch.iterdir()):
                    file.replace(inside / file.name)
                self._move_in(inside)

    def _make_way(self, scratch: Path) -> None:
        """Rename the results whose names the user's own files have."""
        old = self._earlier(RUN_FILES)
        for file in sorted(filter(Path.is_file, scratch.iterdir())):
            name = file.name
            while name not in old and os.path.lexists(self.path / name):
                name = _ASIDE + name
            if name != file.name:
                file.rename(scratch / name)
                log.warning(f"{self.path / file.name} was there already, and is kept. This run's is {name}.")

    def _move_in(self, scratch: Path) -> None:
        """Swap the files of an earlier run for the new ones."""
        old = self._earlier(RUN_FILES)
        new = [file.name for file in scratch.iterdir() if file.name != LOGS]
        old_logs, new_logs = ([f"{LOGS}/{x.name}" for x in _fit_logs(run)] for run in (self.path, scratch))
        swap(scratch, old + old_logs, sorted(new + new_logs, key=lambda name: name == CONFIG))
        if old_logs:
            with suppress(OSError):
                (self.path / LOGS).rmdir()  # only if it is empty


def _record_files(run: Path) -> None:
    names = sorted(file.name for file in run.iterdir() if file.is_file())
    for config in filter(Path.exists, (run / CONFIG, run / UNFINISHED)):
        write_whole(config, config.read_bytes() + f"{_RECORD}{json.dumps(names)}\n".encode())


def recorded_files(run: Path) -> list[str]:
    """The files of the folder that the run in it recorded as its own."""
    for config in (run / CONFIG, run / UNFINISHED):
        with suppress(OSError, ValueError):
            if found := re.search(rf"^{_RECORD}(\[.*\])", config.read_bytes().decode(), re.MULTILINE):
                names = json.loads(found[1])
                return sorted(file.name for file in run.iterdir() if file.name in names and file.is_file())
    return []


def _fit_logs(run: Path) -> list[Path]:
    return sorted(path for path in run.glob(f"{LOGS}/fit_*") if re.fullmatch(r"fit_\d+", path.name))


def _remove_empty_folders(root: Path) -> None:
    for folder, _, _ in os.walk(root, topdown=False):
        with suppress(OSError):
            Path(folder).rmdir()


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
