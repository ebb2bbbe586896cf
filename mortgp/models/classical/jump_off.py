"""Where a forecast starts: from the fitted rates, or from the last observed ones."""

from typing import Literal

import numpy as np

from mortgp.timeseries.extrapolation import Past

JumpOff = Literal["fitted", "observed"]


def jump(jump_off: JumpOff, residuals: np.ndarray, horizon: int, past: Past) -> np.ndarray:
    """What to add to fitted log rates, over the years of `residuals` (the last axis) and `horizon` more.

    For `observed` it is each row's last residual that is not NaN, in every year after that one. A year of weight w
    gives the share w of it, and leaves the rest to the years before.
    """
    years = residuals.shape[-1]
    shifts = np.zeros((*residuals.shape[:-1], years + horizon))
    if jump_off == "observed":
        weights = np.isfinite(residuals) * past.of(years)
        # From each year on, the share that the later years leave to the earlier ones.
        left = np.cumprod(1 - weights[..., ::-1], axis=-1)[..., ::-1]
        carried = np.zeros(residuals.shape[:-1])
        for year in range(years):
            shifts[..., year] = left[..., year] * carried
            weight = weights[..., year]
            carried = weight * np.nan_to_num(residuals[..., year]) + (1 - weight) * carried
        shifts[..., years:] = carried[..., None]
    return shifts
