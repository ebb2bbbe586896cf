"""Birth cohorts: people born in the same year share a departure from the age-and-year surface."""

from typing import Any

import xarray as xr
from torch import Tensor

from mortgp.data import Grid
from mortgp.models.gp.kernels import JointKernel, TermKernel


class CohortKernel(JointKernel):
    """`k(t - a, t' - a')` on (age, year), from any GPyTorch kernel on one input."""

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        return super().forward(x1[..., 1:] - x1[..., :1], x2[..., 1:] - x2[..., :1], diag)


class CohortTerm(TermKernel):
    """Cohort effects, which each series takes up through loadings of its own."""

    prefix = "cohort"

    def describe(self, grid: Grid) -> xr.Dataset:
        found = super().describe(grid).rename(latent="cohort_latent")
        return found.rename({name: str(name).removeprefix("kernel_") for name in found.data_vars})
