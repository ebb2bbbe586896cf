"""A kernel over series that compares their attributes."""

from collections.abc import Sequence

import numpy as np
import torch
import xarray as xr
from gpytorch.kernels import Kernel
from gpytorch.priors import Prior
from torch import Tensor, nn

from mortgp.data import Covariates, Grid
from mortgp.errors import MortgpError
from mortgp.gp.inputs import Columns
from mortgp.gp.kernels.base import KernelName, as_kernel, evaluate
from mortgp.gp.kernels.networks import readers
from mortgp.gp.kernels.series import SeriesKernel, root_of
from mortgp.gp.priors import add_prior, logarithm_of, positive
from mortgp.gp.start import Start


class Attributes(SeriesKernel):
    """`B[l, l'] = sd^2 k(x[l], x[l'])`, with x the named attributes of the data's series.

    A number is shown in standard deviations from its mean over the series with deaths, and a text as a column for each
    level.

    Args:
        kernel: Any GPyTorch kernel, or `rbf`, `matern52` or `matern32`.
        sd: To start from; by default it is read off the data.
        prior: Of the standard deviation.
    """

    points: Tensor
    moments: tuple[np.ndarray, ...] = ()  # of the series that it was first bound to

    def __init__(
        self,
        names: str | Sequence[str],
        kernel: Kernel | KernelName = "matern52",
        *,
        sd: float | None = None,
        prior: Prior | None = None,
    ) -> None:
        super().__init__()
        self.names, self.kernel = [names] if isinstance(names, str) else list(names), as_kernel(kernel)
        if not self.names or (sd is not None and not sd > 0):
            raise MortgpError(
                f"Attributes takes one name or more, and a positive sd; got {names!r} and {sd!r}."
            )
        self.given = sd is not None
        add_prior(self, "sd_prior", prior, _sd)
        if sd is not None:
            self.log_sd = nn.Parameter(logarithm_of(sd, prior))

    def extra_repr(self) -> str:
        return ", ".join(self.names)

    def columns_of(self, part: str, columns: Columns) -> Columns:
        return ()

    def begin(self, start: Start) -> None:
        covariates = start.data.covariates
        x, numbers = covariates.attributes(self.names), np.isin(covariates.columns(self.names), self.names)
        seen = x[start.in_reference]
        varies = numbers & (np.ptp(seen, axis=0) > 0)
        self.moments = self.moments or (numbers * seen.mean(axis=0), np.where(varies, seen.std(axis=0), 1))
        x = (x - self.moments[0]) / self.moments[1]
        points, rows = np.unique(x, axis=0, return_inverse=True)  # series that are alike share their fields
        self._rows = rows.flatten().tolist()
        self.register_buffer("points", torch.tensor(points), persistent=False)
        if not self.given:
            self.log_sd = nn.Parameter(torch.tensor(start.loadings(1)).square().mean(dim=0).log() / 2)

    def loadings(self) -> Tensor:
        return _sd(self) * root_of(evaluate(self.kernel, self.points, self.points))[self._rows]

    def rescale(self, factor: float) -> None:
        if not self.given:
            self.log_sd.add_(np.log(factor))

    def describe(self, grid: Grid) -> xr.Dataset:
        found = xr.Dataset({"sd": ("series", self.loadings().norm(dim=1).cpu().numpy())})
        if self.kernel.has_lengthscale:
            for number, length in enumerate(lengths := self.kernel.lengthscale.flatten().tolist(), 1):
                found[f"attribute_lengthscale{f'_{number}' if len(lengths) > 1 else ''}"] = length
        return found


def covariates_in(kernel: nn.Module, covariates: Covariates) -> list[str]:
    """Those that any part of a kernel reads."""
    found = [name for x in kernel.modules() if isinstance(x, Attributes) for name in x.names]
    return found + [name for x in readers(kernel) for name in x.inputs if name in covariates.names]


def _sd(kernel: Attributes) -> Tensor:
    return positive(kernel.log_sd, getattr(kernel, "sd_prior", None))
