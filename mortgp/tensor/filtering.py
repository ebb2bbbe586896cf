"""The trend filter along one mode of a tensor."""

import torch
from torch import Tensor

from mortgp.errors import MortgpError, require_whole
from mortgp.tensor.admm import TrendFilter, columns
from mortgp.tensor.inputs import Array, as_tensor, like, mode_number, observed, require_size
from mortgp.tensor.penalised import MAX_ORDER

TOLERANCE, MAX_STEPS, CHECK_EVERY = 1e-11, 200_000, 25
GAP_WEIGHT = 1e-4  # that holds a missing cell to its last estimate; the solution does not depend on it


def trend_filter(
    tensor: Array,
    penalty: float,
    *,
    order: int = 1,
    mode: int = -1,
    weights: Array | None = None,
    mask: Array | None = None,
) -> Array:
    """For each fibre z along `mode`, the b with the least `|z - b|^2 / 2 + penalty * |weights * differences of b|_1`.

    Args:
        order: The differences are of order `order + 1`, so b is a piecewise polynomial of this degree.
        weights: One for each difference; by default all are one.
        mask: As in `cpd`. Missing cells count in the penalty alone, and the result has a value for them.
    """
    values = observed(tensor, mask, 1)
    require_size("penalty", penalty)
    require_whole("order", order, 0, MAX_ORDER)
    moved = values.movedim(mode := mode_number(mode, values.ndim), 0)
    signals = moved.reshape(len(moved), -1).clone()
    count = max(len(signals) - order - 1, 0)
    weights = values.new_ones(count) if weights is None else as_tensor(weights, "weights", values)
    if weights.shape != (count,) or not ((weights >= 0) & weights.isfinite()).all():
        raise MortgpError(f"weights must be {count} numbers, one for each difference, and none negative.")
    gaps = signals.isnan()
    if gaps.any() and (not penalty or ((~gaps).sum(dim=0) <= order)[gaps.any(dim=0)].any()):
        raise MortgpError(
            f"To fill its gaps, a fibre needs a positive penalty and at least {order + 1} observed cells."
        )
    if count and penalty:
        for pattern in gaps.unique(dim=1).T:
            alike = (gaps == pattern[:, None]).all(dim=0)
            signals[:, alike] = _filtered(signals[:, alike], pattern, weights, order, penalty)
    return like(tensor, signals.view(moved.shape).movedim(0, mode))


def _filtered(signals: Tensor, gaps: Tensor, weights: Tensor, order: int, penalty: float) -> Tensor:
    """Signals (n, G) with the same gaps. Those are refilled as the estimates move, which is a proximal point method."""
    signals = signals.where(~gaps[:, None], signals.nanmean(dim=0))
    trust = torch.where(gaps, GAP_WEIGHT, torch.ones_like(signals[:, 0]))
    solver = TrendFilter(weights, order, signals.new_full(signals.shape[1:], penalty), signals, trust)
    found, active = signals.clone(), torch.arange(signals.shape[1], device=signals.device)
    for _ in range(0, MAX_STEPS, CHECK_EVERY):
        found[:, active] = estimates = solver.advance(signals, CHECK_EVERY)
        signals = signals.where(~gaps[:, None], estimates)
        if not len(left := (solver.residual(signals) > TOLERANCE * signals.norm(dim=0)).nonzero()[:, 0]):
            return found
        solver.keep(left)
        signals, active = columns(signals, left), active[left]
    raise MortgpError(
        f"The trend filter did not converge in {MAX_STEPS:,} steps. A tiny penalty fills long gaps slowly: raise it."
    )
