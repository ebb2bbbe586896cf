"""ADAPT: a CPD whose factors are trend filtered (Zhang, Huang, Hui and Haberman, 2023)."""

from collections.abc import Mapping, Sequence
from typing import Any

from mortgp.errors import MortgpError, log, require_whole
from mortgp.tensor.decomposition import Decomposition, canonical
from mortgp.tensor.inputs import Array, like, mode_number, observed, require_size, typical_size
from mortgp.tensor.least_squares import components_of, cpd
from mortgp.tensor.sweeps import Penalty, decompose

PULL, TOLERANCE, MAX_SWEEPS = 0.2, 1e-6, 1000
MAX_ORDER = 3


def adapt(tensor: Array, rank: int, lambdas: Mapping[int, float], **options: Any) -> Decomposition:
    """The CPD, refitted with `lambda * |weights * differences|_1` on each factor of the modes in `lambdas`.

    The lambdas are for the tensor divided by its root mean square. The options are those of `adapt_grid`.
    """
    if stray := {"ridge", "restarts", "seed", "start"}.intersection(options):
        raise MortgpError(
            f"{min(stray)} is an option of the CPD: give pilot=cpd(tensor, rank, {min(stray)}=...)."
        )
    (found,) = adapt_grid(tensor, rank, [lambdas], **options)
    if not found.converged:
        log.warning(f"ADAPT was still changing after {found.sweeps:,} sweeps. Raise max_sweeps or pull.")
    return found


def adapt_grid(
    tensor: Array,
    rank: int,
    lambdas: Sequence[Mapping[int, float]],
    *,
    orders: int | Mapping[int, int] = 1,
    mask: Array | None = None,
    adaptive: bool = True,
    pull: float = PULL,
    pilot: Any = None,
    tolerance: float = TOLERANCE,
    max_sweeps: int = MAX_SWEEPS,
) -> list[Decomposition]:
    """`adapt` for many sets of lambdas, far faster than one by one. Each result says whether it `converged`.

    Args:
        orders: For all modes, or by mode, where the default is 1. Order k penalises differences of order k + 1, which
            makes a factor piecewise constant (0), linear (1), quadratic (2) or cubic (3).
        adaptive: Weight each difference by one over its size in the pilot. Otherwise all weights are one.
        pull: Each component is drawn to the pilot's with this weight, where the data have 1. Zero is the paper's
            method, whose factors may drift without end.
        pilot: The `CPTensor` to start from; by default `cpd(tensor, rank, mask=mask)`.
        tolerance: A fit ends when a sweep moves its components by less than this share of the tensor's norm, and the
            trend filters are solved as closely. With zero it takes all `max_sweeps`.
    """
    values = observed(tensor, mask, 2)
    require_whole("rank", rank, 1, values.numel())
    require_whole("max_sweeps", max_sweeps, 1, 10**9)
    require_size("pull", pull)
    require_size("tolerance", tolerance)
    if isinstance(lambdas, Mapping) or not lambdas:
        raise MortgpError("adapt_grid takes a list of lambdas by mode, such as [{2: 1e-4}, {2: 1e-3}].")
    rows = [_by_mode("lambdas", row, values.ndim, 0.0) for row in lambdas]
    for value in {value for row in rows for value in row}:
        require_size("A lambda", value)
    ordered = (
        _by_mode("orders", orders, values.ndim, 1) if isinstance(orders, Mapping) else [orders] * values.ndim
    )
    for order in ordered:
        require_whole("An order", order, 0, MAX_ORDER)
    grid, size = values.new_tensor(rows), typical_size(values)
    used = {mode: ordered[mode] for mode in grid.any(dim=0).nonzero()[:, 0].tolist()}
    for mode in [mode for mode, order in used.items() if values.shape[mode] <= order + 1]:
        log.warning(f"Mode {mode} has too few levels for a penalty of order {used.pop(mode)}, and gets none.")
    pilot = cpd(values, rank) if pilot is None else pilot
    start = canonical(*components_of(pilot, values, "pilot", rank))
    penalty = Penalty(used, adaptive, pull, pilot.ridge if isinstance(pilot, Decomposition) else 0.0)
    found = decompose(
        values / size, start[0] / size, [x.T for x in start[1]], penalty, grid, tolerance, max_sweeps
    )
    weights, factors = canonical(size * found.scales, [x.mT for x in found.factors])
    each = zip(*(like(tensor, x) for x in (weights, *factors)), strict=True)
    records = zip(found.converged.tolist(), found.sweeps.tolist(), strict=True)
    return [
        Decomposition(weights, factors, *record)
        for (weights, *factors), record in zip(each, records, strict=True)
    ]


def _by_mode(name: str, given: Any, modes: int, default: float) -> list[Any]:
    if not isinstance(given, Mapping):
        raise MortgpError(f"{name} go by the number of the mode, as in {{{modes - 1}: 1e-4}}; got {given!r}.")
    found = {mode_number(mode, modes): value for mode, value in given.items()}
    if len(found) < len(given):
        raise MortgpError(f"{name} name a mode twice: {given!r}.")
    return [found.get(mode, default) for mode in range(modes)]
