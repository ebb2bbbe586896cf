"""Figures as pictures in a page. Matplotlib is bound to one core, so a forked helper draws some on a second."""

import base64
import io
import json
import mmap
import os
import signal
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress

import joblib
from matplotlib.figure import Figure

from mortgp.report.plots.fonts import key_of, legible

Picture = dict[str, str | int]
Plot = Callable[[], Figure]


def embedded(figure: Figure) -> Picture:
    """The `source` and the `width` of an image element, and the `key` to labels that no font could draw."""
    image = io.BytesIO()
    legible(figure).savefig(image, format="png", dpi=130, metadata={"Software": None})
    return {
        "source": f"data:image/png;base64,{base64.b64encode(image.getvalue()).decode()}",
        "width": round(96 * figure.get_figwidth()),
        "key": key_of(figure),
    }


@contextmanager
def drawing(plots: Mapping[str, Plot], helped: bool) -> Iterator[Callable[[str], Picture]]:
    """Yield `picture(name)`. Meanwhile a helper draws the plots from the last to the first.

    It is never waited for: a picture that it has not finished is drawn by the caller. So a helper that fails, or hangs
    on a lock that another thread held at the fork, costs only time. The plots must do nothing but make their figure.
    """
    names = list(plots)
    with ExitStack() as stack:
        finished: Callable[[int], Picture | None] = lambda number: None  # noqa: E731
        if helped and sys.platform == "linux" and joblib.cpu_count() > 1:
            with suppress(OSError):  # no room for a process, or for its files
                finished = stack.enter_context(_helper(list(plots.values())))
        yield lambda name: finished(names.index(name)) or embedded(plots[name]())


@contextmanager
def _helper(plots: Sequence[Plot]) -> Iterator[Callable[[int], Picture | None]]:
    with ExitStack() as stack:
        files = [stack.enter_context(tempfile.TemporaryFile()) for _ in plots]
        done = stack.enter_context(mmap.mmap(-1, len(plots)))  # a shared flag for each file

        def finished(number: int) -> Picture | None:
            if not done[number]:
                return None
            files[number].seek(0)
            return json.load(files[number])

        parent, child = os.getpid(), 0
        try:
            with warnings.catch_warnings(action="ignore", category=DeprecationWarning):  # of other threads
                child = os.fork()
            for number in () if child else reversed(range(len(plots))):
                if os.getppid() == parent:
                    files[number].write(json.dumps(embedded(plots[number]())).encode())
                    files[number].flush()
                    done[number] = 1
            if child:
                yield finished
        finally:
            if os.getpid() != parent:
                os._exit(0)  # on a signal too, so that the parent's cleaning is not run twice
            if child:
                with suppress(ProcessLookupError, ChildProcessError):
                    os.kill(child, signal.SIGKILL)
                    os.waitpid(child, 0)
