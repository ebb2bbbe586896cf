"""Model product_ratio: a trending geometric mean of several series, and each one's stationary ratio to it."""

from collections.abc import Mapping, Sequence
from typing import Literal

import numpy as np
import pandas as pd
import xarray as xr
from pydantic import Field, PositiveInt
from scipy.linalg import block_diag

from mortgp.data import MortalityData
from mortgp.errors import MortgpError, listing
from mortgp.forecast import Estimate, FitContext, Prediction
from mortgp.forecast.options import FactorNames
from mortgp.models.classical.age_weights import WeighsAges, counts_of, misses
from mortgp.models.classical.factors import UNCONVERGED, Factors, fit_factors, root_mean_square
from mortgp.models.classical.filling import filled_by_mean, filled_by_trend, partly_seen, where_seen
from mortgp.models.classical.jump_off import JumpOff, jump
from mortgp.models.classical.smoothing import FEW_DEATHS, MIN_AGES, smoothed
from mortgp.timeseries.extrapolation import ExtrapolationName, Past, ar1, arfima, extrapolate
from mortgp.timeseries.index_table import bands, index_rows
from mortgp.timeseries.paths import Paths, linear_prediction

PAPER_RANK = 6
MAX_AR = 0.99


class ProductRatio(WeighsAges):
    """Hyndman, Booth and Yasmeen (2013): `log rate[series] = log product + log ratio[series]`, each a factor model.

    The product's indices follow `extrapolation`. The ratios' are stationary processes with correlated shocks,
    so the series' gaps go back to their historical means. `across` names the factors whose series share a product:
    by default cause if there are several, else sex if there are several, else all. Where cells count by their
    deaths, the product is the pooled rate, since a geometric mean would let the thinnest series steer it.

    The paper's form is `smooth=True, extrapolation="auto_arima", ratio_extrapolation="arfima", age_weights="equal"`.
    """

    name = "product_ratio"

    across: FactorNames | None = Field(None, min_length=1)
    rank: PositiveInt | None = None
    ratio_rank: PositiveInt | None = None
    extrapolation: ExtrapolationName = "arima"
    ratio_extrapolation: Literal["ar1", "arfima"] = "ar1"
    smooth: bool = False
    jump_off: JumpOff = "fitted"

    def needs_counts(self) -> bool:
        return self.smooth or super().needs_counts()

    def idle_options(self) -> Mapping[str, str]:
        idle = {"smooth": "with age_weights=deaths"} if self.age_weights == "deaths" else {}
        return {**super().idle_options(), **idle}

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
        data, past = self._usual(data)
        counts = data.observed.sum(axis=2)
        usual = max(1, min(PAPER_RANK, len(data.grid.ages) // 2, int(counts.min()) // 4))
        rank, ratio_rank = self.rank or usual, self.ratio_rank or usual
        self._require_years(data, max(rank, ratio_rank, 2) + 2, "Model product_ratio, at these ranks,")
        product, ratios, by_deaths = self._split(data, past, rank, ratio_rank)
        level, loadings, index = (
            np.stack([getattr(ratio, name) for ratio in ratios]) for name in ("level", "loadings", "indices")
        )
        residuals = data.log_rate.to_numpy() - product.fitted - level[:, :, None] - loadings @ index
        noise = root_mean_square(residuals, past.of(residuals.shape[2]))
        noise = np.stack([ratio.residual_sd for ratio in ratios]) if by_deaths else noise
        paths = extrapolate(self.extrapolation, product.indices, 0, past)
        memory = "ar" if self.ratio_extrapolation == "ar1" else "differences"
        kept = self._ratio_paths(index, 0, past).parameters[memory].reshape(index.shape[:2])
        parameters = {
            "level": ("age", product.level),
            "loadings": (("age", "factor"), product.loadings),
            "index": (("factor", "year"), product.indices),
            "ratio_level": (("series", "age"), level),
            "ratio_loadings": (("series", "age", "ratio_factor"), loadings),
            "ratio_index": (("series", "ratio_factor", "year"), index),
            f"ratio_{memory}": (("series", "ratio_factor"), kept),
            "residual_sd": (("series", "age"), noise),
        }
        factors = {"factor": np.arange(1, rank + 1), "ratio_factor": np.arange(1, ratio_rank + 1)}
        settled = all(part.converged for part in (product, *ratios))
        notices = [] if settled else [UNCONVERGED]
        if "cause" in data.grid.factors and len(data.grid.levels("cause")) > 1:
            notices.append(
                "Model product_ratio takes the causes back to their past ratios, which real causes need not keep: "
                "one that has been rising against the others is turned round."
            )
        if not by_deaths and any(partly_seen(seen) for seen in data.observed):
            notices.append(
                "Where a year lacks some ages, their ratios were filled with their means, and the product from a "
                "Lee-Carter fit."
            )
        if self.smooth and not by_deaths and (thin := int((data.deaths.mean("year") < FEW_DEATHS).sum())):
            notices.append(
                f"{thin:,} ages of a series have under {FEW_DEATHS} deaths a year. Smoothing weighs a cell by its "
                "deaths, and so overstates their rates. Merge ages, or use smooth=false."
            )
        if self.smooth and by_deaths and self.age_weights == "auto":
            notices.append("The fit to the deaths takes them as they are, so smooth has had no effect.")
        elif (
            self.smooth
            and not by_deaths
            and ((cells := data.observed.sum(axis=1)) < MIN_AGES)[cells > 0].any()
        ):
            notices.append(f"A year in which a series has under {MIN_AGES} ages was not smoothed.")
        if memory == "ar" and (np.abs(kept) > MAX_AR).any():
            notices.append(
                f"Some ratios show no return to a mean, and are made to: their AR(1) coefficients were cut to "
                f"{MAX_AR} (see ratio_ar). A lasting divergence will be understated."
            )
        return Estimate(
            xr.Dataset(parameters, data.grid.coords() | factors),
            state={"by_deaths": np.full(len(ratios), int(by_deaths))},
            converged=settled and paths.converged,
            diagnostics={
                "rank": rank,
                "ratio_rank": ratio_rank,
                "age_weights": "deaths" if by_deaths else "equal",
            },
            notices=(
                *notices,
                *self._weighting_notices(data, by_deaths),
                *self._year_notices(data, past),
            ),
        )

    def _split(
        self, data: MortalityData, past: Past, rank: int, ratio_rank: int
    ) -> tuple[Factors, list[Factors], bool]:
        """The factors of the product and of each ratio, and whether they were fitted to the deaths."""
        pooled = counts_of(data, past)
        if pooled is None or self.age_weights == "equal":
            return *self._least_squares(data, past, rank, ratio_rank), False
        own = [x for row in range(len(data.grid.keys)) if (x := counts_of(data.take(np.array([row])), past))]
        if self.age_weights == "auto" and data.observed.sum(axis=2).min() >= max(rank, ratio_rank, 2) + 2:
            product, ratios = self._least_squares(data, past, rank, ratio_rank)
            if not any(
                misses(x, product.fitted + ratio.fitted) for x, ratio in zip(own, ratios, strict=True)
            ):
                return product, ratios, False
        product = self._by_deaths(pooled, rank)
        return product, [self._by_deaths(x.beside(product.fitted), ratio_rank) for x in own], True

    def predict_group(self, data: MortalityData, estimate: Estimate, horizon: int) -> Prediction:
        data, past = self._usual(data)
        found = {name: values.to_numpy() for name, values in estimate.parameters.items()}
        level = (found["level"] + found["ratio_level"])[:, :, None]
        common = np.broadcast_to(found["loadings"], (len(level), *found["loadings"].shape))
        own = block_diag(*found["ratio_loadings"]).reshape(*level.shape[:2], -1)
        fitted = level + common @ found["index"] + found["ratio_loadings"] @ found["ratio_index"]
        terms = [
            (common, extrapolate(self.extrapolation, found["index"], horizon, past)),
            (own, self._ratio_paths(found["ratio_index"], horizon, past)),
        ]
        start = level + jump(self.jump_off, data.log_rate.to_numpy() - fitted, horizon, past)
        prediction = linear_prediction(start, terms, found["residual_sd"][:, :, None])
        return self._with_errors(prediction, data, estimate, past)

    def predict_indices(
        self, data: MortalityData, estimate: Estimate, horizon: int, rng: np.random.Generator
    ) -> pd.DataFrame:
        past, first = self._usual(data)[1], data.grid.years[0]
        product = extrapolate(self.extrapolation, estimate.parameters["index"].to_numpy(), horizon, past)
        ratios = self._ratio_paths(estimate.parameters["ratio_index"].to_numpy(), horizon, past)
        return pd.concat(
            [
                index_rows("index", bands(product), first),
                index_rows("ratio_index", bands(ratios), first, data.grid.labels),
            ]
        )

    def _least_squares(
        self, data: MortalityData, past: Past, rank: int, ratio_rank: int
    ) -> tuple[Factors, list[Factors]]:
        log_rate = smoothed(data) if self.smooth else data.log_rate.to_numpy()
        log_product = _log_product(log_rate)
        product = fit_factors(where_seen(filled_by_trend(log_product), data.observed), rank, past.weights)
        return product, [
            fit_factors(where_seen(filled_by_mean(series - log_product), seen), ratio_rank, past.weights)
            for series, seen in zip(log_rate, data.observed, strict=True)
        ]

    def _ratio_paths(self, index: np.ndarray, horizon: int, past: Past) -> Paths:
        """The indices have a mean of zero, to which they return."""
        values = index.reshape(-1, index.shape[2])
        if self.ratio_extrapolation == "arfima":
            return arfima(values, horizon, past)
        return ar1(values, horizon, past, constant=False, cap=MAX_AR)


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
