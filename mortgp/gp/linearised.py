"""How a process responds to its hyperparameters, to first order: their uncertainty (Kass and Steffey, 1989).

With `alpha = K^-1 (y - m - H beta)`, changes dK and dm move the likelihood's curvature and the forecast only through
`dK alpha + dm`. So one factorisation of K serves every hyperparameter.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from mortgp.gp.inputs import Inputs
from mortgp.gp.likelihoods.base import Conditioned
from mortgp.gp.posterior import Posterior
from mortgp.gp.process import Process
from mortgp.gp.slopes import STEP, LayeredSlopes, used
from mortgp.gp.solvers.base import pieces
from mortgp.gp.solvers.matrices import padded, times

MAX_MOVES = 32
SPREAD = "spread"  # the name of such moves in a stored state, beside the process's own values


class _Pulls:
    """Along moves of the hyperparameters, `dC alpha + dm` on the grid of `inputs`, and `dK alpha + dm` on the data."""

    def __init__(self, process: Process, alpha: Tensor, inputs: Inputs, by_mean: float = 1.0) -> None:
        self.process, self.alpha, self.inputs, self.by_mean = process, alpha, inputs, by_mean
        self._weights, self._observations = padded(alpha, inputs.shape), process.observations()
        self._layered = process.layering and LayeredSlopes(
            process.layering, process.free(), inputs, self._weights
        )

    def along(self, moves: Tensor) -> tuple[Tensor, Tensor]:
        process, (_, ages, years) = self.process, self.alpha.shape
        signal = self._layered.along(moves) if self._layered else self._change(self._signal, moves)
        if process.mean.known is not None:
            signal += self.by_mean * self._change(partial(process.mean.offset, self.inputs), moves)
        noise = self._change(
            lambda: process.likelihood.variance(self._observations.deaths) * self.alpha, moves
        )
        return signal, noise.add_(signal[..., :ages, :years]).mul_(self._observations.observed)

    def _signal(self) -> Tensor:
        return times(self.process.terms(self.inputs), self._weights)

    def _change(self, function: Callable[[], Any], moves: Tensor) -> Tensor:
        parameters, before = self.process.free(), function().clone()
        centre, found = parameters_to_vector(parameters), before.new_zeros(len(moves), *before.shape)
        try:
            for at in moves[:, used(function, parameters)].any(dim=1).nonzero()[:, 0].tolist():
                vector_to_parameters(centre + STEP * moves[at], parameters)
                found[at] = (function() - before) / STEP
        finally:
            vector_to_parameters(centre, parameters)
        return found


@torch.no_grad()
def information(process: Process, fit: Conditioned) -> Tensor:
    """The average information (Gilmour, Thompson and Cullis, 1995).

    That is `(dK alpha)' K^-1 (dK alpha) / 2`, or `dm' K^-1 dm`.
    """
    changes = _Pulls(process, fit.solver.solve(fit.y)[0], process.inputs, by_mean=2**0.5)
    each = torch.ones_like(parameters_to_vector(process.free())).diag()
    pulls = fit.y.new_empty(len(each), *fit.y.shape)
    for moves, piece in zip(pieces(each, fit.y.shape), pieces(pulls, fit.y.shape), strict=True):
        piece.copy_(changes.along(moves)[1])
    found = fit.solver.inner_products(pulls)
    return (found + found.T) / 4


@torch.no_grad()
def principal_spread(process: Process, priors: bool = False) -> Tensor:
    """The principal axes of the hyperparameters as rows, each one standard deviation long.

    Their precision is the `information` plus one: they are scaled to be of order one, which bounds a flat direction's
    reach. With `priors`, a prior that is more sharply curved than that takes its place.
    """
    precision = information(process, process.conditioned()) + (sharp_priors(process) if priors else 0)
    values, vectors = torch.linalg.eigh(precision)
    return (vectors * (values.clamp_min(0) + 1).rsqrt()).T


def spread_of(information: Tensor) -> Tensor:
    """Rows with the covariance that `principal_spread` gives, by Cholesky's method, which suits thousands of values."""
    eye = torch.ones_like(information[0]).diag()
    return torch.linalg.solve_triangular(torch.linalg.cholesky(information + eye), eye, upper=False)


def sketched(spread: Tensor) -> Tensor:
    """At most `MAX_MOVES` rows, by a fixed random projection, which keeps the covariance on average."""
    if len(spread) <= MAX_MOVES:
        return spread
    projection = np.linalg.qr(np.random.default_rng(0).standard_normal((len(spread), MAX_MOVES)))[0]
    return spread.new_tensor(projection.T * math.sqrt(len(spread) / MAX_MOVES)) @ spread


@torch.no_grad()
def forecast_moves(process: Process, posterior: Posterior, inputs: Inputs, spread: np.ndarray) -> np.ndarray:
    """How the posterior mean on the grid of `inputs` moves along each row of `spread`."""
    (rows, count), found = spread.shape, []
    changes = _Pulls(process, posterior.solver.solve(posterior.y)[0], inputs)
    moves = posterior.y.new_tensor(spread if rows < count else np.eye(count))  # whichever are fewer
    for piece in pieces(moves, inputs.shape):
        signal, pulls = changes.along(piece)
        found.append(signal.sub_(posterior.krige(pulls)).cpu().numpy())
    return np.concatenate(found) if rows < count else np.tensordot(spread, np.concatenate(found), 1)


@torch.no_grad()
def sharp_priors(process: Process) -> Tensor:
    """By how much the priors' curvature exceeds one."""
    ones = torch.ones_like(parameters_to_vector(process.free()))
    diagonal, mixed = _prior_curvature(process, torch.stack([ones, probe := ones.cumsum(0).sin()]))
    # Two products show whether the priors are independent, as thousands of them may be.
    if torch.allclose(mixed, diagonal * probe, rtol=1e-9, atol=1e-12):
        return (diagonal - 1).clamp_min(0).diag()
    values, vectors = torch.linalg.eigh(_prior_curvature(process, ones.diag()))
    return (vectors * (values - 1).clamp_min(0)) @ vectors.T


@torch.enable_grad()
def _prior_curvature(process: Process, rows: Tensor) -> Tensor:
    """Times each row."""
    free = process.free()
    nothing = 0 * parameters_to_vector(free).square().sum()  # gives every parameter a second derivative
    slope = parameters_to_vector(torch.autograd.grad(nothing - process.log_prior(), free, create_graph=True))
    found = torch.autograd.grad(slope, free, rows, is_grads_batched=True)
    return torch.cat([x.reshape(len(rows), -1) for x in found], dim=1)
