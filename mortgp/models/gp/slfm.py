"""The semiparametric latent factor model (Huynh and Ludkovski, 2023, section 3.3)."""

from dataclasses import replace
from typing import Literal

from gpytorch.kernels import Kernel
from pydantic import PositiveInt

from mortgp.data import MortalityData
from mortgp.forecast import Estimate, FitContext
from mortgp.gp import kernels
from mortgp.gp.sampling import Sampling
from mortgp.models.gp.dynamics import Dynamics
from mortgp.models.gp.several_kernels import SeveralKernels


class SLFM(Sampling, Dynamics, SeveralKernels):
    """`Cov = sum over q of w[l, q] w[l', q] k_q(age) k_q(year)`: each latent surface has its own lengthscales."""

    name = "slfm"

    rank: PositiveInt | Literal["bic"] = 3

    def main_kernel(self, data: MortalityData) -> Kernel:
        return kernels.SLFMKernel(
            min(int(self.rank), len(data.grid.keys)), **self._surface(self.kernel), diagonal=self._diagonal
        )

    def fit_group(self, data: MortalityData, context: FitContext) -> Estimate:
        estimate, series = super().fit_group(data, context), len(data.grid.keys)
        if self.rank == "bic" or self.rank <= series:
            return estimate
        lowered = f"With {series} series, rank {series} was used, not {self.rank}."
        return replace(estimate, notices=(lowered, *estimate.notices))
