"""The WHO Mortality Database."""

from mortgp.readers.who.reader import available, read_who

__all__ = ["available", "read_who"]
