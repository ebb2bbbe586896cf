"""Model icm: the intrinsic coregionalisation model (Huynh and Ludkovski, 2021, eq. 8-10)."""

from pydantic import PositiveInt

from mortgp.data import MortalityData
from mortgp.models.gp.base import GaussianProcess
from mortgp.models.gp.coregion import LowRank
from mortgp.models.gp.kernels import TermKernel
from mortgp.models.gp.start import Start


class ICM(GaussianProcess):
    """Each series is a mix of `rank` latent surfaces with one kernel: `Cov = (W W')[l, l'] k(age) k(year)`."""

    name = "icm"

    rank: PositiveInt = 3

    def _kernels(self, data: MortalityData, start: Start) -> list[TermKernel]:
        loadings = start.loadings(min(self.rank, len(data.grid.keys)))
        return [TermKernel(LowRank(loadings, start.noise), self._cell_kernel(start))]

    def _notices(self, data: MortalityData) -> tuple[str, ...]:
        series = len(data.grid.keys)
        return (
            (f"With {series} series, rank {series} was used, not {self.rank}.",) if self.rank > series else ()
        )
