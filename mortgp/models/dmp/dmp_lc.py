"""Model dmp_lc: Dirichlet-multinomial-Poisson, with one Lee-Carter index for the total and the shares."""

from mortgp.models.dmp.base import Dmp
from mortgp.models.dmp.cells import Cells
from mortgp.models.dmp.program import LeeCarter
from mortgp.timeseries.extrapolation import Past


class DmpLC(Dmp):
    """Section 2.2 of Nigri et al. (2026).

    Args:
        drift: Give the index a drift. The paper's has none, so its central forecast is flat.
    """

    name = "dmp_lc"
    program = LeeCarter

    drift: bool = False

    def _program(self, cells: Cells, past: Past) -> LeeCarter:
        return LeeCarter(
            cells, past, drift=self.drift, overdispersed=self.overdispersed, phi_by_age=self.phi_by_age
        )
