"""The values that a tidy table of covariates gives the series of a grid."""

from typing import Any

import numpy as np
import pandas as pd

from mortgp.data.grid import Grid
from mortgp.data.tidy import FIRST_YEAR, LAST_YEAR
from mortgp.errors import MortgpError, listing, log

Key = tuple[str, ...]
Value = float | str | dict[int, float]  # an attribute, or a path by year
CODE = r"0\d+"
WITH_UNIT = r"[$€£¥]\s*[-+]?\d[\d.,]*|[-+]?\d[\d.,]*\s*[%‰$€£¥]"
LIKELY_LACKING = r"(?i)\W+|n/?a|nan|null"


def further_series(table: pd.DataFrame, grid: Grid) -> list[Key]:
    """The series that a table has rows for and the grid lacks, at each level of the factors that it leaves out."""
    table, factors = _checked(table, grid), grid.factors
    keyed = [i for i, name in enumerate(factors) if name in table]
    known = {tuple(key[i].casefold() for i in keyed) for key in grid.keys}
    spelt = [{key[i].casefold(): key[i] for key in grid.keys} for i in range(len(factors))]
    found = set()
    for row in table[[factors[i] for i in keyed]].dropna().drop_duplicates().itertuples(index=False):
        levels = {i: spelt[i].get(_level(x).casefold(), _level(x)) for i, x in zip(keyed, row, strict=True)}
        if tuple(x.casefold() for x in levels.values()) not in known:
            found |= {tuple(levels.get(i, x) for i, x in enumerate(key)) for key in grid.keys}
    if not found:
        raise MortgpError("new_series was asked for, and the table has no series that the data lack.")
    return sorted(found)


def unmatched(table: pd.DataFrame, grid: Grid) -> list[str]:
    """The levels of a table's rows that are those of no series."""
    table = _checked(table, grid)
    keyed = [i for i, name in enumerate(grid.factors) if name in table]
    known = {tuple(key[i].casefold() for i in keyed) for key in grid.keys}
    rows = dict.fromkeys(tuple(map(_level, x)) for x in table[[grid.factors[i] for i in keyed]].to_numpy())
    return ["/".join(row) for row in rows if tuple(x.casefold() for x in row) not in known]


def _checked(table: pd.DataFrame, grid: Grid) -> pd.DataFrame:
    """With a named index among the columns, and the keys spelt as the grid has them."""
    if not isinstance(table, pd.DataFrame):
        raise MortgpError(
            f"Covariates are a pandas DataFrame, not {type(table).__name__}; mortgp.read_covariates reads a file."
        )
    keys = {name.casefold(): name for name in (*grid.factors, "age", "year")}
    if named := [name for name in table.index.names if name is not None and name not in table]:
        table = table.reset_index(named)
    table = table.rename(columns=lambda x: keys.get(str(x).casefold(), str(x))).reset_index(drop=True)
    if table.columns.has_duplicates:
        raise MortgpError(
            f"The covariates have two columns '{table.columns[table.columns.duplicated()][0]}'."
        )
    if "age" in table:
        raise MortgpError("Covariates are by series and year, not by age. Give a column for each age group.")
    return table


def values_in(table: pd.DataFrame, grid: Grid) -> dict[str, dict[Key, Value]]:
    """In a table by year, numbers are paths. Rows of series that the grid lacks are not needed."""
    table = _checked(table, grid)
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
    text = given.astype(object).map(_level).astype(str)
    if isinstance(column.dtype, pd.CategoricalDtype):
        return text.to_dict()
    if numbers.isna().all() or text.str.fullmatch(CODE).any():
        _review_levels(name, text)
        return text.to_dict()
    if (bad := ~np.isfinite(numbers)).any():
        raise MortgpError(
            f"The covariate '{name}' has '{given[bad].iloc[0]}' among its numbers. Correct it, or leave it empty."
        )
    return {row: float(x) for row, x in numbers.items()}


def _review_levels(name: str, text: pd.Series) -> None:
    if (sized := text[text.str.fullmatch(WITH_UNIT)]).size > len(text) / 2:
        raise MortgpError(
            f"The covariate '{name}' has numbers with a unit, such as '{sized.iloc[0]}'. Take the unit off."
        )
    levels = text.drop_duplicates()
    if (alike := levels[levels.str.casefold().duplicated(keep=False)]).size:
        raise MortgpError(f"Levels of the covariate '{name}' differ by case alone: {listing(alike, 4)}.")
    if (marks := levels[levels.str.fullmatch(LIKELY_LACKING)]).size:
        log.warning(
            f"'{marks.iloc[0]}' is taken for a level of the covariate '{name}'. If it marks a lacking value, leave "
            "the cell empty."
        )
