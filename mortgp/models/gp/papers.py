"""The options that the papers' Gaussian processes share. Each model adds its kernel."""

import math
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Annotated, Any, Literal, Self, get_args

import torch
from gpytorch.kernels import Kernel
from pydantic import Field, NonNegativeInt, PlainSerializer, PlainValidator, PositiveInt, model_validator

from mortgp.data import Grid, MortalityData
from mortgp.errors import MortgpError, log
from mortgp.forecast import Estimate, FitContext, FittedModel, Forecast, Section
from mortgp.forecast.long_run import Converging, Course, Rate
from mortgp.forecast.plugins import Plugin, recorded
from mortgp.gp import GP, Recipe, kernels, likelihoods, means, parts, sampling, scenarios, weak_priors
from mortgp.gp.change_points import ChangePoints
from mortgp.gp.choice import SolverName
from mortgp.models.gp import dynamics, ranks
from mortgp.models.gp.kernel_options import (
    USUAL_KERNEL,
    CohortSpec,
    KernelSpec,
    lack_priors,
    on_axis,
    surface,
)

SHORT_MEMORY = 3.0  # years
MeanSpec = Annotated[
    Any, PlainValidator(lambda x: parts.mean_option(x, get_args(means.MeanName))), PlainSerializer(recorded)
]


