"""The latent solver for layered terms: it works on their coefficients, and eliminates the fields group by group.

The terms of a field add up to one covariance C of its coefficients, with a block for each family of features.
"""

from typing import Any, cast

import torch
from torch import Tensor

from mortgp.errors import MortgpError
from mortgp.gp.solvers.base import LOG_TWO_PI, TangentSolver
from mortgp.gp.solvers.basis import Basis, Coefficients
from mortgp.gp.solvers.elimination import Elimination, Step, plan
from mortgp.gp.solvers.expansions import Features, LayeredMatrix
from mortgp.gp.solvers.gaps import Gaps
from mortgp.gp.solvers.matrices import TermMatrix, padded

MIN_YEARS_AT_ONCE = 10
MAX_VALUES = 1_000_000_000  # 8 GB


def _require_room(steps: list[Step], coefficients: int, series: int) -> None:
    values = coefficients**2 * sum(4 + step.size + step.size**2 * (step.size > 2) for step in steps)
    if values > MAX_VALUES:
        raise MortgpError(
            f"The layered solver would need about {8e-9 * values:.0f} GB for {series:,} series of {coefficients:,} "
            "coefficients. Select fewer years or series, lower age_basis, or share fewer factors (share=[country])."
        )


class _System:
    """The terms on the years at some positions, with a weight for each cell, factorised."""

    def __init__(self, terms: list[TermMatrix], years: Tensor, weight: Tensor) -> None:
        families: dict[str, list[Any]] = {}
        for term in terms:
            assert isinstance(term, LayeredMatrix)
            families.setdefault(cast(Any, term.cells).family, []).append(term)
            layers = term.layers
        self.parts = [
            (
                torch.stack([t.sd.square() for t in family], dim=1),
                torch.stack([t.cells.core(years) for t in family]),
            )
            for family in families.values()
        ]
        with torch.no_grad():
            features = [family[0].cells.features(years) for family in families.values()]
            self.sizes, self.features = [part.size for part in features], Features.side_by_side(features)
            steps = plan(layers)
            _require_room(steps, self.features.size, len(weight))
            roots = [torch.linalg.cholesky(torch.tensordot(*part, dims=1)) for part in self.parts]
            self.inverses = [
                torch.cholesky_inverse(root) for root in roots
            ]  # by family, (fields, size, size)
            priors = (torch.block_diag(*blocks) for blocks in zip(*self.inverses, strict=True))
            self.fields = Elimination(steps, priors, map(self.features.gram, weight), len(weight))
            prior = 2 * sum(root.diagonal(dim1=1, dim2=2).log().sum() for root in roots)
            self.log_determinant = self.fields.log_determinant() + prior  # of I + C G

    @torch.no_grad()
    def variance(self) -> Tensor:
        """Of the true log rates, (L, A, years)."""
        found = [
            self.features.variance(whole) for _, _, whole in self.fields.covariances() if whole is not None
        ]
        return torch.stack(found[::-1])


class LayeredSolver(TangentSolver):
    """Takes no parametric mean: a layered process has terms of its own for the level and the trend."""

    name = "layered"

    def __init__(self, terms: list[TermMatrix], noise: Tensor, basis: Basis, gaps: Gaps) -> None:
        super().__init__(terms, noise, basis, gaps)
        assert not len(basis.functions)
        self._weight = gaps.observed / noise
        self._system = _System(terms, torch.arange(gaps.observed.shape[2], device=noise.device), self._weight)

    def log_likelihood(self, y: Tensor) -> Tensor:
        system = self._system
        with torch.no_grad():
            residual, fields = self._residual(y[None])
            alpha = self._weight * residual[0]
            pairs = zip(fields.split(system.sizes, dim=1), system.inverses, strict=True)
            value = (alpha * residual[0]).sum() + sum((x * (inverse @ x)).sum() for x, inverse in pairs)
        deviance = (
            value + system.log_determinant + (self.gaps.observed * (self.noise.log() + LOG_TWO_PI)).sum()
        )
        return -0.5 * self._with_gradient(deviance, y, alpha)

    def _tangent(self) -> Tensor:
        """Has the gradient of `log|I + C G|`.

        That is `C^-1 - C^-1 S C^-1` in C, with S a field's posterior covariance, and a cell's posterior variance in its
        weight.
        """
        system = self._system
        with torch.no_grad():
            slopes, variance = (
                [inverse.clone() for inverse in system.inverses],
                torch.empty_like(self._weight),
            )
            for field, own, whole in system.fields.covariances():
                for number, (rows, slope) in enumerate(zip(own.split(system.sizes), slopes, strict=True)):
                    slope[field] -= slope[field] @ rows.split(system.sizes, dim=1)[number] @ slope[field]
                if whole is not None:
                    variance[field] = system.features.variance(whole)
        by_prior = (
            (sizes * (slope.flatten(1) @ cores.flatten(1).T)).sum()
            for slope, (sizes, cores) in zip(slopes, system.parts, strict=True)
        )
        return sum(by_prior, (variance * self._weight).sum())

    @torch.no_grad()
    def solve(self, y: Tensor) -> tuple[Tensor, Coefficients]:
        alpha = self._weight * self._residual(y.reshape(-1, *y.shape[-3:]))[0]
        return alpha.reshape(y.shape), Coefficients(
            y.new_zeros(*y.shape[:-2], 0), y.new_zeros(*y.shape[:-3], 0)
        )

    @torch.no_grad()
    def variance(self, terms: list[TermMatrix], basis: Basis) -> Tensor:
        """Further cells have no weight. Further years are taken a few at a time, so the cost is linear in them."""
        (ages, count), past = terms[0].cells.shape, self._weight.shape[2]
        years = torch.arange(count, device=self.noise.device)

        def system(ahead: Tensor) -> _System:
            weight = padded(self._weight, (ages, past + len(ahead)))
            return _System(terms, torch.cat([years[:past], ahead]), weight)

        found = [(self._system if ages == self._weight.shape[1] else system(years[:0])).variance()]
        for ahead in years[past:].split(max(MIN_YEARS_AT_ONCE, past // 2)) if count > past else ():
            found.append(system(ahead).variance()[..., past:])
        return torch.cat(found, dim=2).clamp_min(0)

    def _residual(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """For y (B, L, A, T); and the fields' coefficients, (fields, m, B)."""
        phi = self._system.features.matrix
        sums, fields = self._system.fields.solve(
            ((self._weight * y).flatten(2) @ phi).permute(1, 2, 0).contiguous()
        )
        return y - (sums.permute(2, 0, 1).contiguous() @ phi.T).view(y.shape), fields
