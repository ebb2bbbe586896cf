"""What CPD and ADAPT share: the rank, the pilot, the labelled factors and the forecasts."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr
from pydantic import Field, NonNegativeInt, PositiveInt

from mortgp.data import MortalityData
from mortgp.errors import MortgpError, listing
from mortgp.forecast import Estimate, FitContext, FittedModel, Forecast, Prediction, Section
from mortgp.models.tensor.layout import MIN_YEARS, Layout
from mortgp.models.tensor.projection import Extrapolation, continued, factor_paths, predict, unsmoothing
from mortgp.tensor import Decomposition
from mortgp.tensor.decomposition import row_products
from mortgp.tensor.least_squares import RIDGE
from mortgp.timeseries.extrapolation import Past
from mortgp.timeseries.index_table import bands, index_rows
from mortgp.timeseries.years import Drifts

USUAL_RANK = 12
MAX_EXPLAINING = 20  # the highest rank that rank="explained" tries
MIN_INFORMATION = 0.05  # on any mix of a year's factors, as a share of what a complete year holds
POOR_FIT = 2.0  # times the noise in the log rates
RIVAL_YEARS, RIVAL_GAP, RIVAL_FIT = 5, 0.05, 1.05  # the last is of the errors' norm, over the best start's


class TensorModel(Drifts):
    """`log rate = mean + sum over r of scale[r] * cause[r] * ... * age[r] * year[r] + residual`."""

    rank: PositiveInt | Literal["explained"] | None = None
    explained: float = Field(0.95, gt=0, lt=1)
    extrapolation: Extrapolation = "random_walk"
    restarts: NonNegativeInt = 2
    ridge: float = Field(RIDGE, ge=0, allow_inf_nan=False)

    def _refined(
        self, layout: Layout, pilot: Decomposition, changes: Sequence[Mapping[str, Any]]
    ) -> list[tuple[Decomposition, list[int]]]:
        """Each distinct fit that the changes of options ask for, and the positions of those that share it."""
        return [(pilot, list(range(len(changes))))]

    def _tuned(self, data: MortalityData, rank: int, context: FitContext) -> dict[str, Any]:
        """Values for the options that were left open."""
        return {}

    def batched_options(self) -> Sequence[str]:
        return ("extrapolation",)

    def idle_options(self) -> Mapping[str, str]:
        idle = {} if self.rank == "explained" else {"explained": "unless rank=explained"}
        return {**super().idle_options(), **idle}

    def report_sections(self, fitted: FittedModel, forecast: Forecast) -> Sequence[Section]:
        found = fitted.diagnostics
        text = (
            "A log rate is the grand mean plus, for each component, its scale times one value from each panel of its "
            f"row. Rank {found['rank']} explains {found['explained']:.2%} of the variation. All "
            "components are in parameters.csv."
        )
        if "share" in fitted.parameters:  # a stored fit may lack it
            share = fitted.parameters["share"].to_numpy()
            text += (
                f" Each one's own variation, as a share of the fit's, is {', '.join(f'{x:.1%}' for x in share)}. "
                f"These add up to {share.sum():.0%}; more than 100% means that components cancel, which a "
                "larger ridge holds back."
            )
        return [Section("Factors", text, "factor_chart")]

    def fit_group(self, data: MortalityData, context: FitContext) -> Estimate:
        data, past = self._usual(data)
        layout = Layout(data, context.device)
        pilot, *rivals = self._pilots(layout)
        usable = _usable_years(layout, pilot)
        tuned = self._tuned(data, pilot.rank, context)
        fit = self._refined(layout, pilot, [tuned])[0][0]
        years, loadings = _on_all_years(layout, fit.factors[-1].T, usable), layout.loadings(*fit)
        residuals = data.log_rate.to_numpy() - layout.mean - loadings @ years
        modes = [f"{name}_level" for name in layout.levels]
        parameters = xr.Dataset(
            {
                "grand_mean": layout.mean,
                "scale": ("factor", layout.sd * fit.weights),
                "share": ("factor", _shares(layout, fit)),
                **{
                    f"{name}_factor": (("factor", mode), x.T)
                    for name, mode, x in zip(layout.levels, modes, fit.factors, strict=False)
                },
                "age_factor": (("factor", "age"), fit.factors[-2].T),
                "year_factor": (("factor", "year"), years),
                "residual_sd": (("series", "age"), _residual_sd(residuals, fit)),
                **tuned,
            },
            data.grid.coords()
            | dict(zip(modes, layout.levels.values(), strict=True))
            | {"factor": np.arange(1, fit.rank + 1)},
        )
        diagnostics = {
            "rank": fit.rank,
            "explained": layout.explained(fit),
            "residual_norm": float(np.sqrt(np.nansum(residuals**2))),
            "sweeps": fit.sweeps,
        }
        ahead = self._ahead(layout, fit, usable, past)  # refuses now what a forecast would
        notices = _notices(data, residuals, fit) + self._year_notices(data, past)
        worst = RIVAL_FIT**2 * (1 - layout.explained(pilot))
        others = [self._refined(layout, x, [tuned])[0][0] for x in rivals if 1 - layout.explained(x) < worst]
        gaps = [float(np.abs(self._ahead(layout, x, usable, past) - ahead).mean()) for x in others]
        if gaps:
            diagnostics["rival_gap"] = max(gaps)
        if max(gaps, default=0) > RIVAL_GAP:
            notices += (
                f"Another start fits about as well, and its log rates {RIVAL_YEARS} years ahead differ by "
                f"{max(gaps):.2f} on average. The bands leave that out. A lower rank, or a smoother extrapolation, "
                "depends less on the start.",
            )
        if chosen := ({} if isinstance(self.rank, int) else {"rank": fit.rank}) | tuned:
            notices += (f"Set from the training years: {listing(f'{k}={x:g}' for k, x in chosen.items())}.",)
        return Estimate(
            parameters, {"loadings": loadings}, fit.converged, diagnostics=diagnostics, notices=notices
        )

    def predict_group(self, data: MortalityData, estimate: Estimate, horizon: int) -> Prediction:
        years, noise = (estimate.parameters[name].to_numpy() for name in ("year_factor", "residual_sd"))
        level, loadings = float(estimate.parameters["grand_mean"]), estimate.state["loadings"]
        data, past = self._usual(data)
        log_rate = data.log_rate.to_numpy()
        return predict(self.extrapolation, log_rate, level, loadings, years, noise, horizon, past)

    def predict_indices(
        self, data: MortalityData, estimate: Estimate, horizon: int, rng: np.random.Generator
    ) -> pd.DataFrame:
        data, past = self._usual(data)
        years, loadings = estimate.parameters["year_factor"].to_numpy(), estimate.state["loadings"]
        residuals = data.log_rate.to_numpy() - float(estimate.parameters["grand_mean"]) - loadings @ years
        walk, gap = factor_paths(self.extrapolation, years, unsmoothing(residuals, loadings), horizon, past)
        both = replace(walk, response=np.concatenate([walk.response, gap.response], axis=2))
        return index_rows("year_factor", bands(both), data.grid.years[0])

    def point_forecasts(
        self, data: MortalityData, changes: Sequence[Mapping[str, Any]], horizon: int, context: FitContext
    ) -> np.ndarray | tuple[np.ndarray, np.ndarray]:
        layout = Layout(self._usual(data)[0], context.device)
        pilot = self._pilots(layout)[0]
        usable = _usable_years(layout, pilot)
        fits = self._refined(layout, pilot, changes)
        source = np.empty(len(changes), dtype=int)
        for number, (_, sharing) in enumerate(fits):
            source[sharing] = number
        factors = [np.stack(x) for x in zip(*(fit.factors for fit, _ in fits), strict=True)]
        loadings = layout.loadings(np.stack([fit.weights for fit, _ in fits]), factors)
        years = _on_all_years(layout, factors[-1].swapaxes(1, 2), usable)
        methods = np.array([change.get("extrapolation", self.extrapolation) for change in changes])
        log_rate = np.empty((len(changes), *data.grid.shape[:2], horizon))
        for method in set(methods):
            rows = source[methods == method]
            past = self.with_options(extrapolation=str(method))._usual(data)[1]
            future = continued(method, years[rows], horizon, past)[:, None, :, -horizon:]
            log_rate[methods == method] = layout.mean + loadings[rows] @ future
        return log_rate, np.array([fit.converged for fit, _ in fits])[source]

    def _ahead(self, layout: Layout, fit: Decomposition, usable: np.ndarray, past: Past) -> np.ndarray:
        """The log rates `RIVAL_YEARS` ahead, less the grand mean."""
        years = _on_all_years(layout, fit.factors[-1].T, usable)
        return layout.loadings(*fit) @ continued(self.extrapolation, years, RIVAL_YEARS, past)[:, -1]

    def _pilots(self, layout: Layout) -> list[Decomposition]:
        """Their starts do not depend on the run's seed, so the same data always give the same forecast."""
        at = partial(layout.pilots, restarts=self.restarts, ridge=self.ridge)
        if self.rank is None:
            return at(min(USUAL_RANK, max(1, layout.max_rank // 2)))
        if self.rank != "explained":
            if self.rank > layout.max_rank:
                raise MortgpError(
                    f"rank={self.rank} is more than these data allow, which is {layout.max_rank}."
                )
            return at(self.rank)
        for rank in range(1, min(MAX_EXPLAINING, layout.max_rank) + 1):
            if (share := layout.explained((pilots := at(rank))[0])) >= self.explained:
                return pilots
        raise MortgpError(
            f"Rank {rank} explains {share:.3%} of the variation, short of explained={self.explained}. "
            "Ask for less, or give the rank."
        )


def _usable_years(layout: Layout, pilot: Decomposition) -> np.ndarray:
    """Which years have enough cells, of the right kinds, to determine their factors."""
    seen = np.isfinite(layout.tensor).reshape(-1, layout.tensor.shape[-1])
    ever = seen.any(axis=1)
    basis = np.linalg.svd(row_products(pilot.factors[:-1])[ever], full_matrices=False)[0]
    information = np.array([np.linalg.eigvalsh(basis[x].T @ basis[x])[0] for x in seen[ever].T])
    if (usable := information > MIN_INFORMATION).sum() < MIN_YEARS:
        raise MortgpError(
            f"Only {usable.sum()} years have enough cells to determine {pilot.rank} factors, and "
            f"{MIN_YEARS} are needed. Lower the rank, or select series and ages that cover the same years."
        )
    return usable


def _on_all_years(layout: Layout, factors: np.ndarray, usable: np.ndarray) -> np.ndarray:
    years = np.full((*factors.shape[:-1], len(layout.grid.years)), np.nan)
    years[..., layout.span] = np.where(usable, factors, np.nan)
    return years


def _shares(layout: Layout, fit: Decomposition) -> np.ndarray:
    """Each component's sum of squares over that of their sum, on the observed cells. They are not orthogonal."""
    parts = (row_products(fit.factors) * fit.weights)[np.isfinite(layout.tensor).ravel()]
    return np.square(parts).sum(axis=0) / np.square(parts.sum(axis=1)).sum()


def _residual_sd(residuals: np.ndarray, fit: Decomposition) -> np.ndarray:
    """By series and age, allowing for the parameters. An age without data takes the largest of the others."""
    counts = np.isfinite(residuals).sum(axis=2)
    free = fit.rank * (sum(len(x) - 1 for x in fit.factors) + 1)
    variance = np.nansum(residuals**2, axis=2) / np.maximum(counts, 1) / max(1 - free / counts.sum(), 0.25)
    return np.sqrt(np.where(counts > 0, variance, variance.max()))


def _notices(data: MortalityData, residuals: np.ndarray, fit: Decomposition) -> tuple[str, ...]:
    notices = []
    if not fit.converged:
        notices.append(f"The factors were still changing after {fit.sweeps:,} sweeps. Try a lower rank.")
    if (thin := data.observed.any(axis=(0, 1)) & np.isnan(residuals).all(axis=(0, 1))).any():
        notices.append(
            f"The cells of {listing(np.array(data.grid.years)[thin])} do not determine those years' factors, "
            "which are extrapolated from the other years."
        )
    if unseen := (~data.observed.any(axis=2)).sum():
        notices.append(
            f"{unseen:,} ages of a series have no data. Their rates follow from the others' factors."
        )
    # Noise alone has half the mean square of its yearly changes; far more than that is structure left unfitted.
    changes = np.diff(residuals)
    both = np.isfinite(changes)
    misfit, noise = np.sum(residuals[..., 1:][both] ** 2), np.sum(changes[both] ** 2) / 2
    if misfit > POOR_FIT**2 * noise and (typical := np.sqrt(misfit / both.sum())) > 0.02:
        notices.append(
            f"Rank {fit.rank} leaves lasting errors of about {typical:.2f} in the fitted log rates, and the "
            "forecasts inherit them. Raise the rank, or fit fewer series at once."
        )
    return tuple(notices)
