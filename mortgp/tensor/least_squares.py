"""The canonical polyadic decomposition: TensorLy's alternating least squares, and Newton steps to finish it."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import tensorly
import torch
from tensorly.decomposition import parafac
from torch import Tensor

from mortgp.errors import MortgpError, listing, log, require_whole
from mortgp.tensor import newton
from mortgp.tensor.decomposition import Decomposition, canonical
from mortgp.tensor.inputs import Array, as_tensor, like, observed, require_size, typical_size

RIDGE = 1e-3
MAX_OFFSET = 20  # standard deviations, between the cells' mean and zero
FIRST_SWEEPS, MAX_STEPS, TOLERANCE = 50, 1000, 1e-6  # the last for an entry of a factor
MAX_SWEEPS, ERROR_TOLERANCE = (
    10_000,
    1e-9,
)  # without Newton steps; the last for the change of the relative error


def cpd(
    tensor: Array,
    rank: int,
    *,
    mask: Array | None = None,
    ridge: float = RIDGE,
    restarts: int = 2,
    seed: int = 0,
    start: Any = None,
) -> Decomposition:
    """The sum of `rank` outer products that is closest to the observed cells, of those that its starts reach.

    Args:
        tensor: Of two or more modes, from torch or NumPy; the result is of the same kind. NaN marks a missing cell.
        mask: Of the same shape, with 0 for a missing cell and 1 for an observed one, as in TensorLy.
        ridge: On the factors of the tensor divided by its root mean square. Without it, the closest sum may not exist:
            pairs of components then grow without bound, and cancel.
        restarts: Starts after the first. They are random mixtures of each mode's singular vectors, so the order of a
            mode's levels does not matter.
        start: A `CPTensor`, or its `(weights, factors)`, as the only start.
    """
    values = observed(tensor, mask, 2)
    require_whole("rank", rank, 1, values.numel() // max(values.shape))
    require_whole("restarts", restarts, 0, 10_000)
    require_whole("seed", seed, 0, 2**32 - 1)
    require_size("ridge", ridge)
    _require_every_level(values)
    size = typical_size(values)
    values, rng = values / size, np.random.default_rng(seed)
    if start is not None:
        weights, factors = components_of(start, values, "start", rank)
        starts = [newton.balanced([factors[0] * weights / size, *factors[1:]])]
    elif sum(n > 1 for n in values.shape) <= 2:
        starts = [_singular(values, rank)]
    else:
        starts = [_mixtures(values, rank, rng) for _ in range(1 + restarts)]
    with torch.no_grad():
        fits = [_fitted(values, factors, ridge) for factors in starts]
    found = []
    for factors, converged, sweeps in sorted(fits, key=lambda x: newton.objective(values, x[0], ridge)):
        weights, factors = canonical(values.new_full((rank,), size), factors)
        found.append(
            Decomposition(like(tensor, weights), [like(tensor, x) for x in factors], converged, sweeps, ridge)
        )
    best, *best.rivals = found
    for notice in _notices(values * size, best):
        log.warning(notice)
    return best


def _notices(values: Tensor, fit: Decomposition) -> Iterator[str]:
    if not fit.converged:
        yield f"The CPD was still changing after {fit.sweeps:,} sweeps. Try a lower rank."
    seen = values[~values.isnan()]
    if fit.ridge and seen.mean().abs() > MAX_OFFSET * seen.std() > 0:
        yield "The cells vary little beside their mean, so the ridge may flatten them. Subtract the mean."
    if len(seen) < values.numel():
        filled, low, high = as_tensor(fit.to_tensor(), "The fit", values), seen.min(), seen.max()
        if ((filled - (low + high) / 2).abs() > 1.5 * (high - low)).any():
            yield "Some gaps are filled far outside the observed range. Lower the rank, or raise ridge."


def components_of(given: Any, values: Tensor, name: str, rank: int) -> tuple[Tensor, list[Tensor]]:
    """The weights and the factors of a user's `CPTensor`, beside the tensor that it is for."""
    try:
        weights, factors = given
        factors = [as_tensor(x, name, values) for x in factors]
    except (TypeError, ValueError):
        raise MortgpError(f"{name} must be a CPTensor, or its (weights, factors).") from None
    weights = values.new_ones(rank) if weights is None else as_tensor(weights, name, values)
    shapes = [(rank,), *((n, rank) for n in values.shape)]
    if [x.shape for x in (weights, *factors)] != shapes or not all(
        x.isfinite().all() for x in (weights, *factors)
    ):
        raise MortgpError(
            f"{name} must have finite weights and factors of the shapes {listing(map(str, shapes))}."
        )
    return weights, factors


