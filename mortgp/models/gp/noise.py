"""Gaussian observation noise: how far an observed log rate lies from the true one."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
import xarray as xr
from torch import Tensor, nn

from mortgp.data.mortality import MIN_DEATHS
from mortgp.models.gp.inputs import Observations
from mortgp.models.gp.solvers.base import Solver
from mortgp.models.gp.start import MIN_VARIANCE

Factorise = Callable[[Tensor], Solver]  # from the noise variance


@dataclass(frozen=True)
class Conditioned:
    """A Gaussian regression on y whose posterior is the model's, and what its log-likelihood lacks."""

    solver: Solver
    y: Tensor
    correction: Tensor | float = 0.0

    def log_likelihood(self) -> Tensor:
        return self.solver.log_likelihood(self.y) + self.correction


class Noise(nn.Module):
    """A constant variance for each series, or one common to all."""

    label = "noise_variance"

    def __init__(self, variance: np.ndarray, common: bool) -> None:
        super().__init__()
        self.series = len(variance)
        logs = torch.tensor(variance).log()
        self.log_variance = nn.Parameter(logs.mean(dim=0, keepdim=True) if common else logs)

    def forward(self) -> Tensor:
        """The parameter of each series, (L, 1, 1)."""
        return (self.log_variance.exp() + MIN_VARIANCE).expand(self.series)[:, None, None]

    def variance(self, deaths: Tensor) -> Tensor:
        """Of what is fitted, in cells with that many deaths."""
        return self()

    def observing(self, deaths: Tensor) -> Tensor:
        """The variance of an observed log rate, in cells that expect that many deaths."""
        return self.variance(deaths)

    def log_prior(self) -> Tensor | float:
        return 0.0

    def condition(self, factorise: Factorise, observations: Observations) -> Conditioned:
        return Conditioned(factorise(self.variance(observations.deaths)), observations.log_rate)

    def describe(self) -> xr.Dataset:
        return xr.Dataset({self.label: ("series", self().flatten().cpu().numpy().copy())})


class CountNoise(Noise):
    """`dispersion / deaths`, with a dispersion a series; it is 1 for Poisson counts."""

    label = "dispersion"

    def variance(self, deaths: Tensor) -> Tensor:
        return self() / deaths.clamp_min(MIN_DEATHS)
