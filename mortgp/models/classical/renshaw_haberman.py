"""Model renshaw_haberman: Poisson Lee-Carter with a cohort effect."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import statsmodels.tsa.arima.model  # noqa: F401  # slow to load, which is no part of a fit's time

from mortgp.data import AgeGroups
from mortgp.forecast import FittedModel, Forecast, Section
from mortgp.models.classical.age_period_cohort import AgePeriodCohort
from mortgp.models.classical.factors import LOADINGS
from mortgp.models.classical.poisson_fit import PoissonFit, Solution, Structure


class RenshawHaberman(AgePeriodCohort):
    """`log rate = level[age] + loadings[age] index[year] + cohort[year - age]` (Haberman and Renshaw, 2011).

    Where the index is nearly straight, a trend can pass between it and the cohort effect at almost no cost, and the
    likelihood often has no maximum. Hunt and Villegas (2015) therefore give the cohort effect no trend.

    Args:
        cohort_trend: Lift that constraint, as StMoMo does by default. The search starts from the constrained fit.
    """

    name = "renshaw_haberman"
    cohort_arima = (1, 1, 0)

    cohort_trend: bool = False

    def report_sections(self, fitted: FittedModel, forecast: Forecast) -> Sequence[Section]:
        return [LOADINGS]

    def _structure(self, ages: AgeGroups) -> Structure:
        return Structure(1, level=True, cohort_degree=0 if self.cohort_trend else 1)

    def _solve(self, problem: PoissonFit, deaths: np.ndarray) -> Solution:
        """The likelihood may have several maxima, so the search starts from Lee-Carter and from apc."""

        def posed(structure: Structure) -> PoissonFit:
            return PoissonFit(structure, problem.exposure, problem.weights, problem.cohorts)

        def merit(solution: Solution) -> tuple[bool, float]:
            log_rate = np.where(problem.used, solution.log_rate, 0)
            cells = deaths * log_rate - problem.exposure * np.exp(log_rate)
            return solution.converged, float((problem.weights * cells).sum())

        constrained = replace(problem.structure, cohort_degree=1)
        apc = posed(replace(constrained, loadings=np.ones((len(deaths), 1)))).solve(deaths)
        best = max((posed(constrained).solve(deaths, start) for start in (None, apc.terms)), key=merit)
        return problem.solve(deaths, best.terms) if self.cohort_trend else best
