"""The part D of a covariance that is independent between series, and its inverse P, zero in missing cells.

The latent solver couples its fields through `M[q, r] = sum over series of W[l, q] W[l, r] P[l]`.
"""

import torch
from torch import Tensor

from mortgp.gp.solvers.matrices import TermMatrix, padded


class NoiseBlocks:
    """D is the noise alone, so P and each block of M are diagonal; M is kept as (Q, Q, n)."""

    def __init__(self, noise: Tensor, observed: Tensor) -> None:
        self._weight = observed / noise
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

    def krige(self, terms: list[TermMatrix], x: Tensor) -> Tensor | float:
        """The series' own fields on the terms' grid, given x on the training grid."""
        return 0.0

    def explained(self, terms: list[TermMatrix]) -> Tensor | float:
        """How much `krige` lowers their variance."""
        return 0.0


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

    def krige(self, terms: list[TermMatrix], x: Tensor) -> Tensor | float:
        alpha = padded(self.solve(x), terms[0].cells.shape)
        return sum(
            term.own[:, None, None] * term.cells.apply(alpha) for term in terms if term.own is not None
        )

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


def series_blocks(terms: list[TermMatrix], noise: Tensor, observed: Tensor) -> NoiseBlocks:
    has_own = any(term.own is not None for term in terms)
    return FieldBlocks(terms, noise, observed) if has_own else NoiseBlocks(noise, observed)
