"""Observation noise: how far an observed log rate lies from the true one."""

import numpy as np
import torch
import xarray as xr
from torch import Tensor, nn

from mortgp.models.gp.start import LEAST_VARIANCE


class Noise(nn.Module):
    """A constant variance for each series, or one common to all."""

    def __init__(self, variance: np.ndarray, common: bool) -> None:
        super().__init__()
        self.series = len(variance)
        logs = torch.tensor(variance).log()
        self.log_variance = nn.Parameter(logs.mean(dim=0, keepdim=True) if common else logs)

    def forward(self) -> Tensor:
        """The variance, (L, 1, 1)."""
        return (self.log_variance.exp() + LEAST_VARIANCE).expand(self.series)[:, None, None]

    def describe(self) -> xr.Dataset:
        return xr.Dataset({"noise_variance": ("series", self().flatten().cpu().numpy().copy())})
