"""The penalised tensor decomposition of Zhang, Huang, Hui and Haberman (2023), for a batch of lambdas at once.

A sweep (their Algorithm 1) visits each component and, within it, each mode (Algorithms B1 and B2). With z the
tensor less the other components, contracted with this component's other factors,

    b = argmin 0.5 |z - b|^2 + lambda sum_i w_i |D b|_i,    factor = b / |b|,    scale = z'factor.

The adaptive weights are w = 1 / |D f| for the pilot's factor f (Algorithm 2). The paper runs each trend filter and
each component to convergence before it moves on. Here each takes a few warm-started steps a sweep, which has the
same fixed points.

Those points may not exist. Overlapping components can trade parts at almost no cost in the fit, so the penalty pushes
them on and on. A pull adds `pull * |component - pilot's component|^2` to the squared errors, and so puts a cost on
every such trade: z becomes the weighted mean of itself and the pilot's component, contracted likewise. The scales are
then shrunk as the pilot's ridge shrank them, which makes the pilot the solution at lambda zero.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce

import torch
from torch import Tensor

from mortgp.tensor.admm import TrendFilter, columns, differences, lengths

DIFFERENCE_FLOOR = 1e-8  # keeps the weight finite where the pilot has no difference
NEGLIGIBLE = 1e-12  # a factor shorter than this share of the tensor's norm has no direction
ADMM_STEPS = 3
CHECK_EVERY = 5
MIN_PATH = 50  # problems, from which warm starts pay
PATH = ((1.0, 15), (0.5, 10))  # the decades between the lambdas that lead, and their sweeps


@dataclass(frozen=True)
class Penalty:
    """The orders of the modes that are penalised, whether the weights adapt, and the pull toward the pilot."""

    orders: Mapping[int, int]
    adaptive: bool
    pull: float
    ridge: float  # that the pilot was fitted with


@dataclass
class Fits:
    """G fits of rank R: `scales` (G, R), `factors` (G, R, n) with unit rows, `converged` and `sweeps` (G,)."""

    scales: Tensor
    factors: list[Tensor]
    converged: Tensor
    sweeps: Tensor


@torch.no_grad()
def decompose(
    tensor: Tensor,
    scales: Tensor,
    factors: Sequence[Tensor],
    penalty: Penalty,
    lambdas: Tensor,
    tolerance: float,
    max_sweeps: int,
) -> Fits:
    """Fit `tensor` once for each row of `lambdas` (G, modes), from the pilot `scales` (R,) and `factors` (R, n).

    A component that the penalty removes keeps its last direction, with scale zero. A problem leaves the batch when
    it has converged.
    """
    count = len(lambdas)
    active = torch.arange(count, device=tensor.device)
    result = Fits(
        scales.repeat(count, 1),
        [factor.repeat(count, 1, 1) for factor in factors],
        torch.zeros_like(active, dtype=torch.bool),
        torch.zeros_like(active),
    )
    with torch.inference_mode():
        batch = _Batch(tensor, scales, factors, penalty)
        # Without a pull, where a fit ends depends on where it starts.
        _lead(batch, lambdas, PATH if penalty.pull and count >= MIN_PATH else ())
        for swept in range(0, max_sweeps, CHECK_EVERY):
            sweeps = min(CHECK_EVERY, max_sweeps - swept)
            before = batch.snapshot()
            for _ in range(sweeps):
                batch.sweep()
            change = _distance(before, batch.snapshot()) / sweeps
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


def _lead(batch: "_Batch", lambdas: Tensor, path: Sequence[tuple[float, int]]) -> None:
    """Warm starts: the lambdas are rounded down to ever finer grids, and each goes on from its coarser one's fit."""
    leader = lambdas.new_zeros(len(lambdas), dtype=torch.long)
    for spacing, sweeps in path:
        rounded = 10 ** (spacing * (lambdas.log10() / spacing).floor())
        leading, followed = rounded.unique(dim=0, return_inverse=True)
        batch.aim(leader.new_zeros(len(leading)).scatter_(0, followed, leader), leading)
        for _ in range(sweeps):
            batch.sweep()
        leader = followed
    batch.aim(leader, lambdas)


