"""How a process responds to its hyperparameters, to first order: their uncertainty (Kass and Steffey, 1989).

With `alpha = K^-1 (y - m - H beta)`, changes dK and dm move the likelihood's curvature and the forecast only through
`dK alpha + dm`. So one factorisation of K serves every hyperparameter.
"""

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from mortgp.gp.inputs import Inputs
from mortgp.gp.posterior import Posterior
from mortgp.gp.process import Process
from mortgp.gp.solvers.matrices import padded, times

STEP = 1e-5


@torch.no_grad()
def _pulls(process: Process, alpha: Tensor, inputs: Inputs, by_mean: float = 1.0) -> tuple[Tensor, Tensor]:
    """For each hyperparameter, `dC alpha + dm` on the grid of `inputs`, and `dK alpha + dm` on the observed cells."""
    parameters, observations, (_, ages, years) = process.free(), process.observations(), alpha.shape
    centre, weights = parameters_to_vector(parameters), padded(alpha, inputs.shape)
    signal, noise = [], []
    try:
        for step in torch.cat([torch.ones_like(centre).diag(), 0 * centre[None]]):
            vector_to_parameters(centre + STEP * step, parameters)
            offset = process.mean.offset(inputs)
            signal.append(times(process.terms(inputs), weights) + (0 if offset is None else by_mean * offset))
            noise.append(process.likelihood.variance(observations.deaths) * alpha)
    finally:
        vector_to_parameters(centre, parameters)
    by_signal, by_noise = ((torch.stack(x[:-1]) - x[-1]) / STEP for x in (signal, noise))
    return by_signal, (by_signal[..., :ages, :years] + by_noise) * observations.observed


@torch.no_grad()
def principal_spread(process: Process, priors: bool = False) -> Tensor:
    """The principal axes of the hyperparameters as rows, each one standard deviation long.

    Their precision is the average information (Gilmour, Thompson and Cullis, 1995), `(dK alpha)' K^-1 (dK alpha) / 2`
    or `dm' K^-1 dm`, plus one: they are scaled to be of order one, which bounds a flat direction's reach.
    With `priors`, a prior that is more sharply curved than that takes its place.
    """
    fit = process.conditioned()
    _, pulls = _pulls(process, fit.solver.solve(fit.y)[0], process.inputs, by_mean=2**0.5)
    information = pulls.flatten(1) @ fit.solver.solve(pulls)[0].flatten(1).T
    information = (information + information.T) / 4
    if priors:
        values, vectors = torch.linalg.eigh(_prior_curvature(process))
        information += (vectors * (values - 1).clamp_min(0)) @ vectors.T
    values, vectors = torch.linalg.eigh(information)
    return (vectors * (values.clamp_min(0) + 1).rsqrt()).T


@torch.no_grad()
def forecast_moves(process: Process, posterior: Posterior, inputs: Inputs, spread: np.ndarray) -> np.ndarray:
    """How the posterior mean on the grid of `inputs` moves along each row of `spread`."""
    signal, pulls = _pulls(process, posterior.solver.solve(posterior.y)[0], inputs)
    return np.tensordot(spread, (signal - posterior.krige(pulls)).cpu().numpy(), 1)


@torch.enable_grad()
def _prior_curvature(process: Process) -> Tensor:
    free = process.free()
    nothing = 0 * parameters_to_vector(free).square().sum()  # gives every parameter a second derivative
    slope = parameters_to_vector(torch.autograd.grad(nothing - process.log_prior(), free, create_graph=True))
    rows = torch.autograd.grad(slope, free, torch.ones_like(slope).diag(), is_grads_batched=True)
    return torch.cat([row.reshape(len(slope), -1) for row in rows], dim=1)
