"""What every likelihood does: it turns the data into a Gaussian regression with diagonal noise."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from gpytorch import Module
from torch import Tensor

from mortgp.data import MortalityData
from mortgp.forecast.plugins import blaming
from mortgp.gp.inputs import Observations
from mortgp.gp.solvers.base import Solver

Factorise = Callable[[Tensor], Solver]  # from the noise variance


@dataclass(frozen=True)
class Conditioned:
    """A Gaussian regression on y whose posterior is the model's, and what its log-likelihood lacks."""

    solver: Solver
    y: Tensor
    correction: Tensor | float = 0.0

    def log_likelihood(self) -> Tensor:
        return self.solver.log_likelihood(self.y) + self.correction


class Likelihood(Module):
    """Normal noise on the log rates. A subclass writes `variance`; like a kernel, it may have `bind` and `describe`."""

    needs_counts = False
    uses_log_rates = True  # and so falls under the zero rule
    gaussian = True
    separable = False  # whether a variance (L, A, 1) is a series' factor times an age's, at any parameters

    def variance(self, deaths: Tensor) -> Tensor:
        """Of what is fitted, given the deaths (L, A, T): by series (L, 1, 1), or anything that broadcasts to them."""
        raise NotImplementedError

    def tried_variance(self, deaths: Tensor) -> Tensor:
        """`variance`, with a plain error if it fails or has another shape."""
        with blaming(f"The variance of {type(self).__name__} should be a tensor on (series, age, year)"):
            (variance := self.variance(deaths)).expand(deaths.shape)
        return variance

    def observing(self, deaths: Tensor) -> Tensor:
        """The variance of an observed log rate, in cells that expect that many deaths."""
        return self.variance(deaths)

    def observations(self, data: MortalityData, device: torch.device) -> Observations:
        return Observations.of(data, device)

    def condition(self, factorise: Factorise, observations: Observations) -> Conditioned:
        return Conditioned(factorise(self.variance(observations.deaths)), observations.log_rate)
