"""Model apc: an effect each of age, period and cohort."""

import numpy as np
import statsmodels.tsa.arima.model  # noqa: F401  # slow to load, which is no part of a fit's time

from mortgp.data import AgeGroups
from mortgp.models.classical.age_period_cohort import AgePeriodCohort
from mortgp.models.classical.poisson_fit import Structure


class APC(AgePeriodCohort):
    """`log rate = level[age] + index[year] + cohort[year - age]`. The cohort effect has no mean and no trend."""

    name = "apc"
    cohort_arima = (1, 1, 0)

    def _structure(self, ages: AgeGroups) -> Structure:
        return Structure(np.ones((len(ages), 1)), level=True, cohort_degree=1)
