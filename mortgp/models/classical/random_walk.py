"""Model random_walk: each age's log rate walks on from its last value. The baseline to beat."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from mortgp.data import MortalityData
from mortgp.forecast import Estimate, FitContext, Prediction
from mortgp.models.classical.factors import require_years
from mortgp.timeseries.extrapolation import random_walk
from mortgp.timeseries.years import Drifts


class RandomWalk(Drifts):
    """`log rate[age, year] = log rate[age, year - 1] + drift[age] + shock`, with shocks correlated across ages.

    It does not tell true rates from observed ones: the noise of the counts is part of each shock.
    """

    name = "random_walk"

    drift: bool = True

    def joint_factors(self, data: MortalityData) -> Sequence[str]:
        return ()

    def fit_group(self, data: MortalityData, context: FitContext) -> Estimate:
        data, past = self._usual(data)
        require_years(data, 2 + self.drift, "Model random_walk")
        walks = random_walk(data.log_rate.to_numpy()[0], 0, past, drift=self.drift)
        coords = data.log_rate.isel(year=0, drop=True).coords
        return Estimate(
            xr.Dataset({name: (("series", "age"), x[None]) for name, x in walks.parameters.items()}, coords),
            notices=self._year_notices(data, past),
        )

    def predict_group(self, data: MortalityData, estimate: Estimate, horizon: int) -> Prediction:
        walks = random_walk(data.log_rate.to_numpy()[0], horizon, self._usual(data)[1], drift=self.drift)
        sd = np.linalg.norm(walks.response, axis=2)
        return Prediction(
            lambda n, rng: walks.sample(n, rng)[:, None],
            np.zeros(1),
            walks.mean[None],
            sd[None],
            gaussian=True,
        )
