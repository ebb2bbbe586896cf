"""Exports of CDC WONDER."""

from mortgp.readers.wonder.reader import read_wonder

__all__ = ["read_wonder"]
