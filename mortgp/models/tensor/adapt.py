"""Model adapt: a tensor decomposition whose age and year factors are trend filtered, with adaptive weights."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import product
from typing import Any, Self

import numpy as np
from pydantic import Field, NonNegativeFloat, PositiveInt

from mortgp.data import MortalityData
from mortgp.errors import MortgpError, listing, unknown
from mortgp.evaluation.folds import Fold
from mortgp.forecast import Estimate, FitContext, Model
from mortgp.models.tensor.base import TensorModel
from mortgp.models.tensor.layout import MIN_YEARS, Layout, in_numpy
from mortgp.tensor import Decomposition, adapt_grid
from mortgp.tensor.penalised import MAX_SWEEPS, PULL, TOLERANCE

SOLVING = ("pull", "tolerance", "max_sweeps")
LAMBDAS = ("age_lambda", "year_lambda")
# Adaptive weights, one over a unit vector's differences, are in the hundreds or thousands.
SEARCHED = {True: (1e-6, 1e-5, 1e-4, 1e-3, 1e-2), False: (1e-4, 1e-3, 1e-2, 1e-1, 1.0)}
SEARCH_FOLDS, SEARCH_HORIZON = 3, 5


class ADAPT(TensorModel):
    """Zhang et al. (2023): CPD, refitted with `lambda * |weights * differences|_1` on each age and year factor.

    Order k penalises differences of order k + 1. The weights are one over the CPD's own differences, or all one if
    `adaptive` is off. A lambda that is left out is chosen on rolling origins inside the training years.

    Args:
        factor_lambdas: Penalties on the data's factors, such as `{"cause": 1e-4}`, of the order `factor_order`.
        pull: The weight with which each component is held to the CPD's. Zero is the paper's form, which may drift.
        tolerance: A fit ends when a sweep moves its components by this share of the tensor's norm, or at `max_sweeps`.
    """

    name = "adapt"

    age_order: int = Field(1, ge=0, le=2)
    year_order: int = Field(1, ge=0, le=2)
    age_lambda: NonNegativeFloat | None = None
    year_lambda: NonNegativeFloat | None = None
    factor_order: int = Field(0, ge=0, le=2)
    factor_lambdas: dict[str, NonNegativeFloat] | None = None
    adaptive: bool = True
    pull: NonNegativeFloat = Field(PULL, allow_inf_nan=False)
    tolerance: NonNegativeFloat = Field(TOLERANCE, allow_inf_nan=False)
    max_sweeps: PositiveInt = MAX_SWEEPS

    def check_data(self, data: MortalityData) -> None:
        super().check_data(data)
        for name in self.factor_lambdas or ():
            if name not in data.grid.factors:
                raise unknown("factor in factor_lambdas:", name, data.grid.factors)
            if len(levels := data.grid.levels(name)) <= self.factor_order + 1:
                raise MortgpError(
                    f"A penalty of order {self.factor_order} needs {self.factor_order + 2} levels, and {name} has "
                    f"{listing(levels)}."
                )

    def batched_options(self) -> Sequence[str]:
        return ("extrapolation", "age_order", "year_order", "adaptive", *LAMBDAS)

    def idle_options(self) -> Mapping[str, str]:
        idle = dict(super().idle_options())
        for mode in ("age", "year"):
            if getattr(self, f"{mode}_lambda") == 0:
                idle[f"{mode}_order"] = f"with {mode}_lambda=0"
        if not any((self.factor_lambdas or {}).values()):
            idle["factor_order"] = "without factor_lambdas"
            if self.age_lambda == self.year_lambda == 0:
                idle |= dict.fromkeys(("adaptive", *SOLVING), "when both lambdas are 0")
        return idle

    def point_forecasts(
        self, data: MortalityData, changes: Sequence[Mapping[str, Any]], horizon: int, context: FitContext
    ) -> np.ndarray | tuple[np.ndarray, np.ndarray]:
        if any(change.get(name, getattr(self, name)) is None for change in changes for name in LAMBDAS):
            return Model.point_forecasts(self, data, changes, horizon, context)  # each searches for its own
        return super().point_forecasts(data, changes, horizon, context)

    def fit_group(self, data: MortalityData, context: FitContext) -> Estimate:
        estimate = super().fit_group(data, context)
        if not self.age_lambda or len(data.grid.ages) > self.age_order + 1:
            return estimate
        notice = f"age_lambda has no effect: order {self.age_order} needs {self.age_order + 2} age groups."
        return replace(estimate, notices=(*estimate.notices, notice))

    def _as_first_released(self) -> Self:
        return self.with_options(pull=0.0, tolerance=1e-4, max_sweeps=200)

    def _refined(
        self, layout: Layout, pilot: Decomposition, changes: Sequence[Mapping[str, Any]]
    ) -> list[tuple[Decomposition, list[int]]]:
        batches: dict[tuple[int, int, bool], dict[tuple[float, ...], list[int]]] = {}
        own, by_factor = dict(self), [(self.factor_lambdas or {}).get(name, 0.0) for name in layout.levels]
        for position, change in enumerate(changes):
            options = own | dict(change)
            kind = options["age_order"], options["year_order"], options["adaptive"]
            lambdas = (*by_factor, *(options[name] for name in LAMBDAS))
            batches.setdefault(kind, {}).setdefault(lambdas, []).append(position)
        fits = []
        for (*last, adaptive), batch in batches.items():
            orders = dict(enumerate([self.factor_order] * len(by_factor) + last))
            # A mode that is too short for its differences, such as a single age, has none to penalise.
            modes = [mode for mode, order in orders.items() if layout.tensor.shape[mode] > order + 1]
            grid = {row: {mode: row[mode] for mode in modes} for row in batch if any(row[x] for x in modes)}
            settings: dict[str, Any] = {name: own[name] for name in SOLVING} | {
                "orders": orders,
                "adaptive": adaptive,
                "pilot": pilot,
            }
            found = adapt_grid(layout.placed, pilot.rank, list(grid.values()), **settings) if grid else []
            penalised = dict(zip(grid, map(in_numpy, found), strict=True))
            fits += [(penalised.get(row, pilot), positions) for row, positions in batch.items()]
        return fits

    def _tuned(self, data: MortalityData, rank: int, context: FitContext) -> dict[str, Any]:
        if not (names := [name for name in LAMBDAS if getattr(self, name) is None]):
            return {}
        grid = [dict(zip(names, x, strict=True)) for x in product(SEARCHED[self.adaptive], repeat=len(names))]
        years = np.array(data.grid.years)[data.observed.any(axis=(0, 1))].tolist()
        horizon = min(SEARCH_HORIZON, len(years) // 4)
        origins = years[MIN_YEARS - 1 : -horizon][-SEARCH_FOLDS:]
        quick, errors = self.with_options(rank=rank, restarts=0), []
        reason = f"It needs {MIN_YEARS + 1} years with data."
        for origin in origins:
            fold = Fold(years[0], origin, horizon)
            observed = data.log_rate.to_numpy()[..., fold.ahead(data)]
            try:
                log_rate, _ = quick.point_forecasts(fold.training(data), grid, horizon, context)
            except MortgpError as error:
                reason = f"Up to {origin}: {error}"
                continue
            errors.append(np.sqrt(np.square(log_rate - observed)[:, np.isfinite(observed)].sum(axis=1)))
        if not errors:
            raise MortgpError(
                f"The search for the lambdas failed. {reason} Or give age_lambda and year_lambda."
            )
        return grid[int(np.nanargmin(np.mean(errors, axis=0)))]
