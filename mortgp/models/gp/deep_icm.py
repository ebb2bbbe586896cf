"""The ICM under a deep kernel, with learned warps of age and year and embeddings of the factors."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

import numpy as np
import torch
import xarray as xr
from gpytorch.kernels import Kernel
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
from mortgp.gp import Process, Start, estimate_of, kernels
from mortgp.gp.kernels.deep import count_features
from mortgp.models.gp.icm import ICM
from mortgp.models.gp.kernel_options import surface
from mortgp.models.gp.papers import PaperModel
from mortgp.runtime import progress_bar, torch_device

if TYPE_CHECKING:
    from lightning.pytorch.loggers import Logger

    from mortgp.gp.training import Adam

MIN_YEARS = 4  # left to train on, once the last are held out


def _network(value: Any) -> Plugin | None:
    return value if value is None or isinstance(value, Plugin) else Plugin(value)


class DeepICM(PaperModel):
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
    logger: Literal["csv", "tensorboard"] = "csv"

    @model_validator(mode="after")
    def _features_work(self) -> Self:
        if self.features is not None:
            with seeded(0):
                count_features(self.features.build(), 1 + self.joint)
        if self.joint and self.solver == "kronecker":
            raise ValueError("joint=true is not separable, as solver=kronecker needs; use solver=auto")
        return self

    def idle_options(self) -> Mapping[str, str]:
        idle = {} if self.validation_years else {"patience": "with validation_years=0"}
        if not self.max_steps:
            unused = (
                "features",
                "joint",
                "hidden",
                "embedding",
                "learning_rate",
                "validation_years",
                "patience",
            )
            idle = dict.fromkeys(unused, "with max_steps=0")
        return {**super().idle_options(), **idle}

    def main_kernel(self, data: MortalityData) -> Kernel:
        return self._deepened(kernels.ICMKernel(self.rank, **surface(self.kernel)), 0)

    def fit_group(self, data: MortalityData, context: FitContext) -> Estimate:
        logs = [self._logger(context, stage) for stage in ("validation", "final")]
        steps, converged, notices, runs = self.max_steps, True, [], []
        diagnostics: dict[str, float] = {}
        if self.validation_years and self.max_steps:
            search, plain = self._descend(self._earlier(data), steps, context, logs[0], longer=data)
            steps, runs, converged = search.best_step, [search], plain.converged
            diagnostics = {
                "steps_tried": len(search.scores) - 1,
                "held_out_gain": search.scores[steps] - search.scores[0],
            }
            if not converged:
                notices.append("The plain ICM did not converge without the last years. Raise max_iterations.")
            if search.finished and not (search.stopped or search.failed):
                converged = False
                notices.append(
                    f"Training reached max_steps={self.max_steps} before it stopped early. Raise it."
                )
            elif steps == 0:
                notices.append(
                    f"No training step predicted the last {self.validation_years} years better than the plain "
                    "ICM, so this fit is the plain ICM."
                )
        final, plain = self._descend(data, steps, context, logs[1])
        if failed := any(run.failed for run in (*runs, final)):
            notices.append("Training ended where the likelihood was not finite. Lower learning_rate.")
        elif steps and not final.best_step:
            notices.append("No training step raised the likelihood, so this fit is the plain ICM.")
        if cut := not all(run.finished for run in (*runs, final)):
            notices.append("The trainer's options stopped the training before it converged.")
        diagnostics |= {"steps": final.best_step, "icm_log_likelihood": plain.statistics["log_likelihood"]}
        converged = converged and plain.converged and not (failed or cut)
        estimate = estimate_of(final.process, converged, diagnostics, (*plain.notices, *notices))
        return replace(estimate, parameters=estimate.parameters.merge(_warps(final.process)))

    def _deepened(self, plain: kernels.Term, seed: int, start: Start | None = None) -> kernels.Term:
        """An ICM's term with networks around its parts. The seed decides their weights; `start`, for a fitted term."""
        rng = np.random.default_rng(seed)
        with seeded(int(rng.integers(2**31))):
            series = kernels.Embedded(plain.series, self.embedding, self.hidden)
            if start is not None:
                series.bind(replace(start, columns=("series",)))
            networks: list[nn.Module] = [
                self.features.build(int(rng.integers(2**31)))
                if self.features
                else kernels.perceptron(n, self.hidden)
                for n in ((2,) if self.joint else (1, 1))
            ]
            if plain.cells is None and not self.joint:
                return kernels.Term(
                    series, kernels.Warped(plain.age, networks[0]), kernels.Warped(plain.year, networks[1])
                )
            return kernels.Term(
                series, cells=kernels.Warped(plain.cells or kernels.AgeYear(plain.age, plain.year), networks)
            )

    def _descend(
        self,
        data: MortalityData,
        steps: int,
        context: FitContext,
        logger: "Logger | None",
        longer: MortalityData | None = None,
    ) -> tuple["Adam", Estimate]:
        """Fit the plain ICM, and train on from there. Its loadings stay, so series of a level move together."""
        from mortgp.gp.training import Adam, train  # here, so that a forecast does not load Lightning

        icm = ICM(rank=self.rank, **{name: getattr(self, name) for name in PaperModel.model_fields})
        plain = icm.fit_group(data, context)
        fitted = icm.torch_module(data, plain)
        term, *cohort = fitted.kernel.kernels if self.cohort else [fitted.kernel]
        term.series.requires_grad_(False)
        kernel = sum(cohort, self._deepened(term, context.seed, Start.of(data, fitted.mean)))
        on = partial(
            Process, kernel=kernel, mean=fitted.mean, likelihood=fitted.likelihood, solver=self.solver
        )
        if longer is None:
            search, title = Adam(on(data), self.learning_rate, steps), "Training deep_icm on all years"
        else:
            search = Adam(on(data), self.learning_rate, steps, on(longer), self.patience)
            title = "Training deep_icm without the last years"
        with progress_bar(title, steps, context.progress) as update:
            search.report = lambda: update(len(search.scores), f"step {len(search.scores)}")
            train(search.to(torch_device(context.device)), context, logger)
        if not search.scores:
            raise MortgpError("The likelihood is not finite at the start of training. Check the feature map.")
        search.keep_best()
        term.series.requires_grad_(True)
        return search, plain

    def _earlier(self, data: MortalityData) -> MortalityData:
        """Without the last years. The starting fit does not see them either."""
        years, advice = data.grid.years, "Lower validation_years, or set it to 0."
        kept = len(years) - self.validation_years
        if kept < MIN_YEARS:
            raise MortgpError(f"{len(years)} years are too few to hold out {self.validation_years}. {advice}")
        if not data.observed[:, :, kept:].any():
            raise MortgpError(f"Nothing is observed in the last {self.validation_years} years. Select fewer.")
        try:
            earlier = data.select(years=(years[0], years[kept - 1]))
            self.check_data(earlier)
            self._mean().require_estimable(earlier)
        except MortgpError as error:
            raise MortgpError(f"Without the last {self.validation_years} years: {error} {advice}") from error
        return earlier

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


@torch.no_grad()
def _warps(process: Process) -> xr.Dataset:
    """In years. Only differences matter, so their means are set to those of the real ages and years."""
    grid, cells = process.data.grid, process.inputs.points(("age", "year"))
    warps = [part for part in process.modules() if isinstance(part, kernels.Warped)]
    warped = torch.cat(
        [x.transform(part) for x, part in zip(warps, cells.chunk(len(warps), dim=1), strict=True)], dim=1
    )
    age, year = (warped - warped.mean(dim=0) + cells.mean(dim=0)).T.reshape(2, *grid.shape[1:]).cpu().numpy()
    coords = {"age": np.array(grid.ages.lower), "year": np.array(grid.years)}
    if sum(len(x.warps) for x in warps) == 1:
        return xr.Dataset(
            {"warped_age": (("age", "year"), age), "warped_year": (("age", "year"), year)}, coords
        )
    return xr.Dataset({"warped_age": ("age", age[:, 0]), "warped_year": ("year", year[0])}, coords)
