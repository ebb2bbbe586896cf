"""Model adapt: a tensor decomposition whose age and year factors are trend filtered, with adaptive weights."""

from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np
import torch
from pydantic import Field, NonNegativeFloat

from mortgp.data import MortalityData
from mortgp.errors import MortgpError
from mortgp.evaluation.folds import Fold
from mortgp.forecast import FitContext, Model
from mortgp.models.tensor.base import TensorModel
from mortgp.models.tensor.layout import MIN_YEARS, Layout
from mortgp.models.tensor.penalised import decompose
from mortgp.models.tensor.pilot import Components
from mortgp.runtime import torch_device

LAMBDAS = ("age_lambda", "year_lambda")
# Adaptive weights, one over a unit vector's differences, are in the hundreds or thousands.
SEARCHED = {True: (1e-6, 1e-5, 1e-4, 1e-3, 1e-2), False: (1e-4, 1e-3, 1e-2, 1e-1, 1.0)}
SEARCH_FOLDS, SEARCH_HORIZON = 3, 5


class ADAPT(TensorModel):
    """Zhang et al. (2023): CPD, refitted with `lambda * |weights * differences|_1` on each age and year factor.

    Order k penalises differences of order k + 1. The weights are one over the CPD's own differences, or all one if
    `adaptive` is off. A lambda that is left out is chosen on rolling origins inside the training years.
    """

    name = "adapt"

    age_order: int = Field(1, ge=0, le=2)
    year_order: int = Field(1, ge=0, le=2)
    age_lambda: NonNegativeFloat | None = None
    year_lambda: NonNegativeFloat | None = None
    adaptive: bool = True

    def batched_options(self) -> Sequence[str]:
        return ("extrapolation", "age_order", "year_order", "adaptive", *LAMBDAS)

    def idle_options(self) -> Mapping[str, str]:
        idle = dict(super().idle_options())
        for mode in ("age", "year"):
            if getattr(self, f"{mode}_lambda") == 0:
                idle[f"{mode}_order"] = f"with {mode}_lambda=0"
        if self.age_lambda == self.year_lambda == 0:
            idle["adaptive"] = "when both lambdas are 0"
        return idle

    def point_forecasts(
        self, data: MortalityData, changes: Sequence[Mapping[str, Any]], horizon: int, context: FitContext
    ) -> np.ndarray | tuple[np.ndarray, np.ndarray]:
        if any(change.get(name, getattr(self, name)) is None for change in changes for name in LAMBDAS):
            return Model.point_forecasts(self, data, changes, horizon, context)  # each searches for its own
        return super().point_forecasts(data, changes, horizon, context)

    def _refined(
        self, layout: Layout, pilot: Components, changes: Sequence[Mapping[str, Any]], context: FitContext
    ) -> list[tuple[Components, list[int]]]:
        unpenalised: list[int] = []
        batches: dict[tuple[int, int, bool], dict[tuple[float, ...], list[int]]] = {}
        own = dict(self)
        for position, change in enumerate(changes):
            options = own | dict(change)
            if any(lambdas := tuple(options[name] for name in LAMBDAS)):
                penalty = options["age_order"], options["year_order"], options["adaptive"]
                batches.setdefault(penalty, {}).setdefault(lambdas, []).append(position)
            else:
                unpenalised.append(position)
        fits = [(pilot, unpenalised)] if unpenalised else []
        for penalty, batch in batches.items():
            found = _penalised(layout, pilot, penalty, list(batch), torch_device(context.device))
            fits += zip(found, batch.values(), strict=True)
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


def _penalised(
    layout: Layout,
    pilot: Components,
    penalty: tuple[int, int, bool],
    lambdas: list[tuple[float, ...]],
    device: torch.device,
) -> list[Components]:
    """A fit for each pair of lambdas, given the age order, the year order and whether the weights adapt."""

    def placed(values: Any) -> torch.Tensor:
        return torch.tensor(values, dtype=torch.float64, device=device)

    others = len(layout.levels)
    # A mode that is too short for its differences has none to penalise.
    orders = [k if n > k + 1 else None for k, n in zip(penalty[:2], layout.tensor.shape[-2:], strict=True)]
    found = decompose(
        placed(layout.tensor),
        placed(pilot.scales),
        [placed(x) for x in pilot.factors],
        orders=[*[None] * others, *orders],
        lambdas=placed(np.pad(np.array(lambdas) * [k is not None for k in orders], ((0, 0), (others, 0)))),
        adaptive=penalty[2],
    )
    scales, *factors = (x.cpu().numpy() for x in (found.scales, *found.factors))
    return [
        Components(scales[i], [x[i] for x in factors], bool(converged), int(sweeps))
        for i, (converged, sweeps) in enumerate(
            zip(found.converged.tolist(), found.sweeps.tolist(), strict=True)
        )
    ]
