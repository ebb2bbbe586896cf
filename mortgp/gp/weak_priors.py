"""Priors that a search gives to parts without one: those of NUTS, and two that keep sparse counts off a boundary."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from gpytorch.kernels import Kernel
from gpytorch.priors import GammaPrior, HalfNormalPrior, LogNormalPrior, NormalPrior, Prior
from torch import Tensor

from mortgp.data import Grid
from mortgp.gp.hyperposterior import default_blocks
from mortgp.gp.kernels import Term
from mortgp.gp.kernels.series import Correlation, LowRank, SeriesKernel
from mortgp.gp.priors import LOG_THETA, LOG_VARIANCE, SCALE, add_prior, moved
from mortgp.gp.process import Process
from mortgp.gp.review import is_zero
from mortgp.gp.solvers.base import VALUES_AT_ONCE


def lengthscales(kernel: Kernel, grid: Grid) -> Iterator[tuple[Kernel, Tensor]]:
    """Each term's kernels on one axis that have a lengthscale, with the sd of that axis, if it has one."""
    age, year = grid.ages.centres.std(), np.std(grid.years)
    for term in [part for part in kernel.modules() if isinstance(part, Term)]:
        for part, unit in ((term.age, age), (term.year, year), (term.cohort, np.hypot(age, year))):
            if part is not None and part.has_lengthscale:
                yield part, torch.tensor(unit or 10.0, dtype=torch.float64)


def lengthscale_prior(unit: Tensor) -> Prior:
    """`log(lengthscale / unit) ~ N(1, 1)`."""
    return LogNormalPrior(1 + unit.log(), torch.ones_like(unit))


def add_defaults(process: Process) -> None:
    """Register the priors that NUTS would take, as densities of the parameters that are reported."""
    scale = torch.tensor(SCALE, dtype=torch.float64)
    for module, block in default_blocks(process):
        name = block.logarithm
        if name is not None:
            add_prior(module, f"default_{name}_prior", HalfNormalPrior(scale), _exponential(name))
        elif isinstance(module, Correlation):
            add_prior(
                module, "variance_prior", LogNormalPrior(*scale.new_tensor([LOG_VARIANCE, 1])), _variance
            )
            add_prior(module, "theta_prior", LogNormalPrior(*scale.new_tensor([LOG_THETA, 1])), _theta)
            if not _theta(module).isfinite().all():  # a negative correlation, so start where NUTS does
                for parameter, value in block.constrain(block.start)[0].items():
                    parameter.detach().copy_(value)
        else:
            add_prior(module, "loadings_prior", NormalPrior(0 * scale, scale), LowRank.loadings)


def keep_off_boundaries(process: Process) -> None:
    """Give a prior to each term's size and lengthscales, where they are free and have none.

    On sparse counts the likelihood often peaks at a size of zero or an endless lengthscale. There the forecast does not
    move with them to first order, so their uncertainty is lost. The size's prior, gamma (2, 1), is zero at zero. And
    the mean's coefficients are integrated out, since at their best values they take a part of the field for trend.
    """
    values = process.basis.count(process.inputs.shape[0]) * process.data.observed.size
    process.restricted = 0 < values <= VALUES_AT_ONCE
    if values > VALUES_AT_ONCE:
        process.notices.append(
            "The mean has too many coefficients to be integrated out of the search, so the bands may be too narrow."
        )
    for term in process.products:
        if not any(is_zero(factor, process) for factor in term.factors):
            for kernel in (factor.kernel for factor in term.factors):
                if isinstance(kernel, SeriesKernel) and _is_bare(kernel, process):
                    add_prior(kernel, "size_prior", GammaPrior(*process.place.new_tensor([2, 1])), _size)
    for kernel, unit in lengthscales(process.kernel, process.data.grid):
        if _is_bare(kernel, process):
            kernel.register_prior("weak_prior", lengthscale_prior(unit), "lengthscale")


@torch.enable_grad()
def _is_bare(kernel: Kernel, process: Process) -> bool:
    free = [x for x in kernel.parameters() if x.requires_grad]
    return bool(free) and not any(moved(value, free) for _, _, value in process.priors())


def _exponential(name: str) -> Callable[[Any], Tensor]:
    return lambda module: getattr(module, name).exp()


def _size(kernel: SeriesKernel) -> Tensor:
    """The root of the series' mean variance."""
    loadings, own = kernel.factors()
    return (loadings.square().sum(dim=1) + (0 if own is None else own)).mean().sqrt()


def _variance(kernel: Correlation) -> Tensor:
    return (2 * kernel.log_sd).exp()


def _theta(kernel: Correlation) -> Tensor:
    unit = kernel.loadings() / kernel.log_sd.exp()
    rows, columns = torch.tril_indices(len(unit), len(unit), -1, device=unit.device)
    return -(unit @ unit.T)[rows, columns].log()
