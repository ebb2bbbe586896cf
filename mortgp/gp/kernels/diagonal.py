"""A field of each series' own beside the shared ones, with priors that keep a few years of data from overfitting B."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
import xarray as xr
from gpytorch.priors import NormalPrior
from torch import Tensor, nn

from mortgp.data import Grid
from mortgp.errors import MortgpError
from mortgp.gp.binding import bind_part
from mortgp.gp.kernels.series import SeriesKernel
from mortgp.gp.start import OWN_SHARE, Start

SIZE_SPREAD, LEVEL_SPREAD = 0.15, 0.5
SHARE, SHARE_SPREAD = 0.5, 0.3
SHARED_START = 0.5  # of the size that the shared fields would start with by themselves


class PlusDiagonal(SeriesKernel):
    """`B = W W' + diag(own)`, where W is the loadings of another kernel over series.

    With s a series' whole standard deviation, the priors are `log(sqrt(own) / s) ~ N(log 0.5, 0.3^2)`, and
    `log(s / spread) ~ N(m, 0.15^2)`, whose mean over the series is `m ~ N(0, 0.5^2)`. The spread is the s at which the
    term would vary as much as the series' log rates do about the mean. So a small table cannot take B for zero.

    Args:
        beside: The kernels over series of the other terms of a sum, whose variances count in s.
    """

    log_spread: Tensor

    def __init__(self, shared: SeriesKernel, beside: Sequence[SeriesKernel] = ()) -> None:
        super().__init__()
        if not all(isinstance(kernel, SeriesKernel) for kernel in (shared, *beside)):
            raise MortgpError("PlusDiagonal takes kernels over series, such as LowRank(3).")
        self.shared, self.beside = shared, tuple(beside)  # a tuple, since their own terms hold them
        self.register_prior("sizes_prior", NormalPrior(0.0, 1.0).double(), _standardised)

    @staticmethod
    def start_of_shared(start: Start) -> Start:
        """The shared fields must stand out from the series' own, as they otherwise must from the noise."""
        return replace(start, noise=(OWN_SHARE * _spread(start)) ** 2, size=SHARED_START * start.size)

    def begin(self, start: Start) -> None:
        bind_part(self.shared, self.start_of_shared(start))
        if self.shared.factors()[1] is not None:
            raise MortgpError(f"This {type(self.shared).__name__} has a diagonal already.")
        self.register_buffer("log_spread", torch.tensor(_spread(start)).log())
        self.log_own_sd = nn.Parameter(torch.tensor(start.own_sd()).log())

    def loadings(self) -> Tensor | None:
        return self.shared.loadings()

    def own(self) -> Tensor:
        return (2 * self.log_own_sd).exp()

    def rescale(self, factor: float) -> None:
        self.shared.rescale(factor)
        self.log_own_sd.add_(math.log(factor))
        self.log_spread.add_(math.log(factor))

    def redundant(self) -> int:
        """Whatever exceeds the number of B's distinct entries."""
        series, free = len(self.log_own_sd), sum(x.numel() for x in self.parameters() if x.requires_grad)
        free -= sum(part.redundant() for part in self.shared.modules() if isinstance(part, SeriesKernel))
        return max(0, free - series * (series + 1) // 2)

    def describe(self, grid: Grid) -> xr.Dataset:
        found = self.shared.describe(grid) if hasattr(self.shared, "describe") else xr.Dataset()
        return found.assign(own_variance=("series", self.own().cpu().numpy()))


def _spread(start: Start) -> np.ndarray:
    return np.sqrt(np.maximum(start.signal.diagonal(), start.noise))


def _standardised(kernel: PlusDiagonal) -> Tensor:
    loadings = torch.cat([part.factors()[0] for part in (kernel.shared, *kernel.beside)], dim=1)
    log_sd = (loadings.square().sum(dim=1) + kernel.own()).log() / 2
    size, share = log_sd - kernel.log_spread, kernel.log_own_sd - log_sd
    level = size.mean(dim=0, keepdim=True)
    return torch.cat(
        [level / LEVEL_SPREAD, (size - level) / SIZE_SPREAD, (share - math.log(SHARE)) / SHARE_SPREAD]
    )
