"""Reading a fitted structural process: its forecast term by term, and what its age basis leaves out."""

from typing import Any

import numpy as np
import torch
import xarray as xr

from mortgp.models.gp.expansions import LayeredTerm
from mortgp.models.gp.inputs import Inputs
from mortgp.models.gp.kernels import evaluate
from mortgp.models.gp.process import Process
from mortgp.models.gp.structure.kernels import OnBasis


@torch.no_grad()
def split(process: Process, inputs: Inputs) -> xr.DataArray:
    """The posterior mean of each term in each layer. Variants of a term, such as `cohort_irregular`, count with it."""
    fit, grid = process.conditioned(), process.problem.data.grid
    horizon = len(inputs.year) - len(grid.years)
    alpha = torch.nn.functional.pad(fit.solver.solve(fit.y)[0], (0, horizon))
    found: dict[str, Any] = {}
    for kernel, term in zip(process.kernels, process.terms(inputs), strict=True):
        assert isinstance(term, LayeredTerm)
        name, parts = str(kernel.prefix).partition("_")[0], term.layers.names
        means = [term.within(layer).apply(alpha).cpu().numpy() for layer in range(len(parts))]
        found[name] = found.get(name, 0) + np.stack(means)
    terms = grid.extended(horizon).label(np.stack(list(found.values())), ["term", "part"])
    return terms.assign_coords(term=list(found), part=parts)


@torch.no_grad()
def basis_record(process: Process) -> dict[str, float]:
    """The size of the age basis, and the largest share of a fitted age kernel's variance that lies outside it."""
    inputs, losses = process.problem.inputs, []
    for kernel in process.kernels:
        if isinstance(cells := kernel.cells, OnBasis):
            exact, size = evaluate(cells.age, inputs.age, inputs.age), cells.basis.shape[1]
            losses.append(float(1 - (cells.basis.T @ exact @ cells.basis).trace() / exact.trace()))
    return {"age_basis": size, "age_basis_loss": max(0.0, *losses)}


@torch.no_grad()
def workload(process: Process) -> int:
    """Fields times their coefficients cubed, to which the time of a fit is about proportional."""
    inputs = process.problem.inputs
    term: Any = next(kernel for kernel in process.kernels if isinstance(kernel.cells, OnBasis)).term(inputs)
    ages, years = term.cells.shape
    return len(term.sd) * (2 * ages + (term.cells.basis.shape[1] + 1) * years) ** 3
