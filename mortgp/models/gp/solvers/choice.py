"""Picking a solver from the structure of a covariance. All are exact, so the choice only changes the cost."""

from typing import Literal

from torch import Tensor

from mortgp.errors import MortgpError
from mortgp.models.gp.covariance import Separable, Term
from mortgp.models.gp.expansions import LayeredTerm
from mortgp.models.gp.solvers.base import Solver
from mortgp.models.gp.solvers.dense import DenseSolver
from mortgp.models.gp.solvers.gaps import Gaps
from mortgp.models.gp.solvers.kronecker import KroneckerSolver
from mortgp.models.gp.solvers.latent import LatentSolver
from mortgp.models.gp.solvers.layered import LayeredSolver

SolverName = Literal["auto", "kronecker", "latent", "dense"]
MAX_VALUES = 150_000_000  # in a solver's largest array: 1.2 GB, of which it holds a few
_SOLVERS: dict[str, type[Solver]] = {kind.name: kind for kind in (KroneckerSolver, LatentSolver, DenseSolver)}


def choose_solver(name: SolverName, terms: list[Term], noise: Tensor, gaps: Gaps) -> type[Solver]:
    """The named solver, or under `auto` the cheaper structured one. A problem too large for memory is refused."""
    if name == "auto" and isinstance(terms[0], LayeredTerm):
        return LayeredSolver
    series, cells, n = len(gaps.observed), gaps.observed.numel(), gaps.observed[0].numel()
    separable = len(terms) == 1 and isinstance(terms[0].cells, Separable) and noise[0].numel() == 1
    if name == "kronecker" and not separable:
        raise MortgpError("solver=kronecker needs one separable kernel and noise by series. Use solver=auto.")
    lines, fields = len(gaps.lines), sum(term.loadings.shape[1] for term in terms)
    own = series * any(term.own is not None for term in terms)
    largest = {
        "kronecker": max(lines * cells, (lines * gaps.length) ** 2),
        "latent": max((fields**2 + own) * n**2, 4 * fields * cells),
        "dense": cells**2,
    }
    if name == "auto":
        name = "kronecker" if separable and largest["kronecker"] <= largest["latent"] else "latent"
    if largest[name] > MAX_VALUES:
        raise MortgpError(
            f"An exact fit of {series:,} series of {n:,} cells, with {gaps.count:,} missing and {fields} latent "
            f"fields, is too large for the {name} solver. Select fewer ages or years, merge age groups, lower the "
            "rank, or fit one separable kernel with noise by series to a table with few gaps."
        )
    return _SOLVERS[name]
