"""The intrinsic coregionalisation model (Huynh and Ludkovski, 2021, eq. 8-10)."""

from typing import Literal

from gpytorch.kernels import Kernel
from pydantic import PositiveInt

from mortgp.data import MortalityData
from mortgp.gp import kernels
from mortgp.gp.sampling import Sampling
from mortgp.models.gp.dynamics import Dynamics
from mortgp.models.gp.papers import PaperModel


class ICM(Sampling, Dynamics, PaperModel):
    """Each series is a mix of `rank` latent surfaces with one kernel: `Cov = (W W')[l, l'] k(age) k(year)`."""

    name = "icm"

    rank: PositiveInt | Literal["bic"] = 3

    def main_kernel(self, data: MortalityData) -> Kernel:
        return kernels.ICMKernel(self.rank, **self._surface(self.kernel), diagonal=self._diagonal)  # type: ignore[arg-type]
