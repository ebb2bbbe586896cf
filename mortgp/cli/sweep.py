"""A sweep: its folder, what it does around each job, and how it ends."""

import io
import json
import multiprocessing
import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor
from contextlib import contextmanager, redirect_stderr, redirect_stdout, suppress
from dataclasses import asdict, dataclass, replace
from pathlib import Path

from hydra.core.hydra_config import HydraConfig
from hydra.errors import MissingConfigException

from mortgp.cli import sweep_table
from mortgp.cli.cluster import SUBMITIT, cluster_name, confined
from mortgp.cli.folder import CONFIG, RUN_FILES, SWEEP_FILES, RunFolder, write_csv
from mortgp.cli.job import Settings, holds_run
from mortgp.cli.scratch import clear_dead_scratch, scratch_folder
from mortgp.cli.sweep_table import Entry
from mortgp.errors import MortgpError, fold_fault, foreseen, in_words, listing
from mortgp.readers import MissingFiles
from mortgp.runtime import end_with_parent

HYDRA_RECORD, TABLE = SWEEP_FILES
_WORKER_DIED = "A worker process died, perhaps for lack of memory. Lower hydra.launcher.n_jobs."
_RESUME = "Repeat the command with out={} to keep the finished jobs and run the rest."


@dataclass(frozen=True)
class Sweep:
    """What a job knows of its sweep, in whichever process it runs."""

    threads: int = 1
    entries: Path | None = None  # where jobs say how they fared, since Hydra hands back no results

    def run_job(self, validated: Callable[[], Settings], run: Callable[[Settings, RunFolder], None]) -> None:
        """Keep the job's folder if it already holds this run; otherwise call `run`."""
        end_with_parent()
        state = HydraConfig.get()
        folder = Path(state.sweep.dir, state.sweep.subdir)
        typed = [text.lstrip("+") for text in state.overrides.task if not text.startswith("++out=")]
        if self.entries and cluster_name() == "local":
            _end_with_folder(self.entries)
        entry = Entry(state.job.num, str(folder), typed)
        self._enter(entry)
        threads = state.launcher.cpus_per_task or 1 if cluster_name() else self.threads
        try:
            with _in_one_piece(), confined(threads):
                print(f"\nJob {entry.job}: {' '.join(typed)}", flush=True)
                settings = validated()
                if settings.out and Path(settings.out).expanduser() != Path(state.sweep.dir):
                    raise MortgpError(
                        "A sweep's folder is set by out= on the command line, and by nothing else."
                    )
                keys = [text.lstrip("~").partition("=")[0] for text in typed]
                if kept := not settings.overwrite and holds_run(folder, settings, keys):
                    print(f"Finished earlier, and kept: {folder}")
                else:
                    run(settings, RunFolder(folder, settings.overwrite, settings.inputs()))
            self._enter(replace(entry, status="kept" if kept else "done"))
        except Exception as error:
            print(fold_fault(error), end="", file=sys.stderr)
            recorded = self._enter(replace(entry, status="failed", error=in_words(error)))
            if not recorded or isinstance(error, MissingFiles) or not foreseen(error):
                raise  # Hydra runs the other jobs, and then raises the first such error
        finally:
            with suppress(OSError):
                folder.rmdir()  # Hydra made it; this removes it only if it is empty

    def _enter(self, entry: Entry) -> bool:
        if self.entries:
            with suppress(OSError):  # the disk is full, or a cluster's job has outlived the command
                (self.entries / f"{entry.job}.json").write_text(json.dumps(asdict(entry)))
                return True
        return False


