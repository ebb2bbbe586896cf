"""Model m7: each year's log rates are a parabola in age, plus a cohort effect. For ages from about 50."""

import numpy as np
import statsmodels.tsa.arima.model  # noqa: F401  # slow to load, which is no part of a fit's time

from mortgp.data import AgeGroups
from mortgp.models.classical.age_period_cohort import AgePeriodCohort
from mortgp.models.classical.poisson_fit import Structure


class M7(AgePeriodCohort):
    """`log rate = k1[year] + x k2[year] + (x^2 - mean x^2) k3[year] + cohort[year - age]`.

    Cairns and others (2009), with x the age less the mean age. The cohort effect has no mean, trend or curvature.
    """

    name = "m7"
    cohort_arima = (2, 0, 0)

    def _structure(self, ages: AgeGroups) -> Structure:
        x = ages.centres - ages.centres.mean()
        return Structure(np.c_[np.ones(len(x)), x, x**2 - np.mean(x**2)], level=False, cohort_degree=2)
