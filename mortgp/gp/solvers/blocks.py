"""The part D of a covariance that is independent between series, and its inverse P, zero in missing cells.

The latent solver couples its fields through `M[q, r] = sum over series of W[l, q] W[l, r] P[l]`.
"""

from functools import cached_property
from itertools import accumulate, combinations_with_replacement, pairwise
from typing import cast

import torch
from torch import Tensor

from mortgp.gp.solvers.matrices import TermMatrix, padded
from mortgp.gp.solvers.roots import Root, Rooted

MAX_HOLES = 300
Part = tuple[slice, slice, Tensor]  # of a matrix: the rows, the columns and the values


class NoiseBlocks:
    """D is the noise alone, so P and each block of M are diagonal; M is kept as (Q, Q, n)."""

    def __init__(self, noise: Tensor, observed: Tensor) -> None:
        self._weight, self._noise, self._observed = observed / noise, noise, observed
        self.log_determinant = (observed * noise.log()).sum()

    def solve(self, x: Tensor) -> Tensor:
        """P x, for x (..., L, A, T)."""
        return self._weight * x

    def coupling(self, loadings: Tensor) -> Tensor:
        return (loadings.T[:, None] * loadings.T) @ self._weight.flatten(1)

    def dense(self, coupling: Tensor) -> Tensor:
        """M as (Q, n, Q, n)."""
        return torch.diag_embed(coupling, dim1=1, dim2=3)

    def slopes(self, coupling: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor]:
        """S (Q, n, Q, n) in the layout of M, and the diagonal blocks of `M - M S M`, (Q, n, n)."""
        left = torch.einsum("qai,aibj->qibj", coupling, covariance)
        both = (left * coupling[:, None]).sum(dim=2)
        return covariance.diagonal(dim1=1, dim2=3), torch.diag_embed(coupling.diagonal().T) - both

    def gram(self, roots: list[Root], loadings: Tensor) -> list[Part]:
        """`F'P F` as a sum of parts, less the mirror images of those off the diagonal."""
        ends = list(accumulate((root.columns[0] for root in roots), initial=0))
        places = [slice(*pair) for pair in pairwise(ends)]
        return [
            (places[q], places[r], self._gram(roots[q], roots[r], loadings[:, q] * loadings[:, r]))
            for q, r in combinations_with_replacement(range(len(roots)), 2)
        ]

    def krige(self, terms: list[TermMatrix], x: Tensor) -> Tensor | float:
        """The series' own fields on the terms' grid, given x on the training grid."""
        own = [(term.own, term.cells) for term in terms if term.own is not None]
        if not own:
            return 0.0
        alpha = padded(self.solve(x), terms[0].cells.shape)
        return sum(variance[:, None, None] * cells.apply(alpha) for variance, cells in own)

    def explained(self, terms: list[TermMatrix]) -> Tensor | float:
        """How much `krige` lowers their variance."""
        return 0.0

    def _gram(self, left: Root, right: Root, mixing: Tensor | None = None) -> Tensor:
        """`left' diag(1 / noise) right` over each series' observed cells; or the sum of those, times `mixing`."""

        def mixed(weight: Tensor) -> Tensor:
            return weight if mixing is None else torch.tensordot(mixing, weight, 1)

        if self._holes is None:
            return left.gram(mixed(self._weight), right)
        by_year, (ages, years) = self._observed.any(dim=1, keepdim=True) / self._noise, self._holes
        whole = left.gram(mixed(by_year), right)
        if not len(ages):
            return whole
        lacking = mixed(self._weight[:, ages, years] - by_year[:, 0, years])
        return whole + (left.rows(ages, years).T * lacking[..., None, :]) @ right.rows(ages, years)

    @cached_property
    def _holes(self) -> tuple[Tensor, ...] | None:
        """The ages and years of missing cells in years that are there, if but for those few all ages weigh alike."""
        holes = (self._observed.any(dim=1, keepdim=True) & ~self._observed).any(dim=0).nonzero(as_tuple=True)
        return holes if self._noise.shape[1] == 1 and len(holes[0]) <= MAX_HOLES else None


