"""A regression on layered fields: `y[l] = Phi (sum of series l's fields) + noise`, in one or more independent copies.

A field's prior covariance C has a block for each family of features, and each block is a sum over terms.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise

import torch
from torch import Tensor

from mortgp.gp.solvers.base import LOG_TWO_PI, pieces
from mortgp.gp.solvers.elimination import Elimination, Marginal
from mortgp.gp.solvers.expansions import Features
from mortgp.gp.solvers.layers import Layers

MIN_PIVOT = 1e-12  # of the largest variance in a block; with a smaller one, the block counts as singular
NUGGET = 1e-10  # of that variance, added to the diagonal of such a block
MIN_VARIANCE = 1e-4  # stands for the largest variance in a block that is empty, or nearly


@dataclass(frozen=True)
class Varying:
    """A fixed part of a block of C: for field f, `years[f][rows][:, columns]` times `core`, element by element."""

    years: Tensor
    rows: Tensor
    columns: Tensor
    core: Tensor


@dataclass(frozen=True)
class Family:
    """A block of C: for field f, the sum over terms j of `sizes[f, j] cores[j]`. The cores are (J, copies, s, s')."""

    sizes: Tensor
    cores: Tensor
    varying: tuple[Varying, ...] = ()

    def of(self, fields: Tensor) -> Tensor:
        total = torch.tensordot(self.sizes[fields], self.cores, dims=1)
        for part in self.varying:
            total.addcmul_(part.years[fields][:, None, :, part.columns][:, :, part.rows], part.core)
        return total

    def values(self) -> list[Tensor]:
        return [self.sizes, self.cores, *(x for part in self.varying for x in (part.years, part.core))]


@dataclass(frozen=True)
class Evidence:
    """What series outside a regression say of some coefficients of some `fields` of its root.

    It is a `precision` (n, n, k, k) and `moments` (n, k), of n `sums` of those fields, (n, fields).
    """

    fields: list[int]
    coefficients: Tensor
    sums: Tensor
    precision: Tensor
    moments: Tensor

    def add_precision(self, fields: Tensor, total: Tensor) -> None:
        places, at = [fields[:, 0].tolist().index(x) for x in self.fields], self.coefficients
        for row, one in zip(places, self.sums.T, strict=True):
            by_sum = torch.tensordot(one, self.precision, dims=1)
            for column, other in zip(places, self.sums.T, strict=True):
                total[row, column, 0, 0, at[:, None], at] += torch.tensordot(other, by_sum, dims=1)


class Regression:
    """Factorised, for the weights `1 / noise` (L, copies, A, T), which are zero in missing cells.

    With `evidence`, its precision counts in all posterior covariances, and its moments in `means` alone.
    """

    def __init__(
        self,
        layers: Layers,
        families: list[Family],
        features: Features,
        weight: Tensor,
        evidence: Evidence | None = None,
    ) -> None:
        self.evidence = evidence
        self.layers, self.families, self.features, self.weight = layers, families, features, weight
        ends = accumulate((family.cores.shape[-1] for family in families), initial=0)
        self.spans = [slice(*pair) for pair in pairwise(ends)]
        # The Cholesky roots of C, by family.
        self.roots = [weight.new_empty(len(layers.layer), *family.cores.shape[1:]) for family in families]
        # Their inverses, held only for a gradient.
        self._inverses = [torch.empty_like(x) for x in self.roots] if torch.is_grad_enabled() else []
        self.nuggets = weight.new_zeros(len(layers.layer))  # how many of each field's blocks got one
        with torch.no_grad():
            fronts = layers.fronts(weight.shape[1] * features.size**2, weight.device)
            self.elimination = Elimination(
                fronts,
                self._add_prior,
                lambda at: features.gram(weight[at]),
                evidence.add_precision if evidence else None,
            )

    @torch.no_grad()
    def means(self, y: Tensor) -> Tensor:
        """The fields' posterior means, (F, copies, m, 1), given y (L, copies, A, T) and any evidence."""
        moments = self._moments(self.weight * y[None])
        if known := self.evidence:
            for field, pull in zip(known.fields, known.sums.T @ known.moments, strict=True):
                moments[field, 0, known.coefficients, 0] += pull
        return self.elimination.solve(moments)

    @torch.no_grad()
    def heard(self, y: Tensor) -> tuple[Tensor, Tensor] | None:
        """`Elimination.heard`, of y (L, 1, A, T)."""
        return self.elimination.heard(self._moments(self.weight * y[None]))

    @torch.no_grad()
    def residual(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """What the posterior mean leaves of y (R, L, copies, A, T); and the fields' means, (F, copies, m, R)."""
        fields = self.elimination.solve(self._moments(self.weight * y))
        return y - self.features.apply(self.layers.by_series(fields).movedim(-1, 0)), fields

    @torch.no_grad()
    def inner_products(self, x: Tensor) -> Tensor:
        """`x K^-1 x'`, (R, R), with half the work of a solve."""
        weighted = self.weight * x
        explained = self.elimination.whiten(self._moments(weighted)).flatten(0, 2)
        return weighted.flatten(1) @ x.flatten(1).T - explained.T @ explained

    def log_likelihood(self, y: Tensor) -> Tensor:
        """Of y (L, copies, A, T); differentiable once in y, the sizes, the cores, the weights and the loadings.

        With r the residual and x the fields' means, `y'K^-1 y = r' weight r + x'C^-1 x`. Their errors cancel in it.
        """
        weight, seen = self.weight, self.weight > 0
        (residual,), means = self.residual(y[None])
        with torch.no_grad():
            deviance = (weight * residual.square()).sum() + self.elimination.log_determinant()
            for root, half in zip(self.roots, self._whitened(means), strict=True):
                deviance += half.square().sum() + 2 * root.diagonal(dim1=-2, dim2=-1).log().sum()
        deviance = deviance + (LOG_TWO_PI - weight[seen].log()).sum()
        if torch.is_grad_enabled():
            tangent = self._tangent(y, residual, means)
            deviance = deviance + (tangent - tangent.detach())
        return -deviance / 2

    @cached_property
    @torch.no_grad()
    def marginals(self) -> tuple[Tensor, list[Tensor]]:
        """The cells' posterior variances; and by family, each field's `Z'K^-1 Z`, where Z takes it to the cells.

        With S the field's posterior covariance, that is `C^-1 - C^-1 S C^-1`.
        """
        variance, precisions = torch.empty_like(self.weight), [torch.empty_like(x) for x in self.roots]

        def use(found: Marginal) -> None:
            if found.whole is not None:
                variance[found.fields] = self.features.variance(found.whole)
            for number, (roots, span) in enumerate(zip(self.roots, self.spans, strict=True)):
                inverse = (
                    self._inverses[number][found.fields]
                    if self._inverses
                    else torch.cholesky_inverse(roots[found.fields])
                )
                precisions[number][found.fields] = (
                    (inverse @ found.own[..., span, span] @ inverse).neg_().add_(inverse)
                )

        self.elimination.marginals(use)
        return variance, precisions

    def pulls(self, means: Tensor) -> list[Tensor]:
        """By family, each field's `Z'K^-1 y = C^-1 x`, from its mean x."""
        halves = zip(self.roots, self._whitened(means), strict=True)
        return [torch.linalg.solve_triangular(root.mT, half, upper=True) for root, half in halves]

    def _moments(self, weighted: Tensor) -> Tensor:
        moments = weighted.new_zeros(
            len(self.layers.layer), weighted.shape[2], self.features.size, len(weighted)
        )
        moments[: len(self.weight)] = self.features.transposed(weighted).movedim(0, -1)
        return moments

    def _whitened(self, means: Tensor) -> list[Tensor]:
        pairs = zip(self.roots, self.spans, strict=True)
        return [torch.linalg.solve_triangular(root, means[:, :, span], upper=False) for root, span in pairs]

    def _tangent(self, y: Tensor, residual: Tensor, means: Tensor) -> Tensor:
        """Has the deviance's gradient: `Z'(K^-1 - K^-1 y y'K^-1) Z` in C, and `variance + residual^2` in a weight."""
        variance, precisions = self.marginals
        tangent = (
            (variance + residual.square()) * self.weight + 2 * self.weight.detach() * residual * y
        ).sum()
        for family, precision, pull in zip(self.families, precisions, self.pulls(means), strict=True):
            slope = precision.addcmul(pull, pull.mT, value=-1).flatten(1)
            tangent = tangent + (family.sizes * (slope @ family.cores.flatten(1).T)).sum()
        if self.layers.loadings.requires_grad:
            tangent = tangent + (self.layers.loadings * self._by_loadings(residual, means)).sum()
        return tangent

    @torch.no_grad()
    def _by_loadings(self, residual: Tensor, means: Tensor) -> Tensor:
        """The deviance's gradient: with f a loaded field, `2 E[(fit - y)' weight Phi f]` over the posterior.

        The loaded fields are eliminated last, so their own normals make all of their covariance with other fields.
        """
        layers, (_, copies, m, _) = self.layers, means.shape
        moments, gram = self.features.transposed(self.weight * residual), self.features.gram(self.weight)
        slope = -moments.flatten(1) @ means[layers.grouped :].flatten(1).T
        for units in pieces(means.new_ones(layers.loaded * m).diag(), means.shape[:3]):
            z = means.new_zeros(len(means), copies, m, len(units))
            z[layers.grouped :] = units.T.reshape(layers.loaded, 1, m, -1)
            x = self.elimination.scatter(z)
            slope += (gram @ layers.by_series(x)).flatten(1) @ x[layers.grouped :].flatten(1).T
        return 2 * slope

    def _add_prior(self, fields: Tensor, precision: Tensor) -> None:
        for number, (family, span) in enumerate(zip(self.families, self.spans, strict=True)):
            if span.start == span.stop:  # as cohorts are, in a table of children
                continue
            covariance = family.of(fields)
            root, failed = torch.linalg.cholesky_ex(covariance)
            diagonal = covariance.diagonal(dim1=-2, dim2=-1)
            largest, pivot = diagonal.amax(dim=-1).clamp_min(MIN_VARIANCE), root.diagonal(dim1=-2, dim2=-1)
            if (singular := (failed > 0) | ~(pivot.amin(dim=-1).square() > MIN_PIVOT * largest)).any():
                diagonal += (NUGGET * largest * singular)[..., None]
                root = torch.linalg.cholesky(covariance)
                self.nuggets[fields] += singular.sum(dim=1)
            self.roots[number][fields], inverse = root, torch.cholesky_inverse(root)
            precision[..., span, span] += inverse
            if self._inverses:
                self._inverses[number][fields] = inverse
