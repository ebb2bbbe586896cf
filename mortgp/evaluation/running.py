"""Running trials: side by side where that pays, each kept when it ends, and none stopped by another's failure."""

import logging
import multiprocessing
import os
import shutil
import time
import traceback
from collections.abc import Iterator, Sequence
from concurrent.futures import BrokenExecutor
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import xarray as xr

from mortgp.errors import MortgpError, foreseen, in_words, log, require_whole
from mortgp.evaluation.trials import Outcome, Trial
from mortgp.files import PathLike, clear_partial_files, load_groups, record_of, save_groups, with_record
from mortgp.runtime import end_with_parent, progress_bar, uses_gpu

if TYPE_CHECKING:
    import submitit

FORMAT_VERSION = 1
WORTH_WORKERS = 15.0  # seconds of work left, beyond which starting processes pays
CHECKPOINTS_SUFFIX = ".checkpoints"  # of the folder beside a fold that is under way
MAX_ARRAY = 1000  # Slurm's usual limit on the tasks of one array
_AXES = {1: ("candidate",), 3: ("series", "age", "horizon")}

Pending = tuple[int, Trial, Path | None]
Workers: TypeAlias = "int | submitit.Executor | None"


def run_trials(
    trials: Sequence[Trial], *, store: PathLike | None, workers: Workers, progress: bool
) -> Iterator[tuple[int, Outcome]]:
    """Each trial's position and outcome, in any order. Those that `store` holds are not run again."""
    if workers is not None and not hasattr(workers, "map_array"):
        require_whole("workers", workers, 1, 1024)
    started = time.time()
    pending: list[Pending] = []
    with progress_bar("Folds", len(trials), progress) as update:
        for number, trial in enumerate(trials):
            path = None if store is None else Path(store).expanduser() / f"{trial.key()}.nc"
            if path and (kept := _kept(path)):
                yield number, kept
            else:
                pending.append((number, trial, path))
        if done := len(trials) - len(pending):
            log.warning(f"{done:,} of {len(trials):,} fits were finished earlier, and are read from {store}.")
        update(done, f"{done:,} of {len(trials):,}")
        for result in _run_all(pending, workers):
            done += 1
            update(done, f"{done:,} of {len(trials):,}")
            yield result
    if store is not None:
        clear_partial_files(Path(store).expanduser(), started)


def save_outcome(path: PathLike, outcome: Outcome) -> None:
    """Store a finished trial in one NetCDF file."""
    record = {name: getattr(outcome, name) for name in ("converged", "fit_seconds", "notices")}
    groups = {"fold": with_record(xr.Dataset(), record | {"parts": len(outcome.parts)})}
    for number, part in enumerate(outcome.parts):
        groups[f"part_{number}"] = xr.Dataset({name: (_AXES[np.ndim(x)], x) for name, x in part.items()})
    save_groups(path, "fold", FORMAT_VERSION, groups)


def load_outcome(path: PathLike) -> Outcome:
    """Open what `save_outcome` stored."""
    groups = load_groups(path, "fold", FORMAT_VERSION)
    record = record_of(groups["fold"])
    parts = [groups[f"part_{number}"] for number in range(record.pop("parts"))]
    return Outcome([{str(name): x.to_numpy() for name, x in part.items()} for part in parts], **record)


def _kept(path: Path) -> Outcome | None:
    try:
        return load_outcome(path) if path.exists() else None
    except MortgpError as error:
        log.warning(f"{error} That fold is run again.")
        return None


def _run_all(pending: list[Pending], workers: Workers) -> Iterator[tuple[int, Outcome]]:
    import joblib

    if workers is not None and not isinstance(workers, int | np.integer):
        yield from _run_on_cluster(pending, workers)
        return
    in_worker = multiprocessing.parent_process() is not None
    # Processes on one GPU only queue for it, and each would take its own share of the memory.
    devices = {trial.study.device for _, trial, _ in pending}
    count = 1 if in_worker else workers or (1 if any(map(uses_gpu, devices)) else joblib.cpu_count())
    spent = 0.0
    for done, item in enumerate(pending):
        left = len(pending) - done
        if min(count, left) > 1 and (workers or spent * left > WORTH_WORKERS * done):
            yield from _run_in_workers(pending[done:], min(count, left))
            return
        started = time.perf_counter()
        result = _run_one(*item)
        spent += time.perf_counter() - started
        yield result


