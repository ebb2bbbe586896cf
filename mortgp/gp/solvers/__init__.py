"""Exact solvers for `K = sum of terms + diagonal noise` on the observed cells, with a linear mean.

A `Process` picks one from its kernel's structure, and `process.conditioned().solver` is its factorisation.
"""

from mortgp.gp.solvers.base import Solver
from mortgp.gp.solvers.dense import DenseSolver
from mortgp.gp.solvers.kronecker import KroneckerSolver
from mortgp.gp.solvers.latent import LatentSolver
from mortgp.gp.solvers.layered import LayeredSolver

__all__ = ["DenseSolver", "KroneckerSolver", "LatentSolver", "LayeredSolver", "Solver"]
