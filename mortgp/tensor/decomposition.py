"""What the decompositions return."""

from collections.abc import Sequence
from functools import reduce

import torch
from tensorly.cp_tensor import CPTensor
from torch import Tensor

from mortgp.tensor.inputs import Array


class Decomposition(CPTensor):
    """TensorLy's `CPTensor`, with a record of the fit.

    Attributes:
        weights: (rank,), largest first. A component that the fit removed has zero.
        factors: (levels, rank) for each mode, with unit columns. All but the last mode's have positive sums.
        converged: Whether the factors had stopped moving.
        sweeps: The steps that it took.
        ridge: Of `cpd`, that it was fitted with.
        rivals: Of `cpd`: what its other starts reached, the closest fit first.
    """

    def __init__(
        self, weights: Array, factors: Sequence[Array], converged: bool, sweeps: int, ridge: float = 0.0
    ) -> None:
        # `CPTensor`'s own checks go through TensorLy's backend, which may be another than that of these arrays.
        self.weights, self.factors = weights, list(factors)
        self.shape, self.rank = tuple(map(len, factors)), len(weights)
        self.converged, self.sweeps, self.ridge, self.rivals = converged, sweeps, ridge, list[Decomposition]()

    def to_tensor(self) -> Array:
        """The fitted tensor, whichever backend TensorLy is set to."""
        return full([self.factors[0] * self.weights, *self.factors[1:]])


def row_products(factors: Sequence[Array]) -> Array:
    """The Khatri-Rao product: a row for each combination of their rows, the last varying fastest."""
    return reduce(lambda a, b: (a[:, None] * b).reshape(-1, a.shape[1]), factors)


def full(factors: Sequence[Array]) -> Array:
    return (row_products(factors[:-1]) @ factors[-1].T).reshape([len(x) for x in factors])


def canonical(weights: Tensor, factors: Sequence[Tensor]) -> tuple[Tensor, list[Tensor]]:
    """The same components in the form of a `Decomposition`, from (..., rank) and (..., levels, rank)."""
    norms = [x.norm(dim=-2, keepdim=True) for x in factors]
    units = [
        torch.where(norm > 0, x / norm, x.shape[-2] ** -0.5) for x, norm in zip(factors, norms, strict=True)
    ]
    signs = [1 - 2 * (x.sum(dim=-2, keepdim=True) < 0) for x in units[:-1]]
    weights = reduce(torch.mul, [*norms, *signs], weights[..., None, :])
    signs.append(1 - 2 * (weights < 0))
    weights, order = weights.abs().sort(descending=True, stable=True)
    return weights[..., 0, :], [(x * s).take_along_dim(order, -1) for x, s in zip(units, signs, strict=True)]
