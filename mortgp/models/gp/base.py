"""What the Gaussian-process models share. Each model adds its kernel over series."""

import math
from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from typing import Annotated, Any, Literal, Self

import numpy as np
import torch
from pydantic import Field, NonNegativeInt, PositiveInt, model_validator

from mortgp.data import MortalityData
from mortgp.forecast import Estimate, FitContext, Prediction
from mortgp.models.gp import linearised, scenarios
from mortgp.models.gp.counts import NegativeBinomial, Poisson
from mortgp.models.gp.inputs import Inputs
from mortgp.models.gp.kernel_options import KernelOptions
from mortgp.models.gp.kernels import TermKernel
from mortgp.models.gp.means import Mean, MeanName
from mortgp.models.gp.noise import CountNoise, Noise
from mortgp.models.gp.posterior import Posterior
from mortgp.models.gp.process import Problem, Process
from mortgp.models.gp.solvers.choice import SolverName
from mortgp.models.gp.start import Start
from mortgp.models.gp.training import maximise
from mortgp.runtime import torch_device

_SPREAD = "spread"  # in a stored state, beside the process's own


class GaussianProcess(KernelOptions):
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

    def _notices(self, data: MortalityData) -> tuple[str, ...]:
        """Where these data make the fit differ from what the options say."""
        return ()

    def _needs_counts(self) -> bool:
        return self.noise == "counts" or self.likelihood != "gaussian"

    def _uses_log_rates(self) -> bool:
        return self.likelihood == "gaussian"

    def _check(self, data: MortalityData) -> None:
        super()._check(data)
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
        if not self._needs_counts():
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

    def _fit(self, data: MortalityData, context: FitContext) -> Estimate:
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
        warning = (
            f"The fit did not converge: the search ended after {best.iterations} iterations, short of a maximum "
            "of the likelihood. Raise max_iterations or restarts, or try a simpler model."
        )
        starts = [
            {"log_likelihood": o.objective, "converged": o.converged, "evaluations": o.evaluations}
            for o in outcomes
        ]
        process = best.process
        estimate = self._estimate(
            process, best.converged, {"starts": starts}, (warning,) * (not best.converged)
        )
        if self.inference == "laplace" or (self.inference == "auto" and self.likelihood != "gaussian"):
            spread = linearised.principal_spread(process.log_likelihood, process.free())
            return replace(estimate, state={**estimate.state, _SPREAD: spread})
        return estimate

    @torch.no_grad()
    def _estimate(
        self, process: Process, converged: bool, diagnostics: Mapping[str, Any], notices: tuple[str, ...]
    ) -> Estimate:
        data, fit, free = process.problem.data, process.conditioned(), process.free_parameters()
        value = fit.log_likelihood().item()
        return Estimate(
            parameters=process.describe(),
            state={name: x.cpu().numpy() for name, x in process.state_dict().items()},
            converged=converged,
            statistics={"log_likelihood": value, "bic": free * math.log(data.observed.sum()) - 2 * value},
            diagnostics={"solver": fit.solver.name, "free_parameters": free, **diagnostics},
            notices=(*self._notices(data), *notices),
        )

    def _restore(self, data: MortalityData, estimate: Estimate) -> Process:
        problem = self._problem(data, torch.device("cpu"))
        process = self._process(problem, Start.of(data, problem.mean, seed=0))
        state = {name: torch.tensor(x, device="cpu") for name, x in estimate.state.items() if name != _SPREAD}
        process.load_state_dict(state)
        return process.requires_grad_(False)

    def _predict(self, data: MortalityData, estimate: Estimate, horizon: int) -> Prediction:
        process = self._restore(data, estimate)
        prediction = self._prediction(process, horizon)
        if _SPREAD not in estimate.state:
            return prediction

        def mean() -> np.ndarray:
            posterior, shift = self._posterior(process, horizon)
            return posterior.krige(posterior.y).numpy() + shift

        return linearised.widened(prediction, mean, process.free(), estimate.state[_SPREAD])

    @torch.no_grad()
    def _posterior(self, process: Process, horizon: int) -> tuple[Posterior, np.ndarray]:
        """Of the log rates less their known part, and that part."""
        problem, fit = process.problem, process.conditioned()
        data, inputs = problem.data, Inputs.of(problem.data, problem.device, horizon)
        shift = problem.mean.offset(inputs).cpu().numpy()
        if self.trend_scale:
            mean = problem.mean.describe(fit.solver.solve(fit.y)[1], problem.inputs, data.grid.labels)
            shift = shift + scenarios.trend_change(
                data.grid, horizon, mean["year_slope"].to_numpy(), self.trend_scale
            )
        return Posterior(fit.solver, fit.y, process.terms(inputs), problem.mean.basis(inputs)), shift

    @torch.no_grad()
    def _prediction(self, process: Process, horizon: int) -> Prediction:
        posterior, shift = self._posterior(process, horizon)
        exposure = posterior.y.new_tensor(process.problem.data.carried_exposure(horizon) * np.exp(shift))
        return scenarios.shifted(
            posterior.prediction(lambda f: process.noise.variance(exposure * f.exp())), shift
        )
