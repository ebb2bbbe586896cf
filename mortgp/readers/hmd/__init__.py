"""The Human Mortality Database and its sister databases."""

from mortgp.readers.hmd.reader import CREDIT, Table, available, read_exposures, read_hmd

__all__ = ["CREDIT", "Table", "available", "read_exposures", "read_hmd"]
