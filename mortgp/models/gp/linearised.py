"""The hyperparameters' uncertainty, to first order (Kass and Steffey, 1989).

They are taken as normal about their best values, with the objective's curvature as their precision. A forecast
then gains the covariance `J J'`, where column k of J is how its mean moves along the k-th principal axis.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from mortgp.forecast import Prediction

LEAST_CURVATURE = 1.0  # hyperparameters are scaled to be of order one, which bounds a flat direction's reach
STEP = 1e-4


@contextmanager
def _moved(parameters: list[Tensor], step: Tensor) -> Iterator[None]:
    centre = parameters_to_vector(parameters).detach()
    vector_to_parameters(centre + STEP * step, parameters)
    try:
        yield
    finally:
        vector_to_parameters(centre, parameters)


def principal_spread(objective: Callable[[], Tensor], parameters: list[Tensor]) -> np.ndarray:
    """The principal axes as rows, each one standard deviation long, at a maximum of the objective."""

    def gradient(step: Tensor) -> Tensor:
        with _moved(parameters, step):
            slopes = torch.autograd.grad(objective(), parameters, materialize_grads=True)
        return torch.cat([slope.flatten() for slope in slopes])

    steps = torch.ones_like(parameters_to_vector(parameters)).diag()
    hessian = (gradient(0 * steps[0]) - torch.stack([gradient(step) for step in steps])) / STEP
    values, vectors = torch.linalg.eigh((hessian + hessian.T) / 2)
    return (vectors * values.clamp_min(LEAST_CURVATURE).rsqrt()).T.cpu().numpy()


def widened(
    prediction: Prediction, mean: Callable[[], np.ndarray], parameters: list[Tensor], spread: np.ndarray
) -> Prediction:
    """Add what `spread` does to `mean()`, the prediction's mean at the parameters' present values."""
    assert prediction.sd is not None
    centre, moves = mean(), np.empty((len(spread), *prediction.sd.shape))
    for move, axis in zip(moves, spread, strict=True):
        with _moved(parameters, parameters[0].new_tensor(axis)):
            move[:] = (mean() - centre) / STEP

    def sample(count: int, rng: np.random.Generator) -> np.ndarray:
        draws = prediction.sample(count, rng)
        for draw, weights in zip(draws, rng.standard_normal((count, len(moves))), strict=True):
            draw += np.tensordot(weights, moves, 1)
        return draws

    return replace(prediction, sample=sample, sd=np.sqrt(prediction.sd**2 + np.square(moves).sum(axis=0)))
