"""The few smooth functions of age that, on a long table, the changes over the years are made of."""

from collections.abc import Iterable

import numpy as np
import torch
from torch import Tensor, nn

from mortgp.data import Grid
from mortgp.gp.inputs import Inputs
from mortgp.gp.kernels.ages import Stretched
from mortgp.gp.kernels.base import evaluate
from mortgp.gp.solvers.expansions import Reduced
from mortgp.gp.structure import Product

BASIS_LENGTHSCALE = 20.0
BASIS_LOSS = 0.004  # the share of that kernel's variance that the default basis may leave out
MAX_BASIS = 14


@torch.no_grad()
def reference_kernel(grid: Grid, like: nn.Module | None = None) -> Tensor:
    """One that is rougher in age than changes of mortality usually are, (A, A). An open group lies as in `like`."""
    with torch.device("cpu"):
        age, kernel = torch.tensor(grid.ages.centres[:, None]), Stretched(BASIS_LENGTHSCALE)
        parts = () if like is None else like.modules()
        kernel.apart = min((x.apart for x in parts if isinstance(x, Stretched)), default=kernel.apart)
        return evaluate(kernel, age, age)


def leading_ages(grid: Grid, size: int | str | None, like: nn.Module | None = None) -> Tensor:
    """The basis, (A, size): the leading eigenvectors of the reference kernel."""
    values, vectors = np.linalg.eigh(reference_kernel(grid, like).numpy())
    if size == "auto":
        size = min(MAX_BASIS, int((values.cumsum() > BASIS_LOSS * values.sum()).sum()))
    leading = vectors[:, ::-1][:, :size]
    return torch.tensor(leading * np.where(leading[0] < 0, -1, 1))


class AgeBasis(nn.Module):
    """The `leading_ages` of a grid, as `functions`, and kernels projected on them."""

    functions: Tensor

    def __init__(self, grid: Grid, size: int | str | None, like: nn.Module | None = None) -> None:
        super().__init__()
        self.register_buffer("functions", leading_ages(grid, size, like), persistent=False)
        self.size = self.functions.shape[1]

    def project(self, age: Tensor, year: Tensor) -> Reduced:
        """`age (x) year` on the basis. An age off the grid is a function of its own."""
        basis = self.functions
        if further := len(age) - len(basis):
            basis = torch.block_diag(basis, age.new_ones(further).diag())
        core = basis.T @ age @ basis
        return Reduced(basis @ core @ basis.T, year, basis, core)

    @torch.no_grad()
    def record(self, terms: Iterable[Product], inputs: Inputs) -> dict[str, float]:
        """The size of the basis, and the largest share of a changing term's variance that lies outside it."""
        basis = self.functions
        exact = [term.along(inputs, ("age",)) for term in terms if term.on(("year",))]
        losses = [float(1 - (basis.T @ x @ basis).trace() / x.trace()) for x in exact]
        return {"age_basis": self.size, "age_basis_loss": max([0.0, *losses])}
