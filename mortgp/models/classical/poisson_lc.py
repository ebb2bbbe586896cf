"""Model poisson_lc: Lee-Carter, fitted to the deaths by Poisson maximum likelihood."""

from collections.abc import Sequence

from pydantic import PositiveInt

from mortgp.data import AgeGroups
from mortgp.forecast import FittedModel, Forecast, Section
from mortgp.models.classical.age_period_cohort import AgePeriodCohort
from mortgp.models.classical.factors import LOADINGS
from mortgp.models.classical.poisson_fit import Structure


class PoissonLC(AgePeriodCohort):
    """`log rate = level[age] + loadings[age] . index[year]` (Brouhns, Denuit and Vermunt, 2002)."""

    name = "poisson_lc"

    rank: PositiveInt = 1

    def report_sections(self, fitted: FittedModel, forecast: Forecast) -> Sequence[Section]:
        return [LOADINGS]

    def _structure(self, ages: AgeGroups) -> Structure:
        return Structure(self.rank, level=True)
