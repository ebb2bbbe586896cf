"""Parametric means. Their coefficients are profiled out by generalised least squares."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from mortgp.data import MortalityData
from mortgp.errors import MortgpError, listing
from mortgp.models.gp.inputs import DECADE, Inputs

MeanName = Literal["offsets", "offsets_trend", "quadratic"]

# Each basis function is age^i year^j.
_POWERS = {"intercept": (0, 0), "age_slope": (1, 0), "age_curvature": (2, 0), "year_slope": (0, 1)}
_MEANS = {
    "offsets": (("intercept",), ("age_slope",)),
    "offsets_trend": (("intercept",), ("age_slope", "year_slope")),
    "quadratic": (("intercept", "age_slope", "age_curvature", "year_slope"), ()),
}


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


@dataclass(frozen=True)
class Mean:
    """The names of the basis functions that are each series' own, and of those that are common."""

    own: tuple[str, ...]
    common: tuple[str, ...]
    year_slope: float | None = None  # if it is fixed, not fitted

    @classmethod
    def named(cls, name: MeanName, data: MortalityData) -> "Mean":
        """The named mean, less the powers of age that one or two age groups cannot tell apart."""
        ages = len(data.grid.ages)
        own, common = (tuple(f for f in part if _POWERS[f][0] < ages) for part in _MEANS[name])
        return cls(own, common)

    def with_year_slope(self, fixed: float | None) -> "Mean":
        """With the slope a year fixed at a value; or, under None, fitted: a common one if it has none."""
        if fixed is None:
            return (
                self
                if "year_slope" in self.own + self.common
                else Mean(self.own, (*self.common, "year_slope"))
            )
        own, common = (tuple(f for f in part if f != "year_slope") for part in (self.own, self.common))
        return Mean(own, common, fixed)

    def offset(self, inputs: Inputs) -> Tensor:
        """The part of the mean that is known, (T,)."""
        return (self.year_slope or 0.0) * DECADE * inputs.year[:, 0]

    def size(self, series: int) -> int:
        return series * len(self.own) + len(self.common)

    def basis(self, inputs: Inputs) -> Basis:
        powers = [_POWERS[name] for name in (*self.own, *self.common)]
        functions = [inputs.age**i * inputs.year.T**j for i, j in powers]
        none = inputs.age.new_zeros(0, len(inputs.age), len(inputs.year))
        return Basis(torch.stack(functions) if functions else none, len(self.own))

    def require_estimable(self, data: MortalityData) -> None:
        """Refuse data whose observed cells do not determine the mean and leave something over."""
        functions = self.basis(Inputs.of(data, torch.device("cpu"))).functions.numpy()
        designs = [functions[:, cells] for cells in data.observed]
        own = len(self.own)
        short = [
            label
            for label, design in zip(data.grid.labels, designs, strict=True)
            if design.shape[1] < own + 2 or np.linalg.matrix_rank(design[:own]) < own
        ]
        if not short and self.common:
            centred = np.hstack([d[own:] - d[own:].mean(axis=1, keepdims=True) for d in designs])
            if np.linalg.matrix_rank(centred, tol=1e-9) < len(self.common):
                short = data.grid.labels
        if short:
            raise MortgpError(
                f"Too few ages or years are observed in {listing(short)} to fit the mean "
                f"({listing((*self.own, *self.common))}) and the noise. Give more data, or use mean=offsets."
            )

    def describe(self, coefficients: Coefficients, inputs: Inputs, labels: list[str]) -> xr.Dataset:
        """Coefficients of 1, age, age squared and calendar year, all in years."""
        fitted = dict(zip(self.own, coefficients.own.T.cpu().numpy(), strict=True))
        fitted |= dict(zip(self.common, coefficients.common.cpu().numpy(), strict=True))
        fitted |= {} if self.year_slope is None else {"year_slope": self.year_slope * DECADE}
        b = {name: fitted.get(name, 0.0) / DECADE ** sum(powers) for name, powers in _POWERS.items()}
        age, year = inputs.age_origin, inputs.year_origin
        b["intercept"] += b["age_curvature"] * age**2 - b["age_slope"] * age - b["year_slope"] * year
        b["age_slope"] -= 2 * b["age_curvature"] * age
        return xr.Dataset(
            {name: (["series"] * np.ndim(b[name]), b[name]) for name in fitted}, {"series": labels}
        )
