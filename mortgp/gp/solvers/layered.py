"""The solver for layered terms: it works on their coefficients, and eliminates the fields group by group.

One factorisation, on the training cells, serves everything. The further coefficients of a field that other years and
ages bring depend on the data only through the known ones x: they are `N(H x, V)`, with `H = C*x C^-1`.
"""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from mortgp.gp.solvers import kept
from mortgp.gp.solvers.base import Solver, pieces
from mortgp.gp.solvers.basis import Basis, Coefficients
from mortgp.gp.solvers.elimination import Lift, Marginal
from mortgp.gp.solvers.families import Families
from mortgp.gp.solvers.gaps import Gaps
from mortgp.gp.solvers.matrices import Sampler, TermMatrix, padded, standard_normal
from mortgp.gp.solvers.regression import Evidence

MIN_YEARS_AT_ONCE, MAX_YEARS_AT_ONCE = 10, 20


def stretch(past: int) -> int:
    """How many further years one pass takes, after that many fitted ones."""
    return min(max(MIN_YEARS_AT_ONCE, past // 2), MAX_YEARS_AT_ONCE)


class LayeredSolver(Solver):
    """Each coefficient of a parametric mean costs one solve. Terms for the level and the trend are cheaper."""

    name = "layered"

    def __init__(
        self,
        terms: list[TermMatrix],
        noise: Tensor,
        basis: Basis,
        gaps: Gaps,
        evidence: Evidence | None = None,
    ) -> None:
        super().__init__(terms, noise, basis, gaps)
        self._weight, families = gaps.observed / noise, Families(terms)
        known = self._known(families)
        features = families.features.part(self._weight.shape[1], slice(None), known)
        self.regression = kept.regression(
            families.layers, families.blocks(known, known), features, self._weight[:, None], evidence
        )

    def log_likelihood(self, y: Tensor) -> Tensor:
        if len(self.basis.functions):
            y = y - self.basis.combine(self.solve(y)[1])
        return self.regression.log_likelihood(y[:, None])

    @torch.no_grad()
    def solve(self, y: Tensor) -> tuple[Tensor, Coefficients]:
        alpha, beta = self._plain_solve(y), y.new_zeros(*y.shape[:-3], 0)
        if len(self.basis.functions):
            beta = self.basis.transposed(alpha) @ self._mean_root.T @ self._mean_root
            alpha = self._plain_solve(y - self.basis.combine(self.basis.unpacked(beta, len(self._weight))))
        return alpha, self.basis.unpacked(beta, len(self._weight))

    def inner_products(self, x: Tensor) -> Tensor:
        return (
            super().inner_products(x)
            if len(self.basis.functions)
            else self.regression.inner_products(x[:, :, None])
        )

    @torch.no_grad()
    def times(self, terms: list[TermMatrix], x: Tensor) -> Tensor:
        families = Families(terms)
        moments = families.features.transposed(x.reshape(-1, *x.shape[-3:])).movedim(0, -1)
        sums = families.layers.by_series(families.times(families.layers.by_field(moments)))
        return families.features.apply(sums.movedim(-1, 0)).reshape(x.shape)

    @torch.no_grad()
    def variance(self, terms: list[TermMatrix], basis: Basis) -> Tensor:
        """A far horizon is taken in stretches, so that the cost is linear in it."""
        families, past = Families(terms), self._weight.shape[2]
        ages, years = terms[0].cells.shape
        total, step = self._weight.new_empty(len(self._weight), ages, years), stretch(past)
        ends = [*range(past + step, years, step), years]
        for span in map(slice, [0, *ends], ends):
            self._fill(total[..., span], families, span)
        for rows in pieces(self._mean_root, self._weight.shape):
            total += self._mean_effect(rows, terms, basis).square().sum(dim=0)
        return total.clamp_min(0)

    def sampler(self, terms: list[TermMatrix], basis: Basis) -> Sampler:
        """The factorisation draws the known coefficients x. For a prior draw z, all are `z + C* C^-1 (x - z)`."""
        families, system = Families(terms), self.regression
        known = self._known(families)

        def sample(count: int, rng: np.random.Generator) -> Tensor:
            z = standard_normal((count, len(families.layers.layer), 1, len(known)), rng, self._weight)
            x = system.elimination.scatter(z.movedim(0, -1).contiguous())[:, 0]
            fields = families.sample(count, rng)
            pull = torch.zeros_like(fields)
            pull[:, known] = torch.cat(system.pulls((x - fields[:, known])[:, None]), dim=2)[:, 0]
            fields = families.times(pull).add_(fields)
            fields[:, known] = x
            draws = families.features.apply(families.layers.by_series(fields).movedim(-1, 0))
            if len(basis.functions):
                rows = standard_normal((count, len(self._mean_root)), rng, draws) @ self._mean_root
                draws += self._mean_effect(rows, terms, basis)
            return draws

        return sample

    def _known(self, families: Families) -> Tensor:
        return families.features.used(self._weight.shape[1], slice(self._weight.shape[2]))

    def _fill(self, variance: Tensor, families: Families, years: slice) -> None:
        known, used = self._known(families), families.features.used(variance.shape[1], years)
        further = used[~torch.isin(used, known)]
        features = families.features.part(variance.shape[1], years, torch.cat([known, further]))

        def use(found: Marginal) -> None:
            if found.whole is not None:
                variance[found.fields] = features.variance(found.whole[:, 0])

        self.regression.elimination.marginals(
            use, self._lift(families, known, further) if len(further) else None
        )

    def _lift(self, families: Families, known: Tensor, further: Tensor) -> Lift:
        crosses, priors = families.blocks(known, further), families.blocks(further, further)

        def lift(fields: Tensor) -> tuple[Tensor, Tensor]:
            slope = self._weight.new_zeros(len(fields), 1, len(further), len(known))
            spread, start = slope.new_zeros(*slope.shape[:-1], len(further)), 0
            for roots, span, cross, prior in zip(
                self.regression.roots, self.regression.spans, crosses, priors, strict=True
            ):
                root, rows = roots[fields], slice(start, start := start + prior.cores.shape[-1])
                half = torch.linalg.solve_triangular(root, cross.of(fields), upper=False)
                slope[..., rows, span] = torch.linalg.solve_triangular(root.mT, half, upper=True).mT
                spread[..., rows, rows] = prior.of(fields) - half.mT @ half
            return slope, spread

        return lift

    def _plain_solve(self, y: Tensor) -> Tensor:
        """`K^-1 y`."""
        residual, _ = self.regression.residual(y.reshape(-1, len(self._weight), 1, *y.shape[-2:]))
        return self._weight * residual.reshape(y.shape)

    @cached_property
    def _mean_root(self) -> Tensor:
        """R, with `R'R = (H'K^-1 H)^-1`."""
        series = len(self._weight)
        eye = self._weight.new_ones(self.basis.count(series)).diag()
        columns = (
            self.basis.combine(self.basis.unpacked(rows, series)) for rows in pieces(eye, self._weight.shape)
        )
        gram = torch.cat([eye[:0], *(self.basis.transposed(self._plain_solve(x)) for x in columns)])
        return torch.linalg.solve_triangular(torch.linalg.cholesky((gram + gram.T) / 2), eye, upper=False)

    def _mean_effect(self, rows: Tensor, terms: list[TermMatrix], basis: Basis) -> Tensor:
        """How the posterior mean moves with the coefficients: `(H* - C*'K^-1 H) beta`, for each row beta."""
        beta = basis.unpacked(rows, len(self._weight))
        alpha = self._plain_solve(self.basis.combine(beta))
        return basis.combine(beta) - self.times(terms, padded(alpha, basis.functions.shape))
