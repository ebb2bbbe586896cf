"""Life expectancies and whole life tables, period and cohort."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mortgp.demography.populations import Ages, Populations, Source, Years, one_age, whole_numbers
from mortgp.demography.schedule import Schedule
from mortgp.errors import log
from mortgp.runtime import in_threads

RADIX = 100_000
_COLUMNS: dict[str, Callable[[Schedule], np.ndarray]] = {
    "rate": lambda table: table.rate,
    "q": Schedule.dying,
    "survivors": lambda table: RADIX * table.survivors(),
    "deaths": lambda table: RADIX * table.survivors() * table.dying(),
    "person_years": lambda table: RADIX * table.survivors() * table.lived(),
    "life_expectancy": Schedule.expectancy,
}


def life_expectancy(
    source: Source,
    age: Ages = None,
    *,
    to_age: int | None = None,
    years: Years = None,
    cohort: bool = False,
    level: float = 0.95,
    **rules: Any,
) -> pd.DataFrame:
    """The years left at `age` (the first, by default), or those lived before `to_age`: a row a population and year.

    With `cohort`, they are those of people who reach `age` as `year` begins, by default the first forecast year.
    """
    people = Populations(source, age, to_age, years, rules, cohort=cohort)
    values = people.expectancies()
    return people.at_exact_ages(people.table(people.grid_on(), "life_expectancy", values, level))


def life_expectancy_draws(
    source: Source,
    age: Ages = None,
    *,
    to_age: int | None = None,
    years: Years = None,
    cohort: bool = False,
    **rules: Any,
) -> xr.DataArray:
    """The draws behind `life_expectancy`, on (draw, series, age, year)."""
    people = Populations(source, age, to_age, years, rules, cohort=cohort)
    return people.draws(people.expectancies())


def life_table(
    source: Source,
    age: int | None = None,
    *,
    to_age: int | None = None,
    years: Years = None,
    cohort: bool = False,
    age_groups: Sequence[int] | None = None,
    level: float = 0.95,
    **rules: Any,
) -> pd.DataFrame:
    """Every column of the table, for 100,000 alive at `age`. `age_groups` abridges it to these first ages.

    In a cohort's table, `year` is the one in which it has the table's first age.
    """
    people = Populations(source, one_age(age), to_age, years, rules, cohort=cohort)
    starts = None if age_groups is None else whole_numbers("age_groups", age_groups)
    grid = people.grid_on(people.ages.merged(starts)[0] if starts else people.ages)
    frames = []
    for whole, key in enumerate(grid.keys):
        table = people.followed(people.schedule(whole), 0)
        table = table.regrouped(starts) if starts else table
        columns = {name: column(table) for name, column in _COLUMNS.items()}
        frames.append(people.columns(replace(grid, keys=(key,)), columns, level))
    return pd.concat(frames, ignore_index=True)


def death_probabilities(
    source: Source, *, years: Years = None, level: float = 0.95, **rules: Any
) -> pd.DataFrame:
    """q, the chance of dying within each age group for those who enter it, by age and calendar year."""
    people = Populations(source, None, None, years, rules, whole_life=False)
    if widths := sorted({n for n in people.ages.width if n and n > 1}):
        log.warning(
            f"Each q is that of its whole age group, of up to {widths[-1]} years (see age_width). "
            "q_table gives one-year q at single ages."
        )
    values = in_threads(lambda whole: people.schedule(whole).dying(), people)
    return people.credited(people.table(people.grid_on(people.ages), "q", values, level))
