"""The posterior of the true log rates: exact moments and joint draws, whichever solver is used."""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from mortgp.gp.solvers.base import Solver, pieces
from mortgp.gp.solvers.basis import Basis
from mortgp.gp.solvers.matrices import Sampler, TermMatrix, padded, standard_normal

_VALUES_AT_ONCE = 2_000_000
_DIRECT_AT_ONCE = 10_000_000  # more, since each piece reads the whole factorisation


class Posterior:
    """Universal kriging onto a grid, given by its terms and basis, that continues the training one.

    Draws are made in the solver's own way if it has one, unless `matheron` is set. Both ways have the same law.
    """

    def __init__(self, solver: Solver, y: Tensor, terms: list[TermMatrix], basis: Basis) -> None:
        self.solver, self.y, self.terms, self.basis = solver, y, terms, basis
        self.matheron = False

    def krige(self, y: Tensor) -> Tensor:
        """`H* beta + C*' K^-1 (y - H beta)`, which is linear in y (..., L, A, T)."""
        alpha, coefficients = self.solver.solve(y)
        signal = self.solver.times(self.terms, padded(alpha, self.basis.functions.shape))
        return self.basis.combine(coefficients) + signal

    @torch.no_grad()
    def moments(self) -> tuple[Tensor, Tensor]:
        """The mean and the variance of each cell."""
        return self.mean, self.solver.variance(self.terms, self.basis)

    @torch.no_grad()
    def covariance_times(self, weights: Tensor) -> Tensor:
        """The posterior covariance of all cells, times weights (R, L, A*, T*).

        Given the data, `w'f` varies as `w'f - u'y` does, for any u. With `H'u = H*'w` that is free of the mean's
        coefficients, so its posterior covariance with f is the prior one, less what kriging explains of it.
        """
        u, (_, ages, years) = self._unbiased(weights), self.y.shape
        prior = self.solver.times(self.terms, weights - padded(u, self.basis.functions.shape))
        return prior - self.krige(prior[..., :ages, :years] - self.solver.noise * u)

    def _unbiased(self, weights: Tensor) -> Tensor:
        """The shortest such u."""
        basis, observed, series = self.solver.basis, self.solver.gaps.observed, len(self.y)
        if not len(basis.functions):
            return self.y.new_zeros(len(weights), *self.y.shape)
        beta = torch.cholesky_solve(self.basis.transposed(weights).T, self._basis_root).T
        return basis.combine(basis.unpacked(beta, series)) * observed

    @cached_property
    def _basis_root(self) -> Tensor:
        """Of H'H, over the observed cells."""
        basis, series = self.solver.basis, len(self.y)
        units = pieces(self.y.new_ones(basis.count(series)).diag(), self.y.shape)
        columns = (basis.combine(basis.unpacked(x, series)) * self.solver.gaps.observed for x in units)
        return torch.linalg.cholesky(torch.cat([basis.transposed(x) for x in columns]))

    @cached_property
    def mean(self) -> Tensor:
        return self.krige(self.y)

    @cached_property
    def _direct(self) -> Sampler | None:
        return None if self.matheron else self.solver.sampler(self.terms, self.basis)

    @cached_property
    def _priors(self) -> list[Sampler]:
        return [term.sampler() for term in self.terms]

    @torch.no_grad()
    def sample_at_once(self, count: int, rng: np.random.Generator) -> Tensor:
        """By Matheron's rule it is a prior draw f, plus the kriging of what f and fresh noise leave of the data."""
        if self._direct:
            return self._direct(count, rng).add_(self.mean)
        (first, *others), (_, ages, years) = self._priors, self.y.shape
        f = sum((prior(count, rng) for prior in others), first(count, rng))
        noise = self.solver.noise.sqrt() * standard_normal((count, *self.y.shape), rng, self.y)
        return f + self.krige(self.y - f[..., :ages, :years] - noise)

    def sample(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Joint draws, made a few at a time to bound the working memory."""
        draws = np.empty((count, len(self.y), *self.basis.functions.shape[1:]))
        step = max(1, (_DIRECT_AT_ONCE if self._direct else _VALUES_AT_ONCE) // draws[0].size)
        for chunk in np.split(draws, range(step, count, step)):
            chunk[:] = self.sample_at_once(len(chunk), rng).cpu().numpy()
        return draws
