"""The labels of a (series, age, year) array, shared by data and forecasts."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mortgp.data.ages import AgeGroups
from mortgp.errors import MortgpError, listing, unknown

DIMS = ("series", "age", "year")
TOTALS = ("total", "all", "all causes", "all_causes", "all cause", "all_cause", "all-cause")
MAX_CELLS = 50_000_000
RESERVED = {*DIMS, "age_width", "ages", "years", "draw", "group", "deaths", "exposure", "rate"}


def factor_order(names: Iterable[str]) -> tuple[str, ...]:
    """Country first, sex and cause last, so that the order of a file's columns never matters."""
    rank = {"country": -1, "sex": 1, "cause": 2}
    return tuple(sorted(names, key=lambda name: (rank.get(name, 0), name)))


def require_cells(series: int, ages: int, years: int) -> None:
    """Refuse arrays that would be too large, before they are made."""
    if series * ages * years > MAX_CELLS:
        raise MortgpError(
            f"{series:,} series x {ages} ages x {years:,} years "
            f"is more than the limit of {MAX_CELLS:,} cells. Select fewer."
        )


@dataclass(frozen=True)
class Grid:
    """Series, age groups and consecutive years. `keys[i]` holds series i's level of each factor."""

    factors: tuple[str, ...]
    keys: tuple[tuple[str, ...], ...]
    ages: AgeGroups
    years: range

    def __post_init__(self) -> None:
        if bad := [name for name in self.factors if name in RESERVED or "/" in name or not name]:
            raise MortgpError(f"'{bad[0]}' cannot be the name of a factor. Rename that column.")
        labels = pd.Index(self.labels)
        if labels.has_duplicates:
            raise MortgpError(f"The series {listing(labels[labels.duplicated()].unique())} occur twice.")
        require_cells(*self.shape)

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.keys), len(self.ages), len(self.years)

    @cached_property
    def labels(self) -> list[str]:
        """One name a series, such as `CZE/male/lung`."""
        return ["/".join(key) or "all" for key in self.keys]

    def column(self, factor: str) -> list[str]:
        """Each series' level of a factor."""
        if factor not in self.factors:
            raise unknown("factor", factor, self.factors)
        position = self.factors.index(factor)
        return [key[position] for key in self.keys]

    def levels(self, factor: str) -> list[str]:
        """The distinct levels of a factor, sorted."""
        return sorted(set(self.column(factor)))

    def matching(self, wanted: Mapping[str, str | Iterable[str]]) -> np.ndarray:
        """The indices of the series at the wanted level, or levels, of each factor."""
        keep = np.ones(len(self.keys), dtype=bool)
        for factor, choice in wanted.items():
            levels = (
                [str(x) for x in choice]
                if np.iterable(choice) and not isinstance(choice, str)
                else [str(choice)]
            )
            if absent := [level for level in levels if level not in self.column(factor)]:
                raise unknown(factor, absent[0], self.levels(factor))
            keep &= np.isin(self.column(factor), levels)
        if not keep.any():
            raise MortgpError(f"No series has {listing(f'{k}={v}' for k, v in wanted.items())}.")
        return np.flatnonzero(keep)

    def without(self, factors: str | Sequence[str]) -> tuple["Grid", list[np.ndarray]]:
        """The grid left when factors are removed, and the indices of the series behind each of its own."""
        removed = [factors] if isinstance(factors, str) else list(factors)
        if absent := [name for name in removed if name not in self.factors]:
            raise unknown("factor", absent[0], self.factors)
        kept = [i for i, name in enumerate(self.factors) if name not in removed]
        members: dict[tuple[str, ...], list[int]] = {}
        for index, key in enumerate(self.keys):
            members.setdefault(tuple(key[i] for i in kept), []).append(index)
        keys = tuple(sorted(members))
        grid = replace(self, factors=tuple(self.factors[i] for i in kept), keys=keys)
        return grid, [np.array(members[key]) for key in keys]

    def require_no_total(self, factor: str) -> None:
        """Refuse a factor that has a total beside its parts."""
        levels = self.levels(factor)
        totals = [level for level in levels if level.lower() in TOTALS]
        if totals and len(levels) > 1:
            raise MortgpError(
                f"A sum over {factor} would count '{totals[0]}' beside its parts. Select first."
            )

    def require_summable(self, factors: Sequence[str]) -> None:
        """Refuse a sum that would count deaths twice, or whose terms would differ between its series."""
        for factor in factors:
            self.require_no_total(factor)
        left, members = self.without(factors)
        columns = [self.column(factor) for factor in factors]
        terms = [{"/".join(column[i] for column in columns) for i in rows} for rows in members]
        every = set().union(*terms)
        for label, present in zip(left.labels, terms, strict=True):
            if present != every:
                raise MortgpError(
                    f"The sum over {listing(factors)} for {label} would lack "
                    f"{listing(sorted(every - present))}. Select series that have the same parts."
                )

    def extended(self, horizon: int) -> "Grid":
        """The same grid with further years."""
        return replace(self, years=range(self.years.start, self.years.stop + horizon))

    def coords(self) -> dict[str, Any]:
        """xarray coordinates. `age` is the lower bound, and `age_width` is NaN for an open group."""
        return {
            "series": self.labels,
            **{name: ("series", self.column(name)) for name in self.factors},
            "age": np.array(self.ages.lower),
            "age_width": ("age", np.array(self.ages.width, dtype=float)),
            "year": np.array(self.years),
        }

    def label(self, values: np.ndarray, leading: Sequence[str] = ()) -> xr.DataArray:
        """A read-only labelled view of an array whose last axes are this grid's."""
        view = values.view()
        view.flags.writeable = False
        return xr.DataArray(view, dims=(*leading, *DIMS), coords=self.coords())

    def frame(self, columns: Mapping[str, np.ndarray]) -> pd.DataFrame:
        """A tidy table with one row a cell."""
        series, age, year = np.indices(self.shape).reshape(3, -1)
        return pd.DataFrame(
            {
                **{name: np.array(self.column(name), dtype=object)[series] for name in self.factors},
                "age": np.array(self.ages.lower)[age],
                "age_width": pd.array(self.ages.width, dtype="Int64")[age],
                "year": self.years.start + year,
                **{name: values.ravel() for name, values in columns.items()},
            }
        )

    def describe(self, cell: Iterable[Any]) -> str:
        """Name a cell in a message."""
        series, age, year = cell
        return f"{self.labels[series]}, age {self.ages.labels[age]}, {self.years[year]}"