class FieldBlocks(NoiseBlocks):
    """D also holds fields of each series' own, at a cost of n cubed a series; M is (Q, n, Q, n)."""

    def __init__(self, terms: list[TermMatrix], noise: Tensor, observed: Tensor) -> None:
        super().__init__(noise, observed)
        scale = (observed / noise.sqrt()).flatten(1)
        outer = scale[:, :, None] * scale[:, None]
        own = sum(term.own[:, None, None] * term.cells.matrix() for term in terms if term.own is not None)
        root = torch.linalg.cholesky(outer * own + torch.eye(scale.shape[1], device=scale.device).to(scale))
        self._precision = outer * torch.cholesky_inverse(root)
        self.log_determinant = self.log_determinant + 2 * root.diagonal(dim1=1, dim2=2).log().sum()

    def solve(self, x: Tensor) -> Tensor:
        x = x.expand(*x.shape[:-3], *self._weight.shape)
        by_series = x.reshape(-1, *self._precision.shape[:2]).transpose(0, 1)
        return (by_series @ self._precision).transpose(0, 1).reshape(x.shape)

    def coupling(self, loadings: Tensor) -> Tensor:
        return torch.einsum("qrl,lij->qirj", loadings.T[:, None] * loadings.T, self._precision)

    def dense(self, coupling: Tensor) -> Tensor:
        return coupling

    def slopes(self, coupling: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor]:
        rows = coupling.flatten(2)
        both = rows @ covariance.flatten(2).flatten(0, 1) @ rows.mT
        return covariance, coupling.diagonal(dim1=0, dim2=2).permute(2, 0, 1) - both

    def explained(self, terms: list[TermMatrix]) -> Tensor | float:
        shape, (ages, years) = terms[0].cells.shape, self._weight.shape[1:]
        parts = [
            (term.own, term.cells.matrix().unflatten(1, shape)[:, :ages, :years].flatten(1))
            for term in terms
            if term.own is not None
        ]
        rows = []
        for series, precision in enumerate(self._precision):
            cross = torch.stack([own[series] * matrix for own, matrix in parts]).sum(dim=0)
            rows.append((cross @ precision * cross).sum(dim=1))
        return torch.stack(rows).unflatten(1, shape)


class RootedBlocks(NoiseBlocks):
    """The series' own fields have few coefficients: with W the noise's inverse, `P = W - W R (I + R'W R)^-1 R'W`."""

    def __init__(self, terms: list[TermMatrix], noise: Tensor, observed: Tensor) -> None:
        super().__init__(noise, observed)
        self._root, self._sd = _own_root(terms)
        inner = self._sd[:, :, None] * self._gram(self._root, self._root) * self._sd[:, None]
        self._lower = torch.linalg.cholesky(inner + torch.ones_like(self._sd[0]).diag())
        self.log_determinant = self.log_determinant + 2 * self._lower.diagonal(dim1=1, dim2=2).log().sum()

    def solve(self, x: Tensor) -> Tensor:
        weighted = self._weight * x
        moments = self._sd * self._root.transposed(weighted)
        z = torch.cholesky_solve(moments.reshape(-1, *self._sd.shape).permute(1, 2, 0), self._lower)
        z = self._sd * z.permute(2, 0, 1).reshape(moments.shape)
        return weighted - self._weight * self._root.apply(z[..., None])

    def gram(self, roots: list[Root], loadings: Tensor) -> list[Part]:
        if not roots:
            return []
        crosses = [
            loading[:, None, None] * self._gram(self._root, root)
            for root, loading in zip(roots, loadings.T, strict=True)
        ]
        cross = self._sd[:, :, None] * torch.cat(crosses, dim=2)
        half = torch.linalg.solve_triangular(self._lower, cross, upper=False).flatten(0, 1)
        return [*super().gram(roots, loadings), (slice(None), slice(None), -(half.T @ half))]

    def explained(self, terms: list[TermMatrix]) -> Tensor | float:
        columns, rows = _own_root(terms)[0].matrix(), []
        for sd, lower in zip(self._sd, self._lower, strict=True):
            prior = (columns * sd).T
            left = torch.linalg.solve_triangular(lower, prior, upper=False)
            rows.append(prior.square().sum(dim=0) - left.square().sum(dim=0))
        return torch.stack(rows).unflatten(1, terms[0].cells.shape)


def _own_root(terms: list[TermMatrix]) -> tuple[Root, Tensor]:
    """The roots of the terms with own fields, side by side; and each series' factor on each column, (L, m)."""
    own = [(cast(Rooted, term.cells).known, term.own) for term in terms if term.own is not None]
    tiny = torch.finfo(own[0][1].dtype).tiny  # a root has no slope at zero
    sd = [variance.clamp_min(tiny).sqrt()[:, None].expand(-1, root.columns[0]) for root, variance in own]
    return Root(tuple(piece for root, _ in own for piece in root.pieces)), torch.cat(sd, dim=1)
