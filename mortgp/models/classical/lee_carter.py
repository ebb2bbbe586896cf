"""Model lee_carter: age patterns times period indices, fitted to log rates by least squares."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from pydantic import PositiveInt

from mortgp.data import MortalityData
from mortgp.forecast import Estimate, FitContext, FittedModel, Forecast, Model, Prediction, Section
from mortgp.models.classical.factors import LOADINGS, UNCONVERGED, fit_factors, require_years
from mortgp.models.classical.jump_off import JumpOff, jump
from mortgp.timeseries.extrapolation import ExtrapolationName, extrapolate
from mortgp.timeseries.paths import linear_prediction


class LeeCarter(Model):
    """`log rate[age, year] = level[age] + loadings[age] . index[year] + residual`, a series at a time.

    Lee and Carter (1992), without their second estimation of the index. The spread of a forecast is that of the
    indices; the residuals' root mean square at each age is the noise of an observed rate.
    """

    name = "lee_carter"

    rank: PositiveInt = 1
    extrapolation: ExtrapolationName = "random_walk"
    jump_off: JumpOff = "fitted"

    def joint_factors(self, data: MortalityData) -> Sequence[str]:
        return ()

    def report_sections(self, fitted: FittedModel, forecast: Forecast) -> Sequence[Section]:
        return [LOADINGS]

    def fit_group(self, data: MortalityData, context: FitContext) -> Estimate:
        require_years(data, self.rank + 2, f"Model lee_carter with rank={self.rank}")
        factors = fit_factors(data.log_rate.to_numpy()[0], self.rank)
        paths = extrapolate(self.extrapolation, factors.indices, 0)
        parameters = {
            "level": (("series", "age"), factors.level[None]),
            "loadings": (("series", "age", "factor"), factors.loadings[None]),
            "index": (("series", "factor", "year"), factors.indices[None]),
            "residual_sd": (("series", "age"), factors.residual_sd[None]),
        }
        return Estimate(
            xr.Dataset(parameters, data.grid.coords() | {"factor": np.arange(1, self.rank + 1)}),
            converged=factors.converged and paths.converged,
            notices=() if factors.converged else (UNCONVERGED,),
        )

    def predict_group(self, data: MortalityData, estimate: Estimate, horizon: int) -> Prediction:
        level, loadings, index, noise = (
            estimate.parameters[name].to_numpy() for name in ("level", "loadings", "index", "residual_sd")
        )
        residuals = data.log_rate.to_numpy() - level[:, :, None] - loadings @ index
        start = level[:, :, None] + jump(self.jump_off, residuals, horizon)
        paths = extrapolate(self.extrapolation, index[0], horizon)
        return linear_prediction(start, [(loadings, paths)], noise[:, :, None])
