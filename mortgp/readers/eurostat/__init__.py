"""Eurostat: deaths and populations of Europe's countries and regions, which need no registration."""

from mortgp.readers.eurostat.dialect import recognise
from mortgp.readers.eurostat.reader import available, read_eurostat

__all__ = ["available", "read_eurostat", "recognise"]
