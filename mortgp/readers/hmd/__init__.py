"""The Human Mortality Database and its sister databases."""

from mortgp.readers.hmd.dialect import CREDIT, recognise
from mortgp.readers.hmd.reader import Table, available, read_exposures, read_hmd

__all__ = ["CREDIT", "Table", "available", "read_exposures", "read_hmd", "recognise"]
