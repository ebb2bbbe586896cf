"""CDC WONDER: exports of deaths in the United States by underlying cause."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from mortgp.data.bounded import BoundedData, stepped
from mortgp.data.causes import Cause, Causes
from mortgp.data.grid import Grid
from mortgp.data.joining import realigned
from mortgp.data.mortality import MortalityData
from mortgp.data.request import Names, grouped, selected
from mortgp.data.tidy import arrays_from_frame
from mortgp.errors import MortgpError, listing
from mortgp.files import PathLike
from mortgp.readers.decoding.locate import Location, named_files
from mortgp.readers.decoding.text import credited
from mortgp.readers.wonder import revisions
from mortgp.readers.wonder.causes import disjoint
from mortgp.readers.wonder.file import VALUES, Export
from mortgp.readers.wonder.unlisted import unlisted

# The likely deaths, the least and the most. Small counts are more often low, and a hidden row may be a zero.
_SUPPRESSED, _HIDDEN = (3, 0, 9), (1, 0, 9)


def read_wonder(
    path: PathLike | Iterable[PathLike],
    *,
    countries: Names | None = None,
    sexes: Names | None = None,
    ages: Sequence[int] | None = None,
    years: Sequence[int] | None = None,
    causes: Causes | None = None,
) -> MortalityData:
    """Read exports of CDC WONDER, given as a file, a glob or a list. The country is `USA`.

    An omitted row is zero. A suppressed cell is missing, but a group or sum in which it is negligible is kept.
    Whatever the exports are grouped by beside age, year, sex and cause, such as race or state, stays a factor.
    """
    exports = [Export.read(Location(file)) for file in named_files(path)]
    rows = _stacked(exports, years)
    by_cause = "cause" in rows
    if not by_cause and causes is not None:
        raise MortgpError("Cannot group causes: the exports are not grouped by cause.")
    rows = rows if by_cause else rows.assign(cause="all")
    labels = sorted(set(rows["cause"]))
    grid, exposure = _populations(rows)
    keys = tuple((*key, label) for label in labels for key in grid.keys)
    full = replace(grid, factors=(*grid.factors, "cause"), keys=keys)  # refuses too many cells
    deaths, hidden = _deaths(exports, rows, grid, labels)

    notices = [notice for export in exports for notice in export.notices]
    if empty := (rows["deaths"].isna() & ~rows["suppressed"]).sum():
        notices.append(f"{empty:,} empty cells are missing, and so is any sum that needs one.")
    if unknown := (np.isnan(exposure) & ~np.isnan(deaths[:, 0]).all(axis=0)).sum():
        notices.append(f"No row gives the population in {unknown:,} cells, so their rates are missing.")
    known: list[Cause] = []
    stand_ins: dict[Cause, int] = {}
    if by_cause:
        known, deaths, nesting = disjoint(labels, deaths)
        known, deaths, changes = revisions.aligned(known, deaths, rows, grid.years, causes)
        notices += [*nesting, *changes]
        filters = [export.cause_filter or "" for export in exports if export.hides_causes]
        stand_ins = unlisted(known, filters, causes) if filters else {}
        bounds_of = [np.multiply.outer((0, 0, count * _HIDDEN[2]), hidden) for count in stand_ins.values()]
        deaths = np.stack([*deaths, *bounds_of]) if stand_ins else deaths
        full = replace(
            full, keys=tuple((*key, cause.label) for cause in (*known, *stand_ins) for key in grid.keys)
        )
    likely, *bounds = (
        MortalityData(
            full if by_cause else grid,
            deaths=np.concatenate(list(values)),
            exposure=np.tile(exposure, (len(deaths), 1, 1)),
        )
        for values in deaths.swapaxes(0, 1)
    )
    holds_all = _holds_all(exports, known)
    if holds_all is not False and (absent := _absent_chapters(known, rows["deaths"].sum())):
        holds_all = False
        notices.append(f"No row is of {listing(absent)}, so these are not all causes. Were rows deleted?")
    data = likely.with_provenance(all_causes=holds_all, summed=not by_cause)
    credits = {export.credit.partition(" Accessed at")[0]: export.credit for export in exports}
    data = credited(data, *(export.document for export in exports), credits=credits.values())
    data = selected(data.noting(*notices), countries=countries, sexes=sexes, ages=ages, years=years)
    present = set(data.grid.levels("cause")) if by_cause else set()
    known = [cause for cause in (*known, *stand_ins) if cause.label in present]
    if (deaths[:, 1] < deaths[:, 2]).any():
        least, most = (_placed_as(data, bound) for bound in bounds)
        return BoundedData(stepped((data, least, most), lambda each: grouped(each, causes, known)))
    return grouped(data, causes, known)


def _placed_as(data: MortalityData, bound: MortalityData) -> MortalityData:
    deaths = realigned(bound.deaths.to_numpy(), bound.grid, data.grid)
    return MortalityData(data.grid, deaths=deaths, exposure=data.exposure.to_numpy())


def _holds_all(exports: Sequence[Export], known: Sequence[Cause]) -> bool | None:
    """Unknown without a footer, or where a list's nesting cannot be undone."""
    if any(export.cause_filter or export.ranked for export in exports):
        return False
    nested = any(export.listed for export in exports) and not all(cause.icd for cause in known)
    unsure = any(export.cause_filter is None for export in exports)
    return None if nested or unsure else True


