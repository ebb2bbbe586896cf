"""The posterior density of the hyperparameters, with the surface and the mean's coefficients integrated out."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mortgp.models.gp.coregion import Correlation
from mortgp.models.gp.covariance import Term, standard_normal, times
from mortgp.models.gp.kernels import LENGTHSCALE_BOUNDS
from mortgp.models.gp.means import Basis, Coefficients
from mortgp.models.gp.priors import FullRankPrior, LowRankPrior, noise_prior
from mortgp.models.gp.process import Process
from mortgp.models.gp.solvers.base import LOG_TWO_PI, Solver
from mortgp.models.gp.start import MIN_VARIANCE


class Hyperparameters(NamedTuple):
    """Loadings (L, Q); the lengthscales of age and year, in decades; noise variances, (L,) or one for all."""

    loadings: Tensor
    lengthscales: Tensor
    noise: Tensor

    @torch.no_grad()
    def put_into(self, process: Process) -> Process:
        """Overwrite the process's own."""
        (kernel,) = process.kernels
        least, most = LENGTHSCALE_BOUNDS
        kernel.cells.age.lengthscale, kernel.cells.year.lengthscale = self.lengthscales.clamp(least, most)
        kernel.series.raw.copy_(torch.linalg.solve(kernel.series.conditioner, self.loadings))
        if isinstance(kernel.series, Correlation):
            kernel.series.log_sd.copy_(self.loadings[0].norm().log())
        process.noise.log_variance.copy_(self.noise.log())
        return process


class FlatMean:
    """Integrates the mean's coefficients beta out under a flat prior. Given K they are `N(beta^, G^-1)`.

    `G = H'K^-1 H`. A solver gives only GLS fits, but they are enough: with `D = H (H'H)^-1`, the fit to `K D`
    has the coefficients `G^-1` and the solution `D - K^-1 H G^-1`.
    """

    def __init__(self, basis: Basis, observed: Tensor) -> None:
        columns = (basis.columns(len(observed)) * observed).flatten(1)
        self._dual = torch.linalg.solve(columns @ columns.T, columns).unflatten(1, observed.shape)

    def log_likelihood(self, solver: Solver, y: Tensor) -> Tensor:
        """`log N(y | H beta^, K) - log|G / 2 pi| / 2`, differentiable once.

        With `G^-1 = R R'` and `V = K^-1 H R` held fixed, `d log|G| = -tr(V' dK V)`.
        """
        root, v = self._factorise(solver)
        trace = (v * _covariance_times(solver, v)).sum()
        volume = root.diagonal().log().sum() + len(root) * LOG_TWO_PI / 2
        return solver.log_likelihood(y) + volume + (trace - trace.detach()) / 2

    def draw(self, solver: Solver, y: Tensor, rng: np.random.Generator) -> Coefficients:
        """One draw of beta."""
        root, best = self._factorise(solver)[0], solver.solve(y)[1]
        own, common = (root @ standard_normal((len(root),), rng, root)).tensor_split([best.own.numel()])
        return Coefficients(best.own + own.reshape(best.own.shape), best.common + common)

    @torch.no_grad()
    def _factorise(self, solver: Solver) -> tuple[Tensor, Tensor]:
        solution, fit = solver.solve(_covariance_times(solver, self._dual) * solver.gaps.observed)
        root = torch.linalg.cholesky(torch.cat([fit.own.flatten(1), fit.common], dim=1))
        v = torch.linalg.solve_triangular(root, (self._dual - solution).flatten(1), upper=False)
        return root, v.reshape(solution.shape)


def _covariance_times(solver: Solver, x: Tensor) -> Tensor:
    return times(solver.terms, x) + solver.noise * x


class Hyperposterior:
    """A potential for the sampler, over log lengthscales, log noise variances, then the loadings' numbers.

    The process, at the likelihood's maximum, gives the form of the model and the starting values.
    """

    def __init__(self, process: Process) -> None:
        (kernel,) = process.kernels
        problem, inputs = process.problem, process.problem.inputs
        self._cells, self._inputs, self._observations = kernel.cells, inputs, problem.observations
        self._solver = type(process.solver())
        self._basis, self._mean = problem.basis, FlatMean(problem.basis, problem.observations.observed)
        self._fitted = torch.cat([kernel.cells.age.lengthscale[0], kernel.cells.year.lengthscale[0]])
        spread = torch.stack([x.std(correction=0) for x in (inputs.age, inputs.year)])
        self._spread = torch.where(
            spread > 0, spread, 1.0
        )  # a lone age has none, and no use for a lengthscale
        loadings, log_noise = kernel.series.loadings(), process.noise.log_variance
        full_rank = isinstance(kernel.series, Correlation)
        self._prior = FullRankPrior(loadings) if full_rank else LowRankPrior(loadings, process.noise())
        parts = [(self._fitted / self._spread).log(), log_noise, self._prior.start]
        self._sizes, self.start = [len(part) for part in parts], torch.cat(parts)

    def __call__(self, u: Tensor) -> Tensor:
        values, log_prior = self.constrain(u)
        return -(self._mean.log_likelihood(self._factorised(values), self._observations.log_rate) + log_prior)

    def constrain(self, u: Tensor) -> tuple[Hyperparameters, Tensor]:
        """The hyperparameters that u stands for, and its log prior density."""
        maps = (self._prior.lengthscales, noise_prior, self._prior.loadings)
        (lengthscales, a), (noise, b), (loadings, c) = (
            prior(part) for prior, part in zip(maps, u.split(self._sizes), strict=True)
        )
        return Hyperparameters(loadings, lengthscales * self._spread, noise), a + b + c

    def coefficients(self, values: Hyperparameters, rng: np.random.Generator) -> Coefficients:
        """A draw of the mean's coefficients, given the hyperparameters."""
        return self._mean.draw(self._factorised(values), self._observations.log_rate, rng)

    def _factorised(self, values: Hyperparameters) -> Solver:
        # To a stationary kernel, shrinking the inputs is the same as stretching the lengthscale.
        age, year = self._fitted / values.lengthscales
        inputs = replace(self._inputs, age=self._inputs.age * age, year=self._inputs.year * year)
        terms = [Term(self._cells.structure(inputs), values.loadings)]
        noise = (values.noise + MIN_VARIANCE).expand(len(values.loadings))[:, None, None]
        return self._solver(terms, noise, self._basis, self._observations.gaps)
