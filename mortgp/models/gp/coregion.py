"""Kernels over series: the matrix B that says how populations move together."""

from typing import Any

import numpy as np
import torch
import xarray as xr
from gpytorch.kernels import Kernel
from torch import Tensor, nn

from mortgp.data import Grid
from mortgp.models.gp.covariance import root
from mortgp.models.gp.start import Start


class SeriesKernel(Kernel):
    """`B = W W' + diag(own)`, as a kernel on series numbers."""

    def loadings(self) -> Tensor:
        """W, (L, Q)."""
        raise NotImplementedError

    def own(self) -> Tensor | None:
        """The variance of a field of each series' own, (L,), if there is one."""
        return None

    def free_parameters(self) -> int:
        """What BIC charges for."""
        return sum(parameter.numel() for parameter in self.parameters())

    def describe(self, grid: Grid) -> xr.Dataset:
        """Labelled parameters, beyond the variances and correlations that every B has."""
        return xr.Dataset()

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        loadings, own = self.loadings(), self.own()
        matrix = loadings @ loadings.T if own is None else loadings @ loadings.T + torch.diag(own)
        rows, columns = x1[..., 0].long(), x2[..., 0].long()
        return matrix[rows, columns] if diag else matrix[rows[..., :, None], columns[..., None, :]]


class Variance(SeriesKernel):
    """The process variance of a lone series."""

    def __init__(self, start: Start) -> None:
        super().__init__()
        self.log_sd = nn.Parameter(torch.tensor(start.loadings(1)).abs().log())

    def loadings(self) -> Tensor:
        return self.log_sd.exp()


class LowRank(SeriesKernel):
    """Free loadings on Q latent fields.

    The data fix the span of the loadings far more sharply than their size. So the optimiser works on
    `raw`, with `W = C raw` and `C C' = W0 W0' + noise`, in which the two are about equally curved.
    W0 is the starting loadings, or `span` where these are some of several terms' columns.
    """

    conditioner: Tensor

    def __init__(self, loadings: np.ndarray, noise: np.ndarray, span: np.ndarray | None = None) -> None:
        super().__init__()
        sd = torch.tensor(noise).sqrt()[:, None]
        white = torch.tensor(loadings if span is None else span) / sd
        self.register_buffer("conditioner", sd * root(white @ white.T + torch.eye(len(sd)).to(sd)))
        self.raw = nn.Parameter(torch.linalg.solve(self.conditioner, torch.tensor(loadings)).contiguous())

    def loadings(self) -> Tensor:
        return self.conditioner @ self.raw

    def free_parameters(self) -> int:
        series, rank = self.raw.shape
        return series * rank - rank * (rank - 1) // 2  # rotating the fields changes nothing

    def describe(self, grid: Grid) -> xr.Dataset:
        loadings = principal_axes(self.loadings().cpu().numpy())
        return xr.Dataset(
            {"loading": (("series", "latent"), loadings)}, {"latent": np.arange(loadings.shape[1]) + 1}
        )


class Correlation(LowRank):
    """`B = eta^2 R`, with one process variance and any correlation matrix R."""

    def __init__(self, start: Start) -> None:
        loadings = start.loadings(len(start.noise))
        super().__init__(loadings, start.noise)
        self.log_sd = nn.Parameter(torch.tensor(loadings).square().sum(dim=1).log().mean() / 2)

    def loadings(self) -> Tensor:
        return self.log_sd.exp() * nn.functional.normalize(super().loadings(), dim=1)

    def free_parameters(self) -> int:
        return len(self.raw) * (len(self.raw) - 1) // 2 + 1

    def describe(self, grid: Grid) -> xr.Dataset:
        loadings = self.loadings().cpu().numpy()
        correlation = correlation_of(loadings @ loadings.T)
        theta = -np.log(np.where(correlation > 0, correlation, np.nan))
        return xr.Dataset({"theta": (("series", "other_series"), theta)})


def split_loadings(start: Start, ranks: list[int]) -> list[LowRank]:
    """Deal the leading components out to several terms, reusing them if the series are fewer."""
    components = start.loadings(min(sum(ranks), len(start.noise)))
    columns = np.arange(sum(ranks)) % components.shape[1]
    dealt = components[:, columns] / np.sqrt(np.bincount(columns)[columns])
    return [LowRank(part, start.noise, dealt) for part in np.split(dealt, np.cumsum(ranks)[:-1], axis=1)]


def correlation_of(covariance: np.ndarray) -> np.ndarray:
    sd = np.sqrt(covariance.diagonal())
    return np.clip(covariance / np.outer(sd, sd), -1, 1)


def principal_axes(loadings: np.ndarray) -> np.ndarray:
    """The one rotation of the loadings with orthogonal columns, largest first, each with a positive sum."""
    vectors, values, _ = np.linalg.svd(loadings, full_matrices=False)
    return vectors * values * np.where(vectors.sum(axis=0) < 0, -1, 1)
