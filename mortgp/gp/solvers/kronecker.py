"""The Kronecker solver, for `K = B (x) K_age (x) K_year + diag(noise by series)`.

Dividing each series by its noise's standard deviation leaves `B~ (x) K_age (x) K_year + I`, which the
eigenvectors of the three small factors turn into a diagonal D. Everything else is mode products, in
O(cells x (L + A + T)). Noise that is a series' factor times an age's is divided out in the same way.
"""

from typing import Any

import torch
from torch import Tensor

from mortgp.gp.solvers.base import LOG_TWO_PI, Arrowhead, Solver
from mortgp.gp.solvers.basis import Basis, Coefficients
from mortgp.gp.solvers.gaps import Gaps, RotatedGaps, unfold
from mortgp.gp.solvers.matrices import Separable, TermMatrix, across_series
from mortgp.gp.solvers.own_means import OwnFunctions, OwnLevels

_VALUES_AT_ONCE = 4_000_000


class KroneckerSolver(Solver):
    """The unknowns are each series' mean coefficients, then a border: the common ones and the missing cells.

    `noise` is (L, 1, 1); or (L, A, 1), and then a series' factor times an age's.
    """

    name = "kronecker"

    def __init__(self, terms: list[TermMatrix], noise: Tensor, basis: Basis, gaps: Gaps) -> None:
        super().__init__(terms, noise, basis, gaps)
        (term,) = terms
        assert isinstance(term.cells, Separable)
        self._sd, age, self._by_age = noise.sqrt(), term.cells.age, noise.shape[1] > 1
        self._series_sd, self._age_sd = self._sd[:, 0], noise.new_ones(len(age), 1)
        if self._by_age:
            self._age_sd = self._sd[0] / self._sd[0, 0]
            self._sd, age = self._series_sd[:, None] * self._age_sd, age / (self._age_sd * self._age_sd.T)
        self._factors = (term.series() / (self._series_sd * self._series_sd.T), age, term.cells.year)
        with torch.no_grad():
            self._factorise()

    def _factorise(self) -> None:
        spectra = [torch.linalg.eigh(factor) for factor in self._factors]
        self._vectors = series, age, year = [vectors for _, vectors in spectra]
        self._values = b, a, t = [values.clamp_min(0) for values, _ in spectra]
        self._precision = 1 / (1 + b[:, None, None] * torch.outer(a, t))  # 1 / D

        kind = OwnLevels if self.basis.levels else OwnFunctions
        self._own = kind(self.basis, self._vectors, self._age_sd, self._precision)
        # A common function is spread over the rotated series, (c, L, A, T).
        common = age.T @ (self.basis.functions[self.basis.own :] / self._age_sd) @ year
        self._common = (series.T @ (1 / self._series_sd))[:, None] * common[:, None]
        weighted = self._precision * self._common
        cross, corner = self._own.moments(weighted), self._border_moments(weighted)
        if self.gaps.count:
            self._missing = RotatedGaps(self.gaps, self._vectors, self._precision)
            cross = torch.cat([cross, self._own.beside(self.gaps)])
            corner = torch.cat([corner, torch.cat([corner[:, len(common) :].T, self._missing.matrix], dim=1)])
        self._normal = Arrowhead(self._own.blocks(), cross, corner)

    def log_likelihood(self, y: Tensor) -> Tensor:
        with torch.no_grad():
            residual, own, common = self._residual((y / self._sd)[None])
            # The mean comes off before whitening, or the noise's gradient would miss that it scales it too. A series'
            # own coefficients make up for the noise of that series, but not for that of an age.
            mean = (common[0, :, None, None] * self.basis.functions[self.basis.own :]).sum(dim=0)
            if self._by_age:
                mean = self.basis.combine(Coefficients(self._coefficients(own)[0], common[0]))
        whitened = _Deviance.apply(self, residual[0], (y - mean) / self._sd, *self._factors)
        if self._by_age:
            volume = self.gaps.observed.sum(dim=2) * (2 * self._sd[..., 0].log() + LOG_TWO_PI)
        else:
            volume = self.gaps.by_series * (self.noise.flatten().log() + LOG_TWO_PI)
        return -0.5 * (whitened + volume.sum())

    @torch.no_grad()
    def solve(self, y: Tensor) -> tuple[Tensor, Coefficients]:
        residual, own, common = self._residual((y / self._sd).reshape(-1, *y.shape[-3:]))
        alpha = self._unrotate(self._precision * residual) * self.gaps.observed / self._sd
        own, lead = self._coefficients(own), y.shape[:-3]
        return alpha.reshape(y.shape), Coefficients(
            own.reshape(*lead, *own.shape[1:]), common.reshape(*lead, common.shape[1])
        )

    @torch.no_grad()
    def variance(self, terms: list[TermMatrix], basis: Basis) -> Tensor:
        (term,) = terms
        assert isinstance(term.cells, Separable)
        series, age, year = self._vectors
        to_age = term.cells.age[:, : len(age)] @ (age / self._age_sd)
        to_year, b = term.cells.year[:, : len(year)] @ year, self._values[0][:, None, None]

        # With the border known, the rotated series are independent.
        rotated = b * term.cells.diagonal() - b**2 * (to_age**2 @ self._precision @ (to_year**2).T)
        rotated += self._own.variance(self._normal.block_inverse, basis, b, to_age, to_year)
        sd = self._series_sd[:, None]
        variance = sd**2 * across_series(series**2, rotated)

        chunk = max(1, _VALUES_AT_ONCE // variance.numel())
        for own, border in zip(*(v.split(chunk) for v in self._normal.border_directions()), strict=True):
            mean = basis.combine(Coefficients(self._coefficients(own), border[:, : len(self._common)]))
            kriged = b * (to_age @ (self._precision * self._fitted(own, border)) @ to_year.T)
            variance += (mean - sd * across_series(series, kriged)).square().sum(dim=0)
        return variance.clamp_min(0)

    def _rotate(self, x: Tensor) -> Tensor:
        series, age, year = self._vectors
        return across_series(series.T, age.T @ (x @ year))

    def _unrotate(self, x: Tensor) -> Tensor:
        series, age, year = self._vectors
        return across_series(series, age @ (x @ year.T))

    def _coefficients(self, own: Tensor) -> Tensor:
        """Each series' own, (m, L, p), from the rotated ones."""
        return self._series_sd * (self._vectors[0] @ self._own.coefficients(own))

    def _border_moments(self, weighted: Tensor) -> Tensor:
        """The border's part of `[H E]'` times rotated values (m, L, A, T)."""
        common = weighted.flatten(1) @ self._common.flatten(1).T
        if not self.gaps.count:
            return common
        return torch.cat([common, self._unrotate(weighted)[:, *self.gaps.index]], dim=1)

    def _fitted(self, own: Tensor, border: Tensor) -> Tensor:
        """`H beta + E gamma`, rotated."""
        fitted = self._own.rotated(own)
        if common := len(self._common):
            fitted += torch.tensordot(border[:, :common], self._common, 1)
        if self.gaps.count:
            filled = torch.zeros_like(fitted)
            filled[:, *self.gaps.index] = border[:, common:]
            fitted += self._rotate(filled)
        return fitted

    def _residual(self, y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The rotated GLS residuals of whitened y (m, L, A, T), and the rotated own and common coefficients."""
        y = self._rotate(y)
        weighted = self._precision * y
        own, border = self._normal.solve(self._own.moments(weighted), self._border_moments(weighted))
        return y - self._fitted(own, border), own, border[:, : len(self._common)]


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
