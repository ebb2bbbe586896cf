"""Model full_rank: one correlation for each pair of series (Huynh and Ludkovski, 2021, eq. 7)."""

from mortgp.data import MortalityData
from mortgp.models.gp.bayes import Bayesian
from mortgp.models.gp.coregion import Correlation
from mortgp.models.gp.kernels import TermKernel
from mortgp.models.gp.start import Start


class FullRank(Bayesian):
    """`Cov = eta^2 r[l, l'] k(age) k(year)`.

    The paper's `r = exp(-theta)` need not be positive definite beyond two series. Here r is any valid
    correlation matrix, and `theta = -log r` is reported where r is positive.
    """

    name = "full_rank"

    def _kernels(self, data: MortalityData, start: Start) -> list[TermKernel]:
        return [TermKernel(Correlation(start), self._cell_kernel(start))]
