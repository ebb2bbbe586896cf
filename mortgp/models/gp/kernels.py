"""Kernels over age and year, and their product with a kernel over series."""

from typing import Any, Literal

import torch
import xarray as xr
from gpytorch.constraints import Interval
from gpytorch.kernels import Kernel, MaternKernel, RBFKernel
from torch import Tensor

from mortgp.data import Grid
from mortgp.models.gp.coregion import SeriesKernel
from mortgp.models.gp.covariance import Joint, Separable, Term
from mortgp.models.gp.inputs import DECADE, Inputs

KernelName = Literal["rbf", "matern52", "matern32"]
LENGTHSCALE_BOUNDS = (2**-6, 2.0**7)  # in decades: from two months to 1,280 years
_IN_DECADES = ("lengthscale", "period_length")


def stationary(name: KernelName, lengthscale: float) -> Kernel:
    """A unit-variance GPyTorch kernel on one axis."""
    bounds = Interval(*LENGTHSCALE_BOUNDS)
    if name == "rbf":
        kernel = RBFKernel(lengthscale_constraint=bounds).double()
    else:
        kernel = MaternKernel(nu=2.5 if name == "matern52" else 1.5, lengthscale_constraint=bounds).double()
    kernel.lengthscale = torch.tensor(lengthscale, dtype=torch.float64)
    return kernel


def evaluate(kernel: Kernel, x1: Tensor, x2: Tensor) -> Tensor:
    """The kernel matrix, made at once: GPyTorch's lazy wrapper costs more than these small matrices do."""
    if kernel.active_dims is not None:
        x1, x2 = x1[..., kernel.active_dims], x2[..., kernel.active_dims]
    return kernel.forward(x1, x2).to_dense()


class CellKernel(Kernel):
    """A kernel on (age, year) that can hand the solvers its structure."""

    def structure(self, inputs: Inputs) -> Separable | Joint:
        """The covariance of the grid's cells."""
        shape = (len(inputs.age), len(inputs.year))
        return Joint(self.forward(inputs.cells, inputs.cells).reshape(*shape, *shape))

    def describe(self) -> xr.Dataset:
        """The hyperparameters of its parts, named by their paths; lengthscales and periods are in years."""
        found = {}
        for path, part in self.named_modules():
            for raw, parameter in part.named_parameters(recurse=False) if isinstance(part, Kernel) else ():
                name = raw.removeprefix("raw_")
                values = getattr(part, name, parameter).flatten() * (DECADE if name in _IN_DECADES else 1)
                label = f"{path}.{name}".strip(".").replace(".", "_")
                for number, value in enumerate(values.tolist(), 1):
                    found[label if len(values) == 1 else f"{label}_{number}"] = value
        return xr.Dataset(found)


class JointKernel(CellKernel):
    """Any GPyTorch kernel on the two inputs (age, year)."""

    def __init__(self, kernel: Kernel) -> None:
        super().__init__()
        self.kernel = kernel

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        matrix = evaluate(self.kernel, x1, x2)
        return matrix.diagonal(dim1=-2, dim2=-1) if diag else matrix


class AgeYearKernel(CellKernel):
    """`k_age(a, a') k_year(t, t')`, from any two GPyTorch kernels on one input each."""

    def __init__(self, age: Kernel, year: Kernel) -> None:
        super().__init__()
        self.age, self.year = age, year

    def structure(self, inputs: Inputs) -> Separable:
        return Separable(
            evaluate(self.age, inputs.age, inputs.age), evaluate(self.year, inputs.year, inputs.year)
        )

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        matrix = evaluate(self.age, x1[..., :1], x2[..., :1]) * evaluate(self.year, x1[..., 1:], x2[..., 1:])
        return matrix.diagonal(dim1=-2, dim2=-1) if diag else matrix


class TermKernel(Kernel):
    """`B[l, l'] k(cell, cell')`, on inputs (series number, age, year)."""

    def __init__(self, series: SeriesKernel, cells: CellKernel) -> None:
        super().__init__()
        self.series, self.cells = series, cells

    def term(self, inputs: Inputs) -> Term:
        return Term(self.cells.structure(inputs), self.series.loadings(), self.series.own())

    def log_prior(self) -> Tensor | float:
        return 0.0

    def free_parameters(self) -> int:
        return self.series.free_parameters() + sum(
            p.numel() for p in self.cells.parameters() if p.requires_grad
        )

    def describe(self, grid: Grid) -> xr.Dataset:
        return self.cells.describe().merge(self.series.describe(grid))

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        return self.series.forward(x1, x2, diag) * self.cells.forward(x1[..., 1:], x2[..., 1:], diag)
