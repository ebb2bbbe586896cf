"""Means: basis functions, whose coefficients are profiled out by generalised least squares, and a known part."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import compress
from typing import Any, Literal

import numpy as np
import torch
import xarray as xr
from scipy.special import softmax
from torch import Tensor, nn

from mortgp.data import Grid, MortalityData
from mortgp.errors import MortgpError, listing, unknown
from mortgp.forecast.plugins import blaming
from mortgp.gp.inputs import CELL, ROW, Inputs, middle
from mortgp.gp.solvers.basis import Basis, Coefficients

__all__ = ["AgeProfile", "Mean", "Polynomial"]

Functions = dict[str, Tensor]
MeanName = Literal["offsets", "offsets_trend", "quadratic"]
NAMED = {
    "offsets": (("intercept",), ("age_slope",)),
    "offsets_trend": (("intercept",), ("age_slope", "year_slope")),
    "quadratic": (("intercept", "age_slope", "age_curvature", "year_slope"), ()),
    "zero": ((), ()),
}
# Each function is age^i year^j, in decades from the middle of the data, which keeps the normal equations well scaled.
_POWERS = {"intercept": (0, 0), "age_slope": (1, 0), "age_curvature": (2, 0), "year_slope": (0, 1)}
_UNIT = 10.0
MIN_YEARS = 3  # for a level, a slope and the noise
SLOPE_BANDWIDTH = 4.0  # years of age


class Mean(nn.Module):
    """`m = known(series, age, year) + sum of beta[l] own(age, year) + sum of beta common(age, year)`.

    By itself it is zero. A subclass overrides `own` or `common`.

    Args:
        known: A GPyTorch mean, or any module from rows (series, age, year) to a value each. Its parameters are fitted
            with the kernel's.
    """

    def __init__(self, known: nn.Module | None = None) -> None:
        super().__init__()
        self.known = known

    def own(self, age: Tensor, year: Tensor, grid: Grid) -> Functions:
        """By name, the functions of age (A, 1) and year (1, T) that have a coefficient for each series."""
        return {}

    def common(self, age: Tensor, year: Tensor, grid: Grid) -> Functions:
        """Those that have one coefficient for all series."""
        return {}

    def offset(self, inputs: Inputs) -> Tensor | None:
        """The known part, on (L, A, T) or broadcast to it."""
        if self.known is None:
            return None
        with blaming(f"The mean {self._name} should give one value for each row (series, age, year)"):
            return self.known(inputs.points(ROW)).reshape(inputs.shape)

    def basis(self, inputs: Inputs) -> Basis:
        own, common = self._functions(inputs)
        functions = [*own.values(), *common.values()]
        return Basis(
            torch.stack(functions) if functions else inputs.age.new_zeros(0, *inputs.shape[1:]), len(own)
        )

    def describe(self, coefficients: Coefficients, inputs: Inputs) -> xr.Dataset:
        """The coefficients, under their functions' names."""
        own, common = self._functions(inputs)
        values = (*coefficients.own.T.cpu().numpy(), *coefficients.common.cpu().numpy())
        named = self._reported(dict(zip((*own, *common), values, strict=True)), inputs.grid)
        return xr.Dataset({name: ("series" if np.ndim(x) else (), x) for name, x in named.items()})

    def has_year_slope(self, inputs: Inputs) -> bool:
        functions = {name: np.zeros(()) for names in self._functions(inputs) for name in names}
        return "year_slope" in self._reported(functions, inputs.grid)

    @torch.no_grad()
    def residuals(self, data: MortalityData) -> np.ndarray:
        """What least squares leaves of each series by itself, (L, A, T); zero in missing cells."""
        inputs, residuals = Inputs.of(data.grid), np.zeros(data.grid.shape)
        basis, offset = self.basis(inputs), self.offset(inputs)
        log_rate = data.log_rate.to_numpy() - (0 if offset is None else offset.numpy())
        for residual, y, cells in zip(residuals, log_rate, data.observed, strict=True):
            columns = np.concatenate([y[None], basis.functions[basis.own * basis.levels :].numpy()])
            if basis.levels:
                columns = _less_levels(columns, cells)
            left, design = columns[0, cells], columns[1:, cells].T
            residual[cells] = left - design @ np.linalg.lstsq(design, left)[0]
        return residuals

    @torch.no_grad()
    def require_pointwise(self, grid: Grid, device: torch.device | str = "cpu") -> None:
        """Refuse a mean whose values on the grid move when a forecast or a prediction adds years or ages."""
        ages, years = grid.ages.centres, grid.years
        alone, among = (
            self._values(Inputs.of(grid, device)),
            [self._values(Inputs.of(grid, device, years=[years.stop]))],
        )
        with suppress(MortgpError):  # a table by age has no values there, and still serves a forecast
            among.append(
                self._values(Inputs.of(grid, device, ages=[ages[0] - 1, ages[-1] + 5], years=[years[0] - 1]))
            )
        for name, x in alone.items():
            if not x.isfinite().all():
                raise MortgpError(f"In the mean {self._name}, {name} is not finite at every age and year.")
            corners = (found.get(name, x + np.nan)[..., : len(ages), : len(years)] for found in among)
            if not all(torch.allclose(corner, x) for corner in corners):
                raise MortgpError(
                    f"In the mean {self._name}, the value of {name} for a row should not be random, nor depend on the "
                    "other rows. Centre on a fixed age or year, and put a network in eval()."
                )

    @torch.no_grad()
    def require_estimable(self, data: MortalityData) -> None:
        """Refuse data whose observed cells do not determine the coefficients and leave something over."""
        inputs = Inputs.of(data.grid)
        basis, short, left = self.basis(inputs), [], []
        if basis.own and data.new_series.any():
            raise MortgpError(
                f"{listing(np.array(data.grid.labels)[data.new_series], 4)} has no deaths yet, and the mean has "
                "coefficients for each series. Use mean=zero, with a term for the levels."
            )
        for label, cells in compress(zip(data.grid.labels, data.observed, strict=True), ~data.new_series):
            own, common = np.hsplit(basis.functions.numpy()[:, cells].T, [basis.own])
            if len(own) < basis.own + 2 or (basis.own and np.linalg.matrix_rank(own) < basis.own):
                short.append(label)
            else:
                left.append(common - own @ np.linalg.lstsq(own, common)[0])
        if not short and common.size and np.linalg.matrix_rank(np.vstack(left), tol=1e-9) < common.shape[1]:
            short = data.grid.labels
        if short:
            names = [name for functions in self._functions(inputs) for name in functions]
            raise MortgpError(
                f"Too few ages or years are observed in {listing(short)} to fit the mean ({listing(names)}) and the "
                "noise, or its functions repeat each other there. Give more data, or use mean=offsets."
            )

    @property
    def _name(self) -> str:
        kinds = [type(x).__name__ for x in (self, self.known) if x is not None and type(x) is not Mean]
        return " with ".join(kinds)

    def _functions(self, inputs: Inputs) -> tuple[Functions, Functions]:
        """The own and the common ones, each on (A, T)."""
        with blaming(f"The mean {self._name} should give, by name, functions that broadcast to (age, year)"):
            own, common = (
                {
                    name: torch.as_tensor(x, dtype=torch.float64, device=inputs.age.device).expand(
                        inputs.shape[1:]
                    )
                    for name, x in method(inputs.age, inputs.year, inputs.grid).items()
                }
                for method in (self.own, self.common)
            )
        return own, common

    def _values(self, inputs: Inputs) -> Functions:
        own, common = self._functions(inputs)
        values = {f"the own {x!r}": own[x] for x in own} | {f"the common {x!r}": common[x] for x in common}
        with blaming(f"The offset of the mean {self._name} should broadcast to (series, age, year)"):
            if (offset := self.offset(inputs)) is not None:
                values["the known part"] = offset.expand(inputs.shape)
        return values

    def _reported(self, fitted: dict[str, np.ndarray], grid: Grid) -> dict[str, np.ndarray]:
        return fitted


