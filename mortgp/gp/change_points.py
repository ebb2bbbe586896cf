"""The option `change_points`: steps and changes of slope in named years, as terms of a kernel."""

import math
from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import Annotated, Any, Literal

import numpy as np
import xarray as xr
from pydantic import BaseModel, BeforeValidator, ConfigDict, PositiveFloat, model_validator

from mortgp.data import Grid, MortalityData
from mortgp.errors import MortgpError, listing
from mortgp.gp.kernels import Chosen, SlopeChange, Step, Stretched, Term
from mortgp.gp.kernels.changes import as_levels, chosen_series

# Wide, and not fitted: a fitted size shrinks a moderate change so far that its interval often misses it.
PRIOR_SD = {"step": 0.3, "slope": 0.1}
AGE_LENGTHSCALE = 40.0
FEW_YEARS = 3  # after a change; with fewer, it is hard to tell from a passing shock


class ChangePoint(BaseModel):
    """One entry of the option. Its further keys are factors, whose levels choose the series.

    Args:
        year: The first at the new level; or that in which the trend bends.
        sd: Of its prior at each age, in the log rate; by default a wide one.
        memory: Of a change of slope, as in `SlopeChange`.
    """

    model_config = ConfigDict(frozen=True, extra="allow", allow_inf_nan=False)

    year: int
    kind: Literal["step", "slope"] = "step"
    sd: PositiveFloat | None = None
    memory: PositiveFloat | Literal["forever"] | None = None

    @model_validator(mode="before")
    @classmethod
    def _is_entry(cls, given: Any) -> Any:
        if not isinstance(given, Mapping) or "year" not in given:
            raise ValueError("each change needs a year, as in {year: 1996, kind: step, country: NLD}")
        if given.get("memory") is not None and given.get("kind") != "slope":
            raise ValueError("a step lasts, so only kind: slope takes a memory")
        return {key: x if key in cls.model_fields else as_levels(x) for key, x in given.items()}

    def __str__(self) -> str:
        return f"{'step' if self.kind == 'step' else 'change of slope'} in {self.year}"

    @property
    def name(self) -> str:
        """Of its term."""
        return f"{self.kind}_{self.year}"

    @property
    def first_year(self) -> int:
        """That it moves, and by just its size."""
        return self.year + (self.kind == "slope")

    @property
    def levels(self) -> dict[str, list[str]]:
        return self.model_extra or {}

    def chooses(self, grid: Grid) -> np.ndarray:
        """True by series. The grid may be a part of the data, which lacks some of the levels."""
        chosen = np.ones(len(grid.keys), dtype=bool)
        for factor, levels in self.levels.items():
            chosen &= np.isin(grid.labels if factor == "series" else grid.column(factor), levels)
        return chosen

    def years_seen(self, data: MortalityData) -> tuple[np.ndarray, np.ndarray]:
        """By series, how many years have data before it, and how many of those that it moves."""
        seen, years = np.asarray(data.observed.any(axis=1)), np.array(data.grid.years)
        return seen[:, years < self.year].sum(axis=1), seen[:, years >= self.first_year].sum(axis=1)

    def fitted_in(self, data: MortalityData) -> np.ndarray:
        """True for the chosen series that have data on both sides of it."""
        return self.chooses(data.grid) & (np.minimum(*self.years_seen(data)) > 0)


def _as_list(given: Any) -> Any:
    return [given] if isinstance(given, Mapping) else given


ChangePoints = Annotated[list[ChangePoint], BeforeValidator(_as_list)]


def require_known(grid: Grid, changes: Sequence[ChangePoint]) -> None:
    """Refuse a factor or a level that the data lack, and a series that has the same change twice."""
    for change in changes:
        try:
            chosen_series(grid, change.levels)
        except MortgpError as error:
            keys = listing(ChangePoint.model_fields)
            hint = (
                ""
                if set(change.levels) <= {*grid.factors, "series"}
                else f" A change's other keys are {keys}."
            )
            raise MortgpError(f"In change_points, the {change}: {error}{hint}") from None
    for one, other in combinations(changes, 2):
        if one.name == other.name and (both := one.chooses(grid) & other.chooses(grid)).any():
            raise MortgpError(f"change_points names the {one} twice for {grid.labels[both.argmax()]}.")


def among(changes: Sequence[ChangePoint], grid: Grid) -> list[ChangePoint]:
    """The changes that choose any series of a grid, kept to those."""
    chosen = [(change, np.array(grid.labels)[change.chooses(grid)].tolist()) for change in changes]
    return [change.model_copy(update={"series": labels}) for change, labels in chosen if labels]


class _ChangeTerm(Term):
    def describe(self, grid: Grid) -> xr.Dataset:
        """Nothing: its values are fixed, and the prior's `sd` would be read as that of the estimate."""
        return xr.Dataset()


def terms(changes: Sequence[ChangePoint], data: MortalityData) -> list[Term]:
    """One for each change that the data can show. They add no hyperparameter."""
    found = []
    for change in changes:
        if labels := np.array(data.grid.labels)[change.fitted_in(data)].tolist():
            series = Chosen(series=labels, sd=change.sd or PRIOR_SD[change.kind])
            memory = math.inf if change.memory == "forever" else change.memory
            year = Step(change.year) if change.kind == "step" else SlopeChange(change.year, memory)
            term = _ChangeTerm(series, Stretched(AGE_LENGTHSCALE), year, name=change.name)
            found.append(term.requires_grad_(False))
    return found


def notices(changes: Sequence[ChangePoint], data: MortalityData) -> list[str]:
    """Of the series in which a change is left out, or rests on few years."""
    found, labels = [], np.array(data.grid.labels)
    for change in changes:
        chosen, (before, after) = change.chooses(data.grid), change.years_seen(data)
        cases = [
            (before == 0, "is left out{}: no earlier year is fitted."),
            (
                (before > 0) & (after == 0),
                "is left out{}: it comes after the fitted years, and the forecast does not allow for it.",
            ),
            (
                (before > 0) & (after > 0) & (after < FEW_YEARS),
                f"rests on under {FEW_YEARS} years{{}}, so a passing shock may be taken for it and carried on.",
            ),
        ]
        for holds, text in cases:
            if (chosen & holds).any():
                where = "" if holds.all() and chosen.all() else f" for {listing(labels[chosen & holds], 4)}"
                found.append(f"The {change} {text.format(where)}")
    return found
