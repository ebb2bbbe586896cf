"""Labelled mortality data."""

from mortgp.data.ages import AgeGroups
from mortgp.data.covariates import Covariates
from mortgp.data.grid import Grid
from mortgp.data.mortality import MortalityData, Provenance
from mortgp.data.simulator import simulate

__all__ = ["AgeGroups", "Covariates", "Grid", "MortalityData", "Provenance", "simulate"]
