"""Kernels for the ways in which mortality moves over the years. Each has the size of one a year."""

from typing import Any

import torch
from torch import Tensor

from mortgp.errors import MortgpError
from mortgp.gp.inputs import middle
from mortgp.gp.kernels.base import Strict, unbound
from mortgp.gp.start import Start


class AxisKernel(Strict):
    """A kernel on one input, given by `between`."""

    def between(self, a: Tensor, b: Tensor) -> Tensor:
        """k(a, b), element by element. Ages and calendar years are in years."""
        raise NotImplementedError

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        if x1.shape[-1] != 1:
            raise ValueError(
                f"it takes one input, not {x1.shape[-1]}; give it to a Term as year=, age= or cohort="
            )
        return self.between(x1, x2)[..., 0] if diag else self.between(x1, x2.mT)


class WhiteNoise(AxisKernel):
    """`k = 1` if `t = t'`, else 0: a new value each year, or at each age."""

    def between(self, a: Tensor, b: Tensor) -> Tensor:
        return ((a - b).abs() < 1e-6).to(a)


class Change(AxisKernel):
    """The change since `origin` of a process whose change over h years has the variance `variogram(h)`.

    `k = (v(|t - origin|) + v(|t' - origin|) - v(|t - t'|)) / 2`. The origin is by default the middle of the data.
    """

    def __init__(self, origin: float | None = None, **options: Any) -> None:
        super().__init__(**options)
        self.origin = origin

    def bind(self, start: Start) -> None:
        if self.origin is None:
            self.origin = (middle(start.grid, start.columns) or [0.0])[0]

    def variogram(self, years: Tensor) -> Tensor:
        raise NotImplementedError

    def between(self, a: Tensor, b: Tensor) -> Tensor:
        if self.origin is None:
            raise unbound(self)
        first, second, apart = (self.variogram(x.abs()) for x in (a - self.origin, b - self.origin, a - b))
        return (first + second - apart) / 2


class Drift(Change):
    """A constant slope: `v(h) = h^2`."""

    def variogram(self, years: Tensor) -> Tensor:
        return years.square()


class RandomWalk(Change):
    """Independent steps: `v(h) = h`."""

    def variogram(self, years: Tensor) -> Tensor:
        return years


class Improvement(Change):
    """A slope that forgets itself over `memory` years: the integral of an Ornstein-Uhlenbeck process.

    `v(h) = 2 m (h - m (1 - exp(-h / m)))`. After the last observed year it gains a fresh slope of variance `turn`,
    for trends that turn more than one window of data shows.
    """

    def __init__(
        self, memory: float = 12.0, turn: float = 0.0, origin: float | None = None, **options: Any
    ) -> None:
        super().__init__(origin, **options)
        self.memory, self.turn = memory, turn
        self.last: float | None = None

    def bind(self, start: Start) -> None:
        super().bind(start)
        if start.columns == ("year",):
            self.last = start.last_year
        elif self.turn and self.last is None:
            raise MortgpError("An Improvement with a turn needs calendar years. Give it to a Term as year=.")

    def variogram(self, years: Tensor) -> Tensor:
        return 2 * self.memory * (years + self.memory * torch.expm1(-years / self.memory))

    def between(self, a: Tensor, b: Tensor) -> Tensor:
        if not self.turn:
            return super().between(a, b)
        if self.last is None:
            raise unbound(self)
        first, second = (
            self.memory * torch.expm1((self.last - x).clamp_max(0) / self.memory) for x in (a, b)
        )
        return super().between(a, b) + self.turn * first * second