class Polynomial(Mean):
    """`intercept + age_slope age + age_curvature age^2 + year_slope year`, or some of these.

    Powers of age that one or two age groups cannot tell apart are left out.

    Args:
        own: The coefficients that each series has for itself.
        common: Those that all share.
        year_slope: A fixed change of the log rate a year, in place of a fitted one.
    """

    def __init__(
        self,
        own: Sequence[str] = tuple(_POWERS),
        common: Sequence[str] = (),
        year_slope: float | None = None,
        known: nn.Module | None = None,
    ) -> None:
        super().__init__(known)
        own, common = ([x] if isinstance(x, str) else x for x in (own, common))
        if stray := [name for name in (*own, *common) if name not in _POWERS]:
            raise unknown("coefficient of a Polynomial:", stray[0], _POWERS)
        fixed = [] if year_slope is None else ["year_slope"]
        self.own_names, self.common_names = ([name for name in x if name not in fixed] for x in (own, common))
        self.year_slope = year_slope

    def own(self, age: Tensor, year: Tensor, grid: Grid) -> Functions:
        return _powers(self.own_names, age, year, grid)

    def common(self, age: Tensor, year: Tensor, grid: Grid) -> Functions:
        return _powers(self.common_names, age, year, grid)

    def offset(self, inputs: Inputs) -> Tensor | None:
        known = super().offset(inputs)
        if self.year_slope is None:
            return known
        trend = self.year_slope * (inputs.year - middle(inputs.grid, CELL)[1])
        return trend if known is None else known + trend

    def _reported(self, fitted: dict[str, np.ndarray], grid: Grid) -> dict[str, np.ndarray]:
        """As coefficients of 1, age, age squared and calendar year."""
        if self.year_slope is not None:
            fitted["year_slope"] = np.array(self.year_slope * _UNIT)
        b = {name: fitted.get(name, 0.0) / _UNIT ** sum(powers) for name, powers in _POWERS.items()}
        age, year = middle(grid, CELL)
        b["intercept"] = (
            b["intercept"] + b["age_curvature"] * age**2 - b["age_slope"] * age - b["year_slope"] * year
        )
        b["age_slope"] = b["age_slope"] - 2 * b["age_curvature"] * age
        return fitted | {name: np.asarray(b[name]) for name in fitted if name in b}


