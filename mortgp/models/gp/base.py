"""What the papers' Gaussian processes share. Each model adds its kernel over series."""

import math
from abc import abstractmethod
from dataclasses import replace
from typing import Annotated, Literal, Self

import numpy as np
import torch
from pydantic import Field, NonNegativeInt, PositiveInt, model_validator

from mortgp.data import MortalityData
from mortgp.forecast import Estimate, FitContext
from mortgp.models.gp import scenarios
from mortgp.models.gp.counts import NegativeBinomial, Poisson
from mortgp.models.gp.inputs import Inputs
from mortgp.models.gp.kernel_options import KernelOptions
from mortgp.models.gp.kernels import TermKernel
from mortgp.models.gp.means import Mean, MeanName
from mortgp.models.gp.noise import CountNoise, Noise
from mortgp.models.gp.posterior import Posterior
from mortgp.models.gp.process import Problem, Process
from mortgp.models.gp.process_model import ProcessModel
from mortgp.models.gp.solvers.choice import SolverName
from mortgp.models.gp.start import Start
from mortgp.models.gp.training import maximise
from mortgp.runtime import torch_device

SHORT_MEMORY = 3.0  # years


class GaussianProcess(KernelOptions, ProcessModel):
    """Log rates are a parametric mean, plus a Gaussian process over series, age and year, plus noise.

    Args:
        mean: `offsets` has an intercept a series and a common age slope; `offsets_trend` adds a common
            year slope; `quadratic` gives each series its own intercept, age, age squared and year.
        noise: One variance for each `series`; one `common` to all; or, under `counts`, a dispersion for each
            series over the cell's deaths.
        likelihood: `gaussian` log rates, or `poisson` or `negative_binomial` deaths, by Laplace's approximation.
        long_run: The yearly improvement far ahead: `none`, `historical`, or a rate such as 0.01.
        trend_scale: Factors on the future trend of named series, such as `{"drugs": 2 / 3}`.
        inference: `mle` holds the hyperparameters at their best values; `laplace` adds their uncertainty to the
            forecast; `auto` is `laplace` for a count likelihood, whose data may say little about them.
        restarts: Searches from random starting values, after the one from the best guess.
        max_iterations: Of L-BFGS, in each search.
        solver: All are exact; `auto` picks by the structure of the covariance.
    """

    mean: MeanName = "quadratic"
    noise: Literal["series", "common", "counts"] = "series"
    likelihood: Literal["gaussian", "poisson", "negative_binomial"] = "gaussian"
    long_run: Literal["none", "historical"] | Annotated[float, Field(ge=-0.2, le=0.2)] | None = None
    trend_scale: dict[str, float] | None = None
    inference: Literal["auto", "mle", "laplace"] = "auto"
    restarts: NonNegativeInt = 2
    max_iterations: PositiveInt = 2000
    solver: SolverName = "auto"

    @model_validator(mode="after")
    def _options_agree(self) -> Self:
        if (self.likelihood, self.noise) in (
            ("poisson", "common"),
            ("poisson", "counts"),
            ("negative_binomial", "counts"),
        ):
            raise ValueError(
                f"likelihood={self.likelihood} has its own noise, and does not take noise={self.noise}"
            )
        flat = self.long_run in ("none", 0) or (self.long_run is None and self.mean == "offsets")
        if self.trend_scale and flat:
            raise ValueError("trend_scale needs a trend to scale; set mean=quadratic or long_run=historical")
        return self

    @abstractmethod
    def _kernels(self, data: MortalityData, start: Start) -> list[TermKernel]:
        """The terms of the covariance, at their starting values."""

    def needs_counts(self) -> bool:
        return self.noise == "counts" or self.likelihood != "gaussian"

    def uses_log_rates(self) -> bool:
        return self.likelihood == "gaussian"

    def check_data(self, data: MortalityData) -> None:
        super().check_data(data)
        scenarios.require_known(data.grid, self.trend_scale or {})

    def _problem(self, data: MortalityData, device: torch.device) -> Problem:
        mean = Mean.named(self.mean, data)
        if self.long_run is not None:
            rate = 0.0 if isinstance(self.long_run, str) else self.long_run
            mean = mean.with_year_slope(None if self.long_run == "historical" else math.log(1 - rate))
        mean.require_estimable(data)
        return Problem(data, mean, device)

    def _noise(self, data: MortalityData, start: Start) -> Noise:
        if self.likelihood == "poisson":
            return Poisson()
        if not self.needs_counts():
            return Noise(start.noise, common=self.noise == "common")
        poisson = np.nanmean(1 / np.maximum(data.deaths.where(data.observed).to_numpy(), 1), axis=(1, 2))
        if self.noise == "counts":
            return CountNoise(start.noise / poisson, common=False)
        return NegativeBinomial(np.maximum(start.noise - poisson, poisson / 4), common=self.noise == "common")

    def _process(self, problem: Problem, start: Start) -> Process:
        with torch.device("cpu"):
            kernels = self._kernels(problem.data, start) + self._further_kernels(problem.data, start)
            process = Process(problem, kernels, self._noise(problem.data, start), self.solver)
        return process.to(problem.device)

    def fit_group(self, data: MortalityData, context: FitContext) -> Estimate:
        problem = self._problem(data, torch_device(context.device))
        start = Start.of(data, problem.mean, context.seed)
        outcomes = maximise(
            lambda number: self._process(problem, start.restart(number)),
            starts=1 + self.restarts,
            iterations=self.max_iterations,
            title=f"Fitting {self.name} to {data.grid.labels[0]}" + " ..." * (len(data.grid.keys) > 1),
            progress=context.progress,
        )
        best = max(outcomes, key=lambda outcome: outcome.objective)
        starts = [
            {"log_likelihood": o.objective, "converged": o.converged, "evaluations": o.evaluations}
            for o in outcomes
        ]
        uncertain = self.inference == "laplace" or (
            self.inference == "auto" and self.likelihood != "gaussian"
        )
        estimate = self._outcome(best, {"starts": starts}, uncertain)
        return replace(estimate, notices=estimate.notices + self._forgetful(estimate))

    def _forgetful(self, estimate: Estimate) -> tuple[str, ...]:
        """Without a trend in the mean, the kernel alone carries the last years' level forward."""
        memory = estimate.parameters.get("year_lengthscale")
        if (
            self.mean != "offsets"
            or self.long_run is not None
            or memory is None
            or memory.max() > SHORT_MEMORY
        ):
            return ()
        return (
            f"The year lengthscale is only {float(memory.max()):.1f}, and mean=offsets has no trend, so the forecast "
            "returns at once to the average of the past. Use mean=offsets_trend.",
        )

    def _known_part(self, process: Process, posterior: Posterior, inputs: Inputs) -> np.ndarray:
        known, problem = super()._known_part(process, posterior, inputs), process.problem
        if not self.trend_scale:
            return known
        grid = problem.data.grid
        mean = problem.mean.describe(posterior.solver.solve(posterior.y)[1], problem.inputs, grid.labels)
        horizon = len(inputs.year) - len(grid.years)
        return known + scenarios.trend_change(grid, horizon, mean["year_slope"].to_numpy(), self.trend_scale)