def _require_every_level(values: Tensor) -> None:
    for mode in range(values.ndim):
        if (empty := values.isnan().movedim(mode, 0).flatten(1).all(dim=1)).any():
            raise MortgpError(
                f"In mode {mode}, no cell is observed at the levels {listing(empty.nonzero()[:, 0].tolist(), 6)}, so "
                "nothing determines their factors. Leave them out."
            )


def _fitted(values: Tensor, start: Sequence[Tensor], ridge: float) -> tuple[list[Tensor], bool, int]:
    rank, missing = start[0].shape[1], values.isnan()
    finished = newton.can_take(values, rank)
    try:
        with _torch_backend():
            (weights, factors), errors = parafac(
                _filled(values),  # TensorLy's mask lets NaN through
                rank,
                init=(values.new_ones(rank), list(start)),
                n_iter_max=FIRST_SWEEPS if finished else MAX_SWEEPS,
                tol=ERROR_TOLERANCE,
                l2_reg=ridge,
                mask=(~missing).to(values) if missing.any() else None,
                return_errors=True,
            )
    except torch.linalg.LinAlgError:
        raise MortgpError(
            f"The tensor does not determine {rank} components. Lower the rank, or give a ridge."
        ) from None
    factors = newton.balanced([factors[0] * weights, *factors[1:]])
    if not finished:
        log.warning(
            "The tensor is too large for Newton steps, so its CPD ends when the error settles. The factors may still "
            "be drifting then."
        )
        return factors, len(errors) < MAX_SWEEPS, len(errors)
    factors, converged, steps = newton.minimise(values, factors, ridge, TOLERANCE, MAX_STEPS)
    return factors, converged, len(errors) + steps


def _mixtures(values: Tensor, rank: int, rng: np.random.Generator) -> list[Tensor]:
    filled, factors = _filled(values), []
    for mode in range(values.ndim):
        vectors, sizes, _ = torch.linalg.svd(filled.movedim(mode, 0).flatten(1), full_matrices=False)
        vectors = vectors * (1 - 2 * (vectors.pow(3).sum(dim=0) < 0))  # whichever sign LAPACK gave
        factors.append(
            vectors * (sizes / sizes[0]).sqrt() @ values.new_tensor(rng.normal(size=(len(sizes), rank)))
        )
    return factors


def _singular(values: Tensor, rank: int) -> list[Tensor]:
    """A matrix has as many decompositions as rotations. This start keeps to the singular vectors."""
    rows, columns = sorted(sorted(range(values.ndim), key=values.shape.__getitem__)[-2:])
    left, sizes, right = torch.linalg.svd(
        _filled(values).reshape(values.shape[rows], -1), full_matrices=False
    )
    sides = {mode: x[:, :rank] * sizes[:rank].sqrt() for mode, x in ((rows, left), (columns, right.T))}
    return [sides.get(mode, values.new_ones(1, rank)) for mode in range(values.ndim)]


def _filled(values: Tensor) -> Tensor:
    """Starting values for the gaps: the mean along the last mode, or else of all cells."""
    return values.where(
        ~values.isnan(), values.nanmean(dim=-1, keepdim=True).nan_to_num(float(values.nanmean()))
    )


@contextmanager
def _torch_backend() -> Iterator[None]:
    """For this thread alone. TensorLy's own context manager sets the global backend when it ends."""
    before = tensorly.get_backend()
    tensorly.set_backend("pytorch", local_threadsafe=True)
    try:
        yield
    finally:
        tensorly.set_backend(before, local_threadsafe=True)
