"""Covariances over cells that are given by roots with few columns, `K = R R'`, and products of such roots."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from mortgp.gp.solvers.matrices import Joint, Separable

Steps = list[tuple[slice, int]]  # runs of columns over age, each with a number of leading columns over years


@dataclass(frozen=True)
class Staircase:
    """Some columns of a Kronecker product."""

    whole: Separable
    steps: Steps

    @cached_property
    def kept(self) -> Tensor:
        """Their numbers."""
        numbers = torch.arange(self.whole.columns[0] * self.whole.columns[1], device=self.whole.age.device)
        return torch.cat(
            [numbers.view(self.whole.columns)[run, :count].flatten() for run, count in self.steps]
        )

    @property
    def shape(self) -> tuple[int, int]:
        return self.whole.shape

    @property
    def columns(self) -> tuple[int, int]:
        return len(self.kept), 1

    def rectangles(self) -> list[Separable]:
        return [Separable(self.whole.age[:, run], self.whole.year[:, :count]) for run, count in self.steps]

    def matrix(self) -> Tensor:
        return torch.cat([part.matrix() for part in self.rectangles()], dim=1)

    def apply(self, z: Tensor) -> Tensor:
        padded = (
            z.new_zeros(*z.shape[:-2], *self.whole.columns).flatten(-2).index_copy(-1, self.kept, z[..., 0])
        )
        return self.whole.apply(padded.unflatten(-1, self.whole.columns))

    def squared_norms(self) -> Tensor:
        return torch.stack([part.squared_norms() for part in self.rectangles()]).sum(dim=0)


Piece = Staircase | Separable | Joint


@dataclass(frozen=True)
class Root:
    """Pieces side by side, R (n, m). Like any root it takes coefficients in the shape of its `columns`."""

    pieces: tuple[Piece, ...]

    @cached_property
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
        return torch.stack([piece.squared_norms() for piece in self.pieces]).sum(dim=0)

    def rows(self, ages: Tensor, years: Tensor) -> Tensor:
        """Of some cells."""
        return torch.cat([_rows(piece, ages, years) for piece in self.pieces], dim=1)

    def gram(self, weight: Tensor, other: "Root") -> Tensor:
        """`R' diag(weight) other`, for weights (..., A, T); or, at a fraction of the cost, (..., 1, T)."""
        return _tiled([[_gram(x, weight, y) for y in other.pieces] for x in self.pieces])


@dataclass(frozen=True)
class Rooted:
    """`known` has the coefficients that the training cells depend on, and `further` those that only other cells do."""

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
        root = self.root()
        return root.apply(root.transposed(x)[..., None])


def _transposed(piece: Piece, x: Tensor) -> Tensor:
    if isinstance(piece, Joint):
        return x.flatten(-2) @ piece.matrix()
    if isinstance(piece, Staircase):
        by_year = (piece.whole.year.T @ x.flatten(0, -2).T).unflatten(1, x.shape[:-1])  # (T, ..., A)
        runs = [by_year[:count] @ piece.whole.age[:, run] for run, count in piece.steps]
        return torch.cat([part.movedim(0, -1).flatten(-2) for part in runs], dim=-1)
    return (piece.age.T @ (x @ piece.year)).flatten(-2)


def _rows(piece: Piece, ages: Tensor, years: Tensor) -> Tensor:
    if isinstance(piece, Joint):
        return piece.values[ages, years].flatten(1)
    if isinstance(piece, Staircase):
        return _rows(piece.whole, ages, years).index_select(1, piece.kept)
    return _pairs(piece.age[ages], piece.year[years])


def _gram(left: Piece, weight: Tensor, right: Piece) -> Tensor:
    if isinstance(right, Joint):
        return _transposed(left, weight[..., None, :, :] * right.values.flatten(2).permute(2, 0, 1)).mT
    if isinstance(left, Joint):
        return _gram(right, weight, left).mT
    assert isinstance(left, Staircase) and isinstance(right, Staircase)  # the others are only ever `further`
    if weight.shape[-2] > 1:
        columns = right.rectangles()
        return _tiled([[_rectangle_gram(x, weight, y) for y in columns] for x in left.rectangles()])
    (i, j), (k, m) = (torch.unravel_index(x.kept, x.whole.columns) for x in (left, right))
    ages, years = left.whole.age.T @ right.whole.age, left.whole.year.T * weight @ right.whole.year
    return ages.index_select(1, k).index_select(0, i) * years.index_select(-1, m).index_select(-2, j)


def _rectangle_gram(left: Separable, weight: Tensor, right: Separable) -> Tensor:
    (i, j), (k, m), lead = left.columns, right.columns, weight.shape[:-2]
    if i < k:
        return _rectangle_gram(right, weight, left).mT
    by_age = weight @ _pairs(left.year, right.year)  # (..., A, j m)
    pairs = _pairs(left.age, right.age).T @ by_age if i < j * m else left.age.T @ _pairs(right.age, by_age)
    return pairs.reshape(*lead, i, k, j, m).transpose(-3, -2).reshape(*lead, i * j, k * m)


def _pairs(x: Tensor, y: Tensor) -> Tensor:
    """The product of each column of x with each of y."""
    return (x[..., None] * y[..., None, :]).flatten(-2)


def _tiled(blocks: list[list[Tensor]]) -> Tensor:
    if len(blocks) == len(blocks[0]) == 1:
        return blocks[0][0]
    return torch.cat([torch.cat(row, dim=-1) for row in blocks], dim=-2)
