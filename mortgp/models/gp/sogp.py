"""Model sogp: a Gaussian process for each series on its own (Ludkovski, Risk and Zail, 2018)."""

from collections.abc import Sequence

from mortgp.data import MortalityData
from mortgp.models.gp.base import GaussianProcess
from mortgp.models.gp.coregion import Variance
from mortgp.models.gp.kernels import TermKernel
from mortgp.models.gp.start import Start


class SOGP(GaussianProcess):
    """The single-output baseline: `Cov = eta^2 k(age) k(year)`, with nothing shared between series."""

    name = "sogp"

    def joint_factors(self, data: MortalityData) -> Sequence[str]:
        return ()

    def _kernels(self, data: MortalityData, start: Start) -> list[TermKernel]:
        return [TermKernel(Variance(start), self._cell_kernel(start))]
