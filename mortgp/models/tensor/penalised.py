"""The penalised tensor decomposition, for a batch of lambdas at once."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from mortgp.models.tensor.trend_filter import TrendFilter, differences

FLOOR = 1e-8
STEPS = 5
CHECK = 5
POWER = 1.0
RHO = 1.0


@dataclass
class Decomposition:
    scales: Tensor
    factors: list[Tensor]
    converged: Tensor
    sweeps: Tensor


def _outer(vectors):
    product = vectors[0]
    for vector in vectors[1:]:
        product = (product[..., :, None] * vector[..., None, :]).flatten(-2)
    return product


def _fit(scales, factors):
    return ((scales[..., None] * _outer(factors[:-1])).mT @ factors[-1]).flatten(1)


def _filter(pilot, scale, order, lambdas, adaptive):
    if order is None or len(pilot) <= order + 1:
        return None
    size = differences(pilot, order).abs().clamp(min=FLOOR)
    weights = 1 / size if adaptive else torch.ones_like(size)
    rho = RHO * lambdas / scale.abs().clamp(min=FLOOR) * (weights / size / weights ** (2 * POWER)).median()
    return TrendFilter(weights, order, lambdas, rho, scale * pilot, POWER)


@torch.no_grad()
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
    count, rank, shape = len(lambdas), len(scales), tensor.shape
    filters = [
        [
            _filter(f[r], scales[r], k, lambdas[:, m], adaptive)
            for m, (f, k) in enumerate(zip(factors, orders, strict=True))
        ]
        for r in range(rank)
    ]
    scales = scales.repeat(count, 1)
    factors = [f.repeat(count, 1, 1) for f in factors]
    active = torch.arange(count, device=tensor.device)
    out = Decomposition(scales.clone(), [f.clone() for f in factors], active < 0, torch.zeros_like(active))
    missing = tensor.isnan().flatten()
    incomplete = bool(missing.any())
    size = tensor.nan_to_num().norm()
    unfolded = [tensor.movedim(m, -1).reshape(-1, n) for m, n in enumerate(shape)]
    previous = _fit(scales, factors)
    for sweep in range(1, max_sweeps + 1):
        if incomplete:
            filled = torch.where(missing, _fit(scales, factors), tensor.flatten()).view(-1, *shape)
            unfolded = [filled.movedim(m + 1, -1).reshape(len(active), -1, n) for m, n in enumerate(shape)]
        for r in range(rank):
            vectors = [f[:, r] for f in factors]
            cosines = [(v[:, None] @ f.mT)[:, 0] for f, v in zip(factors, vectors)]
            scales[:, r] = 0
            for m, f in enumerate(factors):
                overlap = scales
                for c in cosines[:m] + cosines[m + 1 :]:
                    overlap = overlap * c
                z = (_outer(vectors[:m] + vectors[m + 1 :])[:, None] @ unfolded[m] - overlap[:, None] @ f)[
                    :, 0
                ]
                b = z if filters[r][m] is None else filters[r][m].advance(z, STEPS)
                norm = b.norm(dim=1, keepdim=True)
                f[:, r] = torch.where(norm > 1e-12 * size, b / norm, vectors[m])
                if m < len(shape) - 1:
                    cosines[m] = (vectors[m][:, None] @ f.mT)[:, 0]
            scales[:, r] = (z * vectors[-1]).sum(1)
        if sweep % CHECK and sweep < max_sweeps:
            continue
        fit = _fit(scales, factors)
        done = (fit - previous).norm(dim=1) <= tolerance * size * ((sweep - 1) % CHECK + 1)
        out.scales[active], out.converged[active], out.sweeps[active] = scales, done, sweep
        for whole, f in zip(out.factors, factors):
            whole[active] = f
        rows = (~done).nonzero()[:, 0]
        if not len(rows):
            break
        active, scales, factors, previous = active[rows], scales[rows], [f[rows] for f in factors], fit[rows]
        for row in filters:
            for x in row:
                if x is not None:
                    x.keep(rows)
    return out
