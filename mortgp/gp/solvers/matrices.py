"""Covariances as the solvers take them: a sum of terms `B (x) K`, with B over series and K over cells.

Arrays are (..., series, age, year). Symbols: L series, A ages, T years, n = A x T cells, Q latent fields.
A grid to predict on has the training ages and years first, and any others after them.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

Sampler = Callable[[int, np.random.Generator], Tensor]


def _spectrum(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Roots of the eigenvalues, and the eigenvectors. Eigenvalues lost in rounding are raised to its level."""
    values, vectors = torch.linalg.eigh(matrix)
    return values.clamp_min(1e-16 * values[..., -1:] + 1e-300).sqrt(), vectors


def root(matrix: Tensor) -> Tensor:
    """R with R R' = matrix. The symmetric root exists for singular matrices, and has no arbitrary signs."""
    roots, vectors = _spectrum(matrix)
    return (vectors * roots[..., None, :]) @ vectors.mT


def _times_inverse_root(cross: Tensor, matrix: Tensor) -> Tensor:
    # In this order, the large rounding errors stay in the directions that the root shrinks again.
    roots, vectors = _spectrum(matrix)
    return (cross @ vectors / roots) @ vectors.mT


def _continued_root(matrix: Tensor, known: int) -> Tensor:
    return (
        root(matrix)
        if known == len(matrix)
        else _times_inverse_root(matrix[:, :known], matrix[:known, :known])
    )


def standard_normal(shape: tuple[int, ...], rng: np.random.Generator, like: Tensor) -> Tensor:
    """Draws from NumPy's generator, so that a seed means the same on every device."""
    return torch.from_numpy(rng.standard_normal(shape)).to(like)


def padded(x: Tensor, shape: Sequence[int]) -> Tensor:
    """x (..., A, T), with zeros for the further ages and years of a grid whose shape ends in (A*, T*)."""
    return torch.nn.functional.pad(x, (0, shape[-1] - x.shape[-1], 0, shape[-2] - x.shape[-2]))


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

    def continued_root(self, ages: int, years: int) -> "Separable":
        """Maps z to the mean of the field in all cells, given that it is `root z` in the first ages and years."""
        return Separable(_continued_root(self.age, ages), _continued_root(self.year, years))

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

    def continued_root(self, ages: int, years: int) -> "Joint":
        cross = Joint(self.values[..., :ages, :years])
        reach = _times_inverse_root(cross.matrix(), Joint(cross.values[:ages, :years]).matrix())
        return Joint(reach.reshape(cross.values.shape))

    def squared_norms(self) -> Tensor:
        return self.values.square().sum(dim=(2, 3))


@dataclass(frozen=True)
class TermMatrix:
    """`(W W' + diag(own)) (x) K`: Q fields shared through loadings W (L, Q), and one field a series."""

    cells: Separable | Joint
    loadings: Tensor
    own: Tensor | None = None

    def series(self) -> Tensor:
        """B, (L, L)."""
        shared = self.loadings @ self.loadings.T
        return shared if self.own is None else shared + torch.diag(self.own)

    def matrix(self) -> Tensor:
        """The covariance of every pair of cells of every series."""
        return torch.kron(self.series(), self.cells.matrix().contiguous())

    def diagonal(self) -> Tensor:
        variance = self.loadings.square().sum(dim=1) + (0 if self.own is None else self.own)
        return variance[:, None, None] * self.cells.diagonal()

    def apply(self, x: Tensor) -> Tensor:
        """The covariance times x."""
        shared = across_series(self.loadings, self.cells.apply(across_series(self.loadings.T, x)))
        return shared if self.own is None else shared + self.own[:, None, None] * self.cells.apply(x)

    def parts(self) -> dict[str, "TermMatrix"]:
        """The term as a sum, by who shares its fields."""
        own = {} if self.own is None else {"own": replace(self, loadings=self.loadings[:, :0])}
        return own | {"all": replace(self, own=None)}

    def sampler(self) -> Sampler:
        """Of joint draws from the prior."""
        cells = self.cells.root()

        def sample(count: int, rng: np.random.Generator) -> Tensor:
            def fields(number: int) -> Tensor:
                return cells.apply(standard_normal((count, number, *cells.columns), rng, self.loadings))

            shared = across_series(self.loadings, fields(self.loadings.shape[1]))
            return (
                shared
                if self.own is None
                else shared + self.own.sqrt()[:, None, None] * fields(len(self.own))
            )

        return sample


@dataclass(frozen=True)
class WholeMatrix:
    """A term with no structure, (L n, L n), which only the dense solver takes."""

    values: Tensor
    shape: tuple[int, int, int]

    def matrix(self) -> Tensor:
        return self.values

    def apply(self, x: Tensor) -> Tensor:
        return (x.flatten(-3) @ self.values).unflatten(-1, self.shape)

    def parts(self) -> dict[str, "WholeMatrix"]:
        return {"all": self}

    def sampler(self) -> Sampler:
        factor = WholeMatrix(root(self.values), self.shape)
        return lambda count, rng: factor.apply(standard_normal((count, *self.shape), rng, self.values))


def across_series(matrix: Tensor, x: Tensor) -> Tensor:
    """Multiply the series axis of x (..., L, A, T) by a matrix (M, L)."""
    return (matrix @ x.flatten(-2)).unflatten(-1, x.shape[-2:])


def times(terms: list[TermMatrix], x: Tensor) -> Tensor:
    """The sum of the terms, times x."""
    return sum((term.apply(x) for term in terms[1:]), terms[0].apply(x))
