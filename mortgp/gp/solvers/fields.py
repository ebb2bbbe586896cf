"""The shared fields of the latent solver, `F z`: with a coefficient for each cell, or with the few of a `Rooted`."""

from typing import Any

import torch
from torch import Tensor

from mortgp.gp.solvers.blocks import FieldBlocks, NoiseBlocks, RootedBlocks
from mortgp.gp.solvers.matrices import Joint, Separable, TermMatrix
from mortgp.gp.solvers.roots import Root, Rooted

AnyRoot = Separable | Joint | Root


class WholeFields:
    """A field has the symmetric root of its kernel. `inner` is `I + F'D^-1 F`."""

    def __init__(self, terms: list[TermMatrix], loadings: Tensor, noise: Tensor, observed: Tensor) -> None:
        has_own = any(term.own is not None for term in terms)
        self.blocks = FieldBlocks(terms, noise, observed) if has_own else NoiseBlocks(noise, observed)
        self._terms, self._cells, self._coupling = terms, observed[0].numel(), self.blocks.coupling(loadings)
        with torch.no_grad():
            self.roots = each_field(terms, [term.cells.root() for term in terms])
            self.inner = self._sandwich(self.blocks.dense(self._coupling)).flatten(2).flatten(0, 1)
            self.inner.diagonal().add_(1)

    def transposed(self, x: Tensor) -> Tensor:
        """Each field's R' times its part of x (..., Q, A, T), side by side."""
        parts = [root.apply(x[..., q, :, :]) for q, root in enumerate(self.roots)]
        return (torch.stack(parts, dim=-3) if parts else x).flatten(-3)

    def tangent(self, inverse: Tensor) -> Tensor:
        """Has the gradient of `log|I + C M|`: S in M and `M - M S M` in C, with S the fields' covariance."""
        with torch.no_grad():
            covariance = self._sandwich(inverse.reshape(2 * (len(self.roots), self._cells)))
            by_coupling, by_field = self.blocks.slopes(self._coupling, covariance)
        slopes = by_field.split([term.loadings.shape[1] for term in self._terms])
        by_kernel = (
            (slope.sum(dim=0) * term.cells.matrix()).sum()
            for term, slope in zip(self._terms, slopes, strict=True)
        )
        return sum(by_kernel, (by_coupling * self._coupling).sum())

    def _sandwich(self, x: Tensor) -> Tensor:
        """`R x R` for symmetric x (Q, n, Q, n), with R the block diagonal of the symmetric roots."""
        if not self.roots:
            return x
        for _ in range(2):
            rows = [root.times_columns(part) for root, part in zip(self.roots, x.flatten(2), strict=True)]
            x = torch.stack(rows).reshape(x.shape).permute(2, 3, 0, 1).contiguous()
        return x


class RootedFields:
    """The roots are differentiable, and so `inner` is."""

    def __init__(self, terms: list[TermMatrix], loadings: Tensor, noise: Tensor, observed: Tensor) -> None:
        has_own = any(term.own is not None for term in terms)
        self.blocks = RootedBlocks(terms, noise, observed) if has_own else NoiseBlocks(noise, observed)
        self.roots = each_field(terms, [term.cells.root() for term in terms])
        self._parts = self.blocks.gram(self.roots, loadings)
        size = sum(root.columns[0] for root in self.roots)
        with torch.no_grad():
            self.inner = noise.new_zeros(size, size)
            for rows, columns, part in self._parts:
                self.inner[rows, columns] += part
                if rows != columns:
                    self.inner[columns, rows] += part.T
            self.inner.diagonal().add_(1)

    def transposed(self, x: Tensor) -> Tensor:
        parts = [root.transposed(x[..., q, :, :]) for q, root in enumerate(self.roots)]
        return torch.cat(parts, dim=-1) if parts else x.flatten(-3)

    def tangent(self, inverse: Tensor) -> Tensor:
        """`d log|X| = tr(X^-1 dX)`."""
        slopes = (
            (1 + (rows != columns)) * (inverse[rows, columns] * part).sum()
            for rows, columns, part in self._parts
        )
        return sum(slopes, inverse.new_zeros(()))


def shared_fields(
    terms: list[TermMatrix], loadings: Tensor, noise: Tensor, observed: Tensor
) -> WholeFields | RootedFields:
    return (RootedFields if isinstance(terms[0].cells, Rooted) else WholeFields)(
        terms, loadings, noise, observed
    )


def each_field(terms: list[TermMatrix], roots: list[Any]) -> list[Any]:
    return [root for term, root in zip(terms, roots, strict=True) for _ in range(term.loadings.shape[1])]
