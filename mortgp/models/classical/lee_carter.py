"""Model lee_carter: age patterns times period indices, fitted to log rates by least squares."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr
from pydantic import PositiveInt

from mortgp.data import MortalityData
from mortgp.forecast import Estimate, FitContext, FittedModel, Forecast, Prediction, Section
from mortgp.models.classical.adjustment import Adjustment, adjusted
from mortgp.models.classical.age_weights import WeighsAges, counts_of
from mortgp.models.classical.factors import LOADINGS, UNCONVERGED
from mortgp.models.classical.jump_off import JumpOff, jump
from mortgp.timeseries.extrapolation import ExtrapolationName, extrapolate
from mortgp.timeseries.index_table import bands, index_rows
from mortgp.timeseries.paths import linear_prediction


class LeeCarter(WeighsAges):
    """`log rate[age, year] = level[age] + loadings[age] . index[year] + residual`, a series at a time.

    Lee and Carter (1992); `adjust_index` asks for their second estimate of the index. The spread of a forecast is
    that of the indices; the residuals' root mean square at each age is the noise of an observed rate.
    """

    name = "lee_carter"

    rank: PositiveInt = 1
    extrapolation: ExtrapolationName = "random_walk"
    jump_off: JumpOff = "fitted"
    adjust_index: Adjustment = "none"

    def needs_counts(self) -> bool:
        return super().needs_counts() or self.adjust_index == "deaths"

    def joint_factors(self, data: MortalityData) -> Sequence[str]:
        return ()

    def report_sections(self, fitted: FittedModel, forecast: Forecast) -> Sequence[Section]:
        return [LOADINGS]

    def fit_group(self, data: MortalityData, context: FitContext) -> Estimate:
        data, past = self._usual(data)
        self._require_years(data, self.rank + 2, f"Model lee_carter with rank={self.rank}")
        table, counts = data.log_rate.to_numpy()[0], counts_of(data, past)
        factors, by_deaths = self._factors(table, counts, self.rank, past)
        factors, unmatched = adjusted(
            self.adjust_index, factors, table, counts, data, past.of(table.shape[1])
        )
        paths = extrapolate(self.extrapolation, factors.indices, 0, past)
        parameters = {
            "level": (("series", "age"), factors.level[None]),
            "loadings": (("series", "age", "factor"), factors.loadings[None]),
            "index": (("series", "factor", "year"), factors.indices[None]),
            "residual_sd": (("series", "age"), factors.residual_sd[None]),
        }
        return Estimate(
            xr.Dataset(parameters, data.grid.coords() | {"factor": np.arange(1, self.rank + 1)}),
            state={"by_deaths": np.array([by_deaths], dtype=int)},
            converged=factors.converged and paths.converged,
            diagnostics={"age_weights": "deaths" if by_deaths else "equal"},
            notices=(
                *(() if factors.converged else (UNCONVERGED,)),
                *self._weighting_notices(data, by_deaths),
                *unmatched,
                *self._year_notices(data, past),
            ),
        )

    def predict_group(self, data: MortalityData, estimate: Estimate, horizon: int) -> Prediction:
        data, past = self._usual(data)
        level, loadings, index, noise = (
            estimate.parameters[name].to_numpy() for name in ("level", "loadings", "index", "residual_sd")
        )
        residuals = data.log_rate.to_numpy() - level[:, :, None] - loadings @ index
        start = level[:, :, None] + jump(self.jump_off, residuals, horizon, past)
        paths = extrapolate(self.extrapolation, index[0], horizon, past)
        prediction = linear_prediction(start, [(loadings, paths)], noise[:, :, None])
        return self._with_errors(prediction, data, estimate, past)

    def predict_indices(
        self, data: MortalityData, estimate: Estimate, horizon: int, rng: np.random.Generator
    ) -> pd.DataFrame:
        index = estimate.parameters["index"].to_numpy()[0]
        paths = extrapolate(self.extrapolation, index, horizon, self._usual(data)[1])
        return index_rows("index", bands(paths), data.grid.years[0])
