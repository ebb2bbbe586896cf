"""Data as a Gaussian process sees them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from mortgp.data import MortalityData
from mortgp.models.gp.solvers.gaps import Gaps

DECADE = 10.0


@dataclass(frozen=True)
class Inputs:
    """Ages (A, 1) and years (T, 1), in decades from the middle of the training data.

    One scale for both keeps `year - age` a birth cohort, and suits the defaults of GPyTorch kernels
    and neural networks.
    """

    age: Tensor
    year: Tensor
    age_origin: float
    year_origin: float

    @classmethod
    def of(cls, data: MortalityData, device: torch.device, horizon: int = 0) -> "Inputs":
        ages, years = data.grid.ages.centres, np.array(data.grid.extended(horizon).years)
        origins = float(ages.mean()), float(np.mean(data.grid.years))
        age, year = (
            torch.tensor((x[:, None] - origin) / DECADE, device=device)
            for x, origin in zip((ages, years), origins, strict=True)
        )
        return cls(age, year, *origins)

    @property
    def cells(self) -> Tensor:
        """Every (age, year) pair, years varying fastest: (A x T, 2)."""
        return torch.cartesian_prod(self.age[:, 0], self.year[:, 0])


@dataclass(frozen=True)
class Observations:
    """Log rates, deaths and exposures on (series, age, year). Cells that are not `observed` hold zero."""

    log_rate: Tensor
    deaths: Tensor
    exposure: Tensor
    observed: Tensor

    @classmethod
    def of(cls, data: MortalityData, offset: np.ndarray, device: torch.device) -> "Observations":
        """With a known part of the log rate moved into the exposure."""
        arrays = (data.log_rate - offset, data.deaths, data.exposure * np.exp(offset))
        filled = (torch.tensor(np.where(data.observed, x.to_numpy(), 0.0), device=device) for x in arrays)
        return cls(*filled, observed=torch.tensor(data.observed, device=device))  # type: ignore[misc]

    @cached_property
    def gaps(self) -> Gaps:
        return Gaps(self.observed)
