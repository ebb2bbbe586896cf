"""Poisson and negative-binomial deaths, by Laplace's approximation (Rasmussen and Williams, 2006, section 3.4).

With g the slope and W the curvature of the log-likelihood at log rates f, a Newton step is a Gaussian
regression on `z = f + g / W` with noise `1 / W`. So any solver that takes noise by cell serves.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from mortgp.data.mortality import MIN_DEATHS
from mortgp.gp.inputs import Observations
from mortgp.gp.likelihoods.base import Conditioned, Factorise, Likelihood
from mortgp.gp.likelihoods.gaussian import BySeries, poisson_variance
from mortgp.gp.solvers.base import LOG_TWO_PI, Solver
from mortgp.gp.solvers.matrices import times
from mortgp.gp.start import Start

MAX_STEPS = 60
TOLERANCE = 1e-6  # on the last Newton step, which leaves an error of about its square


class Poisson(Likelihood):
    """Deaths with mean `m = exposure x rate`. Zeros are data. A subclass gives another law of counts."""

    needs_counts, uses_log_rates, gaussian = True, False, False

    def __init__(self) -> None:
        super().__init__()
        self._modes: dict[tuple[torch.Size, torch.device], Tensor] = {}  # where the next search starts

    def variance(self, deaths: Tensor) -> Tensor:
        return 1 / deaths.clamp_min(MIN_DEATHS)

    def log_density(self, deaths: Tensor, mean: Tensor) -> Tensor:
        return deaths * mean.log() - mean - torch.lgamma(deaths + 1)

    def derivatives(self, deaths: Tensor, mean: Tensor) -> tuple[Tensor, Tensor]:
        """g and W."""
        return deaths - mean, mean

    def condition(self, factorise: Factorise, observations: Observations) -> Conditioned:
        deaths, observed = observations.deaths, observations.observed

        def expand(f: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            mean = torch.where(observed, observations.exposure * f.exp(), 1.0)
            slope, curvature = self.derivatives(deaths, mean)
            return mean, slope * observed, curvature

        with torch.no_grad():
            f = self._modes.get(place := (deaths.shape, deaths.device), observations.log_rate)
            for _ in range(MAX_STEPS):
                _, slope, curvature = expand(f)
                solver = factorise(1 / curvature)
                alpha, _ = solver.solve(f + slope / curvature)
                step = (slope - alpha) / curvature
                f = f + step.clamp(-1, 1)  # far from the mode, a whole step can overshoot
                if step.abs().max() < TOLERANCE:
                    break
            else:
                raise torch.linalg.LinAlgError("Newton's method did not find the mode.")
            self._modes[place] = f

        if torch.is_grad_enabled():
            # The mode moves with the hyperparameters: df = (dg - d alpha) / W, d alpha = K^-1 (dg / W - dC alpha).
            pull, smooth = expand(f)[1] / curvature, times(solver.terms, alpha)
            move = pull - _Solve.apply(solver, pull - smooth) / curvature
            f = f + (move - move.detach())
        mean, slope, curvature = expand(f)
        gaussian = 0.5 * (curvature.log() - LOG_TWO_PI - slope**2 / curvature)
        correction = ((self.log_density(deaths, mean) - gaussian) * observed).sum()
        return Conditioned(factorise(1 / curvature), f + slope / curvature, correction)


class NegativeBinomial(BySeries, Poisson):
    """Deaths with mean m and variance `m + overdispersion m^2`."""

    label = "overdispersion"

    def guess(self, start: Start) -> np.ndarray:
        poisson = poisson_variance(start.data)
        return np.maximum(start.noise - poisson, poisson / 4)

    def variance(self, deaths: Tensor) -> Tensor:
        return super().variance(deaths) + self()

    def log_density(self, deaths: Tensor, mean: Tensor) -> Tensor:
        size = 1 / self()
        ways = torch.lgamma(deaths + size) - torch.lgamma(size) - torch.lgamma(deaths + 1)
        return ways + deaths * (mean / size).log() - (deaths + size) * (mean / size).log1p()

    def derivatives(self, deaths: Tensor, mean: Tensor) -> tuple[Tensor, Tensor]:
        """g and W."""
        excess = 1 + self() * mean
        return (deaths - mean) / excess, mean * (1 + self() * deaths) / excess**2


class _Solve(torch.autograd.Function):
    """A solver's `solve` as a fixed linear map, which is its own transpose."""

    @staticmethod
    def forward(ctx: Any, solver: Solver, x: Tensor) -> Tensor:
        ctx.solver = solver
        return solver.solve(x)[0]

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[None, Tensor]:
        return None, ctx.solver.solve(upstream)[0]
