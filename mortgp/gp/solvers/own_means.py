"""The part of the mean that each series has for itself, as the Kronecker solver holds it after the rotation.

A series' own functions stay its own there. A level for each age even falls apart by rotated age, so a free age profile
costs no more than one function does. Coefficients are (m, blocks, p), as `Arrowhead` takes them.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from mortgp.gp.solvers.basis import Basis
from mortgp.gp.solvers.gaps import Gaps


class OwnFunctions:
    """Any p functions: a block for each rotated series.

    Args:
        vectors: The eigenvectors over series, age and year.
        age_sd: By which each age was divided before the rotation, (A, 1).
        precision: `1 / D`, (L, A, T).
    """

    def __init__(self, basis: Basis, vectors: Sequence[Tensor], age_sd: Tensor, precision: Tensor) -> None:
        self._vectors, self._precision = vectors, precision
        self._functions = vectors[1].T @ (basis.functions[: basis.own] / age_sd) @ vectors[2]

    def blocks(self) -> Tensor:
        """Of the normal equations."""
        flat = self._functions.flatten(1)
        return (self._precision.flatten(1) @ (flat[:, None] * flat).flatten(0, 1).T).view(
            len(self._precision), len(flat), len(flat)
        )

    def moments(self, weighted: Tensor) -> Tensor:
        """H' times rotated values (m, L, A, T)."""
        return weighted.flatten(2) @ self._functions.flatten(1).T

    def beside(self, gaps: Gaps) -> Tensor:
        """`E'K^-1 H`, a row for each missing cell."""
        (series, age, year), (rows, ages, years) = self._vectors, gaps.index
        fields = (age @ (self._precision[:, None] * self._functions) @ year.T)[:, :, ages, years]
        return (series[rows].T[:, None] * fields).permute(2, 0, 1)

    def rotated(self, own: Tensor) -> Tensor:
        """H beta, (m, L, A, T)."""
        return (own @ self._functions.flatten(1)).unflatten(-1, self._functions.shape[1:])

    def coefficients(self, own: Tensor) -> Tensor:
        """Of the basis as it was given, for each rotated series: (m, L, p)."""
        return own

    def variance(self, inverse: Tensor, basis: Basis, b: Tensor, to_age: Tensor, to_year: Tensor) -> Tensor:
        """`u'(blocks)^-1 u` in each rotated series, with u what kriging leaves of the functions on a grid."""
        kriged = b * (to_age @ (self._precision * self._functions[:, None]) @ to_year.T)
        u = basis.functions[: basis.own, None] - kriged
        return torch.einsum("plat,lpq,qlat->lat", u, inverse, u)


class OwnLevels:
    """A level for each age: a block of one for each rotated series and age. Its methods are `OwnFunctions`'s."""

    def __init__(self, basis: Basis, vectors: Sequence[Tensor], age_sd: Tensor, precision: Tensor) -> None:
        self._vectors, self._to_levels = vectors, age_sd * vectors[1]
        self._constant = vectors[2].sum(dim=0)  # one in every year, rotated
        self._weighted = precision * self._constant

    def blocks(self) -> Tensor:
        return (self._weighted @ self._constant).view(-1, 1, 1)

    def moments(self, weighted: Tensor) -> Tensor:
        return (weighted @ self._constant).flatten(1)[..., None]

    def beside(self, gaps: Gaps) -> Tensor:
        (series, age, year), (rows, ages, years) = self._vectors, gaps.index
        by_year = (self._weighted @ year.T).movedim(-1, 0)[years]
        return (by_year * series[rows, :, None] * age[ages, None]).flatten(1)[..., None]

    def rotated(self, own: Tensor) -> Tensor:
        return own.unflatten(1, self._weighted.shape[:2]) * self._constant

    def coefficients(self, own: Tensor) -> Tensor:
        return own[..., 0].unflatten(1, self._weighted.shape[:2]) @ self._to_levels.T

    def variance(self, inverse: Tensor, basis: Basis, b: Tensor, to_age: Tensor, to_year: Tensor) -> Tensor:
        # The level of rotated age j leaves u = h[a, j] - to_age[a, j] kriged[j, t]; its square is expanded.
        h, kriged = basis.functions[: basis.own, :, 0].T @ self._to_levels, b * (self._weighted @ to_year.T)
        inverse = inverse.reshape(*self._weighted.shape[:2], 1)
        return h**2 @ inverse - 2 * (h * to_age) @ (inverse * kriged) + to_age**2 @ (inverse * kriged**2)
