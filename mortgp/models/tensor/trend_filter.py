"""Weighted trend filtering by ADMM, for a batch of problems that share their weights."""

import torch
from torch import Tensor

RELAXATION = 1.8


def differences(values: Tensor, order: int) -> Tensor:
    """D b along the last axis: order k takes the (k + 1)-th difference."""
    return torch.diff(values, n=order + 1, dim=-1)


class TrendFilter:
    def __init__(
        self, weights: Tensor, order: int, lambdas: Tensor, rho: Tensor, start: Tensor, power: float = 1.0
    ) -> None:
        identity = torch.eye(len(weights) + order + 1, dtype=weights.dtype, device=weights.device)
        rows = weights**power
        operator = rows[:, None] * differences(identity, order).T
        self.left, singular, self.right = torch.linalg.svd(operator, full_matrices=False)
        self.forward = self.right.T * singular
        self.backward = self.right / singular[:, None]
        rho = rho.clamp(min=1e-200)[:, None]
        stiffness = rho * singular**2
        self.gain = stiffness / (1 + stiffness)
        self.upper = lambdas[:, None] / rho * (weights / rows)
        self.lower = -self.upper
        self.state = (start @ operator.T).expand_as(self.upper).clone()

    def keep(self, rows: Tensor) -> None:
        self.gain, self.upper, self.lower, self.state = (
            x[rows] for x in (self.gain, self.upper, self.lower, self.state)
        )

    def advance(self, signal: Tensor, steps: int) -> Tensor:
        target = signal @ self.forward
        state = self.state
        for _ in range(steps):
            dual = torch.clamp(state, self.lower, self.upper)
            fitted = torch.lerp(target, torch.sub(state, dual, alpha=2) @ self.left, self.gain)
            state.lerp_(dual, RELAXATION).addmm_(fitted, self.left.T, alpha=RELAXATION)
        return torch.addmm(signal, fitted.sub_(target), self.backward)
