"""The latent solver, for any terms and any diagonal noise, in time linear in the number of series.

Write `K = D + F F'`. D has one block a series: its noise and the fields of its own. F holds the Q shared
fields, each as its loadings times a root R of its kernel, so a field is `R z` with z standard normal.
By Woodbury's identity the one large factorisation is of `I + F'D^-1 F`, of order Q n, or less if R has fewer columns.
"""

import math
from functools import cached_property

import torch
from torch import Tensor

from mortgp.gp.solvers.base import LOG_TWO_PI, Arrowhead, TangentSolver
from mortgp.gp.solvers.basis import Basis, Coefficients
from mortgp.gp.solvers.fields import AnyRoot, each_field, shared_fields
from mortgp.gp.solvers.gaps import Gaps
from mortgp.gp.solvers.matrices import TermMatrix, across_series

_VALUES_AT_ONCE = 4_000_000
_REFINE_ABOVE = 1e9  # the ratio of signal to noise, summed over the cells


class LatentSolver(TangentSolver):
    """The unknowns are each series' mean coefficients, then a border: the common ones and z."""

    name = "latent"

    def __init__(self, terms: list[TermMatrix], noise: Tensor, basis: Basis, gaps: Gaps) -> None:
        super().__init__(terms, noise, basis, gaps)
        self._loadings = torch.cat([term.loadings for term in terms], dim=1)
        self._fields = shared_fields(terms, self._loadings, noise, gaps.observed)
        self._blocks, self._roots, self._inner = self._fields.blocks, self._fields.roots, self._fields.inner
        with torch.no_grad():
            self._normal = self._normal_equations()

    def _normal_equations(self) -> Arrowhead:
        p, functions = self.basis.own, self.basis.functions
        weighted = self._blocks.solve(functions[:, None])  # (p + c, L, A, T)
        gram = torch.einsum("flat,gat->flg", weighted, functions)
        rooted = self._fields.transposed(weighted[:, :, None] * self._loadings[:, :, None, None])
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
        return self._fields.tangent(torch.cholesky_inverse(self._inner_root))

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
        reach = each_field(terms, [term.cells.continued_root(*known) for term in terms])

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

    def _fitted(self, own: Tensor, border: Tensor, basis: Basis, roots: list[AnyRoot]) -> Tensor:
        """`H beta + F z`, (m, L, A, T)."""
        common = len(basis.functions) - basis.own
        mean = basis.combine(Coefficients(own, border[:, :common]))
        if not roots:
            return mean
        z = border[:, common:].split([math.prod(root.columns) for root in roots], dim=1)
        fields = [root.apply(x.unflatten(1, root.columns)) for root, x in zip(roots, z, strict=True)]
        return mean + across_series(self._loadings, torch.stack(fields, dim=1))

    def _residual(self, y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """What the unknowns leave of y (m, L, A, T), and they themselves.

        A forecast is `K alpha`, which magnifies the rounding in alpha. On a whole life, loadings reach hundreds, and
        that would shift the log rates by 0.01; a step of iterative refinement removes it.
        """
        own, border = self._normal.solve(*self._moments(y))
        residual = y - self._fitted(own, border, self.basis, self._roots)
        if self._inner.trace() < _REFINE_ABOVE:
            return residual, own, border
        left_own, left_border = self._moments(residual)
        common = len(self.basis.functions) - self.basis.own
        left_border[:, common:] -= border[:, common:]
        more = self._normal.solve(left_own, left_border)
        return residual - self._fitted(*more, self.basis, self._roots), own + more[0], border + more[1]

    def _moments(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """The right-hand side of the normal equations."""
        p, weighted = self.basis.own, self._blocks.solve(y)
        moments = weighted.flatten(2) @ self.basis.functions.flatten(1).T
        fields = self._fields.transposed(across_series(self._loadings.T, weighted))
        return moments[:, :, :p], torch.cat([moments[:, :, p:].sum(1), fields], 1)
