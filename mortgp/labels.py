"""Labels in a CSV file: kept as text by a spreadsheet, and restored on reading."""

import re
from typing import Any

# Apostrophes count as a prefix too, so that a label which looks guarded already survives a round trip.
_FORMULA = re.compile(r"'*(?:[\t\r\n]|\s*[=+\-@\uff1d\uff0b\uff0d\uff20])")


def guarded(cell: Any) -> Any:
    """The cell, after an apostrophe if it is text that a spreadsheet could take for a formula."""
    return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell


def unguarded(text: str) -> str:
    """The exact inverse of `guarded`. Text that it cannot have written comes back as it is."""
    return text[1:] if text.startswith("'") and _FORMULA.match(text) else text
