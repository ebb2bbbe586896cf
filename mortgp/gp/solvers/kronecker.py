"""The Kronecker solver, for `K = B (x) K_age (x) K_year + diag(noise by series)`.

Dividing each series by its noise's standard deviation leaves `B~ (x) K_age (x) K_year + I`, which the
eigenvectors of the three small factors turn into a diagonal D. Everything else is mode products, in
O(cells x (L + A + T)).
"""

from typing import Any

import torch
from torch import Tensor

from mortgp.gp.solvers.base import LOG_TWO_PI, Arrowhead, Solver
from mortgp.gp.solvers.basis import Basis, Coefficients
from mortgp.gp.solvers.gaps import Gaps, RotatedGaps, unfold
from mortgp.gp.solvers.matrices import Separable, TermMatrix, across_series

_VALUES_AT_ONCE = 4_000_000


class KroneckerSolver(Solver):
    """The unknowns are each series' mean coefficients, then a border: the common ones and the missing cells."""

    name = "kronecker"

    def __init__(self, terms: list[TermMatrix], noise: Tensor, basis: Basis, gaps: Gaps) -> None:
        super().__init__(terms, noise, basis, gaps)
        (term,) = terms
        assert isinstance(term.cells, Separable)
        self._sd = noise.sqrt()
        scale = self._sd[:, 0]
        self._factors = (term.series() / (scale * scale.T), term.cells.age, term.cells.year)
        with torch.no_grad():
            self._factorise()

    def _factorise(self) -> None:
        spectra = [torch.linalg.eigh(factor) for factor in self._factors]
        self._vectors = series, age, year = [vectors for _, vectors in spectra]
        self._values = b, a, t = [values.clamp_min(0) for values, _ in spectra]
        self._precision = 1 / (1 + b[:, None, None] * torch.outer(a, t))  # 1 / D

        # A series' own basis stays its own after the rotation; a common one is spread over the series.
        p = self.basis.own
        self._functions = age.T @ self.basis.functions @ year
        self._spread = series.T @ (1 / self._sd[:, 0])  # (L, 1)
        flat = self._functions.flatten(1)
        gram = (self._precision.flatten(1) @ (flat[:, None] * flat).flatten(0, 1).T).unflatten(
            1, (len(flat), len(flat))
        )
        spread = self._spread[:, :, None]
        border = spread * gram[:, p:]  # (L, c, p + c)
        if self.gaps.count:
            self._missing = RotatedGaps(self.gaps, self._vectors, self._precision)
            rows, ages, years = self.gaps.index
            fields = (age @ (self._precision[:, None] * self._functions) @ year.T)[:, :, ages, years]
            border = torch.cat([border, (series[rows].T[:, None] * fields).mT], dim=1)
        corner = (spread * border[:, :, p:]).sum(dim=0)
        if self.gaps.count:
            beside = corner[len(flat) - p :].T
            corner = torch.cat([corner, torch.cat([beside, self._missing.matrix])], dim=1)
        self._normal = Arrowhead(gram[:, :p, :p], border[:, :, :p].transpose(0, 1), corner)

    def log_likelihood(self, y: Tensor) -> Tensor:
        with torch.no_grad():
            residual, _, common = self._residual((y / self._sd)[None])
        # The common mean comes off before whitening, or the noise's gradient would miss that it scales it too.
        centred = y - (common[0, :, None, None] * self.basis.functions[self.basis.own :]).sum(dim=0)
        whitened = _Deviance.apply(self, residual[0], centred / self._sd, *self._factors)
        return -0.5 * (whitened + (self.gaps.by_series * (self.noise.flatten().log() + LOG_TWO_PI)).sum())

    @torch.no_grad()
    def solve(self, y: Tensor) -> tuple[Tensor, Coefficients]:
        residual, own, common = self._residual((y / self._sd).reshape(-1, *y.shape[-3:]))
        alpha = self._unrotate(self._precision * residual) * self.gaps.observed / self._sd
        own = self._sd[:, 0] * (self._vectors[0] @ own)
        lead = y.shape[:-3]
        return alpha.reshape(y.shape), Coefficients(
            own.reshape(*lead, *own.shape[1:]), common.reshape(*lead, common.shape[1])
        )

    @torch.no_grad()
    def variance(self, terms: list[TermMatrix], basis: Basis) -> Tensor:
        (term,) = terms
        assert isinstance(term.cells, Separable)
        series, age, year = self._vectors
        to_age, to_year = term.cells.age[:, : len(age)] @ age, term.cells.year[:, : len(year)] @ year
        b, p = self._values[0][:, None, None], basis.own

        def krige(x: Tensor) -> Tensor:
            return b * (to_age @ (self._precision * x) @ to_year.T)

        # With the border known, the rotated series are independent.
        u = basis.functions[:p, None] - krige(self._functions[:p, None])
        rotated = b * term.cells.diagonal() - b**2 * (to_age**2 @ self._precision @ (to_year**2).T)
        rotated += torch.einsum("plat,lpq,qlat->lat", u, self._normal.block_inverse, u)
        variance = across_series(series**2, rotated)

        chunk = max(1, _VALUES_AT_ONCE // variance.numel())
        for own, border in zip(*(v.split(chunk) for v in self._normal.border_directions()), strict=True):
            unexplained = self._mean(own, border, basis.functions) - krige(self._fitted(own, border))
            variance += across_series(series, unexplained).square().sum(dim=0)
        return variance.clamp_min(0) * self.noise

    def _rotate(self, x: Tensor) -> Tensor:
        series, age, year = self._vectors
        return across_series(series.T, age.T @ (x @ year))

    def _unrotate(self, x: Tensor) -> Tensor:
        series, age, year = self._vectors
        return across_series(series, age @ (x @ year.T))

    def _mean(self, own: Tensor, border: Tensor, functions: Tensor) -> Tensor:
        """H beta over the rotated series."""
        common = self._spread * border[:, None, : len(functions) - self.basis.own]
        return (torch.cat([own, common], dim=2) @ functions.flatten(1)).unflatten(-1, functions.shape[1:])

    def _fitted(self, own: Tensor, border: Tensor) -> Tensor:
        """`H beta + E gamma`, rotated."""
        fitted = self._mean(own, border, self._functions)
        if self.gaps.count:
            filled = torch.zeros_like(fitted)
            filled[:, *self.gaps.index] = border[:, -self.gaps.count :]
            fitted += self._rotate(filled)
        return fitted

    def _residual(self, y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The rotated GLS residuals of whitened y (m, L, A, T), and the rotated own and common coefficients."""
        p, y = self.basis.own, self._rotate(y)
        weighted = self._precision * y
        moments = weighted.flatten(2) @ self._functions.flatten(1).T
        border = (self._spread * moments[:, :, p:]).sum(dim=1)
        if self.gaps.count:
            border = torch.cat([border, self._unrotate(weighted)[:, *self.gaps.index]], dim=1)
        own, border = self._normal.solve(moments[:, :, :p], border)
        return y - self._fitted(own, border), own, border[:, : len(self._functions) - p]


class _Deviance(torch.autograd.Function):
    """`log|K| + r'K^-1 r` of the whitened problem, with its gradient in closed form.

    For a factor with eigenvectors U, let W be the product of the other factors' eigenvalues and a the rotated
    solution, each unfolded along that factor. The gradient is `U [diag(rowsum(W / D)) - (a * W) a'] U'`.
    The backward pass of `eigh` would be NaN on repeated eigenvalues, which a low-rank B always has.
    """

    @staticmethod
    def forward(ctx: Any, solver: KroneckerSolver, residual: Tensor, y: Tensor, *factors: Tensor) -> Tensor:
        ctx.solver, ctx.solution = solver, solver._precision * residual
        value = (residual * ctx.solution).sum() - solver._precision.log().sum()
        return value + solver._missing.log_determinant() if solver.gaps.count else value

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        solver, solution = ctx.solver, ctx.solution
        b, a, t = solver._values
        b, a = b[:, None, None], a[:, None]
        weights = [a * t, b * t, b * a]
        inner = [
            torch.diag(unfold(w * solver._precision, axis).sum(dim=1))
            - unfold(w * solution, axis) @ unfold(solution, axis).T
            for axis, w in enumerate(weights)
        ]
        if solver.gaps.count:
            inner = [x - less for x, less in zip(inner, solver._missing.corrections(weights), strict=True)]
        gradients = (upstream * (u @ x @ u.T) for u, x in zip(solver._vectors, inner, strict=True))
        return None, None, 2 * upstream * solver._unrotate(solution), *gradients
