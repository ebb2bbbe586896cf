"""A Gaussian process whose terms are the ways in which mortality moves."""

from dataclasses import replace
from typing import Literal

import numpy as np
import xarray as xr
from pydantic import Field, PositiveInt

from mortgp.data import MortalityData
from mortgp.errors import MortgpError, listing
from mortgp.forecast import Estimate, FitContext
from mortgp.gp import GP, Recipe
from mortgp.gp import kernels as k
from mortgp.gp.change_points import ChangePoints
from mortgp.gp.parts import KernelOption
from mortgp.gp.tuning import Tuning
from mortgp.models.structural.shocks import likely_shocks, shock_notice

MIN_YEARS = 3
# Prior spreads of a log size: for the term, for a layer, for a level, and for a level in all terms alike.
STILL, STEADY = (0.7, 0.7, 0.0, 0.0), (0.5, 0.5, 0.0, 0.3)


class Structural(Recipe):
    """`log rate = level + drift + walk + improvement + shock + cohort + noise`.

    Each term has a part that all series share, a part for each level of each factor, and a part of the series' own.

    Args:
        shock_years: Years that say nothing of the trend. Their fitted rates are those of a usual year.
        change_points: Steps and changes of slope in named years, as `GP` takes them.
        share: The factors, or lists of factors, whose levels have parts of their own; by default each factor, and
            all but sex together.
        age_basis: How many functions of age the changes over time are made of; by default as the ages need.
        inference: `laplace` carries the hyperparameters' uncertainty into the forecast, and `map` does not.
        tuning: `auto` searches quickly; `stand_in` on the stand-in alone; `full` to the top of the exact likelihood.
        extra_kernel: Further terms of your own, as `GP` takes its `kernel`.
    """

    name = "structural"

    shock_years: list[int] = Field(default_factory=list)
    change_points: ChangePoints = Field(default_factory=list)
    share: list[str | list[str]] | None = None
    age_basis: PositiveInt | None = None
    inference: Literal["laplace", "map"] = "laplace"
    tuning: Tuning = "auto"
    max_iterations: PositiveInt = 200
    extra_kernel: KernelOption = None

    def recipe(self, data: MortalityData) -> GP:
        """The sizes are those of the common part, a factor's and a series' own; then comes the lengthscale in age."""
        h, grid = k.Hierarchy(self.share), data.grid
        kernel = (
            k.Term(k.Pooled(h, 4.0, 0.5, 0.15, STILL), k.Stretched(40), name="level")
            + k.Term(k.Pooled(h, 0.01, 0.01, 0.01, STILL), k.WhiteNoise(), name="level_irregular")
            + k.Term(
                k.Pooled(h, 0.02, 0.005, 0.003, STEADY, without="sex"), k.Tilted(40), k.Drift(), name="drift"
            )
            + k.Term(k.Pooled(h, 0.008, 0.008, 0.006), k.Tilted(35), k.RandomWalk(), name="walk")
            + k.Term(
                k.Pooled(h, 0.004, 0.004, 0.003),
                k.Tilted(40),
                k.Improvement(12, turn=0.25),
                name="improvement",
            )
            + k.Term(k.Pooled(h, 0.012, 0.01, 0.008), k.Tilted(30), k.WhiteNoise(), name="shock")
        )
        if "sex" in grid.factors and len(grid.levels("sex")) > 1:
            # A lasting difference between the sexes' slopes would make them cross in the end.
            by_sex = k.Pooled(h, 0.02, 0.005, 0.003, STEADY, within="sex")
            kernel += k.Term(by_sex, k.Tilted(40), k.Improvement(25), name="drift_by_sex")
        if len(grid.ages) > 1:
            # Left free, this lengthscale grows until cohorts stand in for age times year, and cancel against the drift.
            smooth = k.stationary("matern32", 8).requires_grad_(False)
            kernel += k.Term(k.Pooled(h, 0.02, 0.02, 0.02), cells=k.CohortEffect(smooth), name="cohort")
            rough = k.CohortEffect(k.WhiteNoise())
            kernel += k.Term(k.Pooled(h, 0.005, 0.005, 0.003), cells=rough, name="cohort_irregular")
        return GP(
            kernel=kernel + self.extra_kernel.build() if self.extra_kernel else kernel,
            mean="zero",
            likelihood="pooled",
            search="whitened",
            restarts=0,
            change_points=self.change_points,
            age_basis=self.age_basis or "auto",
            **{
                name: getattr(self, name) for name in ("shock_years", "inference", "tuning", "max_iterations")
            },
        )

    def uses_log_rates(self) -> bool:
        return False

    def check_data(self, data: MortalityData) -> None:
        super().check_data(data)
        usual = data.observed.any(axis=1) & ~np.isin(data.grid.years, self.shock_years)
        if (short := usual.sum(axis=1) < MIN_YEARS).any():
            raise MortgpError(
                f"Model structural needs {MIN_YEARS} years with data, besides any shock years, and "
                f"{listing(np.array(data.grid.labels)[short])} has fewer."
            )

    def fit_group(self, data: MortalityData, context: FitContext) -> Estimate:
        model = self.fitted_recipe(data)
        likely, estimate = likely_shocks(model.process(data)), model.fit_group(data, context)
        return replace(
            estimate,
            statistics={"log_likelihood": estimate.statistics["log_likelihood"]},  # BIC ignores the pooling
            diagnostics={**estimate.diagnostics, "likely_shock_years": list(likely)},
            notices=estimate.notices + shock_notice(likely, self.shock_years),
        )

    def split_terms(self, data: MortalityData, estimate: Estimate, horizon: int) -> xr.DataArray:
        """Variants of a term count with it."""
        terms = super().split_terms(data, estimate, horizon)
        names = [
            x.removesuffix("_irregular").removesuffix("_by_sex") for x in terms["term"].to_numpy().tolist()
        ]
        return terms.assign_coords(term=names).groupby("term").sum().sel(term=list(dict.fromkeys(names)))
