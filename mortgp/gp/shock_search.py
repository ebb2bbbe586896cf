"""Finding the years of large shocks: the variances of a `Shocks` kernel, set on the stand-in.

Each variance v has an inverse-gamma prior, which gives the shock a Student-t law. With `pull = (z'K^-1 y)^2` and
`precision = z'K^-1 z` for the shock's shape z, the posterior of log v is highest where
`v = (freedom scale^2 + v^2 pull) / (freedom + v precision)`, and iterating that finds it (MacKay, 1992). From a large
start, v stays large only for a shock of over three standard errors or so.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from mortgp.errors import MortgpError
from mortgp.gp.kernels.shocks import Shocks
from mortgp.gp.kernels.years import RandomWalk, WhiteNoise
from mortgp.gp.process import Process
from mortgp.gp.stand_in import StandIn
from mortgp.gp.structure import YEAR, Product

# A table gets the fewer modes if its fields' covariances over the years have that many values.
MODES, FEW_MODES, MANY_VALUES = 4, 2, 400_000
# The scale is by kind of shock. What lies within it is left to the other terms.
FREEDOM, SCALE = 2.0, (0.005, 0.002, 0.002)
START, START_BY_UNREST = 0.05, 6.0
# By round and kind. The fading one starts highest, and so wins where the data cannot tell.
SWEEPS, HEAD_START = (6, 8), ((1.0, 0.8, 0.5), (1.0, 0.8, 0.8))
UNREST, UNREST_SWEEPS = 0.004, 4
CLIP = 3.0  # the most that one year counts towards the unrest, in usual years


@torch.no_grad()
def fit_shocks(process: Process, years: slice = slice(None)) -> None:
    """Set the variances of any `Shocks`, from those years. Do it before a search widens the other terms."""
    if not any(isinstance(module, Shocks) and not module.settled for module in process.modules()):
        return
    if not process.layering or not (shocks := process.layering.shocks):
        raise MortgpError(
            "Shocks are found by the layered solver. Give one Shocks, as a term of its own, beside Terms whose kernels "
            "over series are Shared, Independent or Pooled, of which one changes over the years."
        )
    modes = FEW_MODES if shocks.seen.numel() * shocks.seen.shape[1] > MANY_VALUES else MODES
    held = shocks.held[:, None, None] * shocks.variance
    evidence, possible = _evidence(StandIn(process, modes, years), shocks, held), shocks.possible()
    unrest = _unrest(evidence, shocks.seen[..., None].to(shocks.variance))
    scale = unrest.new_tensor(SCALE).square()

    def settled(size: Tensor, number: int, least: Tensor) -> Tensor:
        variance = least.maximum(size * size.new_tensor(HEAD_START[number]))
        for _ in range(SWEEPS[number]):
            pull, precision = evidence(unrest + possible * variance)
            variance = possible * (FREEDOM * scale + variance**2 * pull) / (FREEDOM + variance * precision)
        return variance

    found = settled(START**2 + START_BY_UNREST * unrest.sum(dim=2, keepdim=True), 0, scale)
    # While every year may have a shock, the kinds look alike. So they compete again for the shocks that are left.
    found = settled((found - scale).sum(dim=2, keepdim=True), 1, found)
    shocks.variance.copy_(held + (found - scale).clamp_min(0))


def _unrest(evidence: Callable[[Tensor], tuple[Tensor, Tensor]], seen: Tensor) -> Tensor:
    """How much a field moves in every year, by kind: a shock must stand out from that.

    It is fitted as a shock's variance is, but with each year's pull capped (Huber, 1964), and in double steps.
    """
    variance = seen.new_full((len(seen), 1, len(SCALE)), UNREST**2)
    for _ in range(UNREST_SWEEPS):
        pull, precision = evidence(seen * variance)
        capped = (seen * pull.minimum(CLIP * precision)).sum(dim=1, keepdim=True)
        variance = variance * (capped / (seen * precision).sum(dim=1, keepdim=True)).nan_to_num(0) ** 2
    return seen * variance


def _is_unrest(term: Product) -> bool:
    """Whether the unrest stands in for it. At its priors, it would hide the shocks of a calm population."""
    return [type(factor.kernel) for factor in term.on(YEAR)] in ([WhiteNoise], [RandomWalk])


def _evidence(stand_in: StandIn, shocks: Shocks, held: Tensor) -> Callable[[Tensor], tuple[Tensor, Tensor]]:
    """From the variances, besides those `held`, to each shock's pull and precision, summed over the modes."""
    replaced = [number for number, term in enumerate(stand_in.layering.terms) if _is_unrest(term)]
    factorised, fields = stand_in.factoriser(replaced), stand_in.layering.fields(shocks).tolist()
    years, by_mode = stand_in.inputs.year[0], stand_in.varying(shocks).core.flatten()
    shapes = shocks.responses(years, shocks.seen.shape[1]).flatten(1)

    def evidence(variance: Tensor) -> tuple[Tensor, Tensor]:
        shocks.variance.copy_(held + variance)
        system = factorised()
        (pulls,), (precisions,) = system.pulls(system.residual(stand_in.y[None])[1]), system.marginals[1]
        pull = by_mode @ (pulls[fields, :, :, 0] @ shapes).square()
        precision = (torch.einsum("m,fmtu->ftu", by_mode, precisions[fields]) @ shapes * shapes).sum(dim=1)
        return pull.view(variance.shape), precision.view(variance.shape)

    return evidence
