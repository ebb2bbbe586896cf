"""The effects of covariates on the mean, `F beta`, with normal priors. They are integrated out exactly.

With P the solver's `solve` and S the priors' standard deviations, `beta = S z` has the precision `I + S F'P F S` in z.
So any solver serves, at the cost of one solve for each coefficient.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
import xarray as xr
from scipy.optimize import minimize
from torch import Tensor, nn

from mortgp.data import Grid, MortalityData
from mortgp.errors import MortgpError
from mortgp.gp.inputs import Inputs
from mortgp.gp.likelihoods.base import Conditioned
from mortgp.gp.posterior import Posterior
from mortgp.gp.regressors import SLOPE, Regressors
from mortgp.gp.solvers.base import pieces
from mortgp.gp.solvers.matrices import times

SPREAD = 1.0  # the prior standard deviation of a log size
MAX_VALUES = 100_000_000


@dataclass(frozen=True, kw_only=True)
class Regressed(Conditioned):
    """Its y is less the effects at their posterior mean `beta`. The rows of `moves` have beta's covariance."""

    beta: Tensor
    moves: Tensor
    solved: Tensor  # P F

    def log_likelihood(self) -> Tensor:
        value = super().log_likelihood()
        if not torch.is_grad_enabled():
            return value
        a = torch.tensordot(self.moves, self.solved, 1)  # the determinant's gradient is that of `a'K a / 2`
        tangent = (a * (times(self.solver.terms, a) + self.solver.noise * a)).sum() / 2
        return value + (tangent - tangent.detach())


class Effects(nn.Module):
    """It holds the sizes of the coefficients, which `settle` fits between the searches of the other parameters."""

    sizes: Tensor

    def __init__(self, data: MortalityData, names: Sequence[str], reference: Grid) -> None:
        super().__init__()
        self.regressors = Regressors(data.covariates, list(dict.fromkeys(names)), reference)
        blocks = self.regressors.blocks
        self._block = np.repeat(np.arange(len(blocks)), [x.count for x in blocks])
        self.register_buffer("sizes", torch.tensor([x.centre for x in blocks], dtype=torch.float64))
        self.pilot: Tensor | None = None  # the effects as last settled, for what cannot integrate them out
        if len(self) * data.observed.size > MAX_VALUES:
            raise MortgpError(
                f"These covariates have {len(self):,} coefficients, too many for {data.observed.size:,} cells. "
                "Name fewer covariates, or select fewer series, ages or years."
            )

    def __len__(self) -> int:
        return len(self._block)

    def fitted_sizes(self) -> int:
        return sum(x.centre != SLOPE for x in self.regressors.blocks)

    def values(self, inputs: Inputs) -> Tensor:
        """F, on (coefficient, series, age, year)."""
        ages, years = (x.flatten().cpu().numpy() for x in (inputs.age, inputs.year))
        return inputs.age.new_tensor(self.regressors.values(ages, years))

    def regressed(self, fit: Conditioned, inputs: Inputs) -> Regressed:
        with torch.no_grad():
            values, solved, gram, moments = self._equations(fit, inputs)
            beta, moves, penalty = self._posterior(self.sizes, gram, moments)
            effect = torch.tensordot(beta, values, 1)
        correction = fit.correction - penalty
        return Regressed(fit.solver, fit.y - effect, correction, beta=beta, moves=moves, solved=solved)

    def settle(self, fit: Conditioned, inputs: Inputs) -> None:
        """Set the sizes to their posterior mode, at the hyperparameters of a fit that is not yet regressed."""
        values, _, gram, moments = self._equations(fit, inputs)
        centres = self.sizes.new_tensor([x.centre for x in self.regressors.blocks])
        spreads = SPREAD * (centres != SLOPE)

        @torch.enable_grad()
        def loss(at: np.ndarray) -> tuple[float, np.ndarray]:
            z = centres.new_tensor(at).requires_grad_()
            beta, _, penalty = self._posterior(centres * (spreads * z).exp(), gram, moments)
            value = penalty + beta @ (gram @ beta / 2 - moments) + z @ z / 2
            return value.item(), torch.autograd.grad(value, z)[0].cpu().numpy()

        best = minimize(loss, np.zeros(len(centres)), jac=True, bounds=[(-6, 6)] * len(centres)).x
        self.sizes.copy_(centres * (spreads * centres.new_tensor(best)).exp())
        self.pilot = torch.tensordot(self._posterior(self.sizes, gram, moments)[0], values, 1)

    def ahead(self, fit: Any, posterior: Posterior, inputs: Inputs) -> tuple[np.ndarray, np.ndarray]:
        """The effects on the grid of `inputs`; and how the forecast moves, with independent standard normal weights."""
        values, (_, ages, years) = self.values(inputs), fit.y.shape
        effect, moves = torch.tensordot(fit.beta, values, 1), torch.tensordot(fit.moves, values, 1)
        for piece in pieces(moves, inputs.shape):
            piece -= posterior.krige(piece[..., :ages, :years] * fit.solver.gaps.observed)
        return effect.cpu().numpy(), moves.cpu().numpy()

    def by_covariate(self, fit: Any, inputs: Inputs) -> dict[str, np.ndarray]:
        """The effects on the grid of `inputs`, for each covariate."""
        values, owners = (
            self.values(inputs),
            np.array([x.column for x in self.regressors.blocks])[self._block],
        )
        return {
            name: torch.tensordot(fit.beta * fit.beta.new_tensor(owners == name), values, 1).cpu().numpy()
            for name in self.regressors.columns
        }

    def describe(self, fit: Any) -> xr.Dataset:
        """For a unit of each covariate, the change of the log rate in the middle of the data, and of its trend."""
        regressors, (beta, moves) = self.regressors, (x.cpu().numpy() for x in (fit.beta, fit.moves))
        found = xr.Dataset(coords={"covariate": regressors.columns, "age": list(regressors.grid.ages.lower)})
        for name, trend in (("covariate_effect", False), ("covariate_trend", True)):
            slopes = np.stack([regressors.slopes(x, trend) for x in regressors.columns], axis=1)
            if slopes.any():
                axes = "covariate", "series", "age"
                found[name] = axes, np.tensordot(beta, slopes, 1)
                found[f"{name}_sd"] = axes, np.linalg.norm(np.tensordot(moves, slopes, 1), axis=0)
        return found

    @torch.no_grad()
    def _equations(self, fit: Conditioned, inputs: Inputs) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """F, P F, F'P F and F'P y."""
        values = self.values(inputs) * fit.solver.gaps.observed
        solved = torch.cat([fit.solver.solve(x)[0] for x in pieces(values, inputs.shape)])
        gram = solved.flatten(1) @ values.flatten(1).T
        return values, solved, (gram + gram.T) / 2, values.flatten(1) @ fit.solver.solve(fit.y)[0].flatten()

    def _posterior(self, sizes: Tensor, gram: Tensor, moments: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Beta's mean, rows with its covariance, and what the log-likelihood at that mean must be lowered by."""
        s = sizes[self._block.tolist()]
        root = torch.linalg.cholesky(torch.ones_like(s).diag() + s[:, None] * gram * s)
        moves = torch.linalg.solve_triangular(root, s.diag(), upper=False)
        beta = moves.T @ (moves @ moments)
        return beta, moves, (beta / s).square().sum() / 2 + root.diagonal().log().sum()
