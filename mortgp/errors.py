"""How mortgp tells the user that something is wrong, or worth knowing."""

import difflib
import logging
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from numbers import Integral

log = logging.getLogger("mortgp")
_NO_MEMORY = ("DefaultCPUAllocator", "CUDA error: out of memory", "std::bad_alloc")


class MortgpError(ValueError):
    """A mistake in the user's input. The message names the cause and, where there is one, the mend."""


class MissingFiles(MortgpError):
    """The files of a source, or of one of its countries, are not where they were looked for."""


class FoldTraceback(Exception):
    """The traceback of a fit that failed, perhaps in another process, as the cause of the error that reports it."""

    def __init__(self, text: str, foreseen: bool = True) -> None:
        super().__init__(text)
        self.foreseen = foreseen  # whether the message says all that a user needs


@contextmanager
def said_once() -> Iterator[None]:
    """Give no notice twice, in a block that does the same work on several sources.

    A notice whose figures vary with the source names its `topics`, and is given only if one of them is new.
    """
    said: set[str] = set()

    def is_new(record: logging.LogRecord) -> bool:
        new = getattr(record, "topics", {record.getMessage()}) - said
        said.update(new)
        return bool(new)

    log.addFilter(is_new)
    try:
        yield
    finally:
        log.removeFilter(is_new)


def out_of_memory(error: BaseException) -> bool:
    """Whether Python, NumPy or PyTorch found no memory. PyTorch's CPU allocator has no error class of its own."""
    of_torch = type(error).__name__ == "OutOfMemoryError" or any(text in str(error) for text in _NO_MEMORY)
    return isinstance(error, MemoryError) or (isinstance(error, RuntimeError) and of_torch)


def foreseen(error: BaseException) -> bool:
    """Whether a few plain lines say all about an error. Any other is a fault in code, and needs its traceback."""
    return isinstance(error, MortgpError) or out_of_memory(error)


def in_words(error: BaseException) -> str:
    """What to tell the user of an error."""
    if out_of_memory(error):
        mend = "On a GPU, also try trainer=cpu." if "CUDA" in str(error) else ""
        return f"Out of memory. Select fewer series, ages or years, or ask for fewer draws. {mend}".strip()
    return str(error) if isinstance(error, MortgpError) else f"{type(error).__name__}: {error}"


def fold_fault(error: BaseException | None) -> str:
    """The traceback of the fold behind an error, if that was a fault in code; else nothing."""
    while error is not None and not isinstance(error, FoldTraceback):
        error = error.__cause__
    return "" if error is None or error.foreseen else str(error)


def require_whole(name: str, value: int, min_value: int, max_value: int) -> None:
    """Refuse anything but a whole number in an inclusive range."""
    if isinstance(value, bool) or not isinstance(value, Integral) or not min_value <= value <= max_value:
        raise MortgpError(f"{name} must be a whole number from {min_value} to {max_value:,}; got {value!r}.")


def listing(items: Iterable[object], max_items: int = 12) -> str:
    """Join items for a message, counting those beyond `max_items`."""
    names = [str(item) for item in items]
    shown = ", ".join(names[:max_items])
    return shown if len(names) <= max_items else f"{shown} and {len(names) - max_items} more"


def unknown(kind: str, name: object, known: Iterable[object]) -> MortgpError:
    """The error for a name that is not among `known`, with the nearest match."""
    names = [str(item) for item in known]
    by_lower = {item.lower(): item for item in names}
    close = difflib.get_close_matches(str(name).lower(), by_lower, n=1)
    hint = f" Did you mean '{by_lower[close[0]]}'?" if close else ""
    return MortgpError(f"Unknown {kind} '{name}'.{hint} Available: {listing(names, 30) or 'none'}.")