def _run_in_workers(pending: list[Pending], count: int) -> Iterator[tuple[int, Outcome]]:
    import joblib

    # loky shares the cores out between the workers' BLAS and OpenMP threads.
    pool = joblib.Parallel(
        count, backend="loky", return_as="generator_unordered", max_nbytes=None, batch_size=1
    )
    here = Path.cwd()  # a reused worker may be elsewhere
    try:
        yield from pool(
            joblib.delayed(_run_alone)(n, trial, path and here / path) for n, trial, path in pending
        )
    except BrokenExecutor as error:
        raise MortgpError(
            "A worker process died, perhaps for lack of memory. Run again with fewer workers."
        ) from error


def _run_on_cluster(pending: list[Pending], executor: "submitit.Executor") -> Iterator[tuple[int, Outcome]]:
    """A task a trial. Submitit queues a pre-empted task again, and each stores its own outcome."""
    import submitit

    jobs, lost = [], []
    try:
        for start in range(0, len(pending), MAX_ARRAY):
            batch = [(n, trial, x and x.absolute()) for n, trial, x in pending[start : start + MAX_ARRAY]]
            jobs += executor.map_array(_run_alone, *zip(*batch, strict=True))
        for job in submitit.helpers.as_completed(jobs, poll_frequency=1):
            try:
                yield job.result()
            except RuntimeError:
                lost.append(job)
            job.paths.submitted_pickle.unlink(missing_ok=True)
            job.paths.result_pickle.unlink(missing_ok=True)
    except RuntimeError as error:
        raise MortgpError(f"The folds could not be submitted: {error}") from error
    finally:
        for job in jobs:
            if job.paths.submitted_pickle.exists():
                job.cancel(check=False)
    if lost:
        raise MortgpError(
            f"{len(lost):,} of {len(jobs):,} tasks ended without a result, perhaps for lack of time, memory or disk. "
            f"See {lost[0].paths.stdout}, and repeat the run to resume it."
        )


def _run_alone(number: int, trial: Trial, path: Path | None) -> tuple[int, Outcome]:
    end_with_parent()
    os.environ["LOKY_MAX_CPU_COUNT"] = "1"  # so that a model in a worker starts no workers of its own
    try:
        return _run_one(number, trial, path)
    finally:
        del os.environ["LOKY_MAX_CPU_COUNT"]


def _run_one(number: int, trial: Trial, path: Path | None) -> tuple[int, Outcome]:
    checkpoints, out_of_time = path and path.with_suffix(CHECKPOINTS_SUFFIX), False
    with _held_notices() as notices:
        try:
            outcome = trial.run(checkpoints)
        except Exception as error:
            outcome = Outcome(
                error=in_words(error), traceback=traceback.format_exc(), foreseen=foreseen(error)
            )
            out_of_time = type(error).__name__ == "UncompletedJobError"  # from submitit's signal handler
    outcome = replace(outcome, notices=list(dict.fromkeys(notices)))
    if path and outcome.error is None:
        save_outcome(path, outcome)
    if checkpoints and not out_of_time:
        shutil.rmtree(checkpoints, ignore_errors=True)
    return number, outcome


@contextmanager
def _held_notices() -> Iterator[list[str]]:
    """Collect a fit's notices in place of logging them, which hundreds of fits would do over and over."""
    notices: list[str] = []

    def hold(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.WARNING:
            notices.append(record.getMessage())
        return False

    log.filters.insert(0, hold)  # ahead of that of an enclosing backtest
    try:
        yield notices
    finally:
        log.removeFilter(hold)
