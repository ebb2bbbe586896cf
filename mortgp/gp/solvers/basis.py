"""A linear mean as the solvers take it, `H beta`. They profile beta out by generalised least squares."""

from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class Coefficients:
    """Of the basis functions that each series has for itself, (..., L, p), and of the common ones, (..., c)."""

    own: Tensor
    common: Tensor


@dataclass(frozen=True)
class Basis:
    """Basis functions on the cells, (p + c, A, T): the first `own` have a coefficient a series.

    With `levels`, those are constant over the years, and each is one at its age of the data and zero at the others.
    """

    functions: Tensor
    own: int
    levels: bool = False

    def combine(self, coefficients: Coefficients) -> Tensor:
        """H beta, (..., L, A, T)."""
        flat = self.functions.flatten(1)
        values = coefficients.own @ flat[: self.own] + (coefficients.common @ flat[self.own :])[..., None, :]
        return values.unflatten(-1, self.functions.shape[1:])

    def count(self, series: int) -> int:
        """Of the coefficients."""
        return len(self.functions) + self.own * (series - 1)

    def unpacked(self, beta: Tensor, series: int) -> Coefficients:
        """From all of them in a row, (..., L p + c)."""
        own, common = beta.tensor_split([series * self.own], dim=-1)
        return Coefficients(own.unflatten(-1, (series, self.own)), common)

    def transposed(self, x: Tensor) -> Tensor:
        """H'x, (..., L p + c)."""
        sums = x.flatten(-2) @ self.functions.flatten(1).T
        return torch.cat([sums[..., : self.own].flatten(-2), sums[..., self.own :].sum(dim=-2)], dim=-1)

    def columns(self, series: int) -> Tensor:
        """H written out, (L p + c, L, A, T); for small problems."""
        eye = torch.eye(series, dtype=self.functions.dtype, device=self.functions.device)
        own = torch.einsum("kl,pat->kplat", eye, self.functions[: self.own]).flatten(0, 1)
        return torch.cat([own, self.functions[self.own :, None].expand(-1, series, -1, -1)])
