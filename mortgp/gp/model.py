"""The one Gaussian-process model, of which every other is a recipe."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import chain
from typing import Literal, Self

import numpy as np
import torch
import xarray as xr
from pydantic import Field, NonNegativeInt, PositiveInt, model_validator

from mortgp.data import Grid, MortalityData
from mortgp.errors import MortgpError, listing
from mortgp.forecast import Estimate, FitContext, FittedModel, Forecast, Model, Prediction, Section
from mortgp.forecast.long_run import Converging, Course
from mortgp.forecast.mixture import mixture
from mortgp.forecast.options import FactorNames
from mortgp.gp import (
    change_points,
    change_sizes,
    first_release,
    formula,
    new_series,
    parts,
    sampling,
    scenarios,
    shocks,
    tuning,
    weak_priors,
)
from mortgp.gp.borrowing import Borrowing
from mortgp.gp.change_points import ChangePoints
from mortgp.gp.choice import SolverName
from mortgp.gp.descent import DescentOption
from mortgp.gp.description import split
from mortgp.gp.dropout import Dropout
from mortgp.gp.fitting import estimate_of, maximise
from mortgp.gp.hyperposterior import Hyperposterior
from mortgp.gp.inputs import Inputs
from mortgp.gp.kernels import Shocks
from mortgp.gp.kernels.covariates import covariates_in
from mortgp.gp.kernels.networks import network_weights
from mortgp.gp.kernels.series import varied_factors
from mortgp.gp.linearised import SPREAD, principal_spread
from mortgp.gp.memory import reusing_memory
from mortgp.gp.prediction import off_grid, predict
from mortgp.gp.process import Process
from mortgp.gp.sections import sections
from mortgp.gp.shock_search import fit_shocks
from mortgp.gp.start import Start
from mortgp.gp.tuning import Plan, Tuning
from mortgp.runtime import torch_device, torch_threads

MAX_COMPONENTS = 200  # of the mixture that a sampled fit's forecast is
# The variance at estimated hyperparameters is too small by about as much as their error adds.
TWICE = 2**0.5


class GP(sampling.Sampling, Converging, Model):
    """Log rates are a mean, plus a Gaussian process over series, age and year, observed through a likelihood.

    The fit works on float64 copies of the parts. Each can also be a `{_target_: ...}` mapping.

    Args:
        kernel: A GPyTorch kernel on rows (series, age, year), such as a sum of `mortgp.gp.kernels.Term`; or a
            `MultitaskKernel` or `LCMKernel`; or a text, such as `matern52(age)*walk(year)+matern12(cohort)`. By
            default `ICMKernel()`.
        mean: `quadratic`, `offsets_trend`, `offsets` or `zero`; one of `mortgp.gp.means`; or a GPyTorch mean.
        likelihood: `gaussian`, `counts`, `poisson`, `negative_binomial` or `pooled`; one of `mortgp.gp.likelihoods`;
            or GPyTorch's Gaussian ones.
        inference: `map` maximises the likelihood times the priors, and `mle` ignores these; `laplace` and `nuts` add
            the hyperparameters' uncertainty. `auto` is `laplace` for a law of counts, else `map`.
        default_priors: Our own parts that have no prior take those that `nuts` gives them.
        tuning: `auto` takes a layered kernel's quick search, unless the table is tiny; `stand_in` tunes on the stand-in
            alone; `full` climbs the exact likelihood to its top.
        search: Of the full search: `whitened` takes fewer and dearer steps, and suits priors on everything.
        descent: True, or the options of a `Descent`: gradient steps with early stopping. They start from a search
            that holds the networks' weights fixed; without a network, from the starting values.
        restarts: Searches from random starting values, after the one from the best guess.
        max_iterations: Of L-BFGS, in each search.
        solver: All are exact; `auto` picks by the structure of the kernel.
        age_basis: Lets the layered or the latent solver keep only this many functions of age, or under `auto` as many
            as are needed. By default all are kept, but for layered terms with levels on a long table.
        across: The factors that one fit spans; by default all. With `[]` each series is fitted on its own.
        shock_years: Years that are left out. Their fitted rates are those of a usual year.
        change_points: Steps and changes of slope to estimate, such as `[{"year": 1996, "country": "NLD"}]`.
        covariates: Those of the data that enter the mean, such as `["income", "smoking"]`.
        trend_scale: Factors on the mean's future trend in named series, such as `{"drugs": 2 / 3}`.
        long_run: The yearly improvement to which the forecast converges, such as 0.015.
        sexes_cross: If false, the mean forecast keeps the sexes at each age in their last fitted order.
    """

    name = "gp"

    kernel: parts.KernelOption = None
    mean: parts.MeanOption = "quadratic"
    likelihood: parts.LikelihoodOption = "gaussian"
    inference: Literal["auto", "mle", "map", "laplace", "nuts"] = "auto"
    default_priors: bool = False
    search: Literal["lbfgs", "whitened"] = "lbfgs"
    tuning: Tuning = "auto"
    descent: DescentOption = None
    restarts: NonNegativeInt = 2
    max_iterations: PositiveInt = 2000
    solver: SolverName = "auto"
    age_basis: PositiveInt | Literal["auto"] | None = None
    across: FactorNames | None = None
    shock_years: list[int] = Field(default_factory=list)
    change_points: ChangePoints = Field(default_factory=list)
    covariates: list[str] = Field(default_factory=list)
    trend_scale: dict[str, float] | None = None
    sexes_cross: bool = True

    @model_validator(mode="after")
    def _can_be_sampled(self) -> Self:
        if self.inference == "nuts" and not parts.likelihood_of(self.likelihood).gaussian:
            raise ValueError("inference=nuts takes no likelihood of counts; use inference=laplace")
        if self.inference == "nuts" and self.descent:
            raise ValueError(
                "inference=nuts starts from a maximum, so it takes no descent; use inference=laplace"
            )
        if self.covariates and (
            self.inference == "nuts" or not parts.likelihood_of(self.likelihood).gaussian
        ):
            raise ValueError(
                "covariates need normal noise and no NUTS; use likelihood=pooled and inference=laplace"
            )
        return self

    def process(self, data: MortalityData, estimate: Estimate | None = None) -> Process:
        """The torch module on these data: at its starting values, or at those of an estimate."""
        return self._process(self._start(data, 0)) if estimate is None else self._restored(data, estimate)[0]

    def joint_factors(self, data: MortalityData) -> Sequence[str]:
        return data.grid.factors if self.across is None else self.across

    def needs_counts(self) -> bool:
        return parts.likelihood_of(self.likelihood).needs_counts

    def uses_log_rates(self) -> bool:
        return parts.likelihood_of(self.likelihood).uses_log_rates

    def _forecasts_new_series(self) -> bool:
        return True

    def _borrowing(self, source: FittedModel) -> Model:
        return Borrowing(source=source, members=lambda data, estimate: [(self, estimate)])

    def _covariates(self, data: MortalityData) -> list[str]:
        return [*self.covariates, *covariates_in(parts.kernel_of(self.kernel), data.covariates)]

    def idle_options(self) -> Mapping[str, str]:
        return sampling.idle_options(self.inference)

    def check_data(self, data: MortalityData) -> None:
        super().check_data(data)
        scenarios.require_known(data.grid, self.trend_scale or {})
        change_points.require_known(data.grid, self.change_points)

    def fit_group(self, data: MortalityData, context: FitContext) -> Estimate:
        process, estimate = (self._descended if self.descent else self._maximised)(data, context)
        if (years := sorted(set(self.shock_years).intersection(data.grid.years))) and data.has_counts:
            usual = predict(process := self.process(data, estimate), process.inputs)
            expected = shocks.expected_deaths(data, years, usual, process.likelihood.variance, context.seed)
            estimate = replace(estimate, parameters=estimate.parameters.merge(expected, join="exact"))
        if self.change_points:
            sizes = change_sizes.sizes(self.change_points, *self._restored(data, estimate))
            estimate = replace(estimate, parameters=estimate.parameters.merge(sizes, join="exact"))
        return replace(estimate, notices=(*self._notices(process), *estimate.notices))

    def predict_group(self, data: MortalityData, estimate: Estimate, horizon: int) -> Prediction:
        return self._prediction(data, estimate, _ahead(data, horizon), new_series.exposure(data, horizon))

    def predict_at(
        self, data: MortalityData, estimate: Estimate, ages: np.ndarray, years: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        return off_grid(lambda inputs: self._prediction(data, estimate, inputs), data.grid, ages, years)

    def split_terms(self, data: MortalityData, estimate: Estimate, horizon: int) -> xr.DataArray:
        (process, states), inputs, total = (
            self._restored(data, estimate),
            _ahead(data, horizon),
            xr.DataArray(0.0),
        )
        for state in states:
            process.load_state(state)
            total = total + split(process, inputs, self.trend_scale, self.sexes_cross)
        return total / len(states)

    def torch_module(self, data: MortalityData, estimate: Estimate) -> Process:
        return self.process(data, estimate)

    def report_sections(self, fitted: FittedModel, forecast: Forecast) -> Sequence[Section]:
        return sections(fitted, parts.kernel_of(self.kernel))

    def _first_tried(self, option: str, data: MortalityData) -> str:
        if option != "kernel":
            return super()._first_tried(option, data)
        if not isinstance(self.kernel, str | None):
            raise MortgpError(
                f"A search starts from a kernel that is a text, such as {formula.EXAMPLE}, or from none."
            )
        return self.kernel or formula.first(self._spanned(data))

    def _neighbours(self, option: str, data: MortalityData) -> Sequence[Sequence[str]]:
        return formula.neighbours(self.kernel, self._spanned(data))

    def _spanned(self, data: MortalityData) -> list[str]:
        return [factor for factor in varied_factors(data.grid) if factor in self.joint_factors(data)]

    def _likelihood_is_of(self, data: MortalityData) -> tuple[object, ...]:
        return *super()._likelihood_is_of(data), parts.likelihood_of(self.likelihood).gaussian

    def _course(self, grid: Grid) -> Course:
        return Course(scale=scenarios.factors(grid, self.trend_scale))

    def _maximised(
        self, data: MortalityData, context: FitContext, networks: bool = True
    ) -> tuple[Process, Estimate]:
        """Without `networks`, their weights stay as they start, and no uncertainty is added."""
        start, device = self._start(data, context.seed), torch_device(context.device)
        title = f"{data.grid.labels[0]}{' ...' if len(data.grid.keys) > 1 else ''}"
        held: list[torch.Tensor] = []

        def started(number: int) -> Process:
            made = self._process(start.restart(number))
            if self._is_laplace(made) and not made.likelihood.gaussian:
                with torch.device("cpu"):
                    weak_priors.keep_off_boundaries(made)
            made.to(device)
            weights = [] if networks else network_weights(made)
            for weight, first in zip(weights, held, strict=False):  # so that all searches climb one objective
                weight.detach().copy_(first)
            held.extend(x.requires_grad_(False) for x in weights)
            return made

        process = started(0)
        process.notices.extend(new_series.notices(process))
        if self.inference == "nuts":
            Hyperposterior(process)  # refuses a parameter without a prior, before the search
        plan = tuning.plan(process, self.tuning, self.max_iterations)
        restarts = (_with_shocks(started(x + 1), process) for x in range(self.restarts))
        with torch_threads(tuning.threads(process)), reusing_memory(process.is_large()):
            process.settle_effects()
            fit_shocks(process)
            if process.free():
                process, estimate = self._searched(chain([process], restarts), plan, title, context, networks)
            else:
                estimate = estimate_of(process, True)
        for weight in held:
            weight.requires_grad_(True)
        return process, estimate

    def _descended(self, data: MortalityData, context: FitContext) -> tuple[Process, Estimate]:
        assert self.descent
        first = self._process(self._start(data, context.seed))
        notices = new_series.notices(first)
        tuning.plan(first, "full", 0)  # a step needs the memory of the full search
        warm, plain = bool(network_weights(first)), []

        def begin(part: MortalityData) -> tuple[Process, Estimate | None]:
            self.check_data(part)
            if warm:
                process, estimate = self._maximised(part, context, networks=False)
                plain.append(estimate)
                return process, estimate
            (process := self._process(self._start(part, context.seed))).settle_effects()
            fit_shocks(process)
            return process, None

        start = "the model with untrained networks" if warm else "the model at its starting values"
        with torch_threads(tuning.threads(first)), reusing_memory(first.is_large()):
            process, estimate = self.descent.fit(
                begin, first.data, context, priors=self.inference != "mle", start=start
            )
            if self._is_laplace(process):
                estimate = _with_spread(estimate, process, principal_spread(process, priors=True))
        if plain and not plain[-1].converged:
            notices += plain[-1].notices
        return process, replace(estimate, notices=tuple(dict.fromkeys((*notices, *estimate.notices))))

    def _searched(
        self, processes: Iterable[Process], plan: Plan, title: str, context: FitContext, final: bool
    ) -> tuple[Process, Estimate]:
        options = self.search, self.max_iterations, self.inference != "mle"
        found = maximise(processes, 1 + self.restarts, plan, *options, f"Fitting {title}", context)
        if (process := found.best.process).effects:
            process.settle_effects()
            found = replace(
                maximise([process], 1, plan, *options, f"Fitting {title}", context), starts=found.starts
            )
        if self.inference == "nuts":
            return process, sampling.sampled(process, found.estimate(), self, f"Sampling {title}", context)
        spread, estimate = found.spread() if final and self._is_laplace(process) else None, found.estimate()
        return process, estimate if spread is None else _with_spread(estimate, process, spread)

    def _is_laplace(self, process: Process) -> bool:
        return self.inference == "laplace" or (self.inference == "auto" and not process.likelihood.gaussian)

    def _start(self, data: MortalityData, seed: int) -> Start:
        with torch.device("cpu"):
            return Start.of(shocks.without_years(data, self.shock_years), parts.mean_of(self.mean), seed)

    def _process(self, start: Start) -> Process:
        with torch.device("cpu"):
            changes = change_points.terms(self.change_points, start.data)
            made = (
                sum(changes, parts.kernel_of(self.kernel)),
                parts.mean_of(self.mean),
                parts.likelihood_of(self.likelihood),
            )
            for part in made[0].modules():
                if isinstance(part, Shocks):
                    part.usual_years = self.shock_years
            process = Process(
                start.data,
                *made,
                solver=self.solver,
                age_basis=self.age_basis,
                start=start,
                covariates=self.covariates,
            )
            if self.default_priors and self.inference != "nuts":
                weak_priors.add_defaults(process)
            if self.trend_scale and not process.mean.has_year_slope(process.inputs):
                raise MortgpError(
                    "trend_scale needs a mean with a year_slope to scale, such as mean=quadratic."
                )
        return process

    def _restored(
        self, data: MortalityData, estimate: Estimate
    ) -> tuple[Process, list[dict[str, np.ndarray]]]:
        """The process at its best values; and the states that a forecast mixes, which for a sampled fit are many."""
        process = self.process(data)
        state = first_release.migrated(estimate.state, process)
        best, draws = sampling.states(state, MAX_COMPONENTS)
        process.load_state(best)
        return process, draws or [best]

    def _prediction(
        self, data: MortalityData, estimate: Estimate, inputs: Inputs, exposure: np.ndarray | None = None
    ) -> Prediction:
        process, states = self._restored(data, estimate)

        def component(number: int) -> Prediction:
            process.load_state(states[number])
            return predict(
                process,
                inputs,
                exposure,
                states[number].get(SPREAD),
                self.trend_scale,
                first_release.is_first(estimate.state),
                self.sexes_cross,
            )

        return component(0) if len(states) == 1 else mixture(component, len(states))

    def _notices(self, process: Process) -> list[str]:
        notices, priors = [], any(value.requires_grad for _, _, value in process.priors())
        if outside := [year for year in self.shock_years if year not in process.data.grid.years]:
            notices.append(f"Shock years outside the fitted years have no effect: {listing(outside)}.")
        notices += change_points.notices(self.change_points, process.data)
        if priors and self.inference == "mle":
            notices.append("inference=mle ignores the priors. To count them, use inference=map.")
        notices += self.descent._idle_notices() if self.descent else []
        if not self.descent and Dropout(process, "own").rates:
            notices.append("The networks' Dropout layers have no effect without descent=true.")
        if isinstance(self.age_basis, int) and not process.age_basis:
            notices.append(
                f"age_basis has no effect on the {process.solver.name} solver, which these terms take."
            )
        if self.tuning == "stand_in" and not tuning.can_be_quick(process):
            notices.append(
                "tuning=stand_in has no effect: it needs the layered solver, normal noise, and a mean without "
                "parameters but its coefficients."
            )
        return notices


def _with_spread(estimate: Estimate, process: Process, spread: torch.Tensor) -> Estimate:
    moves = spread.cpu().numpy() * (1 if process.likelihood.gaussian else TWICE)
    return replace(estimate, state={**estimate.state, SPREAD: moves})


def _with_shocks(restart: Process, first: Process) -> Process:
    """Those of the first start, and its covariates' sizes, so that all climb one objective."""
    restart.effects = first.effects
    if restart.layering and first.layering and restart.layering.shocks and first.layering.shocks:
        restart.layering.shocks.variance.copy_(first.layering.shocks.variance)
    return restart


def _ahead(data: MortalityData, horizon: int) -> Inputs:
    return Inputs.of(data.grid, years=range(data.grid.years.stop, data.grid.years.stop + horizon))
