"""Model slfm: the semiparametric latent factor model (Huynh and Ludkovski, 2023, section 3.3)."""

from typing import Literal

from pydantic import PositiveInt

from mortgp.data import MortalityData
from mortgp.models.gp.coregion import split_loadings
from mortgp.models.gp.kernels import TermKernel
from mortgp.models.gp.ranks import Ranked
from mortgp.models.gp.start import Start


class SLFM(Ranked):
    """`Cov = sum over q of w[l, q] w[l', q] k_q(age) k_q(year)`: each latent surface has its own lengthscales."""

    name = "slfm"

    rank: PositiveInt | Literal["bic"] = 3

    def _kernels(self, data: MortalityData, start: Start) -> list[TermKernel]:
        parts = split_loadings(start, [1] * self._usable_rank(data))
        return [TermKernel(part, self._cell_kernel(start)) for part in parts]
