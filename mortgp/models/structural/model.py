"""A Gaussian process whose terms are the ways in which mortality moves."""

from dataclasses import replace
from typing import Literal

import numpy as np
import torch
import xarray as xr
from gpytorch.kernels import Kernel
from pydantic import Field, NonNegativeFloat, PositiveInt

from mortgp.data import MortalityData
from mortgp.errors import MortgpError, listing
from mortgp.forecast import Estimate, FitContext
from mortgp.forecast.long_run import Converging
from mortgp.forecast.options import FactorNames
from mortgp.gp import GP, Recipe, shock_sizes
from mortgp.gp import kernels as k
from mortgp.gp.age_basis import MAX_BASIS
from mortgp.gp.change_points import ChangePoints
from mortgp.gp.descent import DescentOption
from mortgp.gp.description import with_variants
from mortgp.gp.first_release import is_first
from mortgp.gp.kernels.networks import readers
from mortgp.gp.layering import can_be_layered
from mortgp.gp.parts import KernelOption, kernel_of
from mortgp.gp.structure import products
from mortgp.gp.tuning import Tuning
from mortgp.models.structural.terms import first_terms, loosen, terms

MIN_YEARS = 3
NO_SHOCKS = "The layered solver cannot take this extra_kernel, so no large shocks are sought. Name them in shock_years."
MAX_COHORT_SD = 0.5  # 25 times its prior's centre
REFINED = "refined_basis"  # in the state of a fit that had to take the finest age basis


