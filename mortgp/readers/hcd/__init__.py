"""The Human Cause-of-Death Database."""

from mortgp.readers.hcd.reader import available, read_hcd

__all__ = ["available", "read_hcd"]
