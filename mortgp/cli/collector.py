"""Keeping Python's garbage collector from walking through the libraries' objects again and again."""

import atexit
import gc

# Middle collections before the first full one: more than the imports and a short run set off.
_PATIENCE = 300


def spare_the_imports() -> None:
    """Put off the first full collection, and leave to the system what is still in use at exit.

    Importing PyTorch and Lightning makes some 600,000 lasting objects. This changes the process, so it is only for one
    that runs nothing but the command.
    """
    usual = gc.get_threshold()

    def restore(phase: str, info: dict[str, int]) -> None:
        if info["generation"] == 2:
            gc.set_threshold(*usual)

    gc.set_threshold(*usual[:2], _PATIENCE)
    gc.callbacks.append(restore)
    atexit.register(gc.freeze)
    atexit.register(gc.collect)  # first, so that a file which only garbage holds is flushed
