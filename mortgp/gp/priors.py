"""Priors on our own parts: those that the user gives, and those that NUTS takes if there are none.

The latter are maps from unconstrained numbers. A map returns its values and the log density of the numbers: the
prior's, plus the log Jacobian, up to a constant.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from gpytorch import Module
from gpytorch.priors import Prior
from scipy.linalg import qr
from torch import Tensor
from torch.distributions import Uniform

from mortgp.errors import MortgpError

SCALE = 0.5  # of loadings, standard deviations and noise variances
LOG_VARIANCE, LOG_THETA = -3.0, -1.0  # the centres of a full-rank kernel's priors


def add_prior(module: Module, name: str, prior: Prior | None, value: Callable[[Any], Tensor]) -> None:
    """Register the `prior=` of one of our parts, if it was given one."""
    if not isinstance(prior, Prior | None):
        raise MortgpError(f"The prior of a {type(module).__name__} is one of gpytorch.priors, not {prior!r}.")
    if prior is not None:
        module.register_prior(name, prior, value)


def moved(value: Tensor, free: Sequence[Tensor]) -> list[Tensor]:
    """Those of the parameters that a value depends on."""
    if not value.requires_grad:
        return []
    slopes = torch.autograd.grad(value.sum(), free, allow_unused=True, retain_graph=True)
    return [parameter for parameter, slope in zip(free, slopes, strict=True) if slope is not None]


def bounds(prior: Prior | None) -> tuple[Tensor, Tensor] | None:
    """The ends of a bounded prior, on the CPU."""
    if not isinstance(prior, Uniform) or getattr(prior, "_transform", None) is not None:
        return None
    return prior.low.double().cpu(), prior.high.double().cpu()


def positive(logarithm: Tensor, prior: Prior | None) -> Tensor:
    """`exp(u)`; under a bounded prior `low + 1 / (exp(-u) + 1 / (high - low))`, so that a search stays inside it."""
    if (ends := bounds(prior)) is None:
        return logarithm.exp()
    low, high = (end.to(logarithm).clamp_min(0) for end in ends)
    return low + (high - low) * (logarithm - (high - low).log()).sigmoid()


def logarithm_of(value: float, prior: Prior | None) -> Tensor:
    """The inverse of `positive`."""
    if (ends := bounds(prior)) is None:
        return torch.tensor([np.log(value)])
    low, high = (end.clamp_min(0) for end in ends)
    if not ((low < value) & (value < high)).all():
        raise MortgpError(f"The value {value} is not inside the bounds of its prior.")
    return -(1 / (value - low) - 1 / (high - low)).log().reshape(-1)


def half_normal(u: Tensor) -> tuple[Tensor, Tensor]:
    """`exp(u)`, half-normal with scale 0.5."""
    value = u.exp()
    return value, (u - value.square() / (2 * SCALE**2)).sum()


class FullRankPrior:
    """Huynh and Ludkovski (2021, section 2.5), truncated to positive definite correlation matrices.

    `log eta^2 ~ N(-3, 1)`, `log theta ~ N(-1, 1)` with `r = exp(-theta)`.

    The truncation would be a wall to the sampler, and the data push towards it. So R is built along with its
    Cholesky factor: given the columns before it, a correlation keeps R positive definite on an interval, and
    `exp(-exp(u))` is its place in the positive part of that. In the first column u is log theta itself.
    """

    def __init__(self, loadings: Tensor) -> None:
        self.series = len(loadings)
        log_variance = loadings.square().sum(dim=1).mean().log()
        pairs = self.series * (self.series - 1) // 2
        self.start = torch.cat([log_variance[None], loadings.new_full((pairs,), -0.5)])

    def loadings(self, u: Tensor) -> tuple[Tensor, Tensor]:
        log_variance, rate = u[0], u[1:].exp()
        density = -0.5 * (log_variance - LOG_VARIANCE).square()
        # What the columns so far explain, among the series still to come.
        explained = u.new_zeros(self.series, self.series)
        columns: list[Tensor] = []
        correlations, widths = [], []
        for place in (-rate).exp().split(list(range(self.series - 1, 0, -1))) if len(rate) else ():
            left = (1 - explained.diagonal()).sqrt()
            pivot, centre = left[:1], explained[1:, 0]
            reach = pivot * left[1:]
            lowest = (centre - reach).clamp_min(0)
            widths.append(centre + reach - lowest)
            correlations.append(lowest + widths[-1] * place)
            below = (correlations[-1] - centre) / pivot
            columns.append(torch.cat([u.new_zeros(len(columns)), pivot, below]))
            explained = explained[1:, 1:] + torch.outer(below, below)
        columns.append(torch.cat([u.new_zeros(len(columns)), (1 - explained[0]).sqrt()]))
        if correlations:
            theta = -torch.cat(correlations).log()
            log_theta = theta.log()
            of_correlations = theta - log_theta - 0.5 * (log_theta - LOG_THETA).square()
            density = density + (of_correlations + torch.cat(widths).log() + u[1:] - rate).sum()
        return (log_variance / 2).exp() * torch.stack(columns, dim=1), density


class LowRankPrior:
    """Independent `N(0, 0.5^2)` loadings.

    Rotating W leaves B alone, and a sampler would wander round those circles. So the rotation is integrated out:
    W is lower triangular in the rows of Q pivot series, which by Bartlett's decomposition multiplies the density
    by `|W[j, j]|^(Q - j)`, j = 1..Q, and leaves B's prior as it was, whichever the pivots.
    The data fix W's shape better than its size: u[0] is `log W[1, 1]`, and the rest are multiples of `W[1, 1]`.
    """

    def __init__(self, loadings: Tensor, noise: np.ndarray) -> None:
        """The pivots are the series that tell most, against their noise, about the given loadings' fields."""
        series, rank = loadings.shape
        sd = np.sqrt(noise)[:, None]
        _, upper, order = qr((loadings.cpu().numpy() / sd).T, pivoting=True)
        lower = upper.T * np.where(upper.diagonal() < 0, -1, 1) * sd[order]
        # A field that the likelihood's maximum does without would start where the density is zero.
        np.fill_diagonal(lower, np.maximum(lower.diagonal(), 0.1 * sd[order[:rank], 0]))
        rows, columns = np.tril_indices(series, m=rank)
        self.start = loadings.new_tensor(np.r_[np.log(lower[0, 0]), lower[rows, columns][1:] / lower[0, 0]])
        self._shape = series, rank
        self._free, self._diagonal = (
            tuple(torch.tensor(x, device=loadings.device) for x in index)
            for index in ((order[rows], columns), (order[: rank - 1], np.arange(rank - 1)))
        )
        self._powers = loadings.new_tensor(np.arange(rank - 1, 0, -1))

    def loadings(self, u: Tensor) -> tuple[Tensor, Tensor]:
        values = u[0].exp() * torch.cat([u.new_ones(1), u[1:]])
        loadings = u.new_zeros(self._shape).index_put(self._free, values)
        rotations = self._powers @ loadings[self._diagonal].abs().log()
        return loadings, rotations + len(u) * u[0] - values.square().sum() / (2 * SCALE**2)
