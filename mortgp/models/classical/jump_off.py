"""Where a forecast starts: from the fitted rates, or from the last observed ones."""

from typing import Literal

import numpy as np

from mortgp.data.selection import latest_known

JumpOff = Literal["fitted", "observed"]


def jump(jump_off: JumpOff, residuals: np.ndarray, horizon: int) -> np.ndarray:
    """What to add to fitted log rates, over the years of `residuals` (the last axis) and `horizon` more.

    For `observed` it is each row's last residual that is not NaN, in every year after that one.
    """
    last = latest_known(np.isfinite(residuals))[..., -1:]
    after = (np.arange(residuals.shape[-1] + horizon) > last) & (jump_off == "observed")
    return after * np.nan_to_num(np.take_along_axis(residuals, last, axis=-1))
