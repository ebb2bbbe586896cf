"""GPyTorch kernels for the ways in which mortality moves. Inputs are in decades; a unit size is one a year."""

from typing import Any

import numpy as np
import torch
from gpytorch.kernels import Kernel
from torch import Tensor, nn

from mortgp.models.gp.expansions import Expanded, Features, Reduced
from mortgp.models.gp.inputs import DECADE, Inputs
from mortgp.models.gp.kernels import AgeYearKernel, CellKernel, evaluate, stationary

BASIS_LENGTHSCALE = 2.0
BASIS_LOSS = 0.004  # the share of that kernel's variance that the default basis may leave out
MAX_BASIS = 14
TILT_SPREAD = 0.4
COHORT_AGES = (15, 50)  # between which a cohort's effect sets in


class OneInput(Kernel):
    """A kernel given by `between`, on inputs in years."""

    def between(self, a: Tensor, b: Tensor) -> Tensor:
        raise NotImplementedError

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        return (
            self.between(DECADE * x1, DECADE * x2)[..., 0]
            if diag
            else self.between(DECADE * x1, DECADE * x2.mT)
        )


class Independent(OneInput):
    """A new value each year."""

    def between(self, a: Tensor, b: Tensor) -> Tensor:
        return ((a - b).abs() < 1e-6).to(a)


class Change(OneInput):
    """The change since the middle of the data, of a process whose change over h years has `variogram(h)`."""

    def variogram(self, years: Tensor) -> Tensor:
        raise NotImplementedError

    def between(self, a: Tensor, b: Tensor) -> Tensor:
        return (self.variogram(a.abs()) + self.variogram(b.abs()) - self.variogram((a - b).abs())) / 2


class Drift(Change):
    """A constant slope."""

    def variogram(self, years: Tensor) -> Tensor:
        return years.square()


class Walk(Change):
    """A random walk."""

    def variogram(self, years: Tensor) -> Tensor:
        return years


class FadingDrift(Change):
    """A slope that forgets itself over `memory` years: the integral of an Ornstein-Uhlenbeck process."""

    def __init__(self, memory: float) -> None:
        super().__init__()
        self.memory = memory

    def variogram(self, years: Tensor) -> Tensor:
        return 2 * self.memory * (years + self.memory * torch.expm1(-years / self.memory))


class Improvement(FadingDrift):
    """With a fresh slope, of variance `turn`, from the input `last` on: trends turn more than a window shows."""

    def __init__(self, memory: float, last: float, turn: float) -> None:
        super().__init__(memory)
        self.last, self.turn = DECADE * last, turn

    def between(self, a: Tensor, b: Tensor) -> Tensor:
        first, second = (
            self.memory * torch.expm1((self.last - x).clamp_max(0) / self.memory) for x in (a, b)
        )
        return super().between(a, b) + self.turn * first * second


class Stretched(Kernel):
    """Matern 5/2 in `age + 10 log(1 + age)`, which gives childhood the room that its fast changes need."""

    def __init__(self, lengthscale: float, origin: float) -> None:
        super().__init__()
        self.smooth, self.origin = stationary("matern52", lengthscale), origin

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        a, b = (x + (DECADE * x + self.origin).clamp_min(0).log1p() for x in (x1, x2))
        return self.smooth.forward(a, b, diag=diag)


class Tilted(Stretched):
    """With a size that is one at age 65, and whose logarithm is linear in age between 0, 30, 65 and 100."""

    def __init__(self, lengthscale: float, origin: float) -> None:
        super().__init__(lengthscale, origin)
        self.tilt = nn.Parameter(torch.zeros(3, dtype=torch.float64))

    def by_age(self, ages: np.ndarray) -> np.ndarray:
        return self.size(self.tilt.new_tensor((ages[:, None] - self.origin) / DECADE)).cpu().numpy()

    def size(self, x: Tensor) -> Tensor:
        age = DECADE * x + self.origin
        ramps = [((30 - age) / 30).clamp_min(0), ((65 - age) / 35).clamp(0, 1), ((age - 65) / 35).clamp(0, 1)]
        return (TILT_SPREAD * torch.cat(ramps, dim=-1) @ self.tilt).exp()

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        a, b = self.size(x1), self.size(x2)
        return (a * b if diag else a[..., None] * b[..., None, :]) * super().forward(x1, x2, diag)


@torch.no_grad()
def age_basis(inputs: Inputs, size: int | None) -> Tensor:
    """The leading eigenvectors of a kernel that is rougher in age than changes of mortality usually are."""
    age = inputs.age.cpu()
    values, vectors = np.linalg.eigh(
        evaluate(Stretched(BASIS_LENGTHSCALE, inputs.age_origin), age, age).numpy()
    )
    size = size or min(MAX_BASIS, int((values.cumsum() > BASIS_LOSS * values.sum()).sum()))
    leading = vectors[:, ::-1][:, :size]
    return torch.tensor(leading * np.where(leading[0] < 0, -1, 1))


class OnBasis(AgeYearKernel):
    """Hands the solver its age kernel projected on a basis. Called as a kernel, it is the exact one."""

    basis: Tensor

    def __init__(self, age: Kernel, year: Kernel, basis: Tensor) -> None:
        super().__init__(age, year)
        self.register_buffer("basis", basis, persistent=False)

    def structure(self, inputs: Inputs) -> Reduced:
        exact = super().structure(inputs)
        core = self.basis.T @ exact.age @ self.basis
        return Reduced(self.basis @ core @ self.basis.T, exact.year, self.basis, core)


class ByAge(CellKernel):
    """A profile over age that is the same in every year."""

    def __init__(self, age: Kernel) -> None:
        super().__init__()
        self.age = age

    def structure(self, inputs: Inputs) -> Expanded:  # type: ignore[override]
        ages = len(inputs.age)
        index = torch.arange(ages, device=inputs.age.device)[:, None, None].expand(-1, len(inputs.year), 1)
        features = Features(index, inputs.age.new_ones(index.shape), ages)
        return Expanded("age", features, evaluate(self.age, inputs.age, inputs.age))

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        return self.age.forward(x1[..., :1], x2[..., :1], diag=diag)


class ByCohort(CellKernel):
    """An effect of the year of birth that sets in over young adulthood. It is linear between knots `spacing` apart."""

    def __init__(self, cohort: Kernel, spacing: int, inputs: Inputs) -> None:
        super().__init__()
        self.cohort, self.spacing = cohort, spacing
        self.origins = inputs.age_origin, inputs.year_origin

    def structure(self, inputs: Inputs) -> Expanded:  # type: ignore[override]
        return self._expanded(inputs.age, inputs.year.T)

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        both = torch.cat([x1, x2])
        matrix = self._expanded(both[:, :1], both[:, 1:]).matrix()[: len(x1), len(x1) :]
        return matrix.diagonal() if diag else matrix

    def _expanded(self, age: Tensor, year: Tensor) -> Expanded:
        age, year = DECADE * age + self.origins[0], DECADE * year + self.origins[1]
        place = ((year - age) / self.spacing).round(decimals=9)[..., None]
        onset = ((age - COHORT_AGES[0]) / (COHORT_AGES[1] - COHORT_AGES[0])).clamp(0, 1)[..., None]
        around = torch.cat([place.floor(), place.ceil()], dim=2)
        knots, index = around.unique(return_inverse=True)
        share = place - around[..., :1]
        at = knots[:, None] * self.spacing / DECADE
        features = Features(index, onset * torch.cat([1 - share, share], dim=2), len(knots))
        return Expanded("cohort", features, evaluate(self.cohort, at, at))
