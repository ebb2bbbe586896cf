"""Models simple enough to score by hand."""

from typing import ClassVar

import numpy as np
import xarray as xr

import mortgp as mg
from mortgp.forecast import Estimate, Prediction

CALLS = []


class Drift(mg.Model):
    """The last log rate, moved on by `slope` a year and by `shift`. One shock is shared by all cells."""

    name: ClassVar[str] = "drift"
    slope: float = 0.0
    shift: float = 0.0
    gaussian: bool = True
    fails_at: tuple[int, ...] = ()

    def fit_group(self, data, context):
        CALLS.append(data.grid.years)
        if data.grid.years[-1] in self.fails_at:
            raise np.linalg.LinAlgError("singular")
        return Estimate(xr.Dataset())

    def predict_group(self, data, estimate, horizon):
        past = data.log_rate.to_numpy()
        mean = np.concatenate([past, past[..., -1:] + self.shift + self.slope * np.arange(1, horizon + 1)], 2)

        def sample(n, rng):
            CALLS.append("drawn")
            return mean + 0.04 * rng.standard_normal((n, 1, 1, 1))

        moments = (mean, np.full(mean.shape, 0.04)) if self.gaussian else (None, None)
        return Prediction(sample, np.array(0.03), *moments, self.gaussian)


class BatchedDrift(Drift):
    def batched_options(self):
        return ("slope",)

    def point_forecasts(self, data, changes, horizon, context):
        CALLS.append(len(changes))
        slopes = np.array([change["slope"] for change in changes])[:, None, None, None]
        return data.log_rate.to_numpy()[..., -1:] + self.shift + slopes * np.arange(1, horizon + 1)
