"""Model plat: an age profile, the period terms of cbd, one for the young, and a cohort effect."""

from typing import Literal

import numpy as np
import statsmodels.tsa.arima.model  # noqa: F401  # slow to load, which is no part of a fit's time

from mortgp.data import AgeGroups
from mortgp.models.classical.age_period_cohort import AgePeriodCohort
from mortgp.models.classical.poisson_fit import Structure

OLD = 50


class Plat(AgePeriodCohort):
    """`log rate = level[age] + k1[year] + x k2[year] + max(x, 0) k3[year] + cohort[year - age]` (Plat, 2009).

    x is the mean age less the age. Each index sums to zero, and the cohort effect has no mean, trend or curvature.

    Args:
        rank: 3, or 2 for the form without k3, which is for old ages. By default 2 if the ages begin at 50 or later.
    """

    name = "plat"
    cohort_arima = (2, 0, 0)

    rank: Literal[2, 3] | None = None

    def _structure(self, ages: AgeGroups) -> Structure:
        x = ages.centres.mean() - ages.centres
        rank = self.rank or (2 if ages.lower[0] >= OLD else 3)
        return Structure(np.c_[np.ones(len(x)), x, np.maximum(x, 0)][:, :rank], level=True, cohort_degree=2)
