"""The room that text takes, where a Japanese letter is two columns wide and an accent none."""

import unicodedata


def width(text: str) -> int:
    """In a terminal's columns."""
    spacing = (x for x in text if unicodedata.category(x) not in ("Mn", "Me", "Cf"))
    return sum(2 if unicodedata.east_asian_width(x) in "WF" else 1 for x in spacing)


def letters_in(columns: int, text: str) -> int:
    """How many of a text's letters fill that many columns, at their mean width."""
    return columns * len(text) // (width(text) or 1) or columns
