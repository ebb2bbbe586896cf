"""Model deep: the structural model, with what it can learn of who moves with whom and of which ages move most."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import compress
from typing import Any, Literal, cast

import numpy as np
import pandas as pd
import xarray as xr
from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveInt

from mortgp.data import MortalityData
from mortgp.errors import MortgpError, listing, unknown
from mortgp.forecast import Estimate, FitContext, FittedModel, Forecast, Prediction, Section
from mortgp.forecast.long_run import Converging
from mortgp.forecast.mixture import mixture
from mortgp.forecast.options import FactorNames
from mortgp.gp import GP, Recipe
from mortgp.gp.change_points import ChangePoints
from mortgp.gp.description import with_variants
from mortgp.gp.parts import KernelOption
from mortgp.gp.tuning import Tuning
from mortgp.models.deep import trial
from mortgp.models.deep.changes import CHANGES, Design, fit_from
from mortgp.models.registry import create

KEPT = "deep_kept"  # in the state: 1 for each of the changes that was kept
_OWN = ("rank", "by", "hidden", "folds", "fold_horizon", "min_gain", "long_run")
_NAMES = {"sizes": "sizes over age", "loadings": "loadings"}


class Deep(Converging, Recipe):
    """`structural`, with a network for the sizes of its terms over age, and with learned factors over series.

    Each change is kept only if it gains in forecasts of the last training years. With none, the fit is `structural`'s.
    The options that are not listed here are as in that model.

    Args:
        rank: How many factors; 0 tries none.
        by: The factors of the data whose levels have loadings of their own; by default all but sex and cause.
        hidden: The units of the network of age; 0 tries none.
        folds: Rolling origins inside the training years, two years apart.
        fold_horizon: How far each forecasts; at most a quarter of the training years.
        min_gain: The share of the CRPS that a change must gain on average, besides gaining at most origins.
    """

    name = "deep"

    rank: NonNegativeInt = 2
    by: FactorNames | None = None
    hidden: NonNegativeInt = Field(default=8, le=1000)
    folds: PositiveInt = 3
    fold_horizon: PositiveInt = 10
    min_gain: float = Field(default=0.01, ge=0, lt=1)
    shock_years: list[int] = Field(default_factory=list)
    half_life: NonNegativeFloat | None = None
    gaps: FactorNames | None = None
    sexes_cross: bool = False
    change_points: ChangePoints = Field(default_factory=list)
    share: list[str | list[str]] | None = None
    age_basis: PositiveInt | None = None
    inference: Literal["laplace", "map"] = "laplace"
    tuning: Tuning = "auto"
    max_iterations: PositiveInt = 200
    extra_kernel: KernelOption = None

    def recipe(self, data: MortalityData) -> GP:
        return self._structural().recipe(data)

    def fitted_recipe(self, data: MortalityData, estimate: Estimate | None = None) -> GP:
        plain = super().fitted_recipe(data)
        changes = () if estimate is None else tuple(compress(CHANGES, estimate.state[KEPT]))
        return self._design(data).changed(plain, changes) if changes else plain

    def uses_log_rates(self) -> bool:
        return False

    def check_data(self, data: MortalityData) -> None:
        self._structural().check_data(data)
        if stray := [x for x in self.by or () if x not in data.grid.factors]:
            raise unknown("factor in by:", stray[0], data.grid.factors)

    def fit_group(self, data: MortalityData, context: FitContext) -> Estimate:
        choice, record, notices = self._tried(data, context)
        estimate = plain = self._structural().fit_group(data, context)
        if choice.changes:
            recipe = self.fitted_recipe(data)
            model = self._design(data).changed(recipe, choice.changes)
            found = fit_from(model, recipe.process(data, plain), data, context)
            mixed = choice.weight < 1
            estimate = replace(
                found,
                converged=found.converged and (plain.converged or not mixed),
                statistics={"log_likelihood": found.statistics["log_likelihood"]},
                diagnostics={**plain.diagnostics, **found.diagnostics},
                notices=found.notices + (() if plain.converged or not mixed else plain.notices),
                parts=(plain,) if mixed else (),
            )
        kept = {KEPT: np.isin(CHANGES, choice.changes).astype(int)}
        record |= {"kept": list(choice.changes), "weight": choice.weight}
        return replace(
            estimate,
            state={**estimate.state, **kept},
            diagnostics={**estimate.diagnostics, "learned": record},
            notices=tuple(dict.fromkeys([*notices, *estimate.notices])),
        )

    def predict_group(self, data: MortalityData, estimate: Estimate, horizon: int) -> Prediction:
        parts = [model.predict_group(data, x, horizon) for model, x in self._members(data, estimate)]
        return parts[0] if len(parts) == 1 else mixture(parts.__getitem__, len(parts))

    def predict_at(
        self, data: MortalityData, estimate: Estimate, ages: np.ndarray, years: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        parts = [model.predict_at(data, x, ages, years) for model, x in self._members(data, estimate)]
        mean, sd = np.swapaxes(parts, 0, 1)
        return mean.mean(axis=0), np.sqrt(np.square(sd).mean(axis=0) + mean.var(axis=0))

    def split_terms(self, data: MortalityData, estimate: Estimate, horizon: int) -> xr.DataArray:
        first, *others = (model.split_terms(data, x, horizon) for model, x in self._members(data, estimate))
        total = sum((x.reindex_like(first, fill_value=0.0) for x in others), first)
        return with_variants(total / (1 + len(others)))

    def report_sections(self, fitted: FittedModel, forecast: Forecast) -> Sequence[Section]:
        return [_section(fitted.diagnostics["learned"]), *super().report_sections(fitted, forecast)]

    def _structural(self, **changes: Any) -> Recipe:
        options = {name: value for name, value in self if name not in _OWN}
        return cast(Recipe, create("structural", **options | changes))

    def _design(self, data: MortalityData) -> Design:
        return Design.of(data.grid, self.rank, self.by, self.hidden)

    def _members(self, data: MortalityData, estimate: Estimate) -> list[tuple[GP, Estimate]]:
        """The forecast is their even mixture."""
        plain = [(self.fitted_recipe(data), part) for part in estimate.parts]
        return [(self.fitted_recipe(data, estimate), estimate), *plain]

    def _tried(
        self, data: MortalityData, context: FitContext
    ) -> tuple[trial.Choice, dict[str, Any], list[str]]:
        """What to keep, the record of the trial, and notices."""
        design, small = self._design(data), trial.coarse(data)
        origins, horizon = trial.origins(small, self.shock_years, self.folds, self.fold_horizon)
        quick, notices = self._structural(tuning="stand_in", inference="map"), []
        untried = design.untried(data.grid)
        if len(origins) < self.folds:
            untried = dict.fromkeys(
                CHANGES, f"the years leave room for {len(origins)} of the {self.folds} folds"
            )
        elif len(untried) < len(CHANGES):
            if (short := trial.too_short(small, self.shock_years, origins[-1])).any():
                left = listing(np.array(data.grid.labels)[short])
                notices.append(
                    f"The trial of changes leaves out {left}, with too few years up to {origins[-1]}."
                )
            try:
                small = small.take(np.flatnonzero(~short))
                quick.check_data(trial.up_to(small, origins[-1]))
                untried = design.untried(small.grid)
            except MortgpError as error:
                untried = dict.fromkeys(CHANGES, f"the years up to {origins[-1]} cannot be fitted ({error})")
        choice, record = (
            trial.Choice((), 0.0, ()),
            dict[str, Any](by=list(design.by), untried=untried, trials=[]),
        )
        if changes := [x for x in CHANGES if x not in untried]:
            folds = [trial.Fold(quick, small, origin, horizon, context) for origin in origins]
            choice, trials = trial.choose(folds, design, changes, self.min_gain)
            record |= {
                "origins": origins,
                "horizon": horizon,
                "age_groups": len(small.grid.ages),
                "trials": trials,
            }
        if not choice.changes:
            notices.append(f"Model deep is structural here. {_outcomes(record)}")
        return choice, record, notices


def _outcomes(record: Mapping[str, Any]) -> str:
    found = [f"Learned {_NAMES[change]} were not tried: {why}." for change, why in record["untried"].items()]
    for x in record["trials"]:
        verb = "were kept" if x["kept"] else "did not gain enough on held-out years"
        found.append(f"Learned {_NAMES[x['change']]} {verb}.")
    return " ".join(found)


def _section(record: Mapping[str, Any]) -> Section:
    text, table = _outcomes(record), None
    if record["trials"]:
        text += (
            f" The table has the share of the CRPS that each change gained, 1 to {record['horizon']} years ahead of "
            "each origin, until it had lost too often. The changes were chosen by them, so the gains are optimistic."
        )
        names = [f"from {origin}" for origin in record["origins"]]
        table = pd.DataFrame(
            {"change": _NAMES[x["change"]], "kept": "yes" if x["kept"] else "no"}
            | {
                name: f"{x['gains'][at]:+.1%}" if at < len(x["gains"]) else ""
                for at, name in enumerate(names)
            }
            for x in record["trials"]
        )
    if "loadings" in record["kept"]:
        text += " Small loadings can be kept by chance, and are no proof of clusters."
    if record["weight"] == trial.WEIGHTS[0]:
        text += (
            " The forecast is an even mixture with structural's, since the changed model alone did less well."
        )
    elif not record["kept"]:
        text += " So the forecast is that of model structural."
    return Section(
        "What was learned",
        text,
        "learned_chart" if record["kept"] else None,
        table,
        printed=table is not None,
    )
