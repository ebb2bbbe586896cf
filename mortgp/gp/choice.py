"""Picking a solver from the structure of a kernel. But for an age basis, the choice only changes the cost."""

from typing import Literal, get_args

from mortgp.errors import MortgpError, unknown
from mortgp.gp.inputs import CELL, ROW, Inputs
from mortgp.gp.latent_size import latent_size
from mortgp.gp.layering import has_levels, is_layered
from mortgp.gp.solvers import DenseSolver, KroneckerSolver, LatentSolver, LayeredSolver, Solver
from mortgp.gp.solvers.gaps import Gaps
from mortgp.gp.structure import Product
from mortgp.gp.tapering import Tapering

SolverName = Literal["auto", "kronecker", "layered", "latent", "dense"]
MAX_VALUES = 150_000_000  # in a solver's largest array: 1.2 GB, of which it holds a few
SMALL_LATENT = 2_000_000
_SOLVERS = {kind.name: kind for kind in (KroneckerSolver, LayeredSolver, LatentSolver, DenseSolver)}
_NEEDS = {
    "kronecker": "one separable kernel and noise by series",
    "layered": "terms by group (and any with loadings), each over age alone, separable, or a CohortEffect",
    "latent": "terms that are each a kernel over series times one over cells",
}


def choose_solver(
    name: str,
    terms: list[Product],
    inputs: Inputs,
    separable_noise: bool,
    plain: bool,
    gaps: Gaps,
    tapering: Tapering | None,
) -> type[Solver]:
    """The named solver, or under `auto` the cheapest that applies. A problem too large for memory is refused.

    With `plain`, the layered solver needs no nugget and has no mean to fit. Else it is for what is dear on the latent.
    """
    if name not in get_args(SolverName):
        raise unknown("solver", name, get_args(SolverName))
    structured = not any(term.on(ROW) for term in terms)
    applies = {
        "kronecker": structured and len(terms) == 1 and not terms[0].on(CELL) and separable_noise,
        "layered": is_layered(terms),
        "latent": structured,
        "dense": True,
    }
    if name != "auto" and not applies[name]:
        raise MortgpError(f"solver={name} needs {_NEEDS[name]}. Use solver=auto.")
    series, cells, n = len(gaps.observed), gaps.observed.numel(), gaps.observed[0].numel()
    lines, fields = len(gaps.lines), sum(term.series(inputs)[0].shape[1] for term in terms)
    largest = {
        "kronecker": max(lines * cells, (lines * gaps.length) ** 2),
        "layered": 0,  # it is checked with the plan of its search
        "latent": latent_size(terms, inputs, tapering),
        "dense": cells**2,
    }
    if name == "auto":
        applies["kronecker"] &= largest["kronecker"] <= min(latent_size(terms, inputs, None), MAX_VALUES)
        applies["layered"] &= (
            plain or not structured or largest["latent"] > (SMALL_LATENT if has_levels(terms) else MAX_VALUES)
        )
        name = next(name for name in applies if applies[name])
    if largest[name] > MAX_VALUES:
        raise MortgpError(
            f"A fit of {series:,} series of {n:,} cells, with {gaps.count:,} missing and {fields} latent "
            f"fields, is too large for the {name} solver. Select fewer ages or years, merge age groups, lower the "
            "rank, set a low age_basis, or fit one separable kernel with noise by series to a table with few gaps."
        )
    return _SOLVERS[name]
