"""Model cbd: each year's log rates are a line in age. For ages from about 50."""

import numpy as np

from mortgp.data import AgeGroups
from mortgp.models.classical.age_period_cohort import AgePeriodCohort
from mortgp.models.classical.poisson_fit import Structure


class CBD(AgePeriodCohort):
    """`log rate = k1[year] + x k2[year]`, with x the age less the mean age.

    Cairns, Blake and Dowd (2006), on log central rates where they have logits of probabilities.
    """

    name = "cbd"

    def _structure(self, ages: AgeGroups) -> Structure:
        return Structure(np.vander(ages.centres - ages.centres.mean(), 2, increasing=True), level=False)
