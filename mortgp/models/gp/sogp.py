"""A Gaussian process for each series on its own (Ludkovski, Risk and Zail, 2018)."""

from collections.abc import Sequence

from gpytorch.kernels import Kernel

from mortgp.data import MortalityData
from mortgp.gp import kernels
from mortgp.gp.sampling import Sampling
from mortgp.models.gp.dynamics import Dynamics
from mortgp.models.gp.papers import PaperModel


class SOGP(Sampling, Dynamics, PaperModel):
    """The single-output baseline: `Cov = eta^2 k(age) k(year)`, with nothing shared between series."""

    name = "sogp"

    def joint_factors(self, data: MortalityData) -> Sequence[str]:
        return ()

    def main_kernel(self, data: MortalityData) -> Kernel:
        return kernels.Term(kernels.Shared(), **self._surface(self.kernel))
