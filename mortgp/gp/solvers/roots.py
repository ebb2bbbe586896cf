"""Covariances over cells given by roots with few columns, `K = sum of R R'`, and products of such roots."""

from dataclasses import dataclass

import torch
from torch import Tensor

from mortgp.gp.solvers.matrices import Joint, Separable

Piece = Separable | Joint


@dataclass(frozen=True)
class Root:
    """Pieces side by side, R (n, m). Coefficients are (..., m, 1), as a `Joint` with one column of years takes them."""

    pieces: tuple[Piece, ...]

    @property
    def sizes(self) -> list[int]:
        return [piece.columns[0] * piece.columns[1] for piece in self.pieces]

    @property
    def columns(self) -> tuple[int, int]:
        return sum(self.sizes), 1

    def matrix(self) -> Tensor:
        return torch.cat([piece.matrix() for piece in self.pieces], dim=1)

    def apply(self, z: Tensor) -> Tensor:
        parts = zip(self.pieces, z.flatten(-2).split(self.sizes, dim=-1), strict=True)
        first, *others = (piece.apply(part.unflatten(-1, piece.columns)) for piece, part in parts)
        return sum(others, first)

    def transposed(self, x: Tensor) -> Tensor:
        """R'x, (..., m), for x (..., A, T)."""
        return torch.cat([_transposed(piece, x) for piece in self.pieces], dim=-1)

    def squared_norms(self) -> Tensor:
        first, *others = (piece.squared_norms() for piece in self.pieces)
        return sum(others, first)

    def gram(self, weight: Tensor, other: "Root") -> Tensor:
        """`R' diag(weight) other`, for weights (..., A, T)."""
        rows = [torch.cat([_gram(x, weight, y) for y in other.pieces], dim=-1) for x in self.pieces]
        return torch.cat(rows, dim=-2)


@dataclass(frozen=True)
class Rooted:
    """`known` has the coefficients that the training cells depend on; `further` those that only other cells do."""

    known: Root
    further: tuple[Piece, ...] = ()

    @property
    def shape(self) -> tuple[int, int]:
        return self.known.pieces[0].shape

    def root(self) -> Root:
        return Root((*self.known.pieces, *self.further))

    def continued_root(self, ages: int, years: int) -> Root:
        return self.known

    def matrix(self) -> Tensor:
        columns = self.root().matrix()
        return columns @ columns.T

    def diagonal(self) -> Tensor:
        return self.root().squared_norms()

    def apply(self, x: Tensor) -> Tensor:
        return self.root().apply(self.root().transposed(x)[..., None])


def _transposed(piece: Piece, x: Tensor) -> Tensor:
    if isinstance(piece, Joint):
        return x.flatten(-2) @ piece.matrix()
    return (piece.age.T @ (x @ piece.year)).flatten(-2)


def _gram(left: Piece, weight: Tensor, right: Piece) -> Tensor:
    if isinstance(right, Joint):
        return _transposed(left, weight[..., None, :, :] * right.values.flatten(2).permute(2, 0, 1)).mT
    if isinstance(left, Joint):
        return _gram(right, weight, left).mT
    ages, years = _pairs(left.age, right.age).T, _pairs(left.year, right.year)
    pairs = ages @ weight @ years if len(ages) < years.shape[1] else ages @ (weight @ years)
    (i, j), (k, m), lead = left.columns, right.columns, weight.shape[:-2]
    return pairs.reshape(*lead, i, k, j, m).transpose(-3, -2).reshape(*lead, i * j, k * m)


def _pairs(x: Tensor, y: Tensor) -> Tensor:
    """The product of each column of x with each of y."""
    return (x[:, :, None] * y[:, None]).flatten(1)
