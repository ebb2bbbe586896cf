"""The interface that every model shares: `Model.fit` gives a `FittedModel`, which gives a `Forecast`."""

from mortgp.forecast.estimate import Estimate, FitContext, Prediction
from mortgp.forecast.fitted import FittedModel
from mortgp.forecast.forecast import Forecast
from mortgp.forecast.model import Model
from mortgp.forecast.sections import Section

__all__ = ["Estimate", "FitContext", "FittedModel", "Forecast", "Model", "Prediction", "Section"]
