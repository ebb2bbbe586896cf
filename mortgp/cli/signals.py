"""SIGTERM stops a run as Ctrl-C does."""

import math
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

CLEANING_SECONDS = 2.0


class Terminated(KeyboardInterrupt):
    """SIGTERM. As an interrupt, it passes whatever catches errors, and sets off the same cleaning."""


@contextmanager
def stopping_on_sigterm() -> Iterator[None]:
    """Raise `Terminated` on the signal, unless another handler is in charge, as submitit's is in a cluster's job."""
    if (
        threading.current_thread() is not threading.main_thread()
        or signal.getsignal(signal.SIGTERM) != signal.SIG_DFL
    ):
        yield
        return
    raised = -math.inf

    def stop(*_: object) -> None:
        nonlocal raised
        # `timeout` signals the process and then its group; the second must not cut the cleaning short.
        if time.monotonic() - raised > CLEANING_SECONDS:
            raised = time.monotonic()
            raise Terminated

    signal.signal(signal.SIGTERM, stop)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
