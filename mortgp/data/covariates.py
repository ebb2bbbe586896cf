"""What is known of series besides their deaths: attributes, and paths over the years."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, cast

import numpy as np
import pandas as pd

from mortgp.data.grid import Grid
from mortgp.data.tidy import FIRST_YEAR, LAST_YEAR
from mortgp.errors import MortgpError, listing, unknown

Key = tuple[str, ...]
Value = float | str | dict[int, float]  # an attribute, or a path by year
Names = str | Sequence[str]


@dataclass(frozen=True)
class Covariates:
    """By name, the value of each series that has one. A path keeps all its years, those beyond the data too."""

    grid: Grid
    values: Mapping[str, Mapping[Key, Value]] = field(default_factory=dict, repr=False)

    def __bool__(self) -> bool:
        return bool(self.values)

    def __repr__(self) -> str:
        return f"<Covariates: {listing(f'{x} ({self.kind(x)})' for x in self.names) or 'none'}>"

    @property
    def names(self) -> list[str]:
        return list(self.values)

    def kind(self, name: str) -> str:
        """`number` or `text`, for an attribute; or `path`."""
        if not self.values:
            raise MortgpError(
                f"The data have no covariates, and '{name}' is needed. Add it with data.with_covariates(table), "
                "or data.covariates=FILE in the command."
            )
        if name not in self.values:
            raise unknown("covariate", name, self.values)
        return _kind(next(iter(self.values[name].values())))

    def columns(self, names: Names) -> list[str]:
        """What the columns of `attributes` are, such as `income` and `region=north`."""
        return list(self._columns(names))

    def attributes(self, names: Names) -> np.ndarray:
        """On (series, k). A text has a column of zeros and ones for each of its levels, in their sorted order."""
        return np.array(list(self._columns(names).values()), dtype=float).reshape(-1, len(self.grid.keys)).T

    def paths(self, names: Names, years: Iterable[float] | None = None) -> np.ndarray:
        """On (series, year, k), by default in the data's years. A value that is lacking is refused."""
        wanted, listed = list(self.grid.years if years is None else years), _listed(names)
        found = np.empty((len(self.grid.keys), len(wanted), len(listed)))
        for column, name in enumerate(listed):
            if self.kind(name) != "path":
                raise MortgpError(f"The covariate '{name}' is an attribute of series, not a path over years.")
            paths: list[Any] = [self.values[name].get(key, {}) for key in self.grid.keys]
            found[..., column] = [[path.get(year, np.nan) for year in wanted] for path in paths]
            if (lacking := np.isnan(found[..., column])).any():
                absent = np.array(wanted)[lacking.any(axis=0)]
                raise MortgpError(
                    f"The covariate '{name}' has no value in {listing((f'{x:g}' for x in absent), 6)} for "
                    f"{self._named(lacking.any(axis=1))}. "
                    + (
                        "Give its future values as a scenario, or forecast fewer years."
                        if absent.min() > self.grid.years[-1]
                        else "Add them to its table, or select other years or series."
                    )
                )
        return found

    def between(self, name: str, years: np.ndarray) -> np.ndarray:
        """A path on (series, year), taken as linear between whole years."""
        low, high = (self.paths(name, x(years).tolist())[..., 0] for x in (np.floor, np.ceil))
        return low + (high - low) * (years % 1)

    def on(self, grid: Grid) -> "Covariates":
        """Those of the series of another grid, which has the same factors."""
        keys = set(grid.keys)
        kept = {
            name: {key: x for key, x in held.items() if key in keys} for name, held in self.values.items()
        }
        return Covariates(grid, {name: held for name, held in kept.items() if held})

    def moved(self, grid: Grid, members: Iterable[Iterable[int]]) -> tuple["Covariates", list[str]]:
        """For series made of several of these, the covariates in which the members agree; and a notice of the rest."""
        parts = {key: [self.grid.keys[i] for i in rows] for key, rows in zip(grid.keys, members, strict=True)}
        kept = {
            name: {key: held[old[0]] for key, old in parts.items() if old[0] in held}
            for name, held in self.values.items()
            if all(held.get(x) == held.get(old[0]) for old in parts.values() for x in old)
        }
        lost = [name for name in self.values if name not in kept]
        notice = f"Covariates that differ between the series of a sum are dropped: {listing(lost)}."
        return Covariates(grid, kept).on(grid), [notice] if lost else []

    @classmethod
    def joined(cls, grid: Grid, parts: Sequence["Covariates"]) -> "Covariates":
        """Those of combined data. No value may be given in two ways."""
        found: dict[str, dict[Key, Value]] = {}
        for name, held in (item for part in parts for item in part.values.items()):
            known = found.setdefault(name, {})
            for key, new in held.items():
                old = known.get(key, new)
                both = old | new if isinstance(old, dict) and isinstance(new, dict) else new
                agreed = new | old if isinstance(old, dict) and isinstance(new, dict) else old
                if both != agreed or _kind(new) != _kind(next(iter(known.values()), new)):
                    raise MortgpError(
                        f"The sources disagree on the covariate '{name}' of {'/'.join(key) or 'all'}. "
                        "Add the covariates after combining the data."
                    )
                known[key] = both
        return cls(grid, found)

    def with_table(self, table: pd.DataFrame) -> "Covariates":
        """With the covariates of a tidy table, which replace any of the same names."""
        return replace(self, values={**self.values, **_read(table, self.grid)})

    def under(self, scenario: pd.DataFrame) -> tuple["Covariates", list[str]]:
        """With other paths after the data's last year, and their names. A series that is not named keeps its own."""
        given, last, values = _read(scenario, self.grid), self.grid.years[-1], dict(self.values)
        for name, paths in given.items():
            if self.kind(name) != "path" or _kind(next(iter(paths.values()))) != "path":
                raise MortgpError(
                    f"A scenario gives paths by year, and '{name}' is not one in it or in the data."
                )
            held: dict[Key, Any] = dict(values[name])
            for key, path in cast(dict[Key, dict[int, float]], paths).items():
                past = {year: x for year, x in held.get(key, {}).items() if year <= last}
                if other := [
                    t for t in self.grid.years if t in path and not np.isclose(path[t], past.get(t, np.nan))
                ]:
                    raise MortgpError(
                        f"The scenario changes '{name}' in {listing(other, 4)}, which the data cover. "
                        f"Give only the years after {last}."
                    )
                held[key] = path | past
            values[name] = held
        return replace(self, values=values), list(given)

    def further(self, table: pd.DataFrame) -> list[Key]:
        """The series that a table has rows for and the grid lacks, at each level of the factors that it leaves out."""
        table, factors = _checked(table), self.grid.factors
        keyed = [i for i, name in enumerate(factors) if name in table]
        known = {tuple(key[i].casefold() for i in keyed) for key in self.grid.keys}
        spelt = [{key[i].casefold(): key[i] for key in self.grid.keys} for i in range(len(factors))]
        found = set()
        for row in table[[factors[i] for i in keyed]].dropna().drop_duplicates().itertuples(index=False):
            levels = {
                i: spelt[i].get(_level(x).casefold(), _level(x)) for i, x in zip(keyed, row, strict=True)
            }
            if tuple(x.casefold() for x in levels.values()) not in known:
                found |= {tuple(levels.get(i, x) for i, x in enumerate(key)) for key in self.grid.keys}
        if not found:
            raise MortgpError("new_series was asked for, and the table has no series that the data lack.")
        return sorted(found)

    def record(self) -> dict[str, list[Any]]:
        """As plain values, a series each."""
        return {name: [held.get(key) for key in self.grid.keys] for name, held in self.values.items()}

    @classmethod
    def restored(cls, grid: Grid, record: Mapping[str, list[Any]]) -> "Covariates":
        """The inverse of `record`, after JSON has made text of the years."""
        values = {
            name: {
                key: {int(year): y for year, y in x.items()} if isinstance(x, dict) else x
                for key, x in zip(grid.keys, held, strict=True)
                if x is not None
            }
            for name, held in record.items()
        }
        return cls(grid, values)

    def _columns(self, names: Names) -> dict[str, list[Any]]:
        found: dict[str, list[Any]] = {}
        for name in _listed(names):
            if (kind := self.kind(name)) == "path":
                raise MortgpError(f"The covariate '{name}' is a path over years, not an attribute of series.")
            held: list[Any] = [self.values[name].get(key) for key in self.grid.keys]
            if None in held:
                raise MortgpError(
                    f"The covariate '{name}' has no value for {self._named([x is None for x in held])}. "
                    "Add it to its table, or select other series."
                )
            if kind == "text":
                found |= {f"{name}={level}": [x == level for x in held] for level in sorted(set(held))}
            else:
                found[name] = held
        return found

    def _named(self, series: Any) -> str:
        return listing(np.array(self.grid.labels)[series], 4)


