"""Fitting a process by gradient steps, as many as predict the last years best."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

from pydantic import (
    BeforeValidator,
    Field,
    NonNegativeFloat,
    NonNegativeInt,
    PositiveFloat,
    PositiveInt,
    model_validator,
)

from mortgp.data import MortalityData
from mortgp.errors import MortgpError
from mortgp.forecast import Estimate, FitContext
from mortgp.forecast.options import Options
from mortgp.gp.dropout import Dropout
from mortgp.gp.fitting import estimate_of
from mortgp.gp.kernels.networks import network_weights
from mortgp.gp.optimizers import OptimizerOption, SchedulerOption, Stepping
from mortgp.gp.process import Process
from mortgp.gp.solvers import KroneckerSolver
from mortgp.gp.start import Start
from mortgp.runtime import progress_bar, torch_device

if TYPE_CHECKING:
    from lightning.pytorch.loggers import Logger

    from mortgp.gp.training import Adam

MIN_YEARS = 4  # left to train on, once the last are held out
DropoutOption = Literal["own"] | Annotated[float, Field(ge=0, lt=1)]


class DescentOptions(Options):
    """Those of `Descent`, which a model may also have as its own."""

    optimizer: OptimizerOption = "AdamW"
    scheduler: SchedulerOption = None
    learning_rate: PositiveFloat = 0.01
    weight_decay: NonNegativeFloat = 0.0
    dropout: DropoutOption = "own"
    max_steps: NonNegativeInt = 500
    validation_years: NonNegativeInt = 3
    patience: PositiveInt = 50
    logger: Literal["csv", "tensorboard"] = "csv"


class Descent(DescentOptions):
    """Gradient steps on the exact marginal likelihood, for `GP(descent=)`.

    It runs twice: without the last years, to find the number of steps that predicts them best, and then for that many
    steps on all the years.

    Args:
        optimizer: One of `torch.optim` by name; a class; or a mapping of `name` or `_target_`, and arguments.
        scheduler: Likewise, of `torch.optim.lr_scheduler`. By default the rate rises over 20 steps, and then stays.
        weight_decay: The optimiser's, for the networks' weights alone.
        dropout: `own` uses the networks' `nn.Dropout` layers. A number is a rate after every activation instead.
        max_steps: In each run.
        validation_years: Held out for early stopping. With 0, training takes all `max_steps`.
        patience: Steps without a better prediction of those years, after which the search ends.
        logger: The format of the logs, which are kept if the fit is given a `log_dir`.
    """

    @model_validator(mode="after")
    def _can_step(self) -> Self:
        self._stepping.require_usable(self.learning_rate)
        return self

    def idle_options(self) -> Mapping[str, str]:
        return {} if self.validation_years else {"patience": "with validation_years=0"}

    def fit(
        self,
        begin: Callable[[MortalityData], tuple[Process, Estimate | None]],
        data: MortalityData,
        context: FitContext,
        *,
        priors: bool = True,
        start: str = "its start",
    ) -> tuple[Process, Estimate]:
        """Train the processes that `begin` makes, for a model's own `fit_group`.

        Args:
            begin: From some years of the data to a process on them, and the estimate of any fit that it starts from.
            start: What notices call step 0.
        """
        logs = [self._logger(context, stage) for stage in ("validation", "final")]
        steps, converged, runs = self.max_steps, True, []
        notices, diagnostics = list[str](), dict[str, Any]()
        if self.validation_years and self.max_steps:
            process, plain = self._begun_earlier(begin, data)
            search = self._run(process, _continued(process, data), steps, priors, context, logs[0])
            search.keep_best()
            steps, runs, converged = search.best_step, [search], not plain or plain.converged
            gain = search.scores[steps] - search.scores[0]
            diagnostics = {"steps_tried": len(search.scores) - 1, "held_out_gain": gain}
            if not converged:
                notices.append(
                    f"Without the last years, the fit of {start} did not converge. Raise max_iterations."
                )
            if search.finished and not (search.stopped or search.failed):
                converged = False
                notices.append(
                    f"Training reached max_steps={self.max_steps} before it stopped early. Raise it."
                )
            elif steps == 0:
                notices.append(
                    f"No training step predicted the last {self.validation_years} years better than {start}, so this "
                    f"fit is {start}."
                )
        process, plain = begin(data)
        final, dropout = (
            self._run(process, None, steps, priors, context, logs[1]),
            Dropout(process, self.dropout),
        )
        # Dropout and decay lower the objective on purpose, so it may not overrule the held-out years.
        if runs and (dropout.rates or self.weight_decay) and final.finished and not final.failed:
            final.best_step = steps
        else:
            final.keep_best()
        if failed := any(run.failed for run in (*runs, final)):
            notices.append("Training ended where the likelihood was not finite. Lower learning_rate.")
        elif steps and not final.best_step:
            notices.append(f"No training step raised the likelihood, so this fit is {start}.")
        if cut := not all(run.finished for run in (*runs, final)):
            notices.append("The trainer's options stopped the training before it converged.")
        if self.weight_decay and not network_weights(process):
            notices.append("weight_decay has no effect without a network.")
        notices += dropout.notices()
        converged = converged and (not plain or plain.converged) and not (failed or cut)
        diagnostics["steps"] = final.best_step
        return process, estimate_of(process, converged, diagnostics, notices)

    @property
    def _stepping(self) -> Stepping:
        return Stepping(self.optimizer, self.scheduler, self.weight_decay)

    def _begun_earlier(self, begin: Callable[[MortalityData], Any], data: MortalityData) -> Any:
        """Without the last years. The starting fit does not see them either."""
        years, advice = data.grid.years, "Lower validation_years, or set it to 0."
        kept = len(years) - self.validation_years
        if kept < MIN_YEARS:
            raise MortgpError(f"{len(years)} years are too few to hold out {self.validation_years}. {advice}")
        if not data.observed[:, :, kept:].any():
            raise MortgpError(f"Nothing is observed in the last {self.validation_years} years. Select fewer.")
        try:
            return begin(data.select(years=(years[0], years[kept - 1])))
        except MortgpError as error:
            raise MortgpError(f"Without the last {self.validation_years} years: {error} {advice}") from error

    def _run(
        self,
        process: Process,
        longer: Process | None,
        steps: int,
        priors: bool,
        context: FitContext,
        logger: "Logger | None",
    ) -> "Adam":
        from mortgp.gp.training import Adam, train  # here, so that a forecast does not load Lightning

        if not process.free():
            raise MortgpError(
                "There is nothing for descent to train: every parameter is fixed. Drop descent."
            )
        search = Adam(
            process,
            self.learning_rate,
            steps,
            longer,
            self.patience if longer else math.inf,
            stepping=self._stepping,
            dropout=self.dropout,
            seed=context.seed,
            priors=priors,
        )
        title = "Training without the last years" if longer else "Training on all years"
        with progress_bar(title, steps, context.progress) as update:
            search.report = lambda: update(len(search.scores), f"step {len(search.scores)}")
            train(search.to(torch_device(context.device)), context, logger)
        if not search.scores:
            raise MortgpError("The likelihood is not finite at the start of training. Check the feature map.")
        return search

    def _logger(self, context: FitContext, stage: str) -> "Logger | None":
        """One that writes into `log_dir/stage/version_N`, with the first N that is free."""
        from lightning.pytorch.loggers import CSVLogger, TensorBoardLogger

        if context.log_dir is None:
            return None
        if self.logger == "csv":
            return CSVLogger(context.log_dir, name=stage)
        try:
            return TensorBoardLogger(context.log_dir, name=stage, default_hp_metric=False)
        except ModuleNotFoundError as error:
            raise MortgpError(
                "logger=tensorboard needs `pip install tensorboard`; or use logger=csv."
            ) from error


def _continued(process: Process, data: MortalityData) -> Process:
    """The same parts on further years. They stay bound to the earlier ones, as they are in a forecast."""
    process.cpu()
    start = replace(Start.of(process.data, process.mean), bound=set(process.modules()))
    parts, size = (
        (process.kernel, process.mean, process.likelihood),
        process.age_basis and process.age_basis.size,
    )
    solver = (
        "auto" if process.solver is KroneckerSolver else process.solver.name
    )  # further gaps may rule it out
    longer = Process(data, *parts, solver=solver, age_basis=size, start=start)  # type: ignore[arg-type]
    longer.effects = process.effects
    return longer


def _descent(value: Any) -> Descent | None:
    if value is None or value is False or isinstance(value, Descent):
        return value or None
    if value is not True and not isinstance(value, Mapping):
        raise ValueError("it should be true, or a mapping of options such as {dropout: 0.1}")
    return Descent(**({} if value is True else value))


DescentOption = Annotated[Descent | None, BeforeValidator(_descent)]
