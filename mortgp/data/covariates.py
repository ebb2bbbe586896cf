"""What is known of series besides their deaths: attributes, and paths over the years."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, cast

import numpy as np
import pandas as pd

from mortgp.data.covariate_table import Key, Value, values_in
from mortgp.data.grid import Grid
from mortgp.errors import MortgpError, listing, unknown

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
        return replace(self, values={**self.values, **values_in(table, self.grid)})

    def under(self, scenario: pd.DataFrame) -> tuple["Covariates", dict[str, list[Key]]]:
        """With other paths after the data's last year; and by name, the series that got one. The rest keep theirs."""
        given, last, values = values_in(scenario, self.grid), self.grid.years[-1], dict(self.values)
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
        return replace(self, values=values), {name: list(paths) for name, paths in given.items()}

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
            "be estimated. Leave it out, or fit series with deaths, or years, in which it differs."
        )
    return values.mean(), values.std()


def _listed(names: Names) -> list[str]:
    return [names] if isinstance(names, str) else list(names)


def _kind(value: Value) -> str:
    return "path" if isinstance(value, dict) else "text" if isinstance(value, str) else "number"
