"""Model icm: the intrinsic coregionalisation model (Huynh and Ludkovski, 2021, eq. 8-10)."""

from typing import Literal

from pydantic import PositiveInt

from mortgp.data import MortalityData
from mortgp.models.gp.bayes import Bayesian
from mortgp.models.gp.coregion import LowRank
from mortgp.models.gp.kernels import TermKernel
from mortgp.models.gp.ranks import Ranked
from mortgp.models.gp.start import Start


class ICM(Bayesian, Ranked):
    """Each series is a mix of `rank` latent surfaces with one kernel: `Cov = (W W')[l, l'] k(age) k(year)`."""

    name = "icm"

    rank: PositiveInt | Literal["bic"] = 3

    def _kernels(self, data: MortalityData, start: Start) -> list[TermKernel]:
        loadings = start.loadings(self._usable_rank(data))
        return [TermKernel(LowRank(loadings, start.noise), self._cell_kernel(start))]
