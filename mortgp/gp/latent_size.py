"""How much memory the latent solver takes, known before a fit."""

from torch import Tensor

from mortgp.gp.age_basis import AgeBasis
from mortgp.gp.inputs import Inputs
from mortgp.gp.solvers.gaps import Gaps
from mortgp.gp.structure import Product


def latent_size(terms: list[Product], inputs: Inputs, noise: Tensor, gaps: Gaps, ages: AgeBasis) -> int:
    """The values in its largest array."""
    series, n = len(gaps.observed), gaps.observed[0].numel()
    loadings, diagonals = zip(*(term.series(inputs) for term in terms), strict=True)
    fields, own = sum(x.shape[1] for x in loadings), 0 if all(x is None for x in diagonals) else series
    return max((fields**2 + own) * n**2, 4 * fields * series * n)
