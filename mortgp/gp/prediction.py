"""From a fitted process to the distribution of its true log rates, on the grid's future or anywhere."""

from collections.abc import Mapping
from itertools import compress

import numpy as np
import torch

from mortgp.forecast import Prediction
from mortgp.gp import linearised, scenarios, sexes
from mortgp.gp.inputs import Inputs
from mortgp.gp.kernels import Moving
from mortgp.gp.likelihoods.base import Conditioned
from mortgp.gp.means import AgeProfile
from mortgp.gp.memory import reusing_memory
from mortgp.gp.process import Process
from mortgp.gp.solvers.matrices import padded

INSTANT = 1e-5  # years


@torch.no_grad()
def known_part(
    process: Process, fit: Conditioned, inputs: Inputs, trend_scale: Mapping[str, float] | None
) -> np.ndarray:
    """What is added to the posterior: the known part of the mean, and the change that `trend_scale` makes."""
    offset = process.mean.offset(inputs)
    known = np.zeros(inputs.shape) + (0 if offset is None else offset.numpy())
    if not trend_scale:
        return known
    if (moved := _moved(process, fit, inputs)) is not None:
        return known + (scenarios.factors(inputs.grid, trend_scale) - 1)[:, None, None] * moved
    slopes = process.mean.describe(fit.solver.solve(fit.y)[1], process.inputs)["year_slope"].to_numpy()
    return known + scenarios.trend_change(inputs.grid, inputs.year[0].numpy(), slopes, trend_scale)


def keeping_order(process: Process, fit: Conditioned, inputs: Inputs, mean: np.ndarray) -> np.ndarray:
    """What keeps the sexes from crossing. It overlooks what paths do after the data, so a scenario acts in full."""
    years, last = inputs.year[0].numpy(), len(inputs.grid.years) - 1
    if process.effects and process.effects.regressors.paths:
        effects = process.effects.by_covariate(fit, inputs)
        moved = np.sum([effects[name] for name in process.effects.regressors.paths], axis=0)
        mean = mean - (moved - moved[..., last, None]) * (years > years[last])
    return sexes.apart(inputs.grid, years, mean)


def _moved(process: Process, fit: Conditioned, inputs: Inputs) -> np.ndarray | None:
    """What the mean and the `Moving` terms change after the last fitted year; None if the slopes hold the trend."""
    moving = [any(isinstance(x.kernel, Moving) for x in term.factors) for term in process.products]
    if not (any(moving) or isinstance(process.mean, AgeProfile)):
        return None
    # An instant after that year, its shock is over and nothing else has changed.
    last, years = inputs.grid.years[-1], inputs.year[0]
    longer = Inputs(inputs.grid, inputs.age, torch.cat([years, years.new_tensor([last + INSTANT])]))
    alpha, coefficients = fit.solver.solve(fit.y)
    path = process.mean.basis(longer).combine(coefficients)
    for term in compress(process.terms(longer), moving):
        path = path + term.apply(padded(alpha, longer.shape))
    if (offset := process.mean.offset(longer)) is not None:
        path = path + offset
    return ((path[..., :-1] - path[..., -1:]) * (years > last)).numpy()


@torch.no_grad()
def predict(
    process: Process,
    inputs: Inputs,
    exposure: np.ndarray | None = None,
    spread: np.ndarray | None = None,
    trend_scale: Mapping[str, float] | None = None,
    matheron: bool = False,
    sexes_cross: bool = True,
) -> Prediction:
    """On the grid of `inputs`. The noise needs that grid's `exposure`.

    Each row of `spread` is a move of the hyperparameters, whose effect is added times an independent standard normal.
    """
    with reusing_memory(large := process.is_large()):
        fit = process.conditioned()
        posterior, known = process.posterior(inputs, fit), known_part(process, fit, inputs, trend_scale)
        posterior.matheron = matheron
        mean, variance = (x.numpy() for x in posterior.moments())
        moves = np.empty((0, *mean.shape))
        if process.effects:
            effects, moves = process.effects.ahead(fit, posterior, inputs)
            known += effects
        if not sexes_cross:
            known += keeping_order(process, fit, inputs, mean + known)
        if spread is not None:
            further = linearised.forecast_moves(process, posterior, inputs, spread)
            moves = np.concatenate([moves, further]) if len(moves) else further
    noise = np.zeros(())
    if exposure is not None:
        noise = process.likelihood.observing(torch.from_numpy(exposure * np.exp(mean + known))).numpy()

    def sample(count: int, rng: np.random.Generator) -> np.ndarray:
        with reusing_memory(large):
            draws = posterior.sample(count, rng)
        if len(moves):
            weights = rng.standard_normal((count, len(moves)))
            for series in range(draws.shape[1]):
                draws[:, series] += np.tensordot(weights, moves[:, series], 1)
        draws += known
        return draws

    def covariance(weights: np.ndarray) -> np.ndarray:
        moved = np.tensordot(np.tensordot(weights, moves, ((1, 2, 3), (1, 2, 3))), moves, 1)
        return posterior.covariance_times(torch.from_numpy(weights)).numpy() + moved

    sd = np.sqrt(variance + np.square(moves).sum(axis=0))
    return Prediction(sample, np.sqrt(noise), mean + known, sd, gaussian=True, covariance=covariance)