def _absent_chapters(known: Sequence[Cause], deaths: float) -> list[str]:
    """The two chapters that no export of many deaths can lack, unless its query or an edit left them out."""
    letters = {code[0] for cause in known for code in cause.icd}
    chapters = {"C": "a cancer", "I": "a circulatory disease"} if letters and deaths > 10_000 else {}
    return [name for letter, name in chapters.items() if letter not in letters]


def _stacked(exports: Sequence[Export], years: Sequence[int] | None) -> pd.DataFrame:
    """Every export's rows, indexed by the export's position and the line."""
    for export in exports:
        if differing := set(export.rows) ^ set(exports[0].rows):
            raise MortgpError(
                f"Only one of {exports[0].document.name} and {export.document.name} is grouped by "
                f"{listing(sorted(differing))}. Export them with the same Group By."
            )
    rows = pd.concat(dict(enumerate(export.rows for export in exports))).assign(country="USA")
    if "cause" in rows:
        rows = revisions.told_apart(revisions.needed(rows, years))
    keys = rows.drop(columns=VALUES)
    cell = keys.groupby(list(keys), dropna=False).ngroup()
    if cell.duplicated().any():
        twins = cell.index[cell == cell[cell.duplicated()].iloc[0]]
        places = " and ".join(f"{exports[file].document.name} line {line}" for file, line in twins[:2])
        raise MortgpError(f"Duplicate rows: {places} give the same cell. Keep each cell in one export.")
    return rows


def _populations(rows: pd.DataFrame) -> tuple[Grid, np.ndarray]:
    """The grid without causes, and its population, which every cause's row repeats."""
    keys = [name for name in rows if name not in ("cause", *VALUES)]
    # Older exports give a population of 0 in some rows that have no deaths.
    stated = rows["exposure"].mask((rows["exposure"] == 0) & ~(rows["deaths"] > 0))
    cells = rows.assign(stated=stated).groupby(keys, dropna=False)
    spread = cells.agg(min=("stated", "min"), max=("exposure", "max")).reset_index()
    grid, arrays = arrays_from_frame(spread, ("min", "max"))
    if (differs := arrays["min"] < arrays["max"]).any():
        cell = tuple(np.argwhere(differs)[0])
        raise MortgpError(
            f"The population of {grid.describe(cell)} is {arrays['min'][cell]:,.0f} in one row and "
            f"{arrays['max'][cell]:,.0f} in another. Export from one database, with the same restrictions."
        )
    return grid, arrays["max"]


def _deaths(
    exports: Sequence[Export], rows: pd.DataFrame, grid: Grid, labels: list[str]
) -> tuple[np.ndarray, np.ndarray]:
    """Deaths on (cause, estimate, population, age, year): zero where a query asked and no row came back.

    And on (population, age, year), 1 where whole causes may be hidden, and NaN where no query asked.
    """
    populations = pd.MultiIndex.from_frame(rows[list(grid.factors)])
    cells = np.stack(
        [
            pd.Index(labels).get_indexer(rows["cause"]),
            pd.MultiIndex.from_tuples(grid.keys).get_indexer(populations),
            np.searchsorted(grid.ages.lower, rows["age"]),
            rows["year"].to_numpy(dtype=int) - grid.years.start,
        ]
    )
    files = rows.index.get_level_values(0)
    spans = [[np.unique(axis) for axis in cells[:, files == i]] for i in range(len(exports))]
    deaths = np.full((len(labels), *grid.shape, 3), np.nan)
    hidden = np.full(grid.shape, np.nan)
    for export, (own, *span) in zip(exports, spans, strict=True):
        hidden[np.ix_(*span)] = np.fmax(hidden[np.ix_(*span)], export.hides_causes)
        for other, (theirs, *_) in zip(exports, spans, strict=True):
            # Without footers, a shared cause is the only sign that two queries asked for the same causes.
            alike = export.cause_filter is not None or np.isin(theirs, own).any()
            if alike and other.cause_filter == export.cause_filter:
                deaths[np.ix_(theirs, *span)] = _HIDDEN if export.hides_suppressed else 0
    deaths[tuple(cells)] = np.where(rows[["suppressed"]], _SUPPRESSED, rows[["deaths"]])
    return np.moveaxis(deaths, -1, 1), hidden