def standard(name: str, values: np.ndarray) -> tuple[float, float]:
    """The mean and the standard deviation of a covariate's values, which must vary."""
    if not np.ptp(values):
        raise MortgpError(
            f"The covariate '{name}' is the same in all the series and years of one fit, so its effect cannot "
            "be estimated. Leave it out, or fit series or years in which it differs."
        )
    return values.mean(), values.std()


def _listed(names: Names) -> list[str]:
    return [names] if isinstance(names, str) else list(names)


def _kind(value: Value) -> str:
    return "path" if isinstance(value, dict) else "text" if isinstance(value, str) else "number"


def _checked(table: pd.DataFrame) -> pd.DataFrame:
    if not isinstance(table, pd.DataFrame):
        raise MortgpError(
            f"Covariates are a pandas DataFrame, not {type(table).__name__}; mortgp.read_covariates reads a file."
        )
    table = table.rename(columns=str).reset_index(drop=True)
    if table.columns.has_duplicates:
        raise MortgpError(
            f"The covariates have two columns '{table.columns[table.columns.duplicated()][0]}'."
        )
    if "age" in table:
        raise MortgpError("Covariates are by series and year, not by age. Give a column for each age group.")
    return table


def _read(table: pd.DataFrame, grid: Grid) -> dict[str, dict[Key, Value]]:
    """In a table by year, numbers are paths. Rows of series that the grid lacks are not needed."""
    table = _checked(table)
    factors = [name for name in grid.factors if name in table]
    keyed = [*factors, *(["year"] if "year" in table else [])]
    if not (names := [name for name in table.columns if name not in keyed]):
        raise MortgpError(f"The table of covariates has no column besides {listing(keyed) or 'its keys'}.")
    levels = [tuple(_level(table.at[row, x]).casefold() for x in factors) for row in table.index]
    years = _years(table["year"]) if "year" in table else [0] * len(table)
    if (twice := pd.Series(list(zip(levels, years, strict=True)), dtype=object).duplicated()).any():
        row = listing(f"{x}={table.at[twice.idxmax(), x]}" for x in keyed) or "all series"
        raise MortgpError(
            f"The covariates have several rows for {row}. Rows are told apart by columns named as the data's "
            f"factors ({listing(grid.factors) or 'none'}) and year."
        )
    wanted = {key: tuple(key[grid.factors.index(x)].casefold() for x in factors) for key in grid.keys}
    found: dict[str, dict[Key, Value]] = {}
    for name in names:
        by_level: dict[Key, dict[int, Any]] = {}
        for row, value in _values(name, table[name]).items():
            by_level.setdefault(levels[row], {})[years[row]] = value
        paths = {key: by_level[level] for key, level in wanted.items() if level in by_level}
        if not paths:
            raise MortgpError(
                f"The covariate '{name}' has a value for none of the series. The table has "
                f"{listing(map('/'.join, by_level), 4) or 'none'}, and the data "
                f"{listing(dict.fromkeys(map('/'.join, wanted.values())), 4)}."
            )
        found[name] = _by_kind(name, paths, "year" in table)
    return found


