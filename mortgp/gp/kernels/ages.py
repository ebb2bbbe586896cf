"""Kernels over age that suit a whole life."""

import math
from typing import Any

import torch
import xarray as xr
from gpytorch.kernels import Kernel
from gpytorch.priors import NormalPrior
from torch import Tensor

from mortgp.data import Grid
from mortgp.gp.kernels.base import KernelName, Transformed, stationary
from mortgp.gp.kernels.normal import add_normals
from mortgp.gp.start import Start

LENGTHSCALE_SPREAD = 0.3
TILT_SPREAD = 0.4
OPEN_UNTIL, OPEN_PACE, OPEN_MOST = 100, 0.75, 15.0


class Stretched(Transformed):
    """A named kernel in `age + 10 log(1 + age)`, which gives childhood the room that its fast changes need.

    The lengthscale's prior is `log ~ N(log lengthscale, 0.3^2)`.

    Args:
        open_group: Take an open last group to be older than its label: 80+ by 15 years, 90+ by 7.5, 100+ by none.
            Its deaths lie well beyond its first age, and it ages, so it does not move as the ages below it do.
    """

    apart = (math.inf, 0.0)  # from that age, that many years

    def __init__(
        self, lengthscale: float = 40.0, kernel: KernelName = "matern52", *, open_group: bool = False
    ) -> None:
        super().__init__(stationary(kernel, lengthscale))
        self.open_group = open_group
        centre, spread = torch.tensor([math.log(lengthscale), LENGTHSCALE_SPREAD], dtype=torch.float64)
        self.kernel.register_prior("log_lengthscale_prior", NormalPrior(centre, spread), _log_lengthscale)

    def bind(self, start: Start) -> None:
        ages = start.grid.ages
        if self.open_group and ages.width[-1] is None:
            self.apart = ages.lower[-1], min(max(OPEN_PACE * (OPEN_UNTIL - ages.lower[-1]), 0), OPEN_MOST)

    def transform(self, x: Tensor) -> Tensor:
        x = torch.where(x >= self.apart[0], x + self.apart[1], x)
        return x + 10 * x.clamp_min(0).log1p()

    def describe(self, grid: Grid) -> xr.Dataset:
        return xr.Dataset({"lengthscale": self.kernel.lengthscale.item()})


class Tilted(Stretched):
    """`s(a) s(a') k(a, a')`, with k `Stretched`.

    The size s is 1 at age 65, and log-linear between 0, 30, 65 and 100.
    """

    def __init__(
        self, lengthscale: float = 40.0, kernel: KernelName = "matern52", *, open_group: bool = False
    ) -> None:
        super().__init__(lengthscale, kernel, open_group=open_group)
        add_normals(self, "tilt", 3)

    def size(self, age: Tensor) -> Tensor:
        ramps = [((30 - age) / 30).clamp_min(0), ((65 - age) / 35).clamp(0, 1), ((age - 65) / 35).clamp(0, 1)]
        return (TILT_SPREAD * torch.cat(ramps, dim=-1) @ self.tilt).exp()

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        a, b = self.size(x1), self.size(x2)
        return (a * b if diag else a[..., None] * b[..., None, :]) * super().forward(x1, x2, diag)

    def describe(self, grid: Grid) -> xr.Dataset:
        size = self.size(self.tilt.new_tensor(grid.ages.centres[:, None])).cpu().numpy()
        return super().describe(grid).assign(size_by_age=xr.DataArray(size, {"age": list(grid.ages.lower)}))


def _log_lengthscale(kernel: Kernel) -> Tensor:
    return kernel.lengthscale.log()
