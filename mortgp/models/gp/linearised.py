"""How a process responds to its hyperparameters, to first order: their uncertainty (Kass and Steffey, 1989).

With `alpha = K^-1 (y - H beta)`, a change dK moves the likelihood's curvature and the forecast only through
`dK alpha`. So one factorisation of K serves every hyperparameter.
"""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from mortgp.forecast import Prediction
from mortgp.models.gp.covariance import times
from mortgp.models.gp.inputs import Inputs
from mortgp.models.gp.posterior import Posterior
from mortgp.models.gp.process import Process

STEP = 1e-5


@torch.no_grad()
def _pulls(process: Process, alpha: Tensor, inputs: Inputs) -> tuple[Tensor, Tensor]:
    """For each hyperparameter, `dC alpha` on the grid of `inputs`, and `dK alpha` on the observed cells."""
    parameters, observations, past = process.free(), process.problem.observations, alpha.shape[2]
    centre, padded = (
        parameters_to_vector(parameters),
        torch.nn.functional.pad(alpha, (0, len(inputs.year) - past)),
    )
    signal, noise = [], []
    try:
        for step in torch.cat([torch.ones_like(centre).diag(), 0 * centre[None]]):
            vector_to_parameters(centre + STEP * step, parameters)
            signal.append(times(process.terms(inputs), padded))
            noise.append(process.noise.variance(observations.deaths) * alpha)
    finally:
        vector_to_parameters(centre, parameters)
    by_signal, by_noise = ((torch.stack(x[:-1]) - x[-1]) / STEP for x in (signal, noise))
    return by_signal, (by_signal[..., :past] + by_noise) * observations.observed


@torch.no_grad()
def principal_spread(process: Process) -> Tensor:
    """The principal axes of the hyperparameters as rows, each one standard deviation long.

    Their precision is the average information (Gilmour, Thompson and Cullis, 1995) plus one: they are scaled to be of
    order one, which bounds a flat direction's reach.
    """
    fit = process.conditioned()
    _, pulls = _pulls(process, fit.solver.solve(fit.y)[0], process.problem.inputs)
    information = pulls.flatten(1) @ fit.solver.solve(pulls)[0].flatten(1).T
    values, vectors = torch.linalg.eigh((information + information.T) / 4)
    return (vectors * (values.clamp_min(0) + 1).rsqrt()).T


@torch.no_grad()
def forecast_moves(process: Process, posterior: Posterior, inputs: Inputs, spread: np.ndarray) -> np.ndarray:
    """How the posterior mean on the grid of `inputs` moves along each row of `spread`."""
    signal, pulls = _pulls(process, posterior.solver.solve(posterior.y)[0], inputs)
    return np.tensordot(spread, (signal - posterior.krige(pulls)).cpu().numpy(), 1)


def widened(prediction: Prediction, moves: np.ndarray) -> Prediction:
    """Add each move times an independent standard normal."""
    assert prediction.sd is not None

    def sample(count: int, rng: np.random.Generator) -> np.ndarray:
        draws, weights = prediction.sample(count, rng), rng.standard_normal((count, len(moves)))
        for series in range(draws.shape[1]):
            draws[:, series] += np.tensordot(weights, moves[:, series], 1)
        return draws

    return replace(prediction, sample=sample, sd=np.sqrt(prediction.sd**2 + np.square(moves).sum(axis=0)))
