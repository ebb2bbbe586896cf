"""Kernels for a change in a named year: a step, a change of slope, and the series that it is in."""

import math
from collections.abc import Iterable, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import torch
import xarray as xr
from gpytorch.priors import Prior
from torch import Tensor

from mortgp.data import Grid
from mortgp.errors import MortgpError, unknown
from mortgp.gp.kernels.base import unbound
from mortgp.gp.kernels.groups import Shared
from mortgp.gp.kernels.years import AxisKernel
from mortgp.gp.start import Start

Levels = str | int | Iterable[str | int]


class Step(AxisKernel):
    """`k = g(t) g(t')`, where g is 0 before `year`, and 1 from then on."""

    def __init__(self, year: float, **options: Any) -> None:
        super().__init__(**options)
        self.year = _year(self, year)

    def between(self, a: Tensor, b: Tensor) -> Tensor:
        return ((a >= self.year) & (b >= self.year)).to(a)


class SlopeChange(AxisKernel):
    """`k = g(t) g(t')`, where g is 0 up to `year`, and then rises by 1 a year.

    After the last observed year its slope fades, as `exp(-h / memory)`, so that g rises by `memory` more in all. By
    default that is the years that the change has lasted, and at least one. With `math.inf` it never fades.
    """

    def __init__(self, year: float, memory: float | None = None, **options: Any) -> None:
        super().__init__(**options)
        if memory is not None and not (isinstance(memory, Real) and memory > 0):
            raise MortgpError(f"memory must be a positive number of years; got {memory!r}.")
        self.year, self.memory = _year(self, year), memory
        self.lasted: float | None = None

    def bind(self, start: Start) -> None:
        if start.columns != ("year",):
            raise MortgpError("A SlopeChange needs calendar years. Give it to a Term as year=.")
        self.lasted = max(start.last_year - self.year, 0)

    def rise(self, year: Tensor) -> Tensor:
        """g."""
        if self.lasted is None:
            raise unbound(self)
        since, memory = (year - self.year).clamp_min(0), self.memory or max(self.lasted, 1)
        if memory == math.inf:
            return since
        return since.clamp_max(self.lasted) - memory * torch.expm1(
            (self.lasted - since).clamp_max(0) / memory
        )

    def between(self, a: Tensor, b: Tensor) -> Tensor:
        return self.rise(a) * self.rise(b)


class Chosen(Shared):
    """A field for each series at the given levels, as in `Chosen(country="NLD", cause=["lung", "drugs"])`.

    The other series have none. `series=` chooses by label. The fields have one size; `sd` and `prior` are `Shared`'s.

    Args:
        by: Only these factors, and those that choose, tell the fields apart. So with `[]` each level has one field.
    """

    kept: Tensor

    def __init__(
        self,
        *,
        by: Sequence[str] | None = None,
        sd: float | None = None,
        prior: Prior | None = None,
        **levels: Levels,
    ) -> None:
        self.apart = by is None or "series" in levels
        super().__init__(
            *dict.fromkeys([*levels, *([by] if isinstance(by, str) else by or ())]), sd=sd, prior=prior
        )
        self.levels = {factor: as_levels(x) for factor, x in levels.items()}
        if by is not None and self.apart:
            raise MortgpError(
                "Series that are chosen by label have a field each. Drop by=, or choose by factor."
            )

    def begin(self, start: Start) -> None:
        rows = chosen_series(start.grid, self.levels)
        if self.apart:
            self.by = start.grid.factors
        super().begin(start)
        self.register_buffer("kept", torch.tensor(self.layers.membership[rows].max(axis=0)), persistent=False)

    def extra_repr(self) -> str:
        return ", ".join(f"{factor}={levels}" for factor, levels in self.levels.items())

    def sd(self) -> Tensor:
        return super().sd() * self.kept

    def loadings(self) -> Tensor:
        """Without the empty fields, each of which the latent solver would pay for."""
        loadings = super().loadings()
        return loadings[:, loadings.any(dim=0)]

    def describe(self, grid: Grid) -> xr.Dataset:
        return xr.Dataset({"sd": ("series", self.layers.by_series(self.sd()).cpu().numpy())})


def as_levels(given: Any) -> list[str]:
    """One level or several, as text."""
    levels = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if not levels or not all(isinstance(x, str | Real) and not isinstance(x, bool) for x in levels):
        raise MortgpError(f"Series are chosen by a factor's level, or by a list of levels; got {given!r}.")
    return [str(level) for level in levels]


def chosen_series(grid: Grid, levels: Mapping[str, Sequence[str]]) -> np.ndarray:
    """Their numbers. An unknown factor, level or label is refused, and so is a choice of none."""
    rows = grid.matching({factor: x for factor, x in levels.items() if factor != "series"})
    labels = levels.get("series", grid.labels)
    if stray := [label for label in labels if label not in grid.labels]:
        raise unknown("series", stray[0], grid.labels)
    if not len(rows := rows[np.isin(np.array(grid.labels)[rows], labels)]):
        raise MortgpError(f"No series has {', '.join(f'{factor}={x}' for factor, x in levels.items())}.")
    return rows


def _year(kernel: AxisKernel, year: Any) -> float:
    if isinstance(year, bool) or not isinstance(year, Real) or not math.isfinite(year):
        raise MortgpError(f"A {type(kernel).__name__} takes a calendar year; got {year!r}.")
    return float(year)
