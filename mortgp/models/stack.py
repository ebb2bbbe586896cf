"""Model stack: other models, averaged with weights that are learned inside the training years."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from pydantic import Field, PositiveInt
from scipy.optimize import minimize
from scipy.stats import norm

from mortgp.data import MortalityData
from mortgp.errors import FoldTraceback, MortgpError
from mortgp.evaluation.backtesting import labels_of, run_backtest
from mortgp.evaluation.folds import rolling_folds
from mortgp.evaluation.trials import Study
from mortgp.forecast import Estimate, FitContext, FittedModel, Forecast, Model, Prediction, Section
from mortgp.forecast.fitted import MOMENT_DRAWS
from mortgp.models.composing import Composite, Member

USUAL = ("structural", {"name": "lee_carter", "jump_off": "observed"}, "random_walk")
ORIGIN_STEP = 2  # years between folds
MIN_TRAINING = 5


class Stack(Composite):
    """At each horizon, the weighted mean of the members' means, with the weighted mean of their spreads.

    For normal members that averages their quantiles. Weights are positive, add up to one, and run linearly from
    the first horizon to the last that is learned; they minimise the CRPS of rolling forecasts.

    Args:
        models: Names, mappings such as `{name: icm, rank: 2}`, or models.
        folds: Rolling origins, two years apart.
        fold_horizon: How far each fold forecasts; at most a third of the training years.
        fit_pseudo_deaths: Deaths added to every cell for the members that fit log rates.
    """

    name = "stack"

    models: list[Member] = Field(default_factory=lambda: list(USUAL), min_length=2, validate_default=True)
    folds: PositiveInt = 2
    fold_horizon: PositiveInt = 10

    def members(self) -> Sequence[Model]:
        return self.models

    def check_data(self, data: MortalityData) -> None:
        super().check_data(data)
        for member in self.models:
            model, training = member._with_pseudo_deaths(data, self.fit_pseudo_deaths)
            model.check_data(training)

    def fit_group(self, data: MortalityData, context: FitContext) -> Estimate:
        members, years = labels_of(self.models), data.grid.years
        horizon = min(self.fold_horizon, max(1, len(years) // 3))
        origins = sorted(years[MIN_TRAINING - 1 : -horizon][::-ORIGIN_STEP][: self.folds])
        if len(origins) < self.folds:
            raise MortgpError(
                f"{len(years)} years leave room for {len(origins)} of the stack's {self.folds} folds. "
                "Give more years, or lower folds or fold_horizon."
            )
        running = context.seed, MOMENT_DRAWS, context.device, context.trainer, context.checkpoint_dir
        study = Study(data, (), 0.0, self.fit_pseudo_deaths, *running)
        rolled = run_backtest(
            members, study, rolling_folds(data, origins, horizon, None), progress=context.progress
        )
        if len(rolled.models) < len(members) or not rolled.origins:
            failed = rolled.fits.dropna(subset="error").iloc[0]
            label, origin, error, traceback = failed[["model", "origin", "error", "traceback"]]
            message = f"The stack cannot weigh {label}, which failed at origin {origin}: {error}"
            raise MortgpError(message) from FoldTraceback(traceback)
        weights, crps = _learned(
            rolled.cells[rolled.cells["origin"].isin(rolled.origins)], list(members), horizon
        )
        fits, notices = {}, []
        for number, (label, member) in enumerate(members.items()):
            if weights[number].any():
                model, training = member._with_pseudo_deaths(data, self.fit_pseudo_deaths)
                folder = context.log_dir and context.log_dir / str(number)
                fits[label] = model._fitted(training, replace(context, log_dir=folder))
                notices += [f"{label}: {notice}" for notice in fits[label].notices]
        if horizon < self.fold_horizon != Stack.model_fields["fold_horizon"].default:
            notices.append(f"fold_horizon={self.fold_horizon} was cut to {horizon}, a third of the years.")
        coords = {"member": list(members), "horizon": np.arange(1, horizon + 1)}
        return Estimate(
            xr.Dataset({"weight": (("member", "horizon"), weights)}, coords),
            {"fitted": weights.any(axis=1).astype(int)},
            converged=all(fit.converged for fit in fits.values()),
            diagnostics={
                "origins": rolled.origins,
                "fold_crps": crps,
                "member_fold_crps": rolled.scores().set_index("model")["crps"].to_dict(),
            },
            notices=tuple(notices),
            parts=tuple(estimate for fit in fits.values() for estimate in fit.estimates),
        )

    def predict_group(self, data: MortalityData, estimate: Estimate, horizon: int) -> Prediction:
        learned, parts = estimate.parameters["weight"].to_numpy(), iter(estimate.parts)
        ahead = np.arange(-len(data.grid.years), horizon).clip(0, learned.shape[1] - 1)
        members = []
        has_parts = estimate.state.get("fitted", np.ones(len(learned)))  # format 1 holds every member's
        for member, weight, stored in zip(self.models, learned[:, ahead], has_parts, strict=True):
            if not stored:
                continue
            model, training = member._with_pseudo_deaths(data, self.fit_pseudo_deaths)
            fitted = self._restored(model, training, parts)
            if weight.any():
                prediction = fitted._prediction(horizon)
                forecast = Forecast(
                    training, prediction, horizon=horizon, draws=MOMENT_DRAWS, seed=0, model=model.name
                )
                moments = (
                    x.to_numpy() for x in (forecast.log_rate, forecast.log_rate_sd, forecast.predictive_sd)
                )
                members.append((weight, prediction, *moments))
        return _averaged(members)

    def _as_first_released(self) -> Self:
        return self.with_options(models=[member._as_first_released() for member in self.models])

    def report_sections(self, fitted: FittedModel, forecast: Forecast) -> Sequence[Section]:
        weights = fitted.parameters["weight"].to_pandas()
        ends = {f"horizon {h}": weights[h].map("{:.0%}".format) for h in weights.columns[[0, -1]]}
        text = "Weights run linearly between these horizons, and then stay. A member with none is not fitted."
        return [Section("The members' weights", text, table=pd.DataFrame(ends).reset_index())]


def _learned(cells: pd.DataFrame, labels: list[str], horizon: int) -> tuple[np.ndarray, float]:
    """Weights (member, horizon), and their CRPS. A normal's CRPS is convex in its mean and sd, so in the weights."""
    by_model = [cells[cells["model"] == label] for label in labels]
    mean, sd = (np.stack([rows[name] for rows in by_model]) for name in ("log_rate", "predictive_sd"))
    far = np.linspace(0, 1, horizon)
    ends = np.stack([1 - far, far])  # (2, horizon)
    blend, observed = ends[:, by_model[0]["horizon"] - 1], by_model[0]["observed"].to_numpy()

    def crps(x: np.ndarray) -> tuple[float, np.ndarray]:
        weight = x.reshape(-1, 2) @ blend
        error, spread = (weight * mean).sum(axis=0) - observed, (weight * sd).sum(axis=0)
        by_error, by_spread = 2 * norm.cdf(error / spread) - 1, 2 * norm.pdf(error / spread) - np.pi**-0.5
        slope = (by_error * (mean - observed) + by_spread * sd) @ blend.T / len(observed)
        return float(np.mean(by_error * error + by_spread * spread)), slope.ravel()

    equal = np.full(2 * len(labels), 1 / len(labels))
    unit = crps(equal)[0]
    best = minimize(
        lambda x: tuple(part / unit for part in crps(x)),
        equal,
        jac=True,
        method="SLSQP",
        bounds=[(0, 1)] * len(equal),
        constraints={"type": "eq", "fun": lambda x: x.reshape(-1, 2).sum(axis=0) - 1},
        options={"ftol": 1e-10},
    )
    weights = np.where(best.x > 1e-6, best.x, 0).reshape(-1, 2)
    return weights / weights.sum(axis=0) @ ends, float(best.fun * unit)


def _averaged(members: Sequence[tuple[Any, ...]]) -> Prediction:
    """From each member's weight by year, prediction, mean, sd and predictive sd."""
    weights, predictions, *moments = zip(*members, strict=True)
    mean, sd, predictive = (np.einsum("mt,mlat->lat", weights, each) for each in moments)
    # Members are drawn independently, so their average is too narrow until it is stretched.
    narrow = np.sqrt(sum((w * x) ** 2 for w, x in zip(weights, moments[1], strict=True)))
    stretch = np.divide(sd, narrow, out=np.ones_like(sd), where=narrow > 0)

    def sample(count: int, rng: np.random.Generator) -> np.ndarray:
        draws = np.broadcast_to(mean, (count, *mean.shape)).copy()
        for weight, prediction, centre in zip(weights, predictions, moments[0], strict=True):
            draws += (prediction.sample(count, rng) - centre) * (weight * stretch)
        return draws

    noise = np.sqrt(np.maximum(predictive**2 - sd**2, 0))
    return Prediction(sample, noise, mean, sd, all(prediction.gaussian for prediction in predictions))
