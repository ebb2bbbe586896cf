"""A Gaussian process on a mortality grid: kernels, mean, noise and solver, put together."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
import xarray as xr
from torch import Tensor, nn

from mortgp.data import MortalityData
from mortgp.models.gp.covariance import Term
from mortgp.models.gp.inputs import Inputs, Observations
from mortgp.models.gp.kernels import TermKernel
from mortgp.models.gp.means import Basis, Mean
from mortgp.models.gp.noise import Noise
from mortgp.models.gp.solvers.base import Solver
from mortgp.models.gp.solvers.choice import SolverName, choose_solver


@dataclass(frozen=True)
class Problem:
    """The training data on a device, with everything that does not depend on the hyperparameters."""

    data: MortalityData
    mean: Mean
    device: torch.device

    @cached_property
    def inputs(self) -> Inputs:
        return Inputs.of(self.data, self.device)

    @cached_property
    def observations(self) -> Observations:
        return Observations.of(self.data, self.device)

    @cached_property
    def basis(self) -> Basis:
        return self.mean.basis(self.inputs)


class Process(nn.Module):
    """The hyperparameters, and the marginal likelihood as a function of them."""

    def __init__(self, problem: Problem, kernels: list[TermKernel], noise: Noise, solver: SolverName) -> None:
        super().__init__()
        self.problem, self.noise, self._solver = problem, noise, solver
        self.kernels: list[TermKernel] = nn.ModuleList(kernels)  # type: ignore[assignment]

    def terms(self, inputs: Inputs) -> list[Term]:
        return [kernel.term(inputs) for kernel in self.kernels]

    def solver(self) -> Solver:
        """Factorise the covariance of the training data at the present hyperparameters."""
        terms, noise, gaps = self.terms(self.problem.inputs), self.noise(), self.problem.observations.gaps
        return choose_solver(self._solver, terms, noise, gaps)(terms, noise, self.problem.basis, gaps)

    def log_likelihood(self) -> Tensor:
        return self.solver().log_likelihood(self.problem.observations.log_rate)

    def free_parameters(self) -> int:
        """Of kernels, noise and mean."""
        noise = sum(parameter.numel() for parameter in self.noise.parameters())
        mean = self.problem.mean.size(len(self.problem.data.grid.keys))
        return sum(kernel.free_parameters() for kernel in self.kernels) + noise + mean

    @torch.no_grad()
    def describe(self) -> xr.Dataset:
        """Every parameter, labelled and in the user's units."""
        problem, solver = self.problem, self.solver()
        grid = problem.data.grid
        covariance = sum(term.series() * term.cells.diagonal().mean() for term in solver.terms).cpu().numpy()  # type: ignore[union-attr]
        variance = covariance.diagonal().copy()
        between = xr.Dataset({"process_variance": ("series", variance)}, {"series": grid.labels})
        if len(variance) > 1:
            correlation = np.clip(covariance / np.sqrt(np.outer(variance, variance)), -1, 1)
            between["correlation"] = xr.DataArray(
                correlation, {"series": grid.labels, "other_series": grid.labels}
            )
        _, coefficients = solver.solve(problem.observations.log_rate)
        (kernel,) = self.kernels
        mean = problem.mean.describe(coefficients, problem.inputs, grid.labels)
        return xr.merge(
            [kernel.describe(grid), between, self.noise.describe(), mean], compat="equals", join="exact"
        )