class SweepFolder(RunFolder):
    """The parent of a sweep's run folders. It may hold an earlier sweep, whose jobs each guard their own."""

    guarded = RUN_FILES

    def conduct(self, launch: Callable[[Sweep], None], threads: int, jobs: int | None) -> None:
        """Launch the jobs, and then print and write their table, whether or not all of them finished."""
        new = [path for path in (self.path, *self.path.parents) if not path.exists()]
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            with self.held(), scratch_folder(self.path) as scratch, self._hydra_record(scratch):
                try:
                    launch(Sweep(threads, scratch.absolute()))
                except Exception as error:
                    self._tabulate(scratch, jobs)
                    if isinstance(error, BrokenExecutor):
                        raise self._stopped(_WORKER_DIED) from error
                    if isinstance(error, RuntimeError):  # as submitit's errors are
                        raise self._stopped(str(error).strip()) from error
                    raise
                if any(entry.error for entry in self._tabulate(scratch, jobs)):
                    raise self._stopped("Not every job of the sweep finished; the reasons are above.")
        except MissingConfigException:  # an OSError, but not about this folder
            raise
        except OSError as error:
            raise MortgpError(f"Cannot write {self.path}: {error.strerror or error}.") from error
        except KeyboardInterrupt:
            self._clear_after_workers()
            print(_RESUME.format(self.path), file=sys.stderr)
            raise
        finally:
            for path in new:
                with suppress(OSError):
                    path.rmdir()  # only if it is empty

    def _clear_after_workers(self) -> None:
        """Joblib kills its workers, which so cannot remove their own scratch folders."""
        for folder in [path for path in self.path.glob("[0-9]*") if path.name.isdecimal()]:
            clear_dead_scratch(folder)
            with suppress(OSError):
                folder.rmdir()  # only if it is empty

    @contextmanager
    def _hydra_record(self, scratch: Path) -> Iterator[None]:
        """Hydra writes its record in place, before any job. It stays only beside a table of the same sweep."""
        record, earlier = self.path / HYDRA_RECORD, scratch / HYDRA_RECORD
        if record.exists():
            record.replace(earlier)
        self._tabulated = False
        try:
            yield
        finally:
            if not self._tabulated:
                earlier.replace(record) if earlier.exists() else record.unlink(missing_ok=True)

    def _tabulate(self, scratch: Path, jobs: int | None) -> list[Entry]:
        found = {job: Entry(job, "", []) for job in range(jobs or 0)}
        for file in scratch.glob("*.json"):
            with suppress(ValueError):  # cut short by a full disk
                found[int(file.stem)] = Entry(**json.loads(file.read_bytes()))
        entries = [found[job] for job in sorted(found)]
        for reason in dict.fromkeys(entry.error for entry in entries if entry.error):
            failed = listing(entry.job for entry in entries if entry.error == reason)
            print(f"Error in job {failed}: {reason}", file=sys.stderr)
        if not any(entry.finished for entry in entries):
            return entries
        table = sweep_table.gathered(entries)
        print(f"\nThe sweep:\n{sweep_table.as_text(table)}")
        write_csv(self.path / TABLE, table)
        self._tabulated = True
        if all(entry.finished for entry in entries):
            for pickle in self.path.glob(f"{SUBMITIT}/*/*.pkl"):  # how submitit carried the jobs
                pickle.unlink(missing_ok=True)
            ours = {Path(entry.folder) for entry in entries}
            held = [file.parent for file in sorted(self.path.glob(f"*/{CONFIG}"))]
            if others := [str(folder) for folder in held if folder not in ours]:
                print(f"Note: {listing(others)}: left by another sweep, and not in this table.")
        print(f"\nTable: {self.path / TABLE}")
        return entries

    def _stopped(self, cause: str) -> MortgpError:
        return MortgpError(f"{cause}\n{_RESUME.format(self.path)}" if self._tabulated else cause)


def _end_with_folder(scratch: Path) -> None:
    """Interrupt this process once its sweep has stopped. Submitit's local jobs are no children of the command."""

    def watch() -> None:
        while scratch.exists():
            time.sleep(0.2)
        os.kill(os.getpid(), signal.SIGINT)

    signal.signal(signal.SIGINT, signal.default_int_handler)  # a command in the background ignores it
    threading.Thread(target=watch, daemon=True).start()


@contextmanager
def _in_one_piece() -> Iterator[None]:
    """In a worker, hold back what a job prints until it ends, so that jobs do not interleave."""
    if multiprocessing.parent_process() is None:
        yield
        return
    text = io.StringIO()
    try:
        with redirect_stdout(text), redirect_stderr(text):
            yield
    finally:
        encoding = sys.stdout.encoding
        print(text.getvalue().encode(encoding, "backslashreplace").decode(encoding), end="", flush=True)
