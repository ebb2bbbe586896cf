"""Model coda: life-table deaths by age and cause, forecast as one composition."""

from collections.abc import Sequence
from typing import Literal

import numpy as np
import pandas as pd
import xarray as xr
from pydantic import PositiveInt

from mortgp.data import MortalityData
from mortgp.demography.rules import LifeTable
from mortgp.forecast import Estimate, FitContext, FittedModel, Forecast, Prediction, Section
from mortgp.models.classical.factors import LOADINGS, fit_factors, require_years, root_mean_square
from mortgp.models.classical.filling import filled_by_trend, partly_seen, where_seen
from mortgp.models.classical.jump_off import JumpOff, jump
from mortgp.timeseries.extrapolation import ExtrapolationName, extrapolate
from mortgp.timeseries.index_table import bands, index_rows
from mortgp.timeseries.years import Drifts

_VALUES_AT_ONCE = 500_000


class CoDa(Drifts):
    """`clr(life-table deaths)[part, year] = level[part] + loadings[part] . index[year] + residual`.

    Oeppen's method, as in Appendix B of Nigri et al. (2026). The parts are a population's deaths by cause and age, and
    the survivors of the last age. Those make the composition decide every rate, also where the ages end in a closed or
    an open group, or the causes are not all of them. Without a cause factor the parts are the ages of one series.

    `weights="deaths"` weighs each part by its mean share; `"equal"`, as published, lets the noise of tiny parts steer
    the factors.
    """

    name = "coda"

    rank: PositiveInt = 3
    extrapolation: ExtrapolationName = "arima"
    jump_off: JumpOff = "fitted"
    weights: Literal["equal", "deaths"] = "deaths"

    def joint_factors(self, data: MortalityData) -> Sequence[str]:
        return [name for name in data.grid.factors if name == "cause"]

    def report_sections(self, fitted: FittedModel, forecast: Forecast) -> Sequence[Section]:
        return [LOADINGS]

    def fit_group(self, data: MortalityData, context: FitContext) -> Estimate:
        data.grid.require_summable(self.joint_factors(data))
        data, past = self._usual(data)
        require_years(data, self.rank + 2, f"Model coda with rank={self.rank}")
        table, log_rate = _life_table(data), data.log_rate.to_numpy()
        parts = _log_parts(table, np.exp([filled_by_trend(series) for series in log_rate]))
        weight = np.exp(parts).mean(axis=1) if self.weights == "deaths" else np.ones(len(parts))
        root = np.sqrt(weight / weight.mean())[:, None]
        centred = parts - np.average(parts, axis=0, weights=weight)
        factors = fit_factors(where_seen(root * centred, data.observed), self.rank, past.weights)
        level, loadings = factors.level / root[:, 0], factors.loadings / root
        paths = extrapolate(self.extrapolation, factors.indices, 0, past)
        residuals = log_rate - _log_rates(table, level, loadings, factors.indices)
        shape = log_rate.shape[:2]
        parameters = {
            "level": (("series", "age"), level[:-1].reshape(shape)),
            "loadings": (("series", "age", "factor"), loadings[:-1].reshape(*shape, -1)),
            "survivor_level": level[-1],
            "survivor_loadings": ("factor", loadings[-1]),
            "index": (("factor", "year"), factors.indices),
            "residual_sd": (("series", "age"), root_mean_square(residuals, past.of(residuals.shape[2]))),
        }
        notice = (
            "A life table needs every cell: missing ones were filled from a Lee-Carter fit of their series."
        )
        return Estimate(
            xr.Dataset(parameters, data.grid.coords() | {"factor": np.arange(1, self.rank + 1)}),
            converged=paths.converged,
            notices=(*([notice] if partly_seen(data.observed) else []), *self._year_notices(data, past)),
        )

    def predict_group(self, data: MortalityData, estimate: Estimate, horizon: int) -> Prediction:
        data, past = self._usual(data)
        found = {name: values.to_numpy() for name, values in estimate.parameters.items()}
        level = np.append(found["level"], found["survivor_level"])
        loadings = np.vstack([*found["loadings"], found["survivor_loadings"]])
        table, paths = _life_table(data), extrapolate(self.extrapolation, found["index"], horizon, past)
        fitted = _log_rates(table, level, loadings, found["index"])
        shift = jump(self.jump_off, data.log_rate.to_numpy() - fitted, horizon, past)
        central = _log_rates(table, level, loadings, paths.mean) + shift
        unknown = np.flatnonzero(paths.response.any(axis=(0, 2)))

        def sample(count: int, rng: np.random.Generator) -> np.ndarray:
            indices = paths.sample(count, rng)[..., unknown]
            draws = np.broadcast_to(central, (count, *central.shape)).copy()
            step = max(1, _VALUES_AT_ONCE // max(1, len(level) * len(unknown)))
            for start in range(0, count if len(unknown) else 0, step):
                drawn = _log_rates(table, level, loadings, indices[start : start + step])
                draws[start : start + step, ..., unknown] = drawn + shift[..., unknown]
            return draws

        return Prediction(sample, found["residual_sd"][:, :, None])

    def predict_indices(
        self, data: MortalityData, estimate: Estimate, horizon: int, rng: np.random.Generator
    ) -> pd.DataFrame:
        index = estimate.parameters["index"].to_numpy()
        paths = extrapolate(self.extrapolation, index, horizon, self._usual(data)[1])
        return index_rows("index", bands(paths), data.grid.years[0])


def _life_table(data: MortalityData) -> LifeTable:
    grid = data.grid
    return LifeTable(grid.ages, grid.column("sex")[0] if "sex" in grid.factors else None)


def _log_parts(table: LifeTable, rate: np.ndarray) -> np.ndarray:
    """Rates on (cause, age, year) as log life-table deaths on (part, year), the survivors last."""
    total = rate.sum(axis=0)
    deaths = table.deaths(total.T).T
    return np.log(np.vstack([*(deaths[:-1] * rate / total), deaths[-1]]))


def _log_rates(table: LifeTable, level: np.ndarray, loadings: np.ndarray, index: np.ndarray) -> np.ndarray:
    """Indices on (..., factor, year) as log rates on (..., cause, age, year)."""
    logs = level + index.mT @ loadings.T
    logs -= logs.max(axis=-1, keepdims=True)
    parts = np.exp(np.maximum(logs, -600))  # far draws must not underflow to a table without survivors
    shape = (*logs.shape[:-1], -1, len(table.ages))
    deaths = parts[..., :-1].reshape(shape).sum(axis=-2)
    rate = table.rates(np.concatenate([deaths, parts[..., -1:]], axis=-1))
    return np.moveaxis(logs[..., :-1].reshape(shape) + np.log(rate / deaths)[..., None, :], -3, -1)
