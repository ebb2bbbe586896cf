"""The posterior of weighted sums of some of a process's terms, such as the size of a step."""

from statistics import NormalDist
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mortgp.data import MortalityData
from mortgp.gp.effects import Regressed
from mortgp.gp.inputs import Inputs
from mortgp.gp.likelihoods.base import Conditioned
from mortgp.gp.process import Process
from mortgp.gp.solvers.base import pieces

Z = NormalDist().inv_cdf(0.975)


def death_shares(data: MortalityData, groups: np.ndarray | None = None) -> np.ndarray:
    """Of each age in the deaths of a series, or of `groups` (series, group); without counts, in the rates' sum."""
    deaths = np.where(data.observed, (data.deaths if data.has_counts else data.rate).to_numpy(), 0).sum(
        axis=2
    )
    deaths[data.new_series] = deaths.sum(axis=0) / deaths.sum()  # those of all series stand in
    deaths = deaths if groups is None else groups.T @ deaths
    return deaths / deaths.sum(axis=1, keepdims=True)


def named_terms(process: Process, *names: str, inputs: Inputs | None = None) -> list[Any]:
    """Those of `process.terms` that have these names: on the training grid, or on `inputs` that continue it."""
    terms = process.terms(inputs or process.inputs)
    return [term for product, term in zip(process.products, terms, strict=True) if product.name in names]


@torch.no_grad()
def summarised(fit: Conditioned, terms: list[Any], weights: Tensor) -> tuple[Tensor, Tensor]:
    """The mean (R,) and the covariance (R, R) of `W f`, with f the sum of `terms`, and W (R, L, A*, T*) on their grid.

    With C those terms' covariance, they are `W C P y` and `W C W' - W C P C W'`. P is the solver's `solve`, so the
    other terms and the mean's coefficients are integrated out. Both are exact given the hyperparameters, and each row
    costs a solve.
    """
    (_, ages, years), solver = fit.y.shape, fit.solver
    reach = torch.cat([solver.times(terms, rows) for rows in pieces(weights, weights.shape[1:])])
    seen = reach[..., :ages, :years] * solver.gaps.observed
    mean = seen.flatten(1) @ solver.solve(fit.y)[0].flatten()
    covariance = weights.flatten(1) @ reach.flatten(1).T - solver.inner_products(seen)
    if isinstance(fit, Regressed):
        moved = fit.moves @ (fit.solved.flatten(1) @ seen.flatten(1).T)
        covariance += moved.T @ moved
    return mean, (covariance + covariance.T) / 2
