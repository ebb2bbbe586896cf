"""Picking a solver from the structure of a covariance. All are exact, so the choice only changes the cost."""

from typing import Literal

from torch import Tensor

from mortgp.errors import MortgpError
from mortgp.models.gp.covariance import Separable, Term
from mortgp.models.gp.solvers.base import Solver
from mortgp.models.gp.solvers.dense import DenseSolver
from mortgp.models.gp.solvers.gaps import Gaps
from mortgp.models.gp.solvers.kronecker import KroneckerSolver

SolverName = Literal["auto", "kronecker", "dense"]
MOST_VALUES = 150_000_000  # in a solver's largest array: 1.2 GB, of which it holds a few


def choose_solver(name: SolverName, terms: list[Term], noise: Tensor, gaps: Gaps) -> type[Solver]:
    """The named solver, or under `auto` the structured one. A problem too large for memory is refused."""
    cells, lines = gaps.observed.numel(), len(gaps.lines)
    separable = len(terms) == 1 and isinstance(terms[0].cells, Separable) and noise[0].numel() == 1
    if name == "kronecker" and not separable:
        raise MortgpError("solver=kronecker needs one separable kernel and noise by series. Use solver=auto.")
    solver: type[Solver] = KroneckerSolver if separable and name != "dense" else DenseSolver
    largest = max(lines * cells, (lines * gaps.length) ** 2) if solver is KroneckerSolver else cells**2
    if largest > MOST_VALUES:
        raise MortgpError(
            f"An exact fit to {cells:,} cells, {gaps.count:,} of them missing, is too large for the "
            f"{solver.name} solver. Select fewer series, or ages and years that all series cover."
        )
    return solver
