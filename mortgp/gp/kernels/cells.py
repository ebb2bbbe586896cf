"""Kernels over cells, which take the two inputs (age, year)."""

import math
from typing import Any

import numpy as np
import torch
import xarray as xr
from gpytorch.kernels import Kernel
from numpy.polynomial.legendre import legvander
from torch import Tensor

from mortgp.data import Grid
from mortgp.errors import MortgpError
from mortgp.gp.inputs import Columns
from mortgp.gp.kernels.base import KernelName, Transformed, as_kernel, evaluate, unbound
from mortgp.gp.solvers.expansions import Expanded, Features
from mortgp.gp.start import Start

ONSET = (15, 50)  # the ages between which a cohort's effect sets in
DEGREE_YEARS = 25  # years of birth for each degree of a cohort effect's trend


class AgeYear(Kernel):
    """`k_age(a, a') k_year(t, t')`, as one kernel, for a wrapper that needs both inputs."""

    def __init__(self, age: Kernel | KernelName, year: Kernel | KernelName) -> None:
        super().__init__()
        self.age, self.year = as_kernel(age), as_kernel(year)

    def columns_of(self, part: str, columns: Columns) -> Columns:
        return columns[:1] if part == "age" else columns[1:]

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        by_age = evaluate(self.age, x1[..., :1], x2[..., :1], diag)
        return by_age * evaluate(self.year, x1[..., 1:], x2[..., 1:], diag)


class OnCohort(Transformed):
    """`k(t - a, t' - a')`, from any kernel on one input."""

    def columns_of(self, part: str, columns: Columns) -> Columns:
        return ("cohort",) if columns else ()

    def transform(self, x: Tensor) -> Tensor:
        return x[..., 1:] - x[..., :1]


class CohortEffect(OnCohort):
    """An effect of the year of birth that sets in between ages 15 and 50, for the layered solver.

    It is linear between knots that are one age group apart, and `kernel` is that of the knots.

    Args:
        detrend: 1 conditions the effect on having no polynomial trend over the fitted cohorts, with a degree for every
            25 years of birth; a fraction takes that share of the trend's variance. Slow waves are then left to the
            terms in age and year, and do not end with the data.
    """

    spacing: int | None = None

    def __init__(self, kernel: Kernel | KernelName, detrend: float = 0.0) -> None:
        super().__init__(kernel)
        if not 0 <= detrend <= 1:
            raise MortgpError(f"detrend is a share from 0 to 1; got {detrend!r}.")
        self.detrend = detrend

    def bind(self, start: Start) -> None:
        ages, years = start.grid.ages, start.grid.years
        self.spacing = int(np.median([width or 1 for width in ages.width]))
        self.fitted = years[0] - ages.centres[-1], years[-1] - ages.centres[0]

    def expanded(self, age: Tensor, year: Tensor) -> Expanded:
        """`K = Phi k(knots, knots) Phi'`, on ages (A, 1) and years (1, T)."""
        if self.spacing is None:
            raise unbound(self)
        place = ((year - age) / self.spacing).round(decimals=9)[..., None]
        onset = ((age - ONSET[0]) / (ONSET[1] - ONSET[0])).clamp(0, 1)[..., None]
        around = torch.cat([place.floor(), place.ceil()], dim=2)
        knots, index = around.unique(return_inverse=True)
        share, born = place - around[..., :1], knots[:, None] * self.spacing
        features = Features(index, onset * torch.cat([1 - share, share], dim=2), len(knots))
        return Expanded("cohort", features, evaluate(self.kernel, born, born) - self._trend(born))

    def _trend(self, born: Tensor) -> Tensor | float:
        """What the effect's polynomial moments explain of the knots' covariance. The last degree counts in part."""
        if not self.detrend:
            return 0.0
        first, last = self.fitted
        place, degree = np.linspace(-1, 1, round(last - first) + 1), (last - first) / DEGREE_YEARS
        moments = born.new_tensor(legvander(place, math.ceil(degree)))
        cohorts = born.new_tensor(first + (last - first) * (place[:, None] + 1) / 2)
        root = torch.linalg.cholesky(moments.T @ evaluate(self.kernel, cohorts, cohorts) @ moments)
        parts = torch.linalg.solve_triangular(
            root, moments.T @ evaluate(self.kernel, cohorts, born), upper=False
        )
        shares = born.new_tensor(np.minimum(degree + 1 - np.arange(len(parts)), 1))
        return self.detrend * parts.T * shares @ parts

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        both = torch.cat([x1.reshape(-1, 2), x2.reshape(-1, 2)])
        found = self.expanded(both[:, :1], both[:, 1:])
        first, second = found.features.matrix.tensor_split([x1.numel() // 2])
        first, second = (
            first.reshape(*x1.shape[:-1], -1) @ found.core,
            second.reshape(*x2.shape[:-1], -1),
        )
        return (first * second).sum(dim=-1) if diag else first @ second.mT

    def describe(self, grid: Grid) -> xr.Dataset:
        return xr.Dataset(
            {"lengthscale": self.kernel.lengthscale.item()} if self.kernel.has_lengthscale else {}
        )