class _Batch:
    """The problems still running, along the last axis: `scales` (R, G) and `factors` (R, n, G).

    No residual tensor is formed: z is the data's contraction, less the other components' factors times their
    cosines with this one. A missing cell counts as zero in the data, and its fitted value is added back (EM).
    """

    def __init__(self, tensor: Tensor, scales: Tensor, factors: Sequence[Tensor], penalty: Penalty) -> None:
        """As one problem, at the pilot."""
        self.scales, self.factors = scales[:, None].clone(), [x[..., None].clone() for x in factors]
        self._pilot, self._pull = (scales, factors), penalty.pull
        # Where a ridge holds a component's factors, it takes this much off its scale. One that it removed stays so.
        ridge = penalty.ridge if penalty.pull else 0.0
        self._shrunk = ridge * scales.clamp(min=1e-100) ** (2 / tensor.ndim - 1)
        unfolded = tensor.reshape(-1, tensor.shape[-1])
        self._data = unfolded.nan_to_num().contiguous()
        self._data_t = self._data.T.contiguous()
        self.norm = self._data.norm()
        self._missing = tensor.isnan().nonzero(as_tuple=True)
        self._missing_rows = unfolded.isnan().nonzero()[:, 0]
        self._signals: dict[tuple[int, int], Tensor] = {}
        self._filters: dict[tuple[int, int], TrendFilter] = {}
        for mode, order in penalty.orders.items():
            for r, pilot in enumerate(factors[mode]):
                sizes = differences(pilot, order).abs().clamp(min=DIFFERENCE_FLOOR)
                weights = 1 / sizes if penalty.adaptive else torch.ones_like(sizes)
                self._filters[r, mode] = TrendFilter(
                    weights, order, scales.new_zeros(1), scales[r] * pilot[:, None]
                )

    def aim(self, sources: Tensor, lambdas: Tensor) -> None:
        """Become a problem for each row of `lambdas`, which goes on from the present one in `sources`."""
        self.keep(sources)
        for (_, mode), solver in self._filters.items():
            solver.aim(lambdas[:, mode])

    def sweep(self) -> None:
        imputed = self._imputed() if len(self._missing_rows) else None
        for r in range(len(self.scales)):
            self._update(r, imputed)

    def snapshot(self) -> list[Tensor]:
        """Each factor times its scale."""
        return [factor * self.scales[:, None] for factor in self.factors]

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
        last, share = len(vectors) - 1, self._pull / (1 + self._pull)
        self.scales[r] = 0
        cosines = {mode: (self.factors[mode] * vectors[mode]).sum(1) for mode in range(1, last + 1)}
        pilot = [factor[r] for factor in self._pilot[1]]
        alike = {mode: pilot[mode] @ vectors[mode] for mode in cosines}
        partial = self._data @ vectors[last]
        if imputed is not None:
            partial.index_add_(0, self._missing_rows, imputed * vectors[last][self._missing[last]])
        for mode, factor in enumerate(self.factors):
            z = _contract(partial, vectors[:last], mode) if mode < last else self._last(vectors, imputed)
            overlap = reduce(torch.mul, (c for other, c in cosines.items() if other != mode), self.scales)
            z = z - (factor * overlap[:, None]).sum(0)
            pulled = reduce(torch.mul, (c for other, c in alike.items() if other != mode))
            b = z = torch.addr(z, pilot[mode], pulled * self._pilot[0][r], beta=1 - share, alpha=share)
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
                cosines[mode], alike[mode] = (factor * vectors[mode]).sum(1), pilot[mode] @ vectors[mode]
        self.scales[r] = _softened((z * vectors[last]).sum(0), (1 - share) * self._shrunk[r]) * alive

    def _last(self, vectors: list[Tensor], imputed: Tensor | None) -> Tensor:
        """The data contracted with every vector but the last."""
        outer = reduce(lambda left, right: (left[:, None] * right).flatten(0, 1), vectors[:-1])
        z = self._data_t @ outer
        if imputed is not None:
            z.index_add_(0, self._missing[-1], imputed * outer[self._missing_rows])
        return z


def _softened(values: Tensor, by: Tensor) -> Tensor:
    return values - values.clamp(-by, by)


def _contract(partial: Tensor, vectors: list[Tensor], mode: int) -> Tensor:
    """Contract `partial` (product of the vectors' lengths, G) with every vector (n, G) but that of `mode`."""
    count = partial.shape[-1]
    for vector in vectors[:mode]:
        partial = (partial.view(len(vector), -1, count) * vector[:, None]).sum(0)
    for vector in reversed(vectors[mode + 1 :]):
        partial = (partial.view(-1, len(vector), count) * vector).sum(1)
    return partial


def _distance(first: list[Tensor], second: list[Tensor]) -> Tensor:
    """How far the components have moved, each by itself: the fitted tensor does not show them trade parts."""
    return reduce(
        torch.add, ((a - b).square_().sum((0, 1)) for a, b in zip(first, second, strict=True))
    ).sqrt()
