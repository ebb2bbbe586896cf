"""The latent solver, for any terms and any diagonal noise, in time linear in the number of series.

Write `K = D + F F'`. D has one block a series: its noise and the fields of its own. F holds the Q shared
fields, each as its loadings times a root R of its kernel, so a field is `R z` with z standard normal.
By Woodbury's identity the one large factorisation is of `I + F'D^-1 F`, of order Q n.
"""

from functools import cached_property

import torch
from torch import Tensor

from mortgp.gp.solvers.base import LOG_TWO_PI, Arrowhead, TangentSolver
from mortgp.gp.solvers.basis import Basis, Coefficients
from mortgp.gp.solvers.blocks import series_blocks
from mortgp.gp.solvers.gaps import Gaps
from mortgp.gp.solvers.matrices import Joint, Separable, TermMatrix, across_series

_VALUES_AT_ONCE = 4_000_000


class LatentSolver(TangentSolver):
    """The unknowns are each series' mean coefficients, then a border: the common ones and z."""

    name = "latent"

    def __init__(self, terms: list[TermMatrix], noise: Tensor, basis: Basis, gaps: Gaps) -> None:
        super().__init__(terms, noise, basis, gaps)
        self._blocks = series_blocks(terms, noise, gaps.observed)
        self._loadings = torch.cat([term.loadings for term in terms], dim=1)
        self._coupling = self._blocks.coupling(self._loadings)
        with torch.no_grad():
            self._roots = _each_field(terms, [term.cells.root() for term in terms])
            self._inner = self._sandwich(self._blocks.dense(self._coupling)).flatten(2).flatten(0, 1)
            self._inner.diagonal().add_(1)
            self._normal = self._normal_equations()

    def _normal_equations(self) -> Arrowhead:
        p, functions = self.basis.own, self.basis.functions
        weighted = self._blocks.solve(functions[:, None])  # (p + c, L, A, T)
        gram = torch.einsum("flat,gat->flg", weighted, functions)
        rooted = _apply(self._roots, weighted[:, :, None] * self._loadings[:, :, None, None]).flatten(2)
        border = torch.cat([gram[:, :, p:], rooted], dim=2)  # (p + c, L, c + Q n)
        common = border[p:].sum(dim=1)
        corner = torch.cat([common, torch.cat([common[:, len(common) :].T, self._inner], dim=1)])
        return Arrowhead(gram[:p, :, :p].transpose(0, 1), border[:p].permute(2, 1, 0), corner)

    def log_likelihood(self, y: Tensor) -> Tensor:
        with torch.no_grad():
            residual, _, border = self._residual(y[None])
            alpha = self._blocks.solve(residual[0])
            z = border[0, len(self.basis.functions) - self.basis.own :]
            value = (alpha * residual[0]).sum() + z @ z + 2 * self._inner_root.diagonal().log().sum()
        deviance = value + self._blocks.log_determinant + int(self.gaps.by_series.sum()) * LOG_TWO_PI
        return -0.5 * self._with_gradient(deviance, y, alpha)

    def _tangent(self) -> Tensor:
        """Has the gradient of `log|I + C M|`: S in M and `M - M S M` in C, with S the fields' covariance."""
        with torch.no_grad():
            fields, n = len(self._roots), self.gaps.observed[0].numel()
            covariance = self._sandwich(
                torch.cholesky_inverse(self._inner_root).reshape(fields, n, fields, n)
            )
            by_coupling, by_field = self._blocks.slopes(self._coupling, covariance)
        slopes = by_field.split([term.loadings.shape[1] for term in self.terms])
        by_kernel = (
            (slope.sum(dim=0) * term.cells.matrix()).sum()
            for term, slope in zip(self.terms, slopes, strict=True)
        )
        return sum(by_kernel, (by_coupling * self._coupling).sum())

    @torch.no_grad()
    def solve(self, y: Tensor) -> tuple[Tensor, Coefficients]:
        residual, own, border = self._residual(y.reshape(-1, *y.shape[-3:]))
        lead, common = y.shape[:-3], len(self.basis.functions) - self.basis.own
        return self._blocks.solve(residual).reshape(y.shape), Coefficients(
            own.reshape(*lead, *own.shape[1:]), border[:, :common].reshape(*lead, common)
        )

    @torch.no_grad()
    def variance(self, terms: list[TermMatrix], basis: Basis) -> Tensor:
        known, p = self.gaps.observed.shape[1:], basis.own
        reach = _each_field(terms, [term.cells.continued_root(*known) for term in terms])

        def unexplained(ahead: Tensor, fitted: Tensor) -> Tensor:
            return ahead - self._blocks.krige(terms, fitted)

        # With the border known, the series are independent.
        u = unexplained(basis.functions[:p, None], self.basis.functions[:p, None])
        u = u.expand(p, len(self._loadings), -1, -1)
        variance = torch.einsum("plat,lpq,qlat->lat", u, self._normal.block_inverse, u)
        variance += sum(term.diagonal() for term in terms) - self._blocks.explained(terms)
        for loading, root in zip(self._loadings.T, reach, strict=True):
            variance -= loading.square()[:, None, None] * root.squared_norms()

        chunk = max(1, _VALUES_AT_ONCE // variance.numel())
        for own, border in zip(*(v.split(chunk) for v in self._normal.border_directions()), strict=True):
            fitted = self._fitted(own, border, self.basis, self._roots)
            variance += unexplained(self._fitted(own, border, basis, reach), fitted).square().sum(dim=0)
        return variance.clamp_min(0)

    @cached_property
    def _inner_root(self) -> Tensor:
        return torch.linalg.cholesky(self._inner)

    def _sandwich(self, x: Tensor) -> Tensor:
        """`R x R` for symmetric x (Q, n, Q, n), with R the block diagonal of the symmetric roots."""
        if not self._roots:
            return x
        for _ in range(2):
            rows = [root.times_columns(part) for root, part in zip(self._roots, x.flatten(2), strict=True)]
            x = torch.stack(rows).reshape(x.shape).permute(2, 3, 0, 1).contiguous()
        return x

    def _fitted(self, own: Tensor, border: Tensor, basis: Basis, roots: list[Separable | Joint]) -> Tensor:
        """`H beta + F z`, (m, L, A, T)."""
        common = len(basis.functions) - basis.own
        z = border[:, common:].reshape(len(border), len(roots), *self.gaps.observed.shape[1:])
        mean = basis.combine(Coefficients(own, border[:, :common]))
        return mean + across_series(self._loadings, _apply(roots, z)) if roots else mean

    def _residual(self, y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        p, weighted = self.basis.own, self._blocks.solve(y)
        moments = weighted.flatten(2) @ self.basis.functions.flatten(1).T
        fields = _apply(self._roots, across_series(self._loadings.T, weighted)).flatten(1)
        own, border = self._normal.solve(moments[:, :, :p], torch.cat([moments[:, :, p:].sum(1), fields], 1))
        return y - self._fitted(own, border, self.basis, self._roots), own, border


def _each_field(terms: list[TermMatrix], roots: list[Separable | Joint]) -> list[Separable | Joint]:
    return [root for term, root in zip(terms, roots, strict=True) for _ in range(term.loadings.shape[1])]


def _apply(roots: list[Separable | Joint], z: Tensor) -> Tensor:
    """Each field's root times its part of z (..., Q, A, T)."""
    return torch.stack([root.apply(z[..., q, :, :]) for q, root in enumerate(roots)], dim=-3) if roots else z
