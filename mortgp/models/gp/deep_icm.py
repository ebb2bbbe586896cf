"""Model deep_icm: the ICM under a deep kernel, with learned warps of age and year and embeddings of the factors."""

from typing import Annotated, Any, Literal, Self

import torch
from lightning.pytorch.loggers import Logger
from pydantic import (
    Field,
    NonNegativeInt,
    PlainSerializer,
    PlainValidator,
    PositiveFloat,
    PositiveInt,
    model_validator,
)
from torch import nn

from mortgp.data import MortalityData
from mortgp.errors import MortgpError
from mortgp.forecast import Estimate, FitContext
from mortgp.forecast.plugins import Plugin, recorded, seeded
from mortgp.models.gp.base import GaussianProcess
from mortgp.models.gp.descent import Continued, Descent, LoggerName, make_logger
from mortgp.models.gp.features import AxisWarp, DeepTerm, Embedded, JointWarp, count_features, perceptron
from mortgp.models.gp.icm import ICM
from mortgp.models.gp.kernels import TermKernel
from mortgp.models.gp.process import Process
from mortgp.models.gp.start import Start
from mortgp.runtime import progress_bar, torch_device

MIN_YEARS = 4  # left to train on, once the last are held out


def _network(value: Any) -> Plugin | None:
    return value if value is None or isinstance(value, Plugin) else Plugin(value)


class DeepICM(GaussianProcess):
    """`Cov = (W W')[l, l'] k(warp(age, year), warp(age', year'))`, with W moved by embeddings of the factors.

    Training starts at the fitted plain ICM. It runs twice: without the last years, to find the number of
    steps that predicts them best, and then for that many steps on all the years.

    Args:
        features: A user's network from (n, 1) to (n, k), copied for each axis; from (n, 2) if `joint`.
        joint: One map of age and year together, which needs the slower latent solver.
        hidden: The widths of the built-in networks' layers.
        embedding: The length of the vector that each level of each factor learns.
        learning_rate: Of Adam.
        max_steps: Of Adam, in each run.
        validation_years: Held out for early stopping. With 0, training takes all `max_steps`.
        patience: Steps without a better prediction of those years, after which the search ends.
        logger: The format of the logs, which are kept if the fit is given a `log_dir`.
    """

    name = "deep_icm"

    rank: PositiveInt = 3
    features: Annotated[Any, PlainValidator(_network), PlainSerializer(recorded)] = None
    inference: Literal["mle"] = "mle"
    joint: bool = False
    hidden: Annotated[list[PositiveInt], Field(min_length=1)] = Field(default_factory=lambda: [16, 16])
    embedding: PositiveInt = 4
    learning_rate: PositiveFloat = 0.01
    max_steps: NonNegativeInt = 500
    validation_years: NonNegativeInt = 3
    patience: PositiveInt = 50
    logger: LoggerName = "csv"

    @model_validator(mode="after")
    def _features_work(self) -> Self:
        if self.features is not None:
            with seeded(0):
                count_features(self.features.build(), 1 + self.joint)
        if self.joint and self.solver == "kronecker":
            raise ValueError("joint=true is not separable, as solver=kronecker needs; use solver=auto")
        return self

    def _plain(self) -> ICM:
        return ICM(rank=self.rank, **{name: getattr(self, name) for name in GaussianProcess.model_fields})

    def _kernels(self, data: MortalityData, start: Start) -> list[TermKernel]:
        def network(inputs: int) -> nn.Module:
            if self.features is None:
                return perceptron(inputs, self.hidden)
            return self.features.build(int(start.rng.integers(2**31)))

        with seeded(int(start.rng.integers(2**31))):
            rank = min(self.rank, len(data.grid.keys))
            series = Embedded(data.grid, start, rank, self.embedding, self.hidden)
            warp = JointWarp(network) if self.joint else AxisWarp(network)
        return [DeepTerm(series, self._cell_kernel(start), warp)]

    def fit_group(self, data: MortalityData, context: FitContext) -> Estimate:
        logs = [make_logger(self.logger, context.log_dir, stage) for stage in ("validation", "final")]
        steps, converged, notices, runs = self.max_steps, True, [], []
        diagnostics: dict[str, float] = {}
        if self.validation_years and self.max_steps:
            search, converged = self._search(data, context, logs[0])
            steps, runs = search.best_step, [search]
            diagnostics["steps_tried"] = len(search.scores) - 1
            diagnostics["held_out_gain"] = search.scores[steps] - search.scores[0]
            if not converged:
                notices.append("The plain ICM did not converge without the last years. Raise max_iterations.")
            if not (search.stopped or search.failed):
                converged = False
                notices.append(
                    f"Training reached max_steps={self.max_steps} before it stopped early. Raise it."
                )
            elif steps == 0:
                notices.append(
                    f"No training step predicted the last {self.validation_years} years better than the plain "
                    "ICM, so this fit is the plain ICM."
                )
        process, plain = self._at_plain_fit(data, context)
        final = Descent(process, self.learning_rate)
        self._run(final, steps, "Training deep_icm on all years", context, logs[1])
        if failed := any(run.failed for run in (*runs, final)):
            notices.append("Training ended where the likelihood was not finite. Lower learning_rate.")
        elif steps and not final.best_step:
            notices.append("No training step raised the likelihood, so this fit is the plain ICM.")
        diagnostics |= {"steps": final.best_step, "icm_log_likelihood": plain.statistics["log_likelihood"]}
        converged = converged and plain.converged and not failed
        return self._estimate(process, converged, diagnostics, (*plain.notices, *notices))

    def _search(
        self, data: MortalityData, context: FitContext, logger: Logger | None
    ) -> tuple[Descent, bool]:
        """Train without the last years. The starting fit does not see them either."""
        years, advice = data.grid.years, "Lower validation_years, or set it to 0."
        kept = len(years) - self.validation_years
        if kept < MIN_YEARS:
            raise MortgpError(f"{len(years)} years are too few to hold out {self.validation_years}. {advice}")
        if not data.observed[:, :, kept:].any():
            raise MortgpError(f"Nothing is observed in the last {self.validation_years} years. Select fewer.")
        try:
            earlier = data.select(years=(years[0], years[kept - 1]))
            self.check_data(earlier)
            self._problem(earlier, torch.device("cpu"))
        except MortgpError as error:
            raise MortgpError(f"Without the last {self.validation_years} years: {error} {advice}") from error
        process, plain = self._at_plain_fit(earlier, context)
        problem = process.problem
        start = Start.of(earlier, problem.mean, context.seed)
        longer = self._process(Continued(data, problem.mean, problem.device, problem), start)
        search = Descent(process, self.learning_rate, longer, self.patience)
        self._run(search, self.max_steps, "Training deep_icm without the last years", context, logger)
        return search, plain.converged

    def _at_plain_fit(self, data: MortalityData, context: FitContext) -> tuple[Process, Estimate]:
        plain = self._plain().fit_group(data, context)
        problem = self._problem(data, torch_device(context.device))
        process = self._process(problem, Start.of(data, problem.mean, context.seed))
        process.load_state_dict(
            process.state_dict() | {name: torch.tensor(x, device="cpu") for name, x in plain.state.items()}
        )
        return process, plain

    def _run(
        self, descent: Descent, steps: int, title: str, context: FitContext, logger: Logger | None
    ) -> None:
        with progress_bar(title, steps, context.progress) as update:
            descent.run(steps, logger, lambda step, score: update(step, f"step {step}, score {score:.2f}"))
        if not descent.scores:
            raise MortgpError("The likelihood is not finite at the start of training. Check the feature map.")
