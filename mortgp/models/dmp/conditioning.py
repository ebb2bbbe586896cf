"""Coordinates in which the posterior is close to a standard normal, and Laplace's approximation in them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from mortgp.mcmc import nuts
from mortgp.models.dmp.density import Density
from mortgp.models.dmp.gradient import ClosedForm

MAX_ROUNDS = 20
SETTLED = 0.1  # the largest move of a round, in posterior standard deviations
_VALUES_AT_ONCE = 200_000


class Standardised:
    """The potential of z, whose last entries give the log scales and whose others give x.

    Increments and their scale form a funnel: where the data say little, the increments shrink with sigma. Around a
    reference point, rotate each walk's increments to w, on which the data have independent precisions d. Given sigma,

        w ~ N(w0 p0 / p, 1 / p),  with p = d + 1 / sigma^2,

    approximately, and z standardises that. It is the centred form where d is large and the non-centred one where
    d is small. The other parameters follow by their regression on w. The change of variables is exact, however
    rough the approximation; its Jacobian also puts the scales' mode near that of their marginal posterior.
    """

    def __init__(self, density: Density, x: Tensor, log_sigma: Tensor) -> None:
        self.density, self.x, self.log_sigma = density, x, log_sigma
        self._cells = density.program.cells.deaths.numel()
        curvature = _hessian(lambda x: density(x, log_sigma), x, self._cells)
        root = _inverse_root(curvature)
        blocks = [(density.owner == k).nonzero()[:, 0] for k in range(len(log_sigma) + 1)]
        noise, rest = torch.cat(blocks[:-1]), blocks[-1]
        axes = [torch.linalg.svd(root[block], full_matrices=False) for block in blocks[:-1]]
        rotation = torch.block_diag(*(axis.U for axis in axes))
        self.owner = density.owner[noise]
        prior = (-2 * log_sigma[self.owner]).exp()
        self.d = (torch.cat([axis.S for axis in axes]) ** -2 - prior).clamp_min(0)
        self.w0 = x[noise] @ rotation
        self.pull = self.w0 * (self.d + prior)
        given = _inverse_root(curvature[rest][:, rest])
        self.by_w, self.by_rest = x.new_zeros(len(noise), len(x)), x.new_zeros(len(rest), len(x))
        self.by_w[:, noise] = rotation.T
        self.by_w[:, rest] = -rotation.T @ curvature[noise][:, rest] @ given @ given.T
        self.by_rest[:, rest] = given.T
        self._sizes = [len(noise), len(rest), len(log_sigma)]
        self.step = x.new_tensor(0.2)  # a usual sd of a log scale, which suits the optimiser
        self.origin = x.new_zeros(sum(self._sizes))
        self.quick: nuts.Potential = ClosedForm(self, density) if x.device.type == "cpu" else self

    def __call__(self, z: Tensor) -> Tensor:
        x, log_sigma, precision = self.restored(z)
        return self.density(x, log_sigma) + precision.log().sum() / 2

    def restored(self, z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """x, the log scales and p. Leading axes may run over draws."""
        noise, rest, scales = z.split(self._sizes, -1)
        log_sigma = self.log_sigma + self.step * scales
        precision = self.d + (-2 * log_sigma).exp().index_select(-1, self.owner)
        moved = self.pull / precision + noise * precision.rsqrt() - self.w0
        return self.x + moved @ self.by_w + rest @ self.by_rest, log_sigma, precision

    def hessian(self, z: Tensor) -> Tensor:
        return _hessian(self, z, self._cells)


@dataclass(frozen=True)
class Peak:
    """The posterior's mode in standardised coordinates, and its curvature there."""

    potential: Standardised
    mode: Tensor
    hessian: Tensor
    converged: bool

    def laplace(self, count: int, rng: np.random.Generator, step: float = 0.1) -> Tensor:
        """Draws of z from the normal approximation, whose mean is corrected for skewness.

        The gradient has mean zero under the posterior. Its second differences along the normal's axes give its
        mean under the approximation, and one Newton step removes that. Without it phi would be too high, by the
        share of the observations that the other parameters use up.
        """
        root = _inverse_root(self.hessian)
        points = self.mode + step * torch.cat([root.T, -root.T])
        centre = nuts.value_and_gradient(self.potential.quick, self.mode)[1]
        excess = sum(nuts.value_and_gradient(self.potential.quick, z)[1] - centre for z in points)
        shift = (centre + excess / (2 * step**2)) @ root
        return self.mode + (root.new_tensor(rng.standard_normal((count, len(root)))) - shift) @ root.T


def find_peak(density: Density) -> Peak:
    """Standardise around a point, move to the mode in those coordinates, and repeat until it stays put."""
    x, log_sigma = density.start()
    for _ in range(MAX_ROUNDS):
        potential = Standardised(density, x, log_sigma)
        mode = nuts.find_mode(potential.quick, potential.origin, max_iterations=40)
        x, log_sigma, _ = potential.restored(mode)
        if settled := bool(mode.abs().max() < SETTLED):
            break
    hessian = potential.hessian(mode)
    return Peak(potential, mode, hessian, settled and not torch.linalg.cholesky_ex(hessian).info)


@torch.enable_grad()
def _hessian(potential: Callable[[Tensor], Tensor], x: Tensor, cells: int) -> Tensor:
    x = x.detach().requires_grad_()
    (gradient,) = torch.autograd.grad(potential(x), x, create_graph=True)
    batches = torch.eye(len(x), dtype=x.dtype, device=x.device).split(max(1, _VALUES_AT_ONCE // cells))
    rows = [torch.autograd.grad(gradient, x, v, retain_graph=True, is_grads_batched=True)[0] for v in batches]
    return (torch.cat(rows) + torch.cat(rows).T) / 2


def _inverse_root(curvature: Tensor) -> Tensor:
    """R with `R R'` the inverse. Away from the mode, a negative curvature counts by its size."""
    scale = curvature.diagonal().abs().rsqrt()
    values, vectors = torch.linalg.eigh(curvature * scale * scale[:, None])
    return scale[:, None] * vectors * values.abs().clamp_min(1e-14).rsqrt()
