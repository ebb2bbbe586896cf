"""Lives on the Lexis plane: birthdays, exact ages, and time at risk split by age and calendar year.

Dates are NumPy days. Those born on 29 February grow older on 1 March in other years.
"""

import datetime
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from mortgp.data.ages import AgeGroups
from mortgp.data.grid import Grid, factor_order
from mortgp.data.mortality import MortalityData
from mortgp.data.tidy import FIRST_YEAR, LAST_YEAR
from mortgp.errors import MortgpError

Day = str | datetime.date | np.datetime64
ONE_DAY = np.timedelta64(1, "D")


@dataclass(frozen=True)
class Amounts:
    """Sums over lives, on (series, age, year): amount x death, amount x exposure, and amount^2 x exposure."""

    deaths: np.ndarray
    exposure: np.ndarray
    squares: np.ndarray


class AmountData(MortalityData):
    """Deaths and exposures by lives, with the same by amounts beside them. Selections and sums keep both."""

    def __init__(self, data: MortalityData, amounts: Amounts) -> None:
        vars(self).update(vars(data))
        self.amounts = amounts

    def take(
        self, series: np.ndarray | None = None, *, ages: slice = slice(None), years: slice = slice(None)
    ) -> MortalityData:
        return self._with_amounts(lambda data: data.take(series, ages=ages, years=years))

    def sum(self, over: str | Sequence[str]) -> MortalityData:
        return self._with_amounts(lambda data: data.sum(over))

    def regroup_ages(self, starts: Sequence[int]) -> MortalityData:
        return self._with_amounts(lambda data: data.regroup_ages(starts))

    def with_factor(self, factor: str, level: str) -> MortalityData:
        return self._with_amounts(lambda data: data.with_factor(factor, level))

    def _with_amounts(self, step: Callable[[MortalityData], MortalityData]) -> MortalityData:
        """Take the same step by lives and by amounts."""
        amounts, squares = (
            step(self._rebuilt(self.grid, self.amounts.deaths, exposure, None))._arrays()
            for exposure in (self.amounts.exposure, self.amounts.squares)
        )
        return AmountData(step(self._rebuilt(self.grid, *self._arrays())), Amounts(*amounts[:2], squares[1]))


def day_of(name: str, value: Any) -> np.datetime64:
    """A date that was given as an argument."""
    text = str(value)
    try:
        if re.fullmatch(r"\d{4}-\d\d-\d\d([ T]00:00(:00(\.0+)?)?)?", text):
            return np.datetime64(text[:10], "D")
    except ValueError:
        pass
    raise MortgpError(f"{name} takes dates such as 2024-12-31, with the year first; got {value!r}.")


def period_of(period: Any) -> tuple[np.datetime64, np.datetime64]:
    """The first day of a period of years or dates, and the day after its last."""
    if isinstance(period, str) or not np.iterable(period) or len(ends := list(period)) != 2:
        raise MortgpError(
            "period is the first and the last year, or date, for which the records hold every death, "
            f"such as [2015, 2023] or ['2015-04-01', '2023-03-31']; got {period!r}."
        )
    first, last = (
        day_of("period", f"{end}-{day}" if isinstance(end, Integral) else end)
        for end, day in zip(ends, ("01-01", "12-31"), strict=True)
    )
    if first > last or year_of(first) < FIRST_YEAR or year_of(last) > LAST_YEAR:
        raise MortgpError(f"period must run forwards, within {FIRST_YEAR}-{LAST_YEAR}; got {period!r}.")
    return first, last + ONE_DAY


def days(records: pd.DataFrame, name: str) -> np.ndarray:
    """A column of dates; NaT throughout if there is none."""
    if name not in records:
        return np.full(len(records), "NaT", "datetime64[D]")
    return records[name].to_numpy().astype("datetime64[D]")


def year_of(day: Any) -> Any:
    return day.astype("datetime64[Y]").astype(int) + 1970


def new_year(year: Any) -> Any:
    return (np.asarray(year) - 1970).astype("datetime64[Y]").astype("datetime64[D]")


def birthday(birth: np.ndarray, year: Any) -> np.ndarray:
    month = birth.astype("datetime64[M]")
    moved = month + (12 * (year - year_of(birth))).astype("timedelta64[M]")
    return moved.astype("datetime64[D]") + (birth - month.astype("datetime64[D]"))


def exact_age(birth: np.ndarray, day: Any) -> np.ndarray:
    """Completed years as the day begins, and the share of the days from the last birthday to the next."""
    year = year_of(day) - (birthday(birth, year_of(day)) > day)
    last, following = birthday(birth, year), birthday(birth, year + 1)
    return year - year_of(birth) + (day - last) / (following - last)


def exact_year(day: np.datetime64) -> float:
    """2024.0 as 1 January 2024 begins."""
    year = year_of(day)
    return float(year + (day - new_year(year)) / (new_year(year + 1) - new_year(year)))


def series_of(records: pd.DataFrame, factors: Sequence[str]) -> tuple[np.ndarray, list[tuple[str, ...]]]:
    """Each record's series, and the sorted keys of those."""
    if not factors:
        return np.zeros(len(records), dtype=int), [()]
    index, keys = pd.MultiIndex.from_frame(records[list(factors)]).factorize(sort=True)
    return index, list(keys)


def split(
    records: pd.DataFrame, factors: Sequence[str], start: np.ndarray, stop: np.ndarray, died: np.ndarray
) -> tuple[MortalityData, Amounts]:
    """The experience of lives at risk from the day `start` to the day before `stop`, on which those in `died` die.

    A day is 1/365 or 1/366 of its calendar year. Without a column `amount`, every amount is 1.
    """
    factors, birth, last = factor_order(factors), days(records, "birth"), stop - ONE_DAY
    series, keys = series_of(records, factors)
    final_age = exact_age(birth, last).astype(int)
    ages = range(int(exact_age(birth, start).min()), final_age.max() + 1)
    grid = Grid(factors, tuple(keys), AgeGroups.of(ages, [1] * len(ages)), range(0))
    grid = replace(grid, years=range(year_of(start.min()), year_of(last.max()) + 1))
    amount = records["amount"].to_numpy() if "amount" in records else np.ones(len(records))

    def added(lives: np.ndarray, age: np.ndarray, year: Any, values: Any, power: int) -> np.ndarray:
        cell = np.ravel_multi_index((series[lives], age - ages.start, year - grid.years.start), grid.shape)
        return np.bincount(cell, values * amount[lives] ** power, np.prod(grid.shape)).reshape(grid.shape)

    exposure = np.zeros((3, *grid.shape))
    for piece in _pieces(birth, start, stop, grid.years):
        exposure += [added(*piece, power) for power in range(3)]
    deaths = [added(died, final_age[died], year_of(last[died]), 1.0, power) for power in range(2)]
    return MortalityData(grid, deaths=deaths[0], exposure=exposure[0]), Amounts(deaths[1], *exposure[1:])


def _pieces(
    birth: np.ndarray, start: np.ndarray, stop: np.ndarray, years: range
) -> Iterator[tuple[np.ndarray, np.ndarray, int, np.ndarray]]:
    """Each year before and from the birthday: who is at risk, at what age, in which year, and for how long."""
    born = year_of(birth)
    for year in years:
        edges = new_year(year), birthday(birth, year), new_year(year + 1)
        for older in (0, 1):
            length = np.minimum(stop, edges[older + 1]) - np.maximum(start, edges[older])
            lives = length >= ONE_DAY
            yield lives, year - born[lives] - 1 + older, year, length[lives] / (edges[2] - edges[0])
