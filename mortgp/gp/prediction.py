"""From a fitted process to the distribution of its true log rates, on the grid's future or anywhere."""

from collections.abc import Callable, Mapping
from itertools import compress

import numpy as np
import torch

from mortgp.data import Grid
from mortgp.forecast import Prediction
from mortgp.gp import linearised, scenarios, sexes
from mortgp.gp.inputs import Inputs
from mortgp.gp.kernels import Moving
from mortgp.gp.likelihoods.base import Conditioned
from mortgp.gp.means import AgeProfile
from mortgp.gp.memory import reusing_memory
from mortgp.gp.posterior import Posterior
from mortgp.gp.process import Process
from mortgp.gp.solvers.matrices import padded

INSTANT = 1e-5  # years
AGES_AT_ONCE = 10  # off the grid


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
    return normal(posterior, variance, known, moves, noise, large)


def normal(
    posterior: Posterior,
    variance: np.ndarray,
    known: np.ndarray,
    moves: np.ndarray,
    noise: np.ndarray,
    large: bool,
) -> Prediction:
    """A posterior of that variance, plus a known part, plus each of the `moves` times a standard normal."""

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
    return Prediction(
        sample, np.sqrt(noise), posterior.mean.numpy() + known, sd, gaussian=True, covariance=covariance
    )


def off_grid(
    predicted: Callable[[Inputs], Prediction], grid: Grid, ages: np.ndarray, years: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the sd at any ages and years. Those off the grid are further ones, in which nothing is observed."""
    ages, years, moments = ages.round(5), years.round(5), None
    further_ages, further_years = np.setdiff1d(ages, grid.ages.centres), np.setdiff1d(years, grid.years)
    pieces = max(1, -(-len(further_ages) // AGES_AT_ONCE))
    for piece in range(pieces):
        inputs = Inputs.of(grid, ages=further_ages[piece::pieces], years=further_years)
        found = np.array([(prediction := predicted(inputs)).mean, prediction.sd])
        moments = np.empty((*found.shape[:2], len(ages), len(years))) if moments is None else moments
        wanted, rows = np.nonzero(ages[:, None] == inputs.age.numpy().T)
        columns = np.argmax(years[:, None] == inputs.year.numpy(), axis=1)
        moments[:, :, wanted] = found[:, :, rows][..., columns]
    assert moments is not None
    return moments[0], moments[1]
