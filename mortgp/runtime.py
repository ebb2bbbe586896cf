"""Where long computations run, and how they show their progress."""

import multiprocessing
import os
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from itertools import islice
from typing import TYPE_CHECKING, TypeVar

from mortgp.errors import MortgpError

if TYPE_CHECKING:
    import torch

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")
_MAX_THREADS = 2  # each holds its own working arrays


def within_thread_limit(count: int) -> int:
    """At most what OMP_NUM_THREADS allows."""
    cap = os.environ.get("OMP_NUM_THREADS", "")
    return min(count, int(cap)) if cap.isdecimal() and int(cap) else count


def in_threads(work: Callable[[_Item], _Result], items: Iterable[_Item]) -> Iterator[_Result]:
    """`map`, a few items ahead of its reader, for work that spends its time in NumPy.

    The first item is done in the calling thread, and so is whatever it makes once for them all.
    """
    threads, rest = _threads(), iter(items)
    yield from map(work, islice(rest, 1 if threads > 1 else None))
    yield from in_order(work, rest, threads, threads)


def in_order(
    work: Callable[[_Item], _Result], items: Iterable[_Item], threads: int, ahead: int
) -> Iterator[_Result]:
    """`map` on that many threads, with at most `ahead` items begun and not yet read."""
    started: deque[Future[_Result]] = deque()
    with ThreadPoolExecutor(threads) as pool:
        for item in items:
            started.append(pool.submit(work, item))
            if len(started) == ahead:
                yield started.popleft().result()
        while started:
            yield started.popleft().result()


@contextmanager
def meanwhile(work: Callable[[], object], worth_it: bool) -> Iterator[None]:
    """Do `work` in a thread while the block runs, or else before it. The block's end waits for it, even on an error."""
    if not worth_it or _threads() == 1:
        work()
        yield
        return
    with ThreadPoolExecutor(1) as pool:
        started = pool.submit(work)
        yield
        started.result()


def _threads() -> int:
    return within_thread_limit(min(_MAX_THREADS, os.cpu_count() or 1))


@contextmanager
def torch_threads(count: int) -> Iterator[None]:
    """Hold PyTorch to that many threads. Their number changes the order of sums, and so the last digit."""
    import torch

    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)


def torch_device(name: str) -> "torch.device":
    """Resolve `auto`, `cpu` or `cuda`. Apple's MPS is never chosen, since it has no float64."""
    import torch

    available = torch.cuda.is_available()
    if name == "cuda" and not available:
        raise MortgpError(
            "A CUDA GPU was asked for, and PyTorch finds none. Use trainer=cpu, or device='cpu'."
        )
    return torch.device("cuda" if available and name != "cpu" else "cpu")


def uses_gpu(device: str) -> bool:
    """Whether the models made so far would fit on a GPU. If none of them has loaded PyTorch, it is not loaded."""
    return device != "cpu" and "torch" in sys.modules and sys.modules["torch"].cuda.is_available()


@cache
def end_with_parent() -> None:
    """In a worker process, stop when the parent is killed, rather than write on beside a resumed run."""
    if (parent := multiprocessing.parent_process()) is None or os.name != "posix":
        return

    def watch() -> None:
        while os.getppid() == parent.pid:
            time.sleep(0.2)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


@contextmanager
def progress_bar(title: str, total: float, shown: bool) -> Iterator[Callable[[float, str], None]]:
    """Yield `update(completed, status)`. The bar is drawn on a terminal only, and removed at the end."""
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

    console = Console(stderr=True)
    columns = (
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        TimeElapsedColumn(),
        TextColumn("{task.fields[status]}", markup=False),
    )
    if not (shown and console.is_terminal):
        yield lambda completed, status: None
        return
    with Progress(*columns, console=console, transient=True) as bar:
        task = bar.add_task(title, total=total, status="")
        yield lambda completed, status: bar.update(task, completed=completed, status=status)
