"""The penalised tensor decomposition of Zhang, Huang, Hui and Haberman (2023), for a batch of lambdas at once.

A sweep (their Algorithm 1) visits each component and, within it, each mode (Algorithms B1 and B2). With z the
tensor less the other components, contracted with this component's other factors,

    b = argmin 0.5 |z - b|^2 + lambda sum_i w_i |D b|_i,    factor = b / |b|,    scale = z'factor.

The adaptive weights are w = 1 / |D f| for the pilot's factor f (Algorithm 2). The paper runs each trend filter and
each component to convergence before it moves on. Here each takes a few warm-started steps a sweep, which has the
same fixed points.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import torch
from torch import Tensor

from mortgp.errors import MortgpError
from mortgp.models.tensor.trend_filter import TrendFilter, columns, differences, lengths

DIFFERENCE_FLOOR = 1e-8  # keeps the weight finite where the pilot has no difference
NEGLIGIBLE = 1e-12  # a factor shorter than this share of the tensor's norm has no direction
ADMM_STEPS = 3
CHECK_EVERY = 5


@dataclass
class Decomposition:
    """G fits of rank R: `scales` (G, R), `factors` (G, R, n) with unit rows, `converged` and `sweeps` (G,)."""

    scales: Tensor
    factors: list[Tensor]
    converged: Tensor
    sweeps: Tensor


def decompose(
    tensor: Tensor,
    scales: Tensor,
    factors: Sequence[Tensor],
    *,
    orders: Sequence[int | None],
    lambdas: Tensor,
    adaptive: bool = True,
    tolerance: float = 1e-4,
    max_sweeps: int = 200,
) -> Decomposition:
    """Fit `tensor` once for each row of `lambdas` (G, modes), from the pilot `scales` (R,) and `factors` (R, n).

    NaN marks a missing cell. A mode is unpenalised if its order is None, or if it is too short to have a
    difference of that order. A component that the penalty removes keeps its last direction, with scale zero.

    A problem has converged, and leaves the batch, when the fitted tensor's change a sweep and the trend filters'
    residuals are both under `tolerance` times the tensor's norm. Changes under 1e-8 of it are lost in rounding,
    and a tolerance of zero runs every problem for `max_sweeps`.
    """
    _check(tensor, factors, orders, lambdas, max_sweeps)
    count = len(lambdas)
    active = torch.arange(count, device=tensor.device)
    result = Decomposition(
        scales.repeat(count, 1),
        [factor.repeat(count, 1, 1) for factor in factors],
        torch.zeros_like(active, dtype=torch.bool),
        torch.zeros_like(active),
    )
    with torch.inference_mode():
        batch = _Batch(tensor, scales, factors, orders, lambdas, adaptive)
        for swept in range(0, max_sweeps, CHECK_EVERY):
            sweeps = min(CHECK_EVERY, max_sweeps - swept)
            before = batch.snapshot()
            for _ in range(sweeps):
                batch.sweep()
            after = batch.snapshot()
            change = _distance(before, after) / sweeps
            done = change.maximum(batch.residual()) < tolerance * batch.norm
            result.scales[active], result.converged[active] = batch.scales.T, done
            result.sweeps[active] = swept + sweeps
            for whole, factor in zip(result.factors, batch.factors, strict=True):
                whole[active] = factor.permute(2, 0, 1)
            remaining = (~done).nonzero()[:, 0]
            if len(remaining) == 0:
                break
            if len(remaining) < len(active):
                batch.keep(remaining)
                active = active[remaining]
    return result


class _Batch:
    """The problems still running, along the last axis: `scales` (R, G) and `factors` (R, n, G).

    No residual tensor is formed: z is the data's contraction, less the other components' factors times their
    cosines with this one. A missing cell counts as zero in the data, and its fitted value is added back (EM).
    """

    def __init__(
        self,
        tensor: Tensor,
        scales: Tensor,
        factors: Sequence[Tensor],
        orders: Sequence[int | None],
        lambdas: Tensor,
        adaptive: bool,
    ) -> None:
        self.scales = scales[:, None].repeat(1, len(lambdas))
        self.factors = [factor[..., None].repeat(1, 1, len(lambdas)) for factor in factors]
        unfolded = tensor.reshape(-1, tensor.shape[-1])
        self._data = unfolded.nan_to_num().contiguous()
        self._data_t = self._data.T.contiguous()
        self.norm = self._data.norm()
        self._missing = tensor.isnan().nonzero(as_tuple=True)
        self._missing_rows = unfolded.isnan().nonzero()[:, 0]
        self._signals: dict[tuple[int, int], Tensor] = {}
        self._filters: dict[tuple[int, int], TrendFilter] = {}
        for mode, order in enumerate(orders):
            if order is None or tensor.shape[mode] <= order + 1:
                continue
            for r, pilot in enumerate(factors[mode]):
                sizes = differences(pilot, order).abs().clamp(min=DIFFERENCE_FLOOR)
                weights = 1 / sizes if adaptive else torch.ones_like(sizes)
                self._filters[r, mode] = TrendFilter(weights, order, lambdas[:, mode], scales[r] * pilot)

    def sweep(self) -> None:
        imputed = self._imputed() if len(self._missing_rows) else None
        for r in range(len(self.scales)):
            self._update(r, imputed)

    def snapshot(self) -> list[Tensor]:
        """A copy of the fits as factors (G, R, n), the first of which carries the scales."""
        scaled = [self.factors[0] * self.scales[:, None], *self.factors[1:]]
        return [factor.permute(2, 0, 1).clone(memory_format=torch.contiguous_format) for factor in scaled]

    def residual(self) -> Tensor:
        """The largest of each problem's ADMM residuals in the last sweep."""
        residuals = (self._filters[key].residual(z) for key, z in self._signals.items())
        return reduce(torch.maximum, residuals, torch.zeros_like(self.scales[0]))

    def keep(self, problems: Tensor) -> None:
        self.scales = columns(self.scales, problems)
        self.factors = [columns(factor, problems) for factor in self.factors]
        for solver in self._filters.values():
            solver.keep(problems)

    def _imputed(self) -> Tensor:
        """The fitted values of the missing cells, (cells, G)."""
        total = self.scales.new_zeros(len(self._missing_rows), self.scales.shape[1])
        for r, scale in enumerate(self.scales):
            entries = (factor[r, index] for factor, index in zip(self.factors, self._missing, strict=True))
            total += reduce(torch.mul, entries, scale)
        return total

    def _update(self, r: int, imputed: Tensor | None) -> None:
        """Refit component r to what the others leave."""
        vectors = [factor[r] for factor in self.factors]  # views, so they follow the updates
        last = len(vectors) - 1
        self.scales[r] = 0
        cosines = {mode: (self.factors[mode] * vectors[mode]).sum(1) for mode in range(1, last + 1)}
        partial = self._data @ vectors[last]
        if imputed is not None:
            partial.index_add_(0, self._missing_rows, imputed * vectors[last][self._missing[last]])
        for mode, factor in enumerate(self.factors):
            z = _contract(partial, vectors[:last], mode) if mode < last else self._last(vectors, imputed)
            overlap = reduce(torch.mul, (c for other, c in cosines.items() if other != mode), self.scales)
            z = z - (factor * overlap[:, None]).sum(0)
            b = z
            if (r, mode) in self._filters:
                self._signals[r, mode] = z
                b = self._filters[r, mode].advance(z, ADMM_STEPS)
            length = lengths(b)
            alive = length > NEGLIGIBLE * self.norm
            # The solution has z'b >= |b|^2. An estimate that points away from z is all error, and taking it
            # would flip the signs that the warm starts rely on.
            usable = alive & ((z * b).sum(0) > 0)
            vectors[mode].mul_(~usable).addcmul_(b, torch.where(usable, 1 / length, 0))
            if mode < last:
                cosines[mode] = (factor * vectors[mode]).sum(1)
        self.scales[r] = (z * vectors[last]).sum(0) * alive

    def _last(self, vectors: list[Tensor], imputed: Tensor | None) -> Tensor:
        """The data contracted with every vector but the last."""
        outer = reduce(lambda left, right: (left[:, None] * right).flatten(0, 1), vectors[:-1])
        z = self._data_t @ outer
        if imputed is not None:
            z.index_add_(0, self._missing[-1], imputed * outer[self._missing_rows])
        return z


