"""Model dmp_ap: Dirichlet-multinomial-Poisson, with additive age and period effects."""

from mortgp.models.dmp.base import Dmp
from mortgp.models.dmp.cells import Cells
from mortgp.models.dmp.program import AgePeriod
from mortgp.timeseries.extrapolation import Past


class DmpAP(Dmp):
    """Section 2.1 of Nigri et al. (2026). Its period effects are second-order walks, so the last slope carries on."""

    name = "dmp_ap"
    program = AgePeriod

    def _program(self, cells: Cells, past: Past) -> AgePeriod:
        return AgePeriod(cells, past, overdispersed=self.overdispersed, phi_by_age=self.phi_by_age)
