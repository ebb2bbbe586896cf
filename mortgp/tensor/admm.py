"""Weighted trend filtering by ADMM, for a batch of problems that share their weights.

    minimise over b    0.5 |z - b|^2 + lambda sum_i w_i |D b|_i

D takes the (k + 1)-th difference, so order k gives a piecewise polynomial of degree k (Tibshirani 2014).
"""

import torch
from torch import Tensor

RELAXATION = 1.8
STIFFNESS = 3.0  # rho, in units of lambda over a typical weighted difference
ROW_RANGE = 1e3  # how far a row's scale may lie from the median's, which keeps the factorisation accurate


def differences(values: Tensor, order: int) -> Tensor:
    """D b along the first axis."""
    return torch.diff(values, n=order + 1, dim=0)


def lengths(columns: Tensor) -> Tensor:
    """The norm of each column; several times faster than `norm` along a leading axis."""
    return (columns * columns).sum(0).sqrt_()


class TrendFilter:
    """ADMM's state for G problems, kept between calls so that each solve starts from the last.

    The split is a = A b, where A is D with its rows scaled by the weights: a heavy row, whose difference
    will be zero, is then held stiffly, and a light one loosely. With A = U diag(sigma) V', the linear step is

        U'A b = (1 - h) sigma V'z + h U'(a - u),    h = rho sigma^2 / (1 + rho sigma^2),

    so one factorisation serves every problem, each with its own rho. The state is s = a + u: the scaled dual u is
    s clipped to the thresholds, and a is the rest. Problems are columns, which makes the products twice as fast.

    `weights` is (n - order - 1,), `lambdas` is (G,), and `start` (n, G or 1) is a guess at the solutions. `trust` (n,)
    weighs the squared errors, by a change of variables.
    """

    def __init__(
        self, weights: Tensor, order: int, lambdas: Tensor, start: Tensor, trust: Tensor | None = None
    ) -> None:
        root = torch.ones_like(start[:, 0]) if trust is None else trust.sqrt()
        rows = (weights / _typical(weights)).clamp(1 / ROW_RANGE, ROW_RANGE)
        operator = rows[:, None] * differences(torch.ones_like(root).diag(), order)
        left, sigma, right = torch.linalg.svd(operator / root, full_matrices=False)
        self._left, self._left_t, self._sigma = left.contiguous(), left.T.contiguous(), sigma[:, None]
        self._forward = (self._sigma * right * root).contiguous()
        self._backward = (right.T / sigma / root[:, None]).contiguous()

        split = (operator @ start).expand(-1, len(lambdas))
        threshold = _typical(split.abs()).maximum(1e-8 * start.abs().amax(dim=0)) / STIFFNESS
        self._rho_a_lambda = _typical(weights) / threshold
        self._upper = threshold * (weights / _typical(weights) / rows)[:, None]
        self._lower, self._state = -self._upper, split.clone(memory_format=torch.contiguous_format)
        self.aim(lambdas)

    def aim(self, lambdas: Tensor) -> None:
        """Go on with other lambdas. Rho grows with lambda, so the thresholds and the state keep their meaning."""
        self._rho = lambdas * self._rho_a_lambda
        self._gain = 1 - 1 / (1 + self._sigma**2 * self._rho)

    def advance(self, signals: Tensor, steps: int) -> Tensor:
        """Take some over-relaxed steps on `signals` (n, G), and return the estimates (n, G)."""
        target = self._forward @ signals
        for _ in range(steps):
            dual, fitted = self._linear_step(target)
            self._state.lerp_(dual, RELAXATION).addmm_(self._left, fitted, alpha=RELAXATION)
        return torch.addmm(signals, self._backward, fitted.sub_(target))

    def residual(self, signals: Tensor) -> Tensor:
        """sqrt(rho) |A b - a|, (G,), in the signal's units. It is zero at the solution and nowhere else.

        In this form of ADMM the dual residual is rho A'(A b - a), so the one number measures both.
        """
        dual, fitted = self._linear_step(self._forward @ signals)
        return self._rho.sqrt() * lengths(torch.addmm(dual - self._state, self._left, fitted))

    def keep(self, problems: Tensor) -> None:
        """Go on with the problems of these indices, which may repeat."""
        for name in ("_rho_a_lambda", "_rho", "_gain", "_upper", "_lower", "_state"):
            setattr(self, name, columns(getattr(self, name), problems))

    def _linear_step(self, target: Tensor) -> tuple[Tensor, Tensor]:
        """u and U'A b."""
        dual = torch.clamp(self._state, self._lower, self._upper)
        return dual, torch.lerp(target, self._left_t @ torch.sub(self._state, dual, alpha=2), self._gain)


def columns(values: Tensor, problems: Tensor) -> Tensor:
    """The chosen entries of the last axis, contiguous."""
    return values.gather(-1, problems.expand(*values.shape[:-1], -1))


def _typical(sizes: Tensor) -> Tensor:
    """The median of the positive entries along the first axis, or 1 if there are none."""
    return torch.where(sizes > 0, sizes, torch.nan).nanmedian(dim=0).values.nan_to_num(1.0)
