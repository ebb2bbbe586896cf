"""`Paths`: the joint normal distribution of time indices, and the forecasts that are linear in them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from mortgp.forecast.estimate import Prediction


@dataclass(frozen=True)
class Paths:
    """K indices over N years, past and future. Known values are kept, and have no spread.

    Index k is `mean[k] + response[k] z[k]`, with z standard normal and `correlation` between the indices' z.
    """

    mean: np.ndarray  # (K, N)
    response: np.ndarray  # (K, N, shocks)
    correlation: np.ndarray  # (K, K)
    parameters: Mapping[str, np.ndarray] = field(default_factory=dict)  # each with a first axis of K
    converged: bool = True
    shocks: np.ndarray | None = (
        None  # (K, shocks): the estimates of z at unit length, which give `correlation`
    )

    @staticmethod
    def joined(parts: Sequence["Paths"], order: np.ndarray) -> "Paths":
        """The indices of several extrapolations of the same years, taken in that order, without their parameters."""
        mean, response, shocks = (
            np.concatenate([getattr(part, name) for part in parts])[order]
            for name in ("mean", "response", "shocks")
        )
        correlation = shocks @ shocks.T
        np.fill_diagonal(correlation, 1)
        return Paths(mean, response, correlation, {}, all(part.converged for part in parts), shocks)

    def covariance(self) -> np.ndarray:
        """Between the indices, in each year: (N, K, K)."""
        by_year = self.response.swapaxes(0, 1)
        return by_year @ by_year.mT * self.correlation

    def sample(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Joint draws, (count, K, N)."""
        values, vectors = np.linalg.eigh(self.correlation)
        root = vectors * np.sqrt(np.where(values > 1e-12, values, 0)) @ vectors.T
        indices, _, shocks = self.response.shape
        z = (root @ rng.standard_normal((indices, shocks * count))).reshape(indices, shocks, count)
        return self.mean + np.moveaxis(self.response @ z, 2, 0)


def linear_prediction(
    level: np.ndarray, terms: Sequence[tuple[np.ndarray, Paths]], noise_sd: np.ndarray
) -> Prediction:
    """`log rate = level + sum over terms of loadings . indices`, with exact moments. Terms are independent.

    `level` and `noise_sd` broadcast to (series, age, year); a term's loadings are (series, age, K).
    """
    mean = level + sum(loadings @ paths.mean for loadings, paths in terms)
    variance = sum(
        np.einsum("lak,nkj,laj->lan", loadings, paths.covariance(), loadings, optimize=True)
        for loadings, paths in terms
    )

    def sample(count: int, rng: np.random.Generator) -> np.ndarray:
        draws = np.broadcast_to(level, (count, *mean.shape)).copy()
        for loadings, paths in terms:
            indices = paths.sample(count, rng)
            for series, rows in enumerate(loadings):
                if rows.any():
                    draws[:, series] += rows @ indices
        return draws

    return Prediction(sample, noise_sd, mean, np.sqrt(np.maximum(variance, 0)), gaussian=True)
