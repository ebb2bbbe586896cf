"""Labels in a CSV file: kept as text by a spreadsheet, and restored on reading."""

import re

# Apostrophes count as a prefix too, so that a label which looks guarded already survives a round trip.
_FORMULA = re.compile(r"'*(?:[\t\r\n]|\s*[=+\-@\uff1d\uff0b\uff0d\uff20])")


def guarded(text: str) -> str:
    """The text, after an apostrophe if a spreadsheet could take it for a formula."""
    return f"'{text}" if _FORMULA.match(text) else text


def unguarded(text: str) -> str:
    """The exact inverse of `guarded`. Text that it cannot have written comes back as it is."""
    return text[1:] if text.startswith("'") and _FORMULA.match(text) else text
