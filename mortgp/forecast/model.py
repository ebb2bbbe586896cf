"""`Model`: one way to fit, whatever the method."""

import time
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd
import xarray as xr

from mortgp.data import MortalityData
from mortgp.data.bounded import unbounded
from mortgp.data.pseudo_deaths import with_pseudo_deaths
from mortgp.errors import MortgpError, listing, log, require_whole, unknown
from mortgp.files import PathLike
from mortgp.forecast.aliases import alias_private_names
from mortgp.forecast.estimate import Estimate, FitContext, Prediction
from mortgp.forecast.fitted import MAX_SEED, FittedModel
from mortgp.forecast.forecast import Forecast
from mortgp.forecast.options import Options
from mortgp.forecast.sections import Section
from mortgp.forecast.trainer_options import TrainerOptions
from mortgp.runtime import torch_device

if TYPE_CHECKING:
    from torch import nn

DEVICES = ("auto", "cpu", "cuda")


class Model(Options):
    """A method and its options, as validated keyword arguments. Immutable.

    A subclass sets `name`, declares its options as annotated fields, and writes `fit_group` and `predict_group`.
    """

    name: ClassVar[str]

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        alias_private_names(cls)

    def fit(
        self,
        data: MortalityData,
        *,
        seed: int = 0,
        device: str = "auto",
        progress: bool = False,
        log_dir: PathLike | None = None,
        trainer: Mapping[str, Any] | None = None,
        checkpoint_dir: PathLike | None = None,
    ) -> FittedModel:
        """Estimate the model. The seed decides the fit and, unless given again, its forecasts.

        Args:
            trainer: Arguments of Lightning's Trainer, such as `callbacks` and `logger`, for the Gaussian processes.
            checkpoint_dir: Where long training keeps its state. The same call resumes from there.
        """
        require_whole("seed", seed, 0, MAX_SEED)
        if device not in DEVICES:
            raise unknown("device", device, DEVICES)
        if device == "cuda":
            torch_device(device)  # refuses an absent GPU, even for a model that would not use it
        logs, checkpoints = (None if x is None else Path(x).expanduser() for x in (log_dir, checkpoint_dir))
        options = TrainerOptions.of(trainer)
        fitted = self._fitted(unbounded(data), FitContext(seed, device, progress, logs, options, checkpoints))
        # Options that an enclosing fit handed on are for that fit to report.
        for notice in (*fitted.notices, *(() if options is trainer else options.notices(self.name))):
            log.warning(notice)
        return fitted

    def _fit_in(self, data: MortalityData, context: FitContext) -> FittedModel:
        """`fit`, as one of many: with no progress bar and no logs."""
        further: dict[str, Any] = {"trainer": context.trainer, "checkpoint_dir": context.checkpoint_dir}
        given = {name: value for name, value in further.items() if value}
        return self.fit(data, seed=context.seed, device=context.device, **given)

    def _takes_pseudo_deaths(self) -> bool:
        """Pseudo-deaths stand in for the zero rule, so a model of counts gets none."""
        return self.uses_log_rates()

    def _forecasts_new_series(self) -> bool:
        """Whether it can take a series that has covariates and no deaths yet."""
        return False

    def _borrowing(self, source: FittedModel) -> "Model":
        """The model of new series that holds on to what `source`, a fit of this one, has learned."""
        raise MortgpError(
            f"A fit of model {self.name} cannot be conditioned on new series. One of structural or deep can."
        )

    def _covariates(self, data: MortalityData) -> list[str]:
        """Those that it reads."""
        return list(getattr(self, "covariates", ()))

    def _with_pseudo_deaths(self, data: MortalityData, deaths: float) -> tuple["Model", MortalityData]:
        """The model and the data to fit, when that many pseudo-deaths are asked for."""
        return self, with_pseudo_deaths(data, deaths) if self._takes_pseudo_deaths() else data

    def _fitted(self, data: MortalityData, context: FitContext) -> FittedModel:
        self.check_data(data)
        started, estimates = time.perf_counter(), []
        for number, rows in enumerate(self._groups(data).values()):
            folder = context.log_dir and context.log_dir / f"fit_{number}"
            estimates.append(self.fit_group(data.take(rows), replace(context, log_dir=folder)))
        return FittedModel(self, data, tuple(estimates), context.seed, time.perf_counter() - started)

    @abstractmethod
    def fit_group(self, data: MortalityData, context: FitContext) -> Estimate:
        """Estimate one group of series."""

    @abstractmethod
    def predict_group(self, data: MortalityData, estimate: Estimate, horizon: int) -> Prediction:
        """Predict one group of series, over its fitted years and `horizon` more."""

    def split_terms(self, data: MortalityData, estimate: Estimate, horizon: int) -> xr.DataArray:
        """The mean log rate as a sum, on (term, part, series, age, year), if the model has such terms."""
        raise MortgpError(f"Model {self.name} does not split its forecast into terms; structural does.")

    def predict_indices(
        self, data: MortalityData, estimate: Estimate, horizon: int, rng: np.random.Generator
    ) -> pd.DataFrame | None:
        """One group's rows of `FittedModel.indices`, if the model has indices. `series` may be left out."""
        return None

    def predict_at(
        self, data: MortalityData, estimate: Estimate, ages: np.ndarray, years: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the sd of one group's true log rates on (series, age, year), at any ages and years."""
        raise MortgpError(
            f"Model {self.name} predicts on its grid alone; the Gaussian processes do so anywhere."
        )

    def torch_module(self, data: MortalityData, estimate: Estimate) -> "nn.Module":
        """One group's torch module at its fitted values, if the model has one."""
        raise MortgpError(f"Model {self.name} has no torch module; the Gaussian processes have.")

    def forecast_notices(self, fitted: FittedModel, horizon: int) -> Sequence[str]:
        """What the user should know of a forecast that far ahead. It is asked once, for all groups."""
        return ()

    def report_sections(self, fitted: FittedModel, forecast: Forecast) -> Sequence[Section]:
        """What the report shows of this model's fit, beside what it shows of every forecast."""
        return ()

    def joint_factors(self, data: MortalityData) -> Sequence[str]:
        """The factors that one fit spans; each combination of the others is fitted on its own."""
        return data.grid.factors

    def needs_counts(self) -> bool:
        """Whether deaths and exposures are required."""
        return False

    def uses_log_rates(self) -> bool:
        """Whether the fit reads `data.log_rate`, and so falls under the zero rule."""
        return True

    def batched_options(self) -> Sequence[str]:
        """The options whose values `select` may hand to `point_forecasts` all at once, for a point score."""
        return ()

    def point_forecasts(
        self, data: MortalityData, changes: Sequence[Mapping[str, Any]], horizon: int, context: FitContext
    ) -> np.ndarray | tuple[np.ndarray, np.ndarray]:
        """Mean log rates on (change, series, age, future year), for each change of the batched options.

        `data` holds every series, not one group. NaN marks a candidate that failed.
        A second array may say which of the fits converged.
        """
        fits = (self.with_options(**change)._fit_in(data, context) for change in changes)
        return np.stack([fitted.forecast(horizon).log_rate.to_numpy()[..., -horizon:] for fitted in fits])

    def _first_tried(self, option: str, data: MortalityData) -> str:
        """The value of an option from which `select` searches, if the model has steps between its values."""
        raise MortgpError(
            f"Model {self.name} cannot search for its {option}, so list the values. Model gp can, for its kernel."
        )

    def _neighbours(self, option: str, data: MortalityData) -> Sequence[Sequence[str]]:
        """The values one step from this model's, with a list for each kind of step."""
        return ()

    def _likelihood_is_of(self, data: MortalityData) -> tuple[object, ...]:
        """Two fits' BIC can be compared only if this is the same."""
        return self.uses_log_rates(), self._counted(data).tobytes()

    def _counted(self, data: MortalityData) -> np.ndarray:
        """The cells whose deaths the fitted rates are meant to reproduce."""
        return data.observed & ~np.isin(data.grid.years, getattr(self, "shock_years", ()))

    def _on_log_rates(self, fitted: FittedModel) -> np.ndarray:
        """For each series, whether this fit read its log rates, and not its deaths."""
        return np.full(len(fitted.data.grid.keys), self.uses_log_rates())

    def _as_first_released(self) -> Self:
        """The model that these options stood for in a fit of format 1."""
        return self

    def _groups(self, data: MortalityData) -> dict[str, np.ndarray]:
        grid, members = data.grid.without(self.joint_factors(data))
        return dict(zip(grid.labels, members, strict=True))

    def check_data(self, data: MortalityData) -> None:
        """Refuse, before any fit, data that the model cannot take."""
        if not isinstance(data, MortalityData):
            raise MortgpError(
                f"fit takes MortalityData, not {type(data).__name__}; see MortalityData.from_frame."
            )
        if self.needs_counts():
            data.require_counts(f"Model {self.name}, with these options,")
        if data.new_series.any() and not self._forecasts_new_series():
            raise MortgpError(
                f"{listing(np.array(data.grid.labels)[data.new_series], 4)} has no deaths yet, which model "
                f"{self.name} cannot forecast. Use model structural, with its option covariates."
            )
        empty = ~(data.rate.to_numpy() > 0).any(axis=(1, 2)) & ~data.new_series
        if empty.any():
            raise MortgpError(
                f"No deaths are observed in {listing(np.array(data.grid.labels)[empty])}. "
                "Leave such series out, or merge them into a wider cause."
            )
