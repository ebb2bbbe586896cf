"""How mortgp tells the user that something is wrong, or worth knowing."""

import difflib
import logging
from collections.abc import Iterable

log = logging.getLogger("mortgp")


class MortgpError(ValueError):
    """A mistake in the user's input. The message names the cause and, where there is one, the mend."""


def listing(items: Iterable[object], most: int = 12) -> str:
    """Join items for a message, counting those beyond `most`."""
    names = [str(item) for item in items]
    shown = ", ".join(names[:most])
    return shown if len(names) <= most else f"{shown} and {len(names) - most} more"


def unknown(kind: str, name: object, known: Iterable[object]) -> MortgpError:
    """The error for a name that is not among `known`, with the nearest match."""
    names = [str(item) for item in known]
    by_lower = {item.lower(): item for item in names}
    close = difflib.get_close_matches(str(name).lower(), by_lower, n=1)
    hint = f" Did you mean '{by_lower[close[0]]}'?" if close else ""
    return MortgpError(f"Unknown {kind} '{name}'.{hint} Available: {listing(names, 30) or 'none'}.")