class AgeProfile(Polynomial):
    """A free level for each series at each age, plus a trend over the years that all series share.

    Between the ages of the data the profile is linear, and beyond them it is unknown.

    Args:
        year_slope: `average` fixes it at the series' average, smoothed over age. A number fixes one for all ages, and
            with None that is fitted. Under a kernel with shared trends, a fitted one is the slope of a series without
            loadings, which none may be near.
    """

    def __init__(
        self, year_slope: float | Literal["average"] | None = "average", known: nn.Module | None = None
    ) -> None:
        if isinstance(year_slope, str) and year_slope != "average":
            raise MortgpError(f'year_slope is a number, "average" or None; got {year_slope!r}.')
        super().__init__((), ("year_slope",), 0.0 if isinstance(year_slope, str) else year_slope, known)
        self._averaged = isinstance(year_slope, str)

    def bind(self, start: Any) -> None:
        """`start` is a `Start`, which is itself made from a mean."""
        if self._averaged and not hasattr(self, "slopes"):
            self.require_estimable(start.data)
            slopes = _average_slopes(start.data, self.offset(Inputs.of(start.grid)))
            self.register_buffer("slopes", torch.tensor(slopes))
        if self._averaged and len(self.get_buffer("slopes")) != len(start.grid.ages):
            raise MortgpError("This AgeProfile was bound to other ages. Give a new one.")

    def offset(self, inputs: Inputs) -> Tensor | None:
        known = super().offset(inputs)
        if known is None or not hasattr(self, "slopes"):
            return known
        by_age = _hats(inputs.age, inputs.grid).T @ self.get_buffer("slopes")[:, None]
        return known + by_age * (inputs.year - middle(inputs.grid, CELL)[1])

    def own(self, age: Tensor, year: Tensor, grid: Grid) -> Functions:
        hats = _hats(age, grid)
        return {f"level_{lower}": hat[:, None] for lower, hat in zip(grid.ages.lower, hats, strict=True)}

    def basis(self, inputs: Inputs) -> Basis:
        return replace(super().basis(inputs), levels=type(self).own is AgeProfile.own)

    def describe(self, coefficients: Coefficients, inputs: Inputs) -> xr.Dataset:
        """`age_profile` is the mean in the middle of the data's years."""
        found, ages = super().describe(coefficients, inputs), list(inputs.grid.ages.lower)
        profile = ("series", "age"), coefficients.own[:, : len(ages)].cpu().numpy()
        found = found.drop_vars(f"level_{lower}" for lower in ages)
        if hasattr(self, "slopes"):
            found["year_slope"] = "age", self.get_buffer("slopes").cpu().numpy().copy()
        return found.assign(age_profile=profile).assign_coords(age=ages)

    def require_estimable(self, data: MortalityData) -> None:
        counts = data.observed.sum(axis=2)
        if not counts.all():
            raise MortgpError(
                f"A free age profile needs data at every age, and there are none in "
                f"{cells_of(data.grid, counts == 0)}. Select other ages, or merge age groups."
            )
        if (short := counts.max(axis=1) < MIN_YEARS).any():
            raise MortgpError(
                f"A free age profile needs {MIN_YEARS} years with data at some age, and "
                f"{listing(np.array(data.grid.labels)[short])} has fewer."
            )
        if (type(self).own, type(self).common) != (AgeProfile.own, AgeProfile.common):
            super().require_estimable(data)