class Structural(Converging, Recipe):
    """`log rate = level + drift + gap + walk + improvement + swing + shock + large shock + cohort + noise`.

    Each term has a part that all series share, a part for each level of each factor, and a part of the series' own.

    Args:
        shock_years: Years that say nothing of the trend. Their fitted rates are those of a usual year.
        long_run: The yearly improvement to which the forecast converges, such as 0.015.
        half_life: The years in which a large shock halves. By default the fit chooses how each one passes.
        gaps: The factors whose levels do not part for ever; by default sex, country and other names of places.
        sexes_cross: Lets the mean forecast of one sex overtake the other's.
        change_points: Steps and changes of slope in named years, as `GP` takes them.
        covariates: Those of the data whose effects are estimated, such as `["income", "smoking"]`.
        share: The factors, or lists of factors, whose levels have parts of their own; by default each factor, and
            all but sex together.
        age_basis: How many functions of age the changes over time are made of; by default as the ages need.
        inference: `laplace` carries the hyperparameters' uncertainty into the forecast, and `map` does not.
        tuning: `auto` searches quickly; `stand_in` on the stand-in alone; `full` to the top of the exact likelihood.
        extra_kernel: Further terms of your own, as `GP` takes its `kernel`.
        descent: Gradient steps with early stopping, as in `GP`, for networks in `extra_kernel`.
    """

    name = "structural"

    shock_years: list[int] = Field(default_factory=list)
    half_life: NonNegativeFloat | None = None
    gaps: FactorNames | None = None
    sexes_cross: bool = False
    change_points: ChangePoints = Field(default_factory=list)
    covariates: list[str] = Field(default_factory=list)
    share: list[str | list[str]] | None = None
    age_basis: PositiveInt | None = None
    inference: Literal["laplace", "map"] = "laplace"
    tuning: Tuning = "auto"
    max_iterations: PositiveInt = 200
    extra_kernel: KernelOption = None
    descent: DescentOption = None

    def recipe(self, data: MortalityData) -> GP:
        kernels: list[Kernel] = [*terms(data.grid, k.Hierarchy(self.share), self.gaps)]
        if any(data.covariates.kind(name) != "path" for name in self.covariates):
            loosen(kernels)
        if self._takes_shocks(data):
            kernels.append(k.Shocks(self.share, self.half_life, open_group=True))
        return self._gp(kernels, self.sexes_cross)

    def fitted_recipe(self, data: MortalityData, estimate: Estimate | None = None) -> GP:
        if estimate is not None and REFINED in estimate.state:
            return super().fitted_recipe(data).with_options(age_basis=MAX_BASIS)
        if estimate is None or not is_first(estimate.state):
            return super().fitted_recipe(data)
        with torch.device("cpu"):
            return self._gp([*first_terms(data.grid, k.Hierarchy(self.share))], sexes_cross=True)

    def uses_log_rates(self) -> bool:
        return False

    def check_data(self, data: MortalityData) -> None:
        super().check_data(data)
        usual = data.observed.any(axis=1) & ~np.isin(data.grid.years, self.shock_years)
        if (short := (usual.sum(axis=1) < MIN_YEARS) & ~data.new_series).any():
            raise MortgpError(
                f"Model structural needs {MIN_YEARS} years with data, besides any shock years, and "
                f"{listing(np.array(data.grid.labels)[short])} has fewer."
            )

    def fit_group(self, data: MortalityData, context: FitContext) -> Estimate:
        return self._estimate(self.fitted_recipe(data), data, context)

    def split_terms(self, data: MortalityData, estimate: Estimate, horizon: int) -> xr.DataArray:
        return with_variants(super().split_terms(data, estimate, horizon))

    def _estimate(self, model: GP, data: MortalityData, context: FitContext) -> Estimate:
        """The fit of this model's process, or of one made from it."""
        estimate = model.fit_group(data, context)
        if model.age_basis == "auto" and _strained(data, estimate):
            estimate = _refined(model, data, estimate, context)
        named = shock_sizes.table(estimate.parameters)
        years = named["year"][(named["size"] > 0) & (named["kind"] != "lasting")]
        return replace(
            estimate,
            statistics={"log_likelihood": estimate.statistics["log_likelihood"]},  # BIC ignores the pooling
            diagnostics={**estimate.diagnostics, "likely_shock_years": sorted({int(x) for x in years})},
            notices=estimate.notices
            + (() if self._takes_shocks(data) else (NO_SHOCKS,))
            + _strained(data, estimate),
        )

    def _takes_shocks(self, data: MortalityData) -> bool:
        if not self.extra_kernel:
            return True
        for reader in readers(kernel := kernel_of(self.extra_kernel)):
            reader.meet(data.covariates)
        return can_be_layered(products(kernel))

    def _gp(self, kernels: list[Kernel], sexes_cross: bool) -> GP:
        first, *others = [*kernels, kernel_of(self.extra_kernel)] if self.extra_kernel else kernels
        passed = (
            "shock_years",
            "change_points",
            "covariates",
            "inference",
            "tuning",
            "max_iterations",
            "descent",
        )
        return GP(
            kernel=sum(others, first),
            mean="zero",
            likelihood="pooled",
            search="whitened",
            restarts=0,
            age_basis=self.age_basis or "auto",
            sexes_cross=sexes_cross,
            **{name: getattr(self, name) for name in passed},
        )


def _refined(model: GP, data: MortalityData, coarse: Estimate, context: FitContext) -> Estimate:
    """The fit on the finest age basis, if that is finer and there is room for it."""
    if (before := coarse.diagnostics["age_basis"]) >= MAX_BASIS:
        return coarse
    try:
        found = model.with_options(age_basis=MAX_BASIS).fit_group(data, context)
    except MortgpError as error:
        return replace(coarse, notices=(*coarse.notices, f"A finer age basis could not be fitted. {error}"))
    notice = (
        f"The changes are too sharp in age for {before} functions of age, so the fit was repeated with "
        f"{found.diagnostics['age_basis']}."
    )
    return replace(found, state={**found.state, REFINED: np.ones(())}, notices=(notice, *found.notices))


def _strained(data: MortalityData, estimate: Estimate) -> tuple[str, ...]:
    """A notice, if the cohorts seem to stand in for changes that the age basis cannot hold."""
    ages = len(data.grid.ages)
    basis, size = estimate.diagnostics.get("age_basis", ages), estimate.parameters.get("cohort_sd")
    if basis >= ages or size is None or size.max() <= MAX_COHORT_SD:
        return ()
    return (
        f"The cohort effect has a standard deviation of {float(size.max()):.1f} in the log rate. It may stand in for "
        f"changes that are too sharp in age for {basis} functions of age, and the forecast may then be far off. "
        f"Raise age_basis above {basis}, and compare.",
    )
