"""Models that turn their options into a kernel, a mean and a likelihood, and hand them to `GP`."""

from abc import abstractmethod
from collections.abc import Sequence

import numpy as np
import torch
import xarray as xr

from mortgp.data import MortalityData
from mortgp.forecast import Estimate, FitContext, FittedModel, Forecast, Model, Prediction, Section
from mortgp.gp.model import GP
from mortgp.gp.process import Process


class Recipe(Model):
    """A subclass sets `name`, declares its options, and writes `recipe`."""

    @abstractmethod
    def recipe(self, data: MortalityData) -> GP:
        """The Gaussian process that this model is, on these data."""

    def fitted_recipe(self, data: MortalityData, estimate: Estimate | None = None) -> GP:
        """The one that an estimate is of. Override it if the fit itself chooses among several."""
        with torch.device("cpu"):
            return self.recipe(data)

    def fit_group(self, data: MortalityData, context: FitContext) -> Estimate:
        return self.fitted_recipe(data).fit_group(data, context)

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