def _contract(partial: Tensor, vectors: list[Tensor], mode: int) -> Tensor:
    """Contract `partial` (product of the vectors' lengths, G) with every vector (n, G) but that of `mode`."""
    count = partial.shape[-1]
    for vector in vectors[:mode]:
        partial = (partial.view(len(vector), -1, count) * vector[:, None]).sum(0)
    for vector in reversed(vectors[mode + 1 :]):
        partial = (partial.view(-1, len(vector), count) * vector).sum(1)
    return partial


def _distance(first: list[Tensor], second: list[Tensor]) -> Tensor:
    """The norm of the difference of two fitted tensors, from their factors' Gram matrices."""

    def inner(left: list[Tensor], right: list[Tensor]) -> Tensor:
        return reduce(torch.mul, (a @ b.mT for a, b in zip(left, right, strict=True))).sum((1, 2))

    return (inner(first, first) + inner(second, second) - 2 * inner(first, second)).abs().sqrt()


def _check(
    tensor: Tensor, factors: Sequence[Tensor], orders: Sequence[int | None], lambdas: Tensor, max_sweeps: int
) -> None:
    modes = tensor.ndim
    if modes < 2 or [factor.shape[-1] for factor in factors] != list(tensor.shape):
        raise MortgpError(
            f"A tensor needs two or more modes and a factor for each; got {tuple(tensor.shape)}."
        )
    if len(orders) != modes or lambdas.shape[1:] != (modes,):
        raise MortgpError(f"The tensor has {modes} modes, and each needs an order and a column of lambdas.")
    if not ((lambdas >= 0) & (lambdas < math.inf)).all():
        raise MortgpError("Every lambda must be finite and not negative.")
    if tensor.isinf().any():
        raise MortgpError("The tensor has an infinite cell; mark a cell that has no log rate with NaN.")
    if max_sweeps < 1:
        raise MortgpError(f"max_sweeps must be at least 1, not {max_sweeps}.")
