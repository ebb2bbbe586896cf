"""The priors that NUTS puts on our own parts if they are given none, each as a map from unconstrained numbers.

A map returns its values and the log density of the numbers: the prior's, plus the log Jacobian, up to a constant.
"""

import numpy as np
import torch
from scipy.linalg import qr
from torch import Tensor

SCALE = 0.5  # of loadings, standard deviations and noise variances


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
        density = -0.5 * (log_variance + 3).square()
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
            of_correlations = theta - log_theta - 0.5 * (log_theta + 1).square()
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
