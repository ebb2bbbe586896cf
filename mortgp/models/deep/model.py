"""Model deep: the structural model, with what it can learn of who moves with whom and of how the ages differ."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from pydantic import Field, NonNegativeInt, PositiveInt

from mortgp.data import MortalityData
from mortgp.errors import MortgpError, listing, unknown
from mortgp.forecast import Estimate, FitContext, FittedModel, Forecast, Prediction, Section
from mortgp.forecast.mixture import mixed, mixed_moments, mixed_terms
from mortgp.forecast.options import FactorNames
from mortgp.gp import GP
from mortgp.gp.description import with_variants
from mortgp.models.deep import trial
from mortgp.models.deep.changes import CHANGES, ROUNDS, Design, starting_at
from mortgp.models.structural.model import REFINED, Structural

KEPT = "deep_kept"  # in the state: 1 for each of the changes that was kept
_NAMES = {
    "pattern": "age pattern of improvement",
    "sizes": "sizes over age",
    "loadings": "loadings",
    "trends": "loadings with lasting trends",
}


class Deep(Structural):
    """`structural`, with networks of age for its trend and its terms' sizes, and with learned factors over series.

    Each change is kept only if it gains in forecasts of the last training years. With none, the fit is `structural`'s.
    The options that are not listed here are as in that model.

    Args:
        rank: How many factors; 0 tries none.
        by: The factors of the data whose levels have loadings of their own; by default all but sex and cause.
        hidden: The units of each network of age; 0 tries none.
        folds: The origins of the forecasts of the held-out years.
        fold_horizon: How many years are held out; at most a third of the training years.
        min_gain: The share of the CRPS that a change must gain on average in an even mixture; alone, twice that.
    """

    name = "deep"

    rank: NonNegativeInt = 2
    by: FactorNames | None = None
    hidden: NonNegativeInt = Field(default=8, le=1000)
    folds: PositiveInt = 4
    fold_horizon: PositiveInt = 10
    min_gain: float = Field(default=0.02, ge=0, lt=1)

    def fitted_recipe(self, data: MortalityData, estimate: Estimate | None = None) -> GP:
        plain = super().fitted_recipe(data, estimate)
        changes = () if estimate is None else tuple(compress(CHANGES, estimate.state.get(KEPT, ())))
        return self._design(data).changed(plain, *changes) if changes else plain

    def check_data(self, data: MortalityData) -> None:
        super().check_data(data)
        if stray := [x for x in self.by or () if x not in data.grid.factors]:
            raise unknown("factor in by:", stray[0], data.grid.factors)

    def fit_group(self, data: MortalityData, context: FitContext) -> Estimate:
        record, notices = self._tried(data, context)
        model = self.fitted_recipe(data)
        has_networks = self.extra_kernel is not None  # or may have
        estimate = self._estimate(model if has_networks else model.with_options(descent=None), data, context)
        if record["kept"]:
            try:
                estimate = self._changed(data, estimate, record, context)
            except MortgpError as error:
                record |= {"kept": [], "weight": 0.0}
                notices.append(
                    f"Model deep is structural here, since the changed model cannot be fitted. {error}"
                )
        else:
            notices.append(f"Model deep is structural here. {_outcomes(record)}")
        return replace(
            estimate,
            state={**estimate.state, KEPT: np.isin(CHANGES, record["kept"]).astype(int)},
            diagnostics={**estimate.diagnostics, "learned": record},
            notices=tuple(dict.fromkeys([*notices, *estimate.notices])),
        )

    def predict_group(self, data: MortalityData, estimate: Estimate, horizon: int) -> Prediction:
        return mixed([model.predict_group(data, x, horizon) for model, x in self._members(data, estimate)])

    def predict_at(
        self, data: MortalityData, estimate: Estimate, ages: np.ndarray, years: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        return mixed_moments(
            [model.predict_at(data, x, ages, years) for model, x in self._members(data, estimate)]
        )

    def split_terms(self, data: MortalityData, estimate: Estimate, horizon: int) -> xr.DataArray:
        parts = [model.split_terms(data, x, horizon) for model, x in self._members(data, estimate)]
        return with_variants(mixed_terms(parts))

    def report_sections(self, fitted: FittedModel, forecast: Forecast) -> Sequence[Section]:
        return [_section(fitted.diagnostics["learned"]), *super().report_sections(fitted, forecast)]

    def _changed(
        self, data: MortalityData, plain: Estimate, record: Mapping[str, Any], context: FitContext
    ) -> Estimate:
        """The fit with the changes that were kept; in a mixture, with `plain` as its part."""
        model, parts = self.fitted_recipe(data, plain), (plain,) if record["weight"] < 1 else ()
        if not self.descent:  # which finds its own start, on fewer years
            model = starting_at(model, model.process(data, plain))
        found = self._estimate(self._design(data).changed(model, *record["kept"]), data, context)
        return replace(
            found,
            state={**found.state, **{x: plain.state[x] for x in plain.state if x == REFINED}},
            converged=all(x.converged for x in (found, *parts)),
            notices=tuple(notice for x in (found, *parts) for notice in x.notices),
            parts=parts,
        )

    def _design(self, data: MortalityData) -> Design:
        return Design.of(data.grid, self.rank, self.by, self.hidden)

    def _members(self, data: MortalityData, estimate: Estimate) -> list[tuple[GP, Estimate]]:
        """The forecast is their even mixture."""
        plain = [(self.fitted_recipe(data, part), part) for part in estimate.parts]
        return [(self.fitted_recipe(data, estimate), estimate), *plain]

    def _tried(self, data: MortalityData, context: FitContext) -> tuple[dict[str, Any], list[str]]:
        """The record of the trial, and notices."""
        design, notices = self._design(data), list[str]()
        unloaded = dict.fromkeys(ROUNDS[0], "a series has no deaths yet") if data.new_series.any() else {}
        untried = design.untried() | unloaded
        record = dict[str, Any](by=list(design.by), untried=untried, trials=[], kept=[], weight=0.0)
        if len(untried) == len(CHANGES):
            return record, notices
        if not (origins := trial.origins(data, self.shock_years, self.folds, self.fold_horizon)):
            return record | {"untried": dict.fromkeys(CHANGES, "too few years to hold any out")}, notices
        if (short := trial.too_short(data, self.shock_years, origins[0])).any():
            left = listing(np.array(data.grid.labels)[short])
            notices.append(f"The trial of changes leaves out {left}, with too few years up to {origins[0]}.")
        try:
            small = trial.coarse(trial.batch(data.take(np.flatnonzero(~short)), design.by, context.seed))
            Structural.check_data(self.with_options(change_points=[]), trial.up_to(small, origins[0]))
        except MortgpError as error:
            why = f"the years up to {origins[0]} cannot be fitted ({error})"
            return record | {"untried": dict.fromkeys(CHANGES, why)}, notices
        design = replace(design, grid=small.grid)
        record["untried"] = untried = design.untried() | unloaded
        if any(rounds := [[x for x in changes if x not in untried] for changes in ROUNDS]):
            quick = self.with_options(tuning="stand_in", inference="map", descent=None).fitted_recipe(small)
            found = trial.choose(trial.Trial(quick, small, origins, design, context), rounds, self.min_gain)
            record |= dict(zip(("kept", "weight", "trials"), found, strict=True))
            record |= {"origins": origins, "series": len(small.grid.keys), "age_groups": len(small.grid.ages)}
        return record, notices


def _outcomes(record: Mapping[str, Any]) -> str:
    groups: dict[str, list[str]] = {}
    for x in record["trials"]:
        lacking = f"Too little {'gain' if x['gains'] else 'evidence'} on held-out years"
        groups.setdefault("Kept" if x["kept"] else lacking, []).append(x["change"])
    for change, why in record["untried"].items():
        groups.setdefault(f"Not tried ({why})", []).append(change)
    return " ".join(f"{what}: {', '.join(_NAMES[x] for x in changes)}." for what, changes in groups.items())


def _section(record: Mapping[str, Any]) -> Section:
    text, table = _outcomes(record), None
    if record["trials"]:
        text += (
            f" The evidence is the log of how much likelier a change made the years after {record['origins'][0]}. "
            f"Where it is over {trial.MIN_EVIDENCE:.1f}, the table has the share of their CRPS that the change gained "
            "from each origin. The changes were chosen by these gains, which are therefore optimistic."
        )
        names = [f"from {origin}" for origin in record["origins"]]
        table = pd.DataFrame(
            {"change": _NAMES[x["change"]], "kept": "yes" if x["kept"] else "no"}
            | {"evidence": f"{x['evidence']:+.1f}" if "evidence" in x else ""}
            | {
                name: f"{x['gains'][at]:+.1%}" if at < len(x["gains"]) else ""
                for at, name in enumerate(names)
            }
            for x in record["trials"]
        )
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
