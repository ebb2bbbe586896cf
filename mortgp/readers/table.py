"""Tables as people save them, and as the sources that are known hand them out."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import pandas as pd

from mortgp.data.causes import Causes
from mortgp.data.grid import Grid
from mortgp.data.mortality import MortalityData
from mortgp.data.request import Names, selected
from mortgp.data.simulator import COUNTRIES as SIMULATED
from mortgp.errors import MortgpError, log
from mortgp.files import PathLike
from mortgp.readers import eurostat, hmd, wpp
from mortgp.readers.decoding.locate import named_locations
from mortgp.readers.tabular.advice import adding_to
from mortgp.readers.tabular.layout import OPTIONS, Layout, Position, Recogniser
from mortgp.readers.tabular.reading import Reading
from mortgp.readers.tabular.selection import Selection
from mortgp.readers.tabular.totals import with_causes

DIALECTS: tuple[Recogniser, ...] = (eurostat.recognise, hmd.recognise, wpp.recognise)


def read_table(
    path: PathLike | Iterable[PathLike],
    *,
    countries: Names | None = None,
    sexes: Names | None = None,
    ages: Sequence[int] | None = None,
    years: Sequence[int] | None = None,
    causes: Causes | None = None,
    exposures: PathLike | Iterable[PathLike] | None = None,
    exposure_options: Mapping[str, Any] | None = None,
    columns: Mapping[str, Position | Sequence[Position]] | None = None,
    ignore: Position | Iterable[Position] = (),
    where: Mapping[str, Any] | None = None,
    labels: Mapping[str, Mapping[Any, Any]] | None = None,
    fixed: Mapping[str, str | int] | None = None,
    measure: str | None = None,
    per: float | None = None,
    scale: Mapping[str, float] | None = None,
    population: str | None = None,
    absent: str | None = None,
    add_rows: bool | None = None,
    age_starts: bool | None = None,
    decimal: str | None = None,
    zero: Names = (),
    missing: Names = (),
    encoding: str | None = None,
    sheet: str | None = None,
    check_rates: bool = True,
) -> MortalityData:
    """Read tables, given as a file, a glob or a list.

    A table gives `age`, `year`, and `deaths` with `exposure`, or `rate`, or `probability`; every other column is a
    factor. What a file leaves ambiguous is refused, and one of these settles it:

    - `exposures`: a second table, that holds the exposures. `exposure_options` are any of the following, for it alone.
    - `columns`: the header, or the position from 1, of each column: `{"deaths": "Count", "year": 1}`.
    - `ignore`: the columns to leave out.
    - `where`: the rows to keep, by any column: `{"metric": "Rate"}`.
    - `labels`: what labels mean: `{"sex": {1: "male", 2: "female"}}`. None leaves a label's rows out.
    - `fixed`: labels that the file lacks: `{"year": 2020}`.
    - `measure`: `deaths`, `rate` or `probability`, where the headers do not say what the cells hold.
    - `per`: the number of people that rates refer to, such as 100000. `scale`: that of counts, `{"exposure": 1000}`.
    - `population`: `january` or `december` for people counted at the turn of the year; `exposure` for person-years.
    - `absent`: `zero`, if the rows with no deaths were left out.
    - `add_rows`: add up the rows of one cell, such as those of single policies.
    - `age_starts`: the ages are the first of groups, of which the last is open.
    - `decimal`: the decimal mark, `.` or `,`.
    - `zero`, `missing`: marks, such as `-`, that stand for no deaths and for no value.
    - `encoding`, `sheet`: of a text file, and of a file that holds several tables.
    - `check_rates`: False keeps, with a notice, rates at which no population dies.
    """
    given = locals()
    if exposure_options and exposures is None:
        raise MortgpError("`exposure_options` are for a second table. Name it in `exposures`.")
    selection = Selection.of(countries, sexes, ages, years)
    countries, sexes, ages, years = selection.countries, selection.sexes, selection.ages, selection.years
    reading = Reading(
        DIALECTS,
        selection,
        Layout.of({name: given[name] for name in OPTIONS}),
        Layout.of(exposure_options or {}),
        regrouped=causes is not None,
    )
    with adding_to(given):
        data = reading.data(named_locations(path), () if exposures is None else named_locations(exposures))
    if "country" in data.grid.factors and SIMULATED.keys() & set(data.grid.levels("country")):
        data = data.with_provenance(simulated=True)
    # The countries were chosen as the rows were read; here a table without any is refused.
    countries = None if "country" in data.grid.factors and "country" not in (fixed or {}) else countries
    data = selected(data, countries=countries, sexes=sexes, ages=ages, years=years, check_rates=check_rates)
    return with_causes(data, causes)


def exposure_table(path: PathLike, grid: Grid, options: Mapping[str, Any] | None = None) -> pd.DataFrame:
    """The exposures that a table gives for the cells of a grid, as `Forecast.deaths` takes them."""
    file, *others = named_locations(path)
    if others:
        raise MortgpError(f"The exposures are one file, and {path} matches {len(others) + 1}.")
    frame, notices = Reading(DIALECTS, exposure_layout=Layout.of(options or {})).exposures_on(file, grid)
    for notice in notices:
        log.warning(notice)
    return frame
