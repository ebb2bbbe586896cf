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
    """Basis functions on the cells, (p + c, A, T): the first `own` have a coefficient a series."""

    functions: Tensor
    own: int

    def combine(self, coefficients: Coefficients) -> Tensor:
        """H beta, (..., L, A, T)."""
        flat = self.functions.flatten(1)
        values = coefficients.own @ flat[: self.own] + (coefficients.common @ flat[self.own :])[..., None, :]
        return values.unflatten(-1, self.functions.shape[1:])

    def columns(self, series: int) -> Tensor:
        """H written out, (L p + c, L, A, T); for small problems."""
        eye = torch.eye(series, dtype=self.functions.dtype, device=self.functions.device)
        own = torch.einsum("kl,pat->kplat", eye, self.functions[: self.own]).flatten(0, 1)
        return torch.cat([own, self.functions[self.own :, None].expand(-1, series, -1, -1)])
