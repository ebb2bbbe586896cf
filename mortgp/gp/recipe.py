"""Models that turn their options into a kernel, a mean and a likelihood, and hand them to `GP`."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
import xarray as xr

from mortgp.data import MortalityData
from mortgp.errors import MortgpError
from mortgp.forecast import Estimate, FitContext, FittedModel, Forecast, Model, Prediction, Section
from mortgp.gp import change_points
from mortgp.gp.borrowing import Borrowing
from mortgp.gp.model import GP
from mortgp.gp.process import Process


class Recipe(Model):
    """A subclass sets `name`, declares its options, and writes `recipe`.

    That is called with all the data, for its `across` and its checks, and then with each group that is fitted.
    """

    @abstractmethod
    def recipe(self, data: MortalityData) -> GP:
        """The Gaussian process that this model is, on these data."""

    def fitted_recipe(self, data: MortalityData, estimate: Estimate | None = None) -> GP:
        """The one that an estimate is of. Override it if the fit itself chooses among several."""
        with torch.device("cpu"):
            return self.recipe(data)

    def joint_factors(self, data: MortalityData) -> Sequence[str]:
        return super().joint_factors(data) if self._built_in else self.fitted_recipe(data).joint_factors(data)

    def _forecasts_new_series(self) -> bool:
        return not self._built_in or hasattr(self, "covariates")

    def _members(self, data: MortalityData, estimate: Estimate) -> list[tuple[GP, Estimate]]:
        """The forecast is their even mixture."""
        return [(self.fitted_recipe(data, estimate), estimate)]

    def _borrowing(self, source: FittedModel) -> Model:
        if not type(self).predict_group.__module__.startswith("mortgp."):  # which new series would bypass
            return super()._borrowing(source)
        return Borrowing(
            source=source, members=self._members, variants=type(self).split_terms is not Recipe.split_terms
        )

    def _covariates(self, data: MortalityData) -> list[str]:
        return self.fitted_recipe(data)._covariates(data) if data.covariates else super()._covariates(data)

    def check_data(self, data: MortalityData) -> None:
        super().check_data(data)
        if self._built_in:
            change_points.require_known(data.grid, getattr(self, "change_points", ()))
            return
        model = self.fitted_recipe(data)
        if model.needs_counts():
            data.require_counts(f"Model {self.name}, with these options,")
        model.check_data(data)
        # A backtest asks this of a model before there are data to make its recipe from.
        if (reads := model.uses_log_rates()) != self.uses_log_rates():
            raise MortgpError(
                f"The likelihood of model {self.name} reads {'log rates' if reads else 'counts'}, which decides the "
                f"zero rule and pseudo-deaths. Say so in its class: def uses_log_rates(self): return {reads}"
            )

    @property
    def _built_in(self) -> bool:
        """Our own recipes state their groups and needs themselves, which spares making their kernels to ask."""
        return type(self).recipe.__module__.startswith("mortgp.")

    def fit_group(self, data: MortalityData, context: FitContext) -> Estimate:
        model = self.fitted_recipe(data)
        estimate = model.fit_group(data, context)
        idle = [notice for notice in model._idle_notices() if notice not in self._idle_notices()]
        return replace(estimate, notices=(*estimate.notices, *idle))

    def predict_group(self, data: MortalityData, estimate: Estimate, horizon: int) -> Prediction:
        return self.fitted_recipe(data, estimate).predict_group(data, estimate, horizon)

    def predict_at(
        self, data: MortalityData, estimate: Estimate, ages: np.ndarray, years: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        return self.fitted_recipe(data, estimate).predict_at(data, estimate, ages, years)

    def split_terms(self, data: MortalityData, estimate: Estimate, horizon: int) -> xr.DataArray:
        return self.fitted_recipe(data, estimate).split_terms(data, estimate, horizon)

    def torch_module(self, data: MortalityData, estimate: Estimate) -> Process:
        return self.fitted_recipe(data, estimate).process(data, estimate)

    def report_sections(self, fitted: FittedModel, forecast: Forecast) -> Sequence[Section]:
        return self.fitted_recipe(fitted.data, fitted.estimates[0]).report_sections(fitted, forecast)
