"""What every solver does, and the normal equations that the structured ones share."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import ClassVar

import torch
from torch import Tensor

from mortgp.gp.solvers.basis import Basis, Coefficients
from mortgp.gp.solvers.gaps import Gaps
from mortgp.gp.solvers.matrices import Sampler, TermMatrix, times

LOG_TWO_PI = math.log(2 * math.pi)
VALUES_AT_ONCE = 8_000_000  # in the right-hand sides of one solve


def pieces(rows: Tensor, shape: Sequence[int]) -> list[Tensor]:
    """As many rows at a time as one solve takes, if each makes a right-hand side of that shape."""
    step = max(1, VALUES_AT_ONCE // math.prod(shape))
    return [rows[at : at + step] for at in range(0, len(rows), step)]


class Solver(ABC):
    """One factorisation of K. `noise` is a variance by series (L, 1, 1) or by cell (L, A, T)."""

    name: ClassVar[str]

    def __init__(self, terms: list[TermMatrix], noise: Tensor, basis: Basis, gaps: Gaps) -> None:
        self.terms, self.noise, self.basis, self.gaps = terms, noise, basis, gaps

    @abstractmethod
    def log_likelihood(self, y: Tensor) -> Tensor:
        """log N(y | H beta, K) at the best beta; differentiable once in y, the terms and the noise."""

    @abstractmethod
    def solve(self, y: Tensor) -> tuple[Tensor, Coefficients]:
        """`K^-1 (y - H beta)`, zero in missing cells, and the GLS estimate beta, for y (..., L, A, T)."""

    @abstractmethod
    def variance(self, terms: list[TermMatrix], basis: Basis) -> Tensor:
        """The universal-kriging variance on a grid that continues the training one, (L, A*, T*).

        `C** - c'K^-1 c + u'(H'K^-1 H)^-1 u`, with `u = h* - H'K^-1 c`.
        """

    def inner_products(self, x: Tensor) -> Tensor:
        """Of each x (R, L, A, T) with the `solve` of each, (R, R)."""
        return torch.cat(
            [self.solve(piece)[0].flatten(1) @ x.flatten(1).T for piece in pieces(x, x.shape[1:])]
        )

    def times(self, terms: list[TermMatrix], x: Tensor) -> Tensor:
        """The sum of such terms as it takes, times x (..., L, A*, T*). It need not be differentiable."""
        return times(terms, x)

    def sampler(self, terms: list[TermMatrix], basis: Basis) -> Sampler | None:
        """Of draws around the posterior mean on such a grid, if the solver has a quicker way than Matheron's rule."""
        return None


class TangentSolver(Solver):
    """A solver that factorises without autograd, and gets its gradient from a simpler expression."""

    @abstractmethod
    def _tangent(self) -> Tensor:
        """Has the gradient of the part of log|K| that was computed without autograd."""

    def _with_gradient(self, deviance: Tensor, y: Tensor, alpha: Tensor) -> Tensor:
        """With `alpha = K^-1 (y - H beta)` held fixed, `alpha'(2 y - K alpha)` has the quadratic form's gradient."""
        if not torch.is_grad_enabled():
            return deviance
        tangent = (alpha * (2 * y - times(self.terms, alpha) - self.noise * alpha)).sum() + self._tangent()
        return deviance + (tangent - tangent.detach())


class Arrowhead:
    """Solves `[[blockdiag(blocks), cross'], [cross, corner]] x = b` in time linear in the blocks.

    Shapes: blocks (L, p, p), cross (k, L, p), corner (k, k).
    """

    def __init__(self, blocks: Tensor, cross: Tensor, corner: Tensor) -> None:
        self.block_inverse = torch.cholesky_inverse(torch.linalg.cholesky(blocks))
        self.gain = (cross.transpose(0, 1) @ self.block_inverse).transpose(0, 1).flatten(1)
        self.schur_root = torch.linalg.cholesky(corner - self.gain @ cross.flatten(1).T)

    def solve(self, own: Tensor, border: Tensor) -> tuple[Tensor, Tensor]:
        """For right-hand sides (m, L, p) and (m, k)."""
        border = torch.cholesky_solve((border - own.flatten(1) @ self.gain.T).T, self.schur_root).T
        direct = (own.transpose(0, 1) @ self.block_inverse).transpose(0, 1)
        return direct - (border @ self.gain).reshape(own.shape), border

    def border_directions(self) -> tuple[Tensor, Tensor]:
        """Vectors v, as (k, L, p) and (k, k), with `inverse = blockdiag(block_inverse, 0) + sum of v v'`."""
        eye = torch.eye(len(self.gain), dtype=self.gain.dtype, device=self.gain.device)
        border = torch.linalg.solve_triangular(self.schur_root, eye, upper=False)
        return -(border @ self.gain).reshape(len(eye), *self.block_inverse.shape[:2]), border
