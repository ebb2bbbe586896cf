"""Hidden folders and locks for work under way, and the repair of what a killed run leaves of them."""

import hashlib
import json
import shutil
import uuid
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from mortgp.errors import MortgpError
from mortgp.files import write_whole

_PATIENCE = 0.5  # seconds; a run that looks for dead locks holds each for a moment
_JOURNAL = "swap.json"  # present only while a swap is half done


@contextmanager
def scratch_folder(parent: Path) -> Iterator[Path]:
    """A hidden folder that ends with the block. A lock beside it, held meanwhile, shows that its owner lives."""
    lock = parent / f".mortgp-{uuid.uuid4().hex[:8]}.lock"
    scratch = lock.with_suffix(".part")
    try:
        with FileLock(lock):
            try:
                scratch.mkdir()
                yield scratch
            finally:
                _remove(scratch)
    finally:
        if not scratch.exists():
            lock.unlink(missing_ok=True)


@contextmanager
def claimed(folder: Path) -> Iterator[None]:
    """Keep other runs out of a folder, which need not exist yet, by a lock in it or in the nearest one above."""
    folder = folder.resolve()
    name = f".mortgp-{hashlib.sha256(bytes(folder)).hexdigest()[:8]}.lock"
    own, *above = (place / name for place in (folder, *folder.parents) if place.is_dir())
    with ExitStack() as held:
        try:
            held.enter_context(FileLock(own, timeout=_PATIENCE))
            held.callback(_remove_lock, own)
            for lock in filter(Path.exists, above):  # of a run that began before the folder was there
                with FileLock(lock, timeout=_PATIENCE):
                    pass
        except Timeout:
            raise MortgpError(
                f"Another run is writing into {folder}. Wait for it to end, or choose another out=."
            ) from None
        except OSError as error:
            raise MortgpError(f"Cannot write {folder}: {error.strerror or error}.") from error
        yield


def _remove_lock(lock: Path) -> None:
    with suppress(OSError):
        lock.unlink()


def clear_dead_scratch(parent: Path) -> None:
    """Remove the scratch folders whose owners died, first undoing a swap that one had begun."""
    with suppress(OSError):
        for lock in list(parent.glob(".mortgp-????????.lock")):
            with suppress(OSError):  # its owner lives, or is another user
                with FileLock(lock, timeout=0):
                    _remove(lock.with_suffix(".part"))
                lock.unlink(missing_ok=True)


def swap(scratch: Path, old: Sequence[str], new: Sequence[str]) -> None:
    """Move `old` out of the scratch folder's parent, then `new` into it. A swap that stops short is undone."""
    write_whole(scratch / _JOURNAL, json.dumps([old, new]))
    for source, target in _moves(scratch, old, new):
        target.parent.mkdir(exist_ok=True)
        source.replace(target)
    (scratch / _JOURNAL).unlink()


def _moves(scratch: Path, old: Sequence[str], new: Sequence[str]) -> list[tuple[Path, Path]]:
    outward = [(scratch.parent / name, scratch / f"{Path(name).name}.old") for name in old]
    return outward + [(scratch / name, scratch.parent / name) for name in new]


def _remove(scratch: Path) -> None:
    if (journal := scratch / _JOURNAL).exists():
        for source, target in reversed(_moves(scratch, *json.loads(journal.read_bytes()))):
            if target.exists() and not source.exists():
                target.replace(source)
        journal.unlink()
    shutil.rmtree(scratch, ignore_errors=True)