def cells_of(grid: Grid, chosen: np.ndarray) -> str:
    """Name those of (series, age) for a message."""
    return listing((f"{grid.labels[x]} at age {grid.ages.labels[a]}" for x, a in np.argwhere(chosen)), 4)


def _hats(age: Tensor, grid: Grid) -> Tensor:
    """For each age of the grid, its weight in the linear interpolation at these ages (A*, 1): (A, A*)."""
    knots, ages = grid.ages.centres, age[:, 0].cpu().numpy()
    if len(beyond := ages[(ages < knots[0] - 1e-9) | (ages > knots[-1] + 1e-9)]):
        raise MortgpError(
            f"A free age profile is known only from age {knots[0]:g} to {knots[-1]:g}, not at {beyond[0]:g}."
        )
    return age.new_tensor(np.array([np.interp(ages, knots, row) for row in np.eye(len(knots))]))


def _average_slopes(data: MortalityData, offset: Tensor | None) -> np.ndarray:
    """At each age, a weighted mean of the least-squares slopes of all series, at that age and those nearby.

    A slope counts by the spread of its years over its scatter. The median scatter is added to each, or an age without
    deaths, whose rates are all alike, would decide.
    """
    log_rate = data.log_rate.to_numpy() - (0 if offset is None else offset.detach().numpy())
    lines = data.observed.sum(axis=2) >= MIN_YEARS
    seen, ages = data.observed[lines], data.grid.ages.centres
    year, y = (np.where(seen, _less_levels(x, seen), 0) for x in (np.arange(seen.shape[1]), log_rate[lines]))
    spread = np.square(year).sum(axis=1)
    slope = (year * y).sum(axis=1) / spread
    scatter = np.square(y - slope[:, None] * year).sum(axis=1) / (seen.sum(axis=1) - 2)
    near = -0.5 * np.square((ages[:, None] - ages[lines.nonzero()[1]]) / SLOPE_BANDWIDTH)
    return softmax(near + np.log(spread / (scatter + np.median(scatter) + 1e-12)), axis=1) @ slope


def _less_levels(x: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """x (..., A, T), less its mean over the observed years of each age."""
    return x - np.where(observed, x, 0).sum(axis=-1, keepdims=True) / observed.sum(axis=-1, keepdims=True)


def _powers(names: Sequence[str], age: Tensor, year: Tensor, grid: Grid) -> Functions:
    age, year = ((x - origin) / _UNIT for x, origin in zip((age, year), middle(grid, CELL), strict=True))
    return {name: age**i * year**j for name in names for i, j in [_POWERS[name]] if i < len(grid.ages)}
