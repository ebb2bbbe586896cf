"""A Kronecker factor for each factor of the data (Huynh and Ludkovski, 2023, eq. 12-14)."""

from typing import Any, Literal

from gpytorch.kernels import Kernel
from pydantic import PositiveInt

from mortgp.data import MortalityData
from mortgp.gp import kernels
from mortgp.gp.sampling import Sampling
from mortgp.models.gp.dynamics import Dynamics
from mortgp.models.gp.papers import PaperModel


class MultilevelICM(Sampling, Dynamics, PaperModel):
    """`B[l, l'] = product over factors p of (W_p W_p')[level of l, level of l']`, times one kernel.

    Args:
        rank: By factor, such as `{"country": 2}`; or one for all. A factor that is given none has full rank.
    """

    name = "multilevel_icm"

    rank: dict[str, PositiveInt] | PositiveInt | Literal["bic"] | None = None

    def main_kernel(self, data: MortalityData) -> Kernel:
        return kernels.MultilevelICMKernel(self.rank, **self._surface(self.kernel), diagonal=self._diagonal)  # type: ignore[arg-type]

    def higher_ranks(self, data: MortalityData, rank: Any) -> list[Any]:
        levels = {
            factor: count for factor in data.grid.factors if (count := len(data.grid.levels(factor))) > 1
        }
        if rank is None:
            return [dict.fromkeys(levels, 1)]
        return [rank | {factor: rank[factor] + 1} for factor in levels if rank[factor] < levels[factor]]
