"""How much memory the latent solver takes, known before a fit."""

from mortgp.gp.inputs import Inputs
from mortgp.gp.structure import Product
from mortgp.gp.tapering import Tapering


def latent_size(terms: list[Product], inputs: Inputs, tapering: Tapering | None) -> int:
    """The values in its largest array."""
    series, n = inputs.shape[0], inputs.shape[1] * inputs.shape[2]
    loadings, diagonals = zip(*(term.series(inputs) for term in terms), strict=True)
    fields, own = sum(x.shape[1] for x in loadings), [x is not None for x in diagonals]
    if tapering is None:
        return max((fields**2 + series * any(own)) * n**2, 4 * fields * series * n)
    sizes = [tapering.matrix(term, inputs).cells.root().columns[0] for term in terms]
    shared = sum(size * x.shape[1] for size, x in zip(sizes, loadings, strict=True))
    private = sum(size for size, has in zip(sizes, own, strict=True) if has)
    return max(shared**2 + 2 * series * private * (shared + private), 4 * series * max(fields * n, shared))
