"""A Gaussian process on a mortality grid: kernels, mean, noise and solver, put together."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
import xarray as xr
from torch import Tensor, nn

from mortgp.data import MortalityData
from mortgp.models.gp.coregion import correlation_of
from mortgp.models.gp.covariance import Term
from mortgp.models.gp.inputs import Inputs, Observations
from mortgp.models.gp.kernels import TermKernel
from mortgp.models.gp.means import Basis, Mean
from mortgp.models.gp.noise import Conditioned, Noise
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
        return Observations.of(self.data, self.mean.offset(self.inputs).cpu().numpy(), self.device)

    @cached_property
    def basis(self) -> Basis:
        return self.mean.basis(self.inputs)


class Process(nn.Module):
    """The hyperparameters, and the marginal likelihood as a function of them."""

    def __init__(self, problem: Problem, kernels: list[TermKernel], noise: Noise, solver: SolverName) -> None:
        super().__init__()
        self.problem, self.noise, self._solver = problem, noise, solver
        self.kernels: list[TermKernel] = nn.ModuleList(kernels)  # type: ignore[assignment]
        self._free = [name for name, parameter in self.named_parameters() if parameter.requires_grad]

    def free(self) -> list[Tensor]:
        """The hyperparameters that a fit moves."""
        return [self.get_parameter(name) for name in self._free]

    def terms(self, inputs: Inputs) -> list[Term]:
        return [kernel.term(inputs) for kernel in self.kernels]

    def conditioned(self) -> Conditioned:
        """Factorise the covariance of the training data at the present hyperparameters."""
        problem = self.problem
        terms, gaps = self.terms(problem.inputs), problem.observations.gaps

        def factorise(noise: Tensor) -> Solver:
            return choose_solver(self._solver, terms, noise, gaps)(terms, noise, problem.basis, gaps)

        return self.noise.condition(factorise, problem.observations)

    def solver(self) -> Solver:
        return self.conditioned().solver

    def log_likelihood(self) -> Tensor:
        return self.conditioned().log_likelihood()

    def log_prior(self) -> Tensor | float:
        """Of the hyperparameters, up to a constant; zero unless the kernels or the noise have one."""
        return sum((kernel.log_prior() for kernel in self.kernels), self.noise.log_prior())

    def free_parameters(self) -> int:
        """Of kernels, noise and mean."""
        noise = sum(parameter.numel() for parameter in self.noise.parameters())
        mean = self.problem.mean.size(len(self.problem.data.grid.keys))
        return sum(kernel.free_parameters() for kernel in self.kernels) + noise + mean

    @torch.no_grad()
    def describe(self, fit: Conditioned) -> xr.Dataset:
        """Every parameter, labelled and in the user's units, given the process's factorisation."""
        problem, grid = self.problem, self.problem.data.grid
        parts, plain, covariance = [], [], np.zeros((len(grid.keys),) * 2)
        for kernel, term in zip(self.kernels, fit.solver.terms, strict=True):
            found = kernel.describe(grid)
            if prefix := getattr(kernel, "prefix", None):
                parts.append(found.rename({name: f"{prefix}_{name}" for name in found.data_vars}))
            else:
                plain.append(found)
                covariance += (term.series() * term.cells.diagonal().mean()).cpu().numpy()
        between = xr.Dataset(coords={"series": grid.labels})
        if plain:
            between["process_variance"] = ("series", covariance.diagonal())
        if plain and len(covariance) > 1:
            between["correlation"] = xr.DataArray(
                correlation_of(covariance), {"series": grid.labels, "other_series": grid.labels}
            )
        mean = problem.mean.describe(fit.solver.solve(fit.y)[1], problem.inputs, grid.labels)
        parts = [_stacked(plain), *parts, between, self.noise.describe(), mean]
        return xr.merge(parts, compat="equals", join="exact")


def _stacked(terms: list[xr.Dataset]) -> xr.Dataset:
    """Several terms' parameters along `term`, and their loadings side by side along `latent`."""
    if len(terms) < 2:
        return terms[0] if terms else xr.Dataset()
    numbers = np.arange(len(terms)) + 1
    stacked = xr.concat([term.drop_dims("latent") for term in terms], "term").assign_coords(term=numbers)
    loading = xr.concat([term["loading"] for term in terms], "latent")
    owner = np.repeat(numbers, [term.sizes["latent"] for term in terms])
    coords = {"latent": np.arange(len(owner)) + 1, "latent_term": ("latent", owner)}
    return stacked.assign(loading=loading.assign_coords(coords))
