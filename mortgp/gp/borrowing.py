"""New series that borrow from a stored fit: its process is conditioned on the data of both, and predicts the new."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from mortgp.data import MortalityData
from mortgp.errors import MortgpError, listing
from mortgp.forecast import Estimate, FitContext, FittedModel, Forecast, Model, Prediction, Section
from mortgp.forecast.mixture import mixed, mixed_moments, mixed_terms
from mortgp.gp import newcomers
from mortgp.gp.carrying import require_carriable
from mortgp.gp.description import with_variants
from mortgp.gp.member import Member
from mortgp.gp.process import Process
from mortgp.gp.sections import sections


class Borrowing(Model):
    """What `FittedModel.condition_on` fits. `members` gives the GPs that a stored group mixes, with estimates."""

    name = "borrowing"

    source: Any
    members: Callable[[MortalityData, Estimate], Sequence[tuple[Any, Estimate]]]
    variants: bool = False  # whether a term's variants count with it

    def joint_factors(self, data: MortalityData) -> Sequence[str]:
        return self.source.model.joint_factors(self.source.data)

    def uses_log_rates(self) -> bool:
        return self.source.model.uses_log_rates()

    def _forecasts_new_series(self) -> bool:
        return True

    def check_data(self, data: MortalityData) -> None:
        if not isinstance(data, MortalityData):
            raise MortgpError(f"condition_on takes MortalityData, not {type(data).__name__}.")
        super().check_data(data)
        try:
            self._require_alike(data)
        except MortgpError:  # mending the data would not help a model that takes no new series
            for gp, estimate in self.members(*(first := self._stored(next(iter(self.source._groups))))):
                require_carriable(gp.process(first[0], estimate))
            raise

    def _require_alike(self, data: MortalityData) -> None:
        newcomers.require_alike(self.source.data, data)
        if self.source.posterior is not None:
            raise MortgpError(
                "The stored fit is of inference=nuts, whose draws do not carry over to new series. Store one of "
                "inference=laplace."
            )
        if stray := [group for group in self._groups(data) if group not in self.source._groups]:
            raise MortgpError(
                f"The stored fit is made of separate ones, for {listing(self.source._groups, 4)}, and has none for "
                f"{listing(stray, 4)}. Store one that spans all series, with across=null."
            )
        for group, rows in self._groups(data).items():
            newcomers.require_varied(self._stored(group)[0].grid, data.take(rows).grid)

    def fit_group(self, data: MortalityData, context: FitContext) -> Estimate:
        first, *others = (member.estimate(context.seed) for member in self._members(data))
        return replace(first, parts=tuple(others), converged=all(x.converged for x in (first, *others)))

    def predict_group(self, data: MortalityData, estimate: Estimate, horizon: int) -> Prediction:
        return mixed([member.prediction(x, horizon) for member, x in self._fitted_members(data, estimate)])

    def predict_at(
        self, data: MortalityData, estimate: Estimate, ages: np.ndarray, years: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        return mixed_moments(
            [member.moments(x, ages, years) for member, x in self._fitted_members(data, estimate)]
        )

    def split_terms(self, data: MortalityData, estimate: Estimate, horizon: int) -> xr.DataArray:
        total = mixed_terms([member.terms(x, horizon) for member, x in self._fitted_members(data, estimate)])
        return with_variants(total) if self.variants else total

    def torch_module(self, data: MortalityData, estimate: Estimate) -> Process:
        return self._members(data)[0].restored(estimate)

    def report_sections(self, fitted: FittedModel, forecast: Forecast) -> Sequence[Section]:
        old, rows = self.source.data, next(iter(fitted._groups.values()))
        text = (
            f"These series were not trained on. They borrow from a stored fit of model {self.source.model.name}, on "
            f"{len(old.grid.keys):,} series over {old.grid.years[0]}-{old.grid.years[-1]}: "
            f"{listing(old.grid.labels, 60)}. The forecast takes them to be like those."
        )
        kernel = self.torch_module(fitted.data.take(rows), fitted.estimates[0]).kernel
        return [Section("What it borrows from", text), *sections(fitted, kernel)]

    def _stored(self, group: str) -> tuple[MortalityData, Estimate]:
        groups = self.source._groups
        return self.source.data.take(groups[group]), self.source.estimates[[*groups].index(group)]

    def _members(self, data: MortalityData) -> list[Member]:
        old, stored = self._stored(*self._groups(data))
        return [Member(gp, old, estimate, data) for gp, estimate in self.members(old, stored)]

    def _fitted_members(self, data: MortalityData, estimate: Estimate) -> list[tuple[Member, Estimate]]:
        return list(zip(self._members(data), (estimate, *estimate.parts), strict=True))
