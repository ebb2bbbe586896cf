"""The posterior of the true log rates: exact moments and joint draws, whichever solver is used."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from mortgp.forecast import Prediction
from mortgp.models.gp.covariance import PriorSampler, Term, standard_normal, times
from mortgp.models.gp.means import Basis
from mortgp.models.gp.solvers.base import Solver

_VALUES_AT_ONCE = 2_000_000


class Posterior:
    """Universal kriging onto a grid, given by its terms and basis, that continues the training years."""

    def __init__(self, solver: Solver, y: Tensor, terms: list[Term], basis: Basis) -> None:
        self.solver, self.y, self.terms, self.basis = solver, y, terms, basis

    def krige(self, y: Tensor) -> Tensor:
        """`H* beta + C*' K^-1 (y - H beta)`, which is linear in y (..., L, A, T)."""
        alpha, coefficients = self.solver.solve(y)
        future = self.basis.functions.shape[-1] - y.shape[-1]
        return self.basis.combine(coefficients) + times(
            self.terms, torch.nn.functional.pad(alpha, (0, future))
        )

    @cached_property
    def _prior(self) -> PriorSampler:
        return PriorSampler(self.terms)

    @torch.no_grad()
    def sample_at_once(self, count: int, rng: np.random.Generator) -> Tensor:
        """Matheron's rule: a prior draw f, plus the kriging of what f and fresh noise leave of the data."""
        f = self._prior(count, rng)
        noise = self.solver.noise.sqrt() * standard_normal((count, *self.y.shape), rng, self.y)
        return f + self.krige(self.y - f[..., : self.y.shape[-1]] - noise)

    def sample(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Joint draws, made a few at a time to bound the working memory."""
        draws = np.empty((count, len(self.y), *self.basis.functions.shape[1:]))
        step = max(1, _VALUES_AT_ONCE // draws[0].size)
        for chunk in np.split(draws, range(step, count, step)):
            chunk[:] = self.sample_at_once(len(chunk), rng).cpu().numpy()
        return draws

    @torch.no_grad()
    def prediction(self, noise: Callable[[Tensor], Tensor]) -> Prediction:
        """With `noise` the variance of observing each cell of the grid, given its mean log rate."""
        mean, variance = self.krige(self.y), self.solver.variance(self.terms, self.basis)
        noise_sd, mean_array, sd = (x.cpu().numpy() for x in (noise(mean).sqrt(), mean, variance.sqrt()))
        return Prediction(self.sample, noise_sd, mean_array, sd, gaussian=True)
