"""Readers: a folder a source, each giving `MortalityData`."""

from mortgp.errors import MissingFiles
from mortgp.readers.covariates import read_covariates
from mortgp.readers.eurostat import read_eurostat
from mortgp.readers.hcd import read_hcd
from mortgp.readers.hmd import read_hmd
from mortgp.readers.policies import read_book, read_policies
from mortgp.readers.table import read_table
from mortgp.readers.who import read_who
from mortgp.readers.wonder import read_wonder

__all__ = [
    "MissingFiles",
    "read_book",
    "read_covariates",
    "read_eurostat",
    "read_hcd",
    "read_hmd",
    "read_policies",
    "read_table",
    "read_who",
    "read_wonder",
]
