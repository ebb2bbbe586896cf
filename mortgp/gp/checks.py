"""Trying a kernel before a fit: the solvers take negative eigenvalues for rounding, and would hide a wrong one."""

import torch
from gpytorch.kernels import IndexKernel, Kernel
from torch import Tensor

from mortgp.errors import MortgpError
from mortgp.forecast.plugins import blaming
from mortgp.gp.inputs import Inputs
from mortgp.gp.kernels.networks import readers
from mortgp.gp.kernels.series import SeriesKernel
from mortgp.gp.structure import SCALE, SERIES, Product

POINTS = 36
YEARS_AHEAD = (1, 30)


@torch.no_grad()
def require_covariance(kernel: Kernel, x: Tensor, inputs: str, select: bool = False) -> None:
    """Refuse, by name, a kernel whose `forward` on the rows x, which are `inputs`, is no covariance.

    With `select`, its `active_dims` have yet to be applied.
    """
    if select and kernel.active_dims is not None:
        with blaming(f"{type(kernel).__name__} fails on {inputs}"):
            x = x[:, kernel.active_dims]
    name, half = type(kernel).__name__, len(x) // 2 + 1
    if kernel.ard_num_dims not in (None, x.shape[1]):
        raise MortgpError(f"{name} fails on {inputs}, having ard_num_dims={kernel.ard_num_dims}.")
    with blaming(f"{name} fails on {inputs}"):
        matrix, corner = (kernel.forward(rows, rows).to_dense() for rows in (x, x[:half]))
    if matrix.shape != (len(x), len(x)) or matrix.dtype != torch.float64:
        raise MortgpError(
            f"{name} gives {matrix.dtype} {tuple(matrix.shape)}, not float64 {(len(x), len(x))}."
        )
    tolerance = 1e-7 * matrix.trace()
    symmetric = bool(matrix.isfinite().all()) and torch.allclose(matrix, matrix.T)
    if not symmetric or torch.linalg.eigvalsh(matrix)[0] < -tolerance:
        raise MortgpError(f"On {inputs}, the matrix of {name} is not symmetric and positive semi-definite.")
    if (corner - matrix[:half, :half]).abs().max() > tolerance:
        # A forecast adds rows, which would move the covariance of the training years.
        raise MortgpError(
            f"The value of {name} for two rows should not be random, nor depend on the other rows."
        )


def require_covariances(terms: list[Product], training: Inputs) -> None:
    """Try each factor on some cells of the grid, and of the years after it."""
    grid, series = training.grid, training.shape[0]
    inputs = Inputs.of(grid, training.age.device, years=[grid.years[-1] + ahead for ahead in YEARS_AHEAD])
    for factor in (factor for term in terms for factor in term.factors if factor.axes != SCALE):
        kernel = factor.kernel
        known = training if any(x.paths for x in readers(kernel)) else inputs  # a path may end with the data
        x = known.points(factor.columns, factor.axes)
        if isinstance(kernel, IndexKernel) and factor.axes != SERIES:
            raise MortgpError(
                "An IndexKernel is a kernel over series. Give it as series=, or set active_dims=[0]."
            )
        if isinstance(kernel, IndexKernel) and len(kernel.var) != series:
            raise MortgpError(
                f"The kernel has num_tasks={len(kernel.var)}, and the data have {series} series."
            )
        if not isinstance(kernel, SeriesKernel | IndexKernel):
            chosen = torch.linspace(0, len(x) - 1, min(len(x), POINTS), device=x.device).round().long()
            require_covariance(kernel, x[chosen], f"({', '.join(factor.columns)})")
