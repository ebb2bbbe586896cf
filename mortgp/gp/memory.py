"""How much memory there is, and reusing it."""

import ctypes
import math
import os
import platform
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import torch

# By the numbers of mallopt(3): M_TRIM_THRESHOLD, M_TOP_PAD and M_MMAP_THRESHOLD. A value too large is refused.
_REUSING = ((-1, 1 << 30), (-2, 1 << 27), (-3, 1 << 25), (-3, 1 << 28))
_USUAL = (
    (-1, 1 << 26),
    (-2, 1 << 17),
    (-3, 1 << 25),
)  # what it settles on by itself, once large arrays were freed


def memory_of(device: torch.device) -> float:
    """The bytes of a GPU; or those of the machine, or of the control group by which a container or a job is limited."""
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory
    limits = [math.inf]
    with suppress(AttributeError, OSError, ValueError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with suppress(OSError):
        group = Path(Path("/proc/self/cgroup").read_text().rpartition("0::/")[2].strip())
        for folder in (group, *group.parents):
            with suppress(OSError, ValueError):  # a group without a limit has "max"
                limits.append(int((Path("/sys/fs/cgroup") / folder / "memory.max").read_text()))
    return min(limits)


@contextmanager
def reusing_memory(worth_it: bool) -> Iterator[None]:
    """Have glibc keep freed arrays for the next ones, and give them back at the end.

    Otherwise it returns each large one to the system, and a third of a layered fit goes into clearing fresh pages.
    Settings that the user has made through the environment are left alone.
    """
    tuned = any(name.startswith("MALLOC_") or name == "GLIBC_TUNABLES" for name in os.environ)
    if not worth_it or tuned or platform.libc_ver()[0] != "glibc":
        yield
        return
    library = ctypes.CDLL(None)
    try:
        for setting in _REUSING:
            library.mallopt(*setting)
        yield
    finally:
        for setting in _USUAL:
            library.mallopt(*setting)
        library.malloc_trim(0)
