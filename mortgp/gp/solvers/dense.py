"""The dense solver: the textbook formulas on one Cholesky factor, and the oracle for the other solvers."""

import torch
from torch import Tensor

from mortgp.gp.solvers.base import LOG_TWO_PI, Solver
from mortgp.gp.solvers.basis import Basis, Coefficients
from mortgp.gp.solvers.gaps import Gaps
from mortgp.gp.solvers.matrices import TermMatrix, padded


def dense_matrix(terms: list[TermMatrix]) -> Tensor:
    """The covariance of every pair of cells of every series."""
    return sum((term.matrix() for term in terms[1:]), terms[0].matrix())


class DenseSolver(Solver):
    """Cubic in the number of observed cells. Gradients come from autograd."""

    name = "dense"

    def __init__(self, terms: list[TermMatrix], noise: Tensor, basis: Basis, gaps: Gaps) -> None:
        super().__init__(terms, noise, basis, gaps)
        observed, keep = gaps.observed, gaps.observed.flatten()
        covariance = dense_matrix(terms)[keep][:, keep] + torch.diag(noise.expand(observed.shape)[observed])
        self._root = torch.linalg.cholesky(covariance)
        self._design = self._whiten(basis.columns(len(observed))[:, observed].T)
        self._gram = self._design.T @ self._design

    def log_likelihood(self, y: Tensor) -> Tensor:
        residual, _ = self._residual(y)
        return (
            -0.5 * (residual.square().sum() + len(residual) * LOG_TWO_PI) - self._root.diagonal().log().sum()
        )

    @torch.no_grad()
    def solve(self, y: Tensor) -> tuple[Tensor, Coefficients]:
        residual, beta = self._residual(y)
        lead, series = y.shape[:-3], y.shape[-3]
        alpha = torch.zeros_like(y)
        solution = torch.linalg.solve_triangular(self._root.T, residual, upper=True)
        alpha[..., self.gaps.observed] = solution.T.reshape(*lead, -1)
        beta, own = beta.T.reshape(*lead, len(beta)), series * self.basis.own
        return alpha, Coefficients(beta[..., :own].reshape(*lead, series, self.basis.own), beta[..., own:])

    def variance(self, terms: list[TermMatrix], basis: Basis) -> Tensor:
        return self.covariance(terms, basis).diagonal().reshape(-1, *basis.functions.shape[1:]).clamp_min(0)

    @torch.no_grad()
    def covariance(self, terms: list[TermMatrix], basis: Basis) -> Tensor:
        """The whole matrix whose diagonal is `variance`."""
        observed, prior = self.gaps.observed, dense_matrix(terms)
        cross = self._whiten(prior[padded(observed, basis.functions.shape).flatten()])
        u = basis.columns(len(observed)).flatten(1) - self._design.T @ cross
        return prior - cross.T @ cross + u.T @ torch.linalg.solve(self._gram, u)

    def _whiten(self, x: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self._root, x, upper=False)

    def _residual(self, y: Tensor) -> tuple[Tensor, Tensor]:
        white = self._whiten(y.reshape(-1, *y.shape[-3:])[:, self.gaps.observed].T)
        beta = torch.linalg.solve(self._gram, self._design.T @ white)
        return white - self._design @ beta, beta
