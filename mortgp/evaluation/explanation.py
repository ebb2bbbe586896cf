"""The explanation ratio of Li and Lee (2005): how much of the change over the years a fit accounts for."""

import numpy as np
import pandas as pd

from mortgp.errors import MortgpError
from mortgp.forecast import Forecast


def explanation_ratio(forecast: Forecast) -> pd.Series:
    """By series, `1 - sum (log m - fitted)^2 / sum (log m - its mean at that age)^2` over the observed cells."""
    if not isinstance(forecast, Forecast):
        raise MortgpError(f"explanation_ratio takes a Forecast, not {type(forecast).__name__}.")
    observed = forecast.data.log_rate.to_numpy()
    residual = observed - forecast.log_rate.to_numpy()[..., : observed.shape[2]]
    return pd.Series(
        explained(observed, residual), pd.Index(forecast.grid.labels, name="series"), name="explanation_ratio"
    )


def explained(observed: np.ndarray, residual: np.ndarray) -> np.ndarray:
    """The ratio from arrays on (series, age, year); NaN for a series that never changes."""
    years = np.maximum(np.isfinite(observed).sum(axis=2, keepdims=True), 1)
    centred = observed - np.nansum(observed, axis=2, keepdims=True) / years
    left, total = (np.nansum(x**2, axis=(1, 2)) for x in (residual, centred))
    return 1 - left / np.where(total > 1e-20, total, np.nan)
