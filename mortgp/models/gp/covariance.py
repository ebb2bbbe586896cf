"""Covariances as the solvers take them: a sum of terms `B (x) K`, with B over series and K over cells.

Arrays are (..., series, age, year). Symbols: L series, A ages, T years, n = A x T cells, Q latent fields.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor


def _spectrum(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Roots of the eigenvalues, and the eigenvectors. Eigenvalues lost in rounding are raised to its level."""
    values, vectors = torch.linalg.eigh(matrix)
    return values.clamp_min(1e-16 * values[..., -1:] + 1e-300).sqrt(), vectors


def root(matrix: Tensor) -> Tensor:
    """R with R R' = matrix. The symmetric root exists for singular matrices, and has no arbitrary signs."""
    roots, vectors = _spectrum(matrix)
    return (vectors * roots) @ vectors.mT


def _times_inverse_root(cross: Tensor, matrix: Tensor) -> Tensor:
    # In this order, the large rounding errors stay in the directions that the root shrinks again.
    roots, vectors = _spectrum(matrix)
    return (cross @ vectors / roots) @ vectors.mT


def standard_normal(shape: tuple[int, ...], rng: np.random.Generator, like: Tensor) -> Tensor:
    """Draws from NumPy's generator, so that a seed means the same on every device."""
    return torch.from_numpy(rng.standard_normal(shape)).to(like)


@dataclass(frozen=True)
class Separable:
    """K = K_age (x) K_year."""

    age: Tensor
    year: Tensor

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.age), len(self.year)

    @property
    def columns(self) -> tuple[int, int]:
        """The shape that `apply` takes, which for a root may be smaller."""
        return self.age.shape[1], self.year.shape[1]

    def matrix(self) -> Tensor:
        return (self.age[:, None, :, None] * self.year[None, :, None, :]).flatten(2).flatten(0, 1)

    def diagonal(self) -> Tensor:
        return torch.outer(self.age.diagonal(), self.year.diagonal())

    def apply(self, x: Tensor) -> Tensor:
        return self.age @ (x.contiguous() @ self.year.T)

    def times_columns(self, x: Tensor) -> Tensor:
        """K x, for x (n, m)."""
        by_year = self.year @ x.reshape(*self.shape, -1)
        return (self.age @ by_year.flatten(1)).reshape(x.shape)

    def root(self) -> "Separable":
        return Separable(root(self.age), root(self.year))

    def continued_root(self, years: int) -> "Separable":
        """Maps z to the mean of the field in all years, given that it is `root z` in the first `years`."""
        return Separable(root(self.age), _times_inverse_root(self.year[:, :years], self.year[:years, :years]))

    def squared_norms(self) -> Tensor:
        """Of the rows, (A, T)."""
        return torch.outer(self.age.square().sum(dim=1), self.year.square().sum(dim=1))


@dataclass(frozen=True)
class Joint:
    """Any K, as an (A, T, A, T) array."""

    values: Tensor

    @property
    def shape(self) -> tuple[int, int]:
        return self.values.shape[0], self.values.shape[1]

    @property
    def columns(self) -> tuple[int, int]:
        return self.values.shape[2], self.values.shape[3]

    def matrix(self) -> Tensor:
        return self.values.flatten(2).flatten(0, 1)

    def diagonal(self) -> Tensor:
        return self.matrix().diagonal().reshape(self.shape)

    def apply(self, x: Tensor) -> Tensor:
        return (x.flatten(-2) @ self.matrix().T).unflatten(-1, self.shape)

    def times_columns(self, x: Tensor) -> Tensor:
        return self.matrix() @ x

    def root(self) -> "Joint":
        return Joint(root(self.matrix()).reshape(self.values.shape))

    def continued_root(self, years: int) -> "Joint":
        cross = Joint(self.values[..., :years])
        reach = _times_inverse_root(cross.matrix(), Joint(cross.values[:, :years]).matrix())
        return Joint(reach.reshape(cross.values.shape))

    def squared_norms(self) -> Tensor:
        return self.values.square().sum(dim=(2, 3))


@dataclass(frozen=True)
class Term:
    """`(W W' + diag(own)) (x) K`: Q fields shared through loadings W (L, Q), and one field a series."""

    cells: Separable | Joint
    loadings: Tensor
    own: Tensor | None = None

    def series(self) -> Tensor:
        """B, (L, L)."""
        shared = self.loadings @ self.loadings.T
        return shared if self.own is None else shared + torch.diag(self.own)

    def diagonal(self) -> Tensor:
        variance = self.loadings.square().sum(dim=1) + (0 if self.own is None else self.own)
        return variance[:, None, None] * self.cells.diagonal()

    def apply(self, x: Tensor) -> Tensor:
        """The covariance times x."""
        shared = across_series(self.loadings, self.cells.apply(across_series(self.loadings.T, x)))
        return shared if self.own is None else shared + self.own[:, None, None] * self.cells.apply(x)


def across_series(matrix: Tensor, x: Tensor) -> Tensor:
    """Multiply the series axis of x (..., L, A, T) by a matrix (M, L)."""
    return (matrix @ x.flatten(-2)).unflatten(-1, x.shape[-2:])


def times(terms: list[Term], x: Tensor) -> Tensor:
    """The sum of the terms, times x."""
    return sum((term.apply(x) for term in terms[1:]), terms[0].apply(x))


class PriorSampler:
    """Joint draws from a zero-mean process with the given terms."""

    def __init__(self, terms: list[Term]) -> None:
        self._parts = [(term, term.cells.root()) for term in terms]

    def __call__(self, count: int, rng: np.random.Generator) -> Tensor:
        draws = []
        for term, cells in self._parts:
            series, rank = term.loadings.shape
            fields = cells.apply(standard_normal((count, rank, *cells.columns), rng, term.loadings))
            draws.append(across_series(term.loadings, fields))
            if term.own is not None:
                fields = cells.apply(standard_normal((count, series, *cells.columns), rng, term.own))
                draws.append(term.own.sqrt()[:, None, None] * fields)
        return sum(draws[1:], draws[0])