class PaperModel(Converging, Recipe):
    """Log rates are a parametric mean, plus a Gaussian process over series, age and year, plus noise.

    Args:
        kernel: A name, for the kernel on age and the one on year, which are multiplied; a pair or an
            `{age: ..., year: ...}` of names or GPyTorch kernels on one input; or one GPyTorch kernel on
            (age, year). Your own see decades from the middle of the data, and can be `{_target_: ...}` mappings.
        cohort: Adds birth-cohort effects, with this kernel on `year - age`; True means `matern52`.
        cohort_rank: How many cohort effects the series share.
        mean: `offsets` has an intercept a series and a common age slope; `offsets_trend` adds a common
            year slope; `quadratic` gives each series its own intercept, age, age squared and year. Or your own,
            as in `GP`, which sees years, not decades.
        noise: One variance for each `series`; one `common` to all; or, under `counts`, a dispersion for each
            series over the cell's deaths.
        likelihood: `gaussian` log rates, or `poisson` or `negative_binomial` deaths, by Laplace's approximation.
        long_run: The yearly improvement to which the forecast converges: `none`, `historical`, or a rate such as 0.01.
        mean_trend: The scenarios of Huynh and Ludkovski (2021): the same choices, as the mean's slope in all years.
        trend_scale: Factors on the future trend of named series, such as `{"drugs": 2 / 3}`.
        inference: As in `GP`, but `map` adds the priors that `nuts` takes.
        change_points: As in `GP`, and likewise `restarts`, `max_iterations` and `solver`.
    """

    kernel: KernelSpec = USUAL_KERNEL
    cohort: CohortSpec = None
    cohort_rank: PositiveInt = 1
    mean: MeanSpec = "quadratic"
    noise: Literal["series", "common", "counts"] = "series"
    likelihood: Literal["gaussian", "poisson", "negative_binomial"] = "gaussian"
    mean_trend: Rate | None = None
    trend_scale: dict[str, float] | None = None
    change_points: ChangePoints = Field(default_factory=list)
    inference: Literal["auto", "mle", "map", "laplace", "nuts"] = "auto"
    restarts: NonNegativeInt = 2
    max_iterations: PositiveInt = 2000
    solver: SolverName = "auto"

    @model_validator(mode="after")
    def _options_agree(self) -> Self:
        if self.cohort is None and self.cohort_rank != 1:
            raise ValueError("cohort_rank needs a cohort term; set cohort=true")
        if self.likelihood != "gaussian" and self.noise in (
            "counts",
            "common" if self.likelihood == "poisson" else None,
        ):
            raise ValueError(
                f"likelihood={self.likelihood} has its own noise, and does not take noise={self.noise}"
            )
        if self._own_mean and self.mean_trend is not None:
            raise ValueError(
                "mean_trend sets the slope of a named mean; drop it, and give yours one, as in "
                "Polynomial(year_slope=-0.01)"
            )
        flat = self.long_run is None and self._fixed_slope in (None, 0) and not self._fits_trend
        if self._moving:
            flat = False
            if any(isinstance(kernel, Plugin) for kernel in self._kernels):
                raise ValueError(
                    "dynamics=moving has its own kernel on year, so it takes none on age and year together; give "
                    "yours as kernel={age: ...}"
                )
        if self.trend_scale and flat:
            raise ValueError("trend_scale needs a trend to scale; set mean=quadratic or mean=offsets_trend")
        if self.inference == "nuts":
            uncovered = {
                f"likelihood={self.likelihood}": self.likelihood != "gaussian",
                "noise=counts": self.noise == "counts",
                "rank=bic": self._by_bic,
                "a custom kernel that brings none": lack_priors(self.kernel),
                "a cohort kernel that brings none": lack_priors(self.cohort),
            }
            if found := [name for name, used in uncovered.items() if used]:
                raise ValueError(
                    f"inference=nuts has no prior for {' or '.join(found)}; drop it, or use inference=mle"
                )
        return self

    @abstractmethod
    def main_kernel(self, data: MortalityData) -> Kernel:
        """The model's own terms."""

    def recipe(self, data: MortalityData) -> GP:
        kernel = self.main_kernel(data)
        if self.cohort is not None:
            kernel += kernels.Term(
                kernels.LowRank(self.cohort_rank), cohort=on_axis(self.cohort), name="cohort"
            )
        if self.inference in ("map", "nuts"):
            for part, unit in weak_priors.lengthscales(kernel, data.grid):
                self.lengthscale_prior(part, unit)
        passed = (
            "trend_scale",
            "change_points",
            "shock_years",
            "inference",
            "restarts",
            "max_iterations",
            "solver",
            *sampling.Sampling.model_fields,
        )
        options = {name: value for name, value in self if name in passed}
        if self._moving:
            options["restarts"] = 0
        options["default_priors"] = self.inference == "map"
        return GP(kernel=kernel, mean=self._mean(), likelihood=self._likelihood(), **options)

    def lengthscale_prior(self, kernel: Kernel, unit: torch.Tensor) -> None:
        """Register the prior that `map` and `nuts` take: `log(lengthscale / unit) ~ N(1, 1)`."""
        kernel.register_prior("sampling_prior", weak_priors.lengthscale_prior(unit), "lengthscale")

    def higher_ranks(self, data: MortalityData, rank: Any) -> list[Any]:
        """For `rank=bic`, the ranks one step above `rank`; above None, the lowest."""
        return [higher for higher in [(rank or 0) + 1] if higher <= len(data.grid.keys)]

    def fitted_recipe(self, data: MortalityData, estimate: Estimate | None = None) -> GP:
        if self._by_bic:
            rank = self.higher_ranks(data, None)[0] if estimate is None else estimate.diagnostics["rank"]
            return self.with_options(rank=rank).fitted_recipe(data)
        return super().fitted_recipe(data)

    def fit_group(self, data: MortalityData, context: FitContext) -> Estimate:
        if self._by_bic:
            return ranks.by_bic(
                lambda rank: self.with_options(rank=rank).fit_group(data, context),
                lambda x: self.higher_ranks(data, x),
            )
        estimate = self.search(self.fitted_recipe(data), data, context)
        if (
            self.inference == "nuts"
        ):  # whose own search has the priors, and so ends off the likelihood's maximum
            best = self.with_options(inference="mle").fit_group(data, context)
            estimate = replace(estimate, statistics=best.statistics if best.converged else {})
        return replace(estimate, notices=(*estimate.notices, *self._forgetful(estimate)))

    def search(self, gp: GP, data: MortalityData, context: FitContext) -> Estimate:
        """Fit this model's recipe."""
        return gp.fit_group(data, context)

    def needs_counts(self) -> bool:
        return self._likelihood().needs_counts

    def uses_log_rates(self) -> bool:
        return self._likelihood().uses_log_rates

    def idle_options(self) -> Mapping[str, str]:
        idle = sampling.idle_options(self.inference)
        if self._moving:
            if not self._own_mean:
                idle["mean"] = "with dynamics=moving, whose mean is a free age profile and one year slope"
            if self.restarts:
                idle["restarts"] = "with dynamics=moving, which searches once, from the best guess"
            if self.mean_trend == "historical":
                idle["mean_trend"] = "with dynamics=moving, which has the historical trend already"
            if any(isinstance(x, dict) and x["year"] != USUAL_KERNEL for x in self._kernels):
                idle["kernel"] = "on year with dynamics=moving, which has a kernel of its own there"
        elif self.mean_trend == "historical" and self.mean != "offsets":
            idle["mean_trend"] = f"under mean={self.mean}, which has the historical trend already"
        return idle

    def check_data(self, data: MortalityData) -> None:
        super().check_data(data)
        scenarios.require_known(data.grid, self.trend_scale or {})
        if self._moving and not self._own_mean and self.likelihood != "gaussian":
            dynamics.require_deaths(data, self.likelihood)
        if self.cohort is None:
            return
        if len(data.grid.ages) < 2:
            raise MortgpError("With one age group, a cohort cannot be told from a year. Drop cohort=.")
        if self.cohort_rank > (series := min(map(len, data.grid.without(self.joint_factors(data))[1]))):
            raise MortgpError(
                f"cohort_rank={self.cohort_rank} is more than the {series} series fitted together."
            )

    def forecast_notices(self, fitted: FittedModel, horizon: int) -> Sequence[str]:
        pandemic = (
            dynamics.unnamed_pandemic(fitted.data, getattr(self, "shock_years", None)) if horizon else []
        )
        stationary = getattr(self, "dynamics", None) == "stationary" and self.long_run is None
        return [*pandemic, *(dynamics.past_lengthscale(fitted.estimates, horizon) if stationary else ())]

    def report_sections(self, fitted: FittedModel, forecast: Forecast) -> Sequence[Section]:
        tried = [ranks.section(fitted.diagnostics["ranks"])] if self._by_bic else []
        return [*tried, *super().report_sections(fitted, forecast)]

    @property
    def _by_bic(self) -> bool:
        return getattr(self, "rank", None) == "bic"

    @property
    def _moving(self) -> bool:
        return getattr(self, "dynamics", None) == "moving"

    @property
    def _own_mean(self) -> bool:
        return isinstance(self.mean, Plugin)

    @property
    def _diagonal(self) -> Literal[False, "pooled"]:
        return "pooled" if self._moving else False

    @property
    def _kernels(self) -> list[Any]:
        return self.kernel if isinstance(self.kernel, list) else [self.kernel]

    @property
    def _fixed_slope(self) -> float | None:
        if self.mean_trend in (None, "historical"):
            return None
        return 0.0 if isinstance(self.mean_trend, str) else math.log(1 - self.mean_trend)

    @property
    def _fits_trend(self) -> bool:
        """Whether the mean's year slope is estimated. One is added where `trend_scale` and `long_run` need it."""
        if self.mean_trend is not None:
            return self.mean_trend == "historical"
        return self.mean != "offsets" or self.long_run is not None

    def _course(self, grid: Grid) -> Course:
        return Course(reverts=not self._moving, scale=scenarios.factors(grid, self.trend_scale))

    def _as_first_released(self) -> Self:
        if self.long_run is None:
            return self
        log.warning(
            f"This fit imposed long_run={self.long_run} on the past too, which is now mean_trend. It gives the "
            "forecast that it gave; fit again for one that starts from the current improvements."
        )
        return self.with_options(long_run=None, mean_trend=self.long_run)

    def _surface(self, option: Any) -> dict[str, Any]:
        """Fresh kernels over age and year, for one term."""
        if self._moving:
            return dynamics.moving_surface(option, settles=self._fixed_slope is not None)
        return surface(option)

    def _mean(self) -> means.Polynomial | Plugin:
        if self._own_mean:
            return self.mean
        if self._moving:
            # An average of the data's slopes would count a named change as trend; a fitted slope does not.
            averaged = self._fixed_slope is None and not self.change_points
            return means.AgeProfile("average" if averaged else self._fixed_slope)
        own, common = means.NAMED[self.mean]
        lacking = self._fits_trend and self.mean == "offsets"
        return means.Polynomial(own, (*common, "year_slope") if lacking else common, self._fixed_slope)

    def _likelihood(self) -> likelihoods.Likelihood:
        if self.likelihood == "poisson":
            return likelihoods.Poisson()
        if self.likelihood == "negative_binomial":
            return likelihoods.NegativeBinomial(common=self.noise == "common")
        if self.noise == "counts":
            return likelihoods.CountNoise()
        return (likelihoods.AgeNoise if self._moving else likelihoods.Gaussian)(self.noise == "common")

    def _forgetful(self, estimate: Estimate) -> list[str]:
        """Without a fitted trend in the mean, the kernel alone carries the last years' level forward."""
        memory = estimate.parameters.get("year_lengthscale")
        if not isinstance(self.mean, str) and "year_slope" not in estimate.parameters:
            return [
                "The mean has no year_slope. Unless its own functions carry a trend, the forecast loses the past's, "
                "and may turn back to the average of the past."
            ]
        if self._fits_trend or self.long_run is not None or memory is None or memory.max() > SHORT_MEMORY:
            return []
        if self.mean_trend is None:
            cause, target, advice = (
                "mean=offsets has no trend",
                "the average of the past",
                "Use mean=offsets_trend.",
            )
        else:
            cause, target = (
                f"mean_trend={self.mean_trend} fixes the trend",
                "a line through the average of the past",
            )
            advice = "Use long_run, which leaves the past alone."
        return [
            f"The year lengthscale is only {float(memory.max()):.1f}, and {cause}, so the forecast returns at once to "
            f"{target}. {advice}"
        ]