def _by_kind(name: str, paths: dict[Key, dict[int, Any]], by_year: bool) -> dict[Key, Value]:
    first = {key: next(iter(path.values())) for key, path in paths.items()}
    if not by_year:
        return first
    if not isinstance(next(iter(first.values())), str):
        return dict(paths)
    if any(len(set(path.values())) > 1 for path in paths.values()):
        raise MortgpError(
            f"The covariate '{name}' is text and changes over the years. A path must be numbers."
        )
    return first


def _level(value: Any) -> str:
    return str(int(value)) if isinstance(value, float) and value.is_integer() else str(value).strip()


def _years(column: pd.Series) -> list[int]:
    years = pd.to_numeric(column, errors="coerce").astype(float)
    if (bad := ~(years.between(FIRST_YEAR, LAST_YEAR) & (years % 1 == 0))).any():
        raise MortgpError(f"The covariates have '{column[bad].iloc[0]}' for a calendar year.")
    return [int(year) for year in years]


def _values(name: str, column: pd.Series) -> dict[Any, Any]:
    """By row, those that are given: all numbers, or all text. A categorical column is text, whatever it holds."""
    given = column.dropna()
    given = given[[str(x).strip() != "" for x in given]] if len(given) else given
    numbers = pd.to_numeric(given.astype(object), errors="coerce").astype(float)
    if isinstance(column.dtype, pd.CategoricalDtype) or numbers.isna().all():
        return {row: _level(x) for row, x in given.items()}
    if (bad := ~np.isfinite(numbers)).any():
        raise MortgpError(
            f"The covariate '{name}' has '{given[bad].iloc[0]}' among its numbers. Correct it, or leave it empty."
        )
    return {row: float(x) for row, x in numbers.items()}
