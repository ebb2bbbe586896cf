"""Model product_ratio: a trending geometric mean of several series, and each one's stationary ratio to it."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from pydantic import Field, PositiveInt
from scipy.linalg import block_diag

from mortgp.data import MortalityData
from mortgp.errors import MortgpError, listing
from mortgp.forecast import Estimate, FitContext, Model, Prediction
from mortgp.forecast.options import FactorNames
from mortgp.models.classical.factors import fit_factors, require_years
from mortgp.models.classical.filling import filled_by_mean, filled_by_trend, partly_seen, where_seen
from mortgp.models.classical.jump_off import JumpOff, jump
from mortgp.timeseries.extrapolation import ExtrapolationName, ar1, extrapolate
from mortgp.timeseries.paths import Paths, linear_prediction

PAPER_RANK = 6
MAX_AR = 0.99


class ProductRatio(Model):
    """Hyndman, Booth and Yasmeen (2013): `log rate[series] = log product + log ratio[series]`, each a factor model.

    The product's indices follow `extrapolation`. The ratios' are stationary AR(1) processes with correlated shocks,
    so the series' gaps go back to their historical means. `across` names the factors whose series share a product:
    by default cause if there are several, else sex if there are several, else all.
    """

    name = "product_ratio"

    across: FactorNames | None = Field(None, min_length=1)
    rank: PositiveInt | None = None
    ratio_rank: PositiveInt | None = None
    extrapolation: ExtrapolationName = "arima"
    jump_off: JumpOff = "fitted"

    def joint_factors(self, data: MortalityData) -> Sequence[str]:
        grid = data.grid
        several = [name for name in ("cause", "sex") if name in grid.factors and len(grid.levels(name)) > 1]
        return self.across or several[:1] or grid.factors

    def check_data(self, data: MortalityData) -> None:
        super().check_data(data)
        if alone := [data.grid.labels[rows[0]] for rows in self._groups(data).values() if len(rows) == 1]:
            raise MortgpError(
                f"Model product_ratio needs two series or more to take ratios of, and {listing(alone)} would be "
                "fitted alone. Select more series, change across, or use lee_carter."
            )

    def fit_group(self, data: MortalityData, context: FitContext) -> Estimate:
        counts = data.observed.sum(axis=2)
        usual = max(1, min(PAPER_RANK, len(data.grid.ages) // 2, counts.min() // 4))
        rank, ratio_rank = self.rank or usual, self.ratio_rank or usual
        require_years(data, max(rank, ratio_rank, 2) + 2, "Model product_ratio, at these ranks,")
        log_rate = data.log_rate.to_numpy()
        log_product = _log_product(log_rate)
        product = fit_factors(where_seen(filled_by_trend(log_product), data.observed), rank)
        ratios = [
            fit_factors(where_seen(filled_by_mean(series - log_product), seen), ratio_rank)
            for series, seen in zip(log_rate, data.observed, strict=True)
        ]
        level, loadings, index = (
            np.stack([getattr(ratio, name) for ratio in ratios]) for name in ("level", "loadings", "indices")
        )
        residuals = log_rate - product.fitted - level[:, :, None] - loadings @ index
        paths, ar = (
            extrapolate(self.extrapolation, product.indices, 0),
            _ratio_paths(index, 0).parameters["ar"],
        )
        parameters = {
            "level": ("age", product.level),
            "loadings": (("age", "factor"), product.loadings),
            "index": (("factor", "year"), product.indices),
            "ratio_level": (("series", "age"), level),
            "ratio_loadings": (("series", "age", "ratio_factor"), loadings),
            "ratio_index": (("series", "ratio_factor", "year"), index),
            "ratio_ar": (("series", "ratio_factor"), ar.reshape(index.shape[:2])),
            "residual_sd": (("series", "age"), np.sqrt(np.nanmean(residuals**2, axis=2))),
        }
        factors = {"factor": np.arange(1, rank + 1), "ratio_factor": np.arange(1, ratio_rank + 1)}
        notices = []
        if "cause" in data.grid.factors and len(data.grid.levels("cause")) > 1:
            notices.append(
                "Model product_ratio takes the causes back to their past ratios, which real causes need not keep: "
                "one that has been rising against the others is turned round."
            )
        if any(partly_seen(seen) for seen in data.observed):
            notices.append(
                "Where a year lacks some ages, their ratios were filled with their means, and the product from a "
                "Lee-Carter fit."
            )
        if (np.abs(ar) > MAX_AR).any():
            notices.append(
                f"Some ratios show no return to a mean, and are made to: their AR(1) coefficients were cut to "
                f"{MAX_AR} (see ratio_ar). A lasting divergence will be understated."
            )
        return Estimate(
            xr.Dataset(parameters, data.grid.coords() | factors),
            converged=paths.converged,
            diagnostics={"rank": int(rank), "ratio_rank": int(ratio_rank)},
            notices=tuple(notices),
        )

    def predict_group(self, data: MortalityData, estimate: Estimate, horizon: int) -> Prediction:
        found = {name: values.to_numpy() for name, values in estimate.parameters.items()}
        level = (found["level"] + found["ratio_level"])[:, :, None]
        common = np.broadcast_to(found["loadings"], (len(level), *found["loadings"].shape))
        own = block_diag(*found["ratio_loadings"]).reshape(*level.shape[:2], -1)
        fitted = level + common @ found["index"] + found["ratio_loadings"] @ found["ratio_index"]
        terms = [
            (common, extrapolate(self.extrapolation, found["index"], horizon)),
            (own, _ratio_paths(found["ratio_index"], horizon)),
        ]
        start = level + jump(self.jump_off, data.log_rate.to_numpy() - fitted, horizon)
        return linear_prediction(start, terms, found["residual_sd"][:, :, None])


def _ratio_paths(index: np.ndarray, horizon: int) -> Paths:
    """The indices have a mean of zero, to which they return."""
    return ar1(index.reshape(-1, index.shape[2]), horizon, constant=False, cap=MAX_AR)


def _log_product(log_rate: np.ndarray) -> np.ndarray:
    """The mean over series, on (age, year). A missing series keeps its last ratio, so that it leaves no step."""
    ratios, product = np.full(log_rate.shape[:2], np.nan), np.full(log_rate.shape[1:], np.nan)
    level = np.nanmean(log_rate, axis=(0, 2))
    for year, cells in enumerate(np.moveaxis(log_rate, 2, 0)):
        implied, seen = cells - ratios, ~np.isnan(cells)
        linked = (~np.isnan(implied)).sum(axis=0)
        level = np.where(linked > 0, np.nansum(implied, axis=0) / np.maximum(linked, 1), level)
        ratios = np.where(seen, cells - level, ratios)
        product[:, year] = np.where(seen.any(axis=0), level, np.nan)
    # Once every series has entered, the ratios' mean stays as it is.
    return product + ratios.mean(axis=0)[:, None]
