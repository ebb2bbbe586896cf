"""From a forecast or data to each population's all-cause mortality, one at a time, and back to a tidy table."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from numbers import Integral
from typing import Annotated, Any, ClassVar

import numpy as np
import pandas as pd
import xarray as xr
from pydantic import AfterValidator, Field

from mortgp.data import AgeGroups, Grid, MortalityData
from mortgp.data.ages import OLDEST
from mortgp.data.selection import latest_known
from mortgp.demography.closing import Closing
from mortgp.demography.doubts import ages_without_data, inhuman, require_all_causes
from mortgp.demography.kannisto import OPEN_AGE, Kannisto
from mortgp.demography.rules import ClosedRule, InfantRule, LifeTable, OpenRule
from mortgp.demography.schedule import CERTAIN, Schedule, single_ages
from mortgp.demography.tally import Tally
from mortgp.errors import MortgpError, listing, log
from mortgp.forecast import Forecast
from mortgp.forecast.bands import band_table
from mortgp.forecast.options import Options
from mortgp.runtime import in_threads

Source = Forecast | MortalityData
Ages = int | Sequence[int] | None
Years = int | Sequence[int] | None  # one year, or the first and the last
UNRECONCILED = (
    "Life tables from summed causes can drift far from an all-cause forecast; model=reconciled, or "
    "Forecast.reconcile, makes them agree."
)
_LEAST_PERCENT = 5
_JUDGED_DRAWS = 15


def _not_a_fraction(percent: float) -> float:
    if percent < _LEAST_PERCENT:
        raise ValueError(
            f"it is a percentage, and one below {_LEAST_PERCENT} must be a fraction. For {100 * percent:g}% of "
            f"the table, give {100 * percent:g}"
        )
    return percent


Percent = Annotated[float, Field(gt=0, strict=True), AfterValidator(_not_a_fraction)]


class Rules(Options):
    """The keywords that every life-table function takes; see docs/life-tables.md."""

    name: ClassVar[str] = "life table"
    infant: InfantRule = "andreev_kingkade"
    closed: ClosedRule = "reed_merrell"
    open_group: OpenRule = "constant_hazard"
    kannisto: bool | Annotated[list[int], Field(min_length=2, max_length=2)] = False
    all_causes: bool = False
    percent: Percent = 100.0
    max_age: int | None = Field(None, ge=OPEN_AGE, le=OLDEST, strict=True)

    @property
    def closes(self) -> bool:
        """Whether Kannisto's curve replaces the old ages."""
        return bool(self.kannisto or self.max_age)


def whole_numbers(name: str, value: Any) -> list[int]:
    """One whole number or several, as a list."""
    values = list(value) if np.iterable(value) else [value]
    if not values or not all(isinstance(x, Integral) and not isinstance(x, bool) for x in values):
        raise MortgpError(f"{name} takes whole numbers; got {value!r}.")
    return [int(x) for x in values]


def one_age(age: Any) -> int | None:
    """Refuse a list of ages."""
    if np.iterable(age):
        raise MortgpError(f"This table starts at one age; got age={age!r}.")
    return age


def last_age(ages: AgeGroups) -> int | None:
    """The exact age at which a table on these groups ends; None if the last is open."""
    return None if ages.width[-1] is None else int(ages.upper[-1])


def expectancy_name(age: int, to_age: int | None) -> str:
    """What a caption calls it."""
    if to_age is not None:
        return f"Truncated life expectancy between ages {age} and {to_age}"
    return f"Life expectancy at {f'age {age}' if age else 'birth'}"


class Series:
    """Rates on (draw, year, age), a series at a time. Data count as one draw."""

    def __init__(self, source: Source, years: Years = None) -> None:
        if not isinstance(source, Forecast | MortalityData):
            raise MortgpError(f"Give a Forecast or MortalityData; got {type(source).__name__}.")
        self.source, self.grid = source, source.grid
        self.data = source.data if isinstance(source, Forecast) else source
        self.years = every = source.grid.years
        if years is not None:
            ends = whole_numbers("years", years)
            if len(ends) > 2 or not every[0] <= ends[0] <= ends[-1] <= every[-1]:
                raise MortgpError(
                    f"years must be one year, or a first and a last, within {every[0]}-{every[-1]}; got {years}."
                )
            self.years = range(ends[0], ends[-1] + 1)

    def rate(self, row: int, years: range) -> np.ndarray:
        first = self.source.grid.years.start
        span = slice(years.start - first, years.stop - first, years.step)
        if isinstance(self.source, Forecast):
            by_age = self.source.drawn.series(row)[..., span].swapaxes(0, 1)
            return np.moveaxis(np.exp(by_age, order="C"), 0, -1)  # each age lies together in memory
        return self.source.rate.to_numpy()[None, row, :, span].swapaxes(1, 2)

    def table(self, grid: Grid, name: str, by_series: Iterable[np.ndarray], level: float) -> pd.DataFrame:
        """A forecast's mean and band, or the data's one value, from arrays on (draw, year, age)."""
        arrays = (values.swapaxes(1, 2) for values in by_series)
        if isinstance(self.source, Forecast):
            return band_table(grid, name, arrays, level)
        return self.plain(grid, name, np.concatenate(list(arrays)))

    def plain(self, grid: Grid, name: str, values: np.ndarray) -> pd.DataFrame:
        """One value a cell, from an array on (series, age, year)."""
        frame = grid.frame({name: values})
        if frame[name].isna().any():
            log.warning(
                "Results that need a missing rate are left empty. A model's fit has a rate in every cell."
            )
        return frame

    def credited(self, table: pd.DataFrame) -> pd.DataFrame:
        """The table, with the data's credits in its `attrs`, where `export_q` finds them."""
        if credits := self.data.provenance.credits:
            table.attrs["credits"] = credits
        return table

    def columns(self, grid: Grid, columns: dict[str, np.ndarray], level: float) -> pd.DataFrame:
        """`table` for several quantities of one series, with each year's ages together."""
        first, *others = (self.table(grid, name, [values], level) for name, values in columns.items())
        frame = pd.concat([first, *(other.iloc[:, len(grid.factors) + 3 :] for other in others)], axis=1)
        return frame.sort_values(["year", "age"])


class Populations(Series):
    """The all-cause life tables that a request needs: from its first age to `to_age`, in its years."""

    def __init__(
        self,
        source: Source,
        age: Ages,
        to_age: int | None,
        years: Years,
        rules: dict[str, Any],
        *,
        cohort: bool = False,
        yearly: bool = False,
        whole_life: bool = True,
    ) -> None:
        super().__init__(source, years)
        self.rules, self.cohort, self.yearly = Rules(**rules), cohort, yearly or cohort
        given = source.grid
        require_all_causes(self.data, self.rules.all_causes)
        if "cause" in given.factors:
            self.grid, self.members = given.without("cause")
        else:
            self.members = list(np.arange(len(given.keys))[:, None])
        self._closing, self._groups = None, given.ages
        if self.rules.closes:
            fit_on = self.rules.kannisto if isinstance(self.rules.kannisto, list) else None
            curve = Kannisto.on(given.ages, fit_on, self.rules.max_age or OPEN_AGE)
            self._closing, self._groups = Closing(curve, self.data, self.members), curve.ages
        elif to_age is None and last_age(given.ages) is None and (usual := Kannisto.usual(given.ages)):
            self._closing = None if isinstance(source, Forecast) else Closing(usual, source, self.members)
        self._require_person_years()
        caveat = self._closing.caveat() if self._closing and self.rules.closes else ""
        self.tally = Tally(len(self.members), caveat, isinstance(source, Forecast))
        ages = single_ages(self._groups) if self.yearly else self._groups
        self.asked = sorted(set(whole_numbers("age", ages.lower[0] if age is None else age)))
        self.to_age = to_age
        self.ages = covering(ages, self.asked, to_age, whole_life)
        self.positions = [self.ages.lower.index(x) for x in self.asked]
        if (self.yearly or self.rules.percent != 100) and single_ages(self._groups) != self._groups:
            log.warning(
                "Age groups are split into single ages by a smooth curve that keeps each group's survival."
            )
        given_to = self._closing.curve.end if self._closing and self.rules.closes else np.inf
        used = self.asked[0], min(self.ages.upper[-1], given_to)
        if notice := ages_without_data(self.data, *used, filled=isinstance(source, Forecast)):
            log.warning(notice)
        if cohort:
            self._follow_cohorts(years is None)
        if isinstance(source, Forecast) and source.unreconciled and source.horizon:
            log.warning(UNRECONCILED)

    def _require_person_years(self) -> None:
        """Single draws and years may run wild, so the units are judged by the median of the observed years."""
        rate = self.data.rate.to_numpy()
        for whole, rows in enumerate(self.members):
            typical = np.ma.median(np.ma.masked_invalid(rate[rows].sum(axis=0)), axis=-1)
            self._life_table(whole, self.data.grid.ages, lenient=False).schedule(typical.filled(np.nan))
            if self._closing and self.rules.closes:
                curve = self._closing.curve
                if (old := np.median(typical[curve.fitted].filled(0))) >= 1:
                    raise MortgpError(
                        f"The rates at ages {curve.span} are typically {old:.3g}. Rates must be per person-year."
                    )

    def _life_table(self, whole: int, ages: AgeGroups, lenient: bool = True) -> LifeTable:
        sex = self.grid.column("sex")[whole].lower() if "sex" in self.grid.factors else None
        return LifeTable(ages, sex, self.rules.infant, self.rules.closed, self.rules.open_group, lenient)

    def _follow_cohorts(self, by_default: bool) -> None:
        every, fitted = self.source.grid.years, self.data.grid.years[-1]
        if by_default:
            start = fitted + 1 if isinstance(self.source, Forecast) else every[0]
            self.years = range(start, start + 1)
        if (needed := self.years[-1] + len(self.ages) - 1) > every[-1]:
            raise MortgpError(
                f"Those aged {self.asked[0]} in {self.years[-1]} reach age {self.ages.labels[-1]} in {needed}, "
                f"and the rates end in {every[-1]}. Forecast with horizon={needed - fitted}, "
                "stop earlier with to_age, or take one year's rates with cohort=false."
            )

    def __iter__(self) -> Iterator[int]:
        return iter(range(len(self.members)))

    def total(self, whole: int) -> tuple[np.ndarray, np.ndarray]:
        """A population's all-cause rate as given, and after any closing."""
        first, *others = self.members[whole]
        years, done = self._years_read, Counter[str]()
        rate = self.rate(first, years)
        for row in others:
            rate = rate + self.rate(row, years)
        closed = rate
        if self._closing:
            close = self._closing.closed if self.rules.closes else self._closing.mended
            closed = close(whole, rate, years, done)
        if self.ages.lower[0] < 5:
            hazard = self._life_table(whole, self._groups[:2]).schedule(closed[..., :2]).hazard
            lost = (hazard >= CERTAIN).any(axis=-1)
            done["had a rate in childhood so high that nobody survives it"] = int(lost.sum())
        self.tally.add(whole, rate[..., 0].size, done, self._doubt(whole, closed))
        return rate, closed

    def _doubt(self, whole: int, rate: np.ndarray) -> str:
        """Judge each year's table, on the median of a few draws, if it runs to the end of life."""
        if self.ages.width[-1] is not None:
            return ""
        typical = np.median(rate[:_JUDGED_DRAWS], axis=0)
        typical[typical[:, -1] == 0] = np.nan  # refused where a life expectancy is asked for
        start = int(np.searchsorted(self._groups.lower, self.asked[0], side="right")) - 1
        years_left = self._life_table(whole, self._groups).expectancy(typical)[:, start]
        return inhuman(self.grid.labels[whole], self._groups.lower[start], self._years_read, years_left)

    def share(self, rows: Iterable[int], total: np.ndarray) -> np.ndarray:
        """These causes' share of the given total, on the ages after any closing.

        Each age has that of the given group that holds it or, if nobody died there, of the last in which some did.
        """
        part = sum(self.rate(row, self._years_read) for row in rows)
        share = np.divide(part, total, out=np.zeros_like(total), where=total != 0)
        if not self._closing:
            return share
        if not (total > 0).all():
            share = np.take_along_axis(share, latest_known(total > 0), axis=2)
        return share[..., np.searchsorted(self.source.grid.ages.lower, self._groups.lower, side="right") - 1]

    def cut(self, values: np.ndarray) -> np.ndarray:
        """From the ages after any closing to `ages`, for a table that is not yearly."""
        start = self._groups.lower.index(self.ages.lower[0])
        return values[..., start : start + len(self.ages)]

    def schedule(self, whole: int, rate: np.ndarray | None = None) -> Schedule:
        """Period tables on `ages`, from the population's own rates or from others on the same ages."""
        rules = self._life_table(whole, self._groups)
        schedule = rules.schedule(self.total(whole)[1] if rate is None else rate)
        scaled = self.rules.percent != 100
        if self.yearly or scaled:
            schedule = schedule.by_single_age()
        start = schedule.ages.lower.index(self.ages.lower[0])
        schedule = schedule.between(start, list(schedule.ages.upper).index(self.ages.upper[-1]) + 1)
        if scaled:
            schedule = schedule.scaled(self.rules.percent / 100)
            if schedule.ages != self.ages:
                schedule = schedule.regrouped(list(self.ages.lower))
        return schedule.ended() if self.rules.max_age and schedule.is_open else schedule

    def followed(self, schedule: Schedule, position: int) -> Schedule:
        """What those at one position meet from then on: a cohort is a year older in each later year."""
        rest = schedule.between(position)
        if not self.cohort:
            return rest
        step = np.arange(len(rest.ages))
        year = np.arange(len(self.years))[:, None] + step
        return Schedule(rest.ages, rest.rate[:, year, step], rest.hazard[:, year, step])

    def expectancy(self, schedule: Schedule) -> np.ndarray:
        """Life expectancy at the asked ages, on (draw, year, age)."""
        if not self.cohort:
            return schedule.expectancy()[..., self.positions]
        return np.stack([self.followed(schedule, i).expectancy()[..., 0] for i in self.positions], axis=-1)

    def expectancies(self) -> Iterator[np.ndarray]:
        """`expectancy`, for each population."""
        return in_threads(lambda whole: self.expectancy(self.schedule(whole)), self)

    def grid_on(self, ages: AgeGroups | None = None) -> Grid:
        """The labels of a result on age groups or, with none, at the asked ages."""
        exact = AgeGroups(tuple(self.asked), (1,) * len(self.asked))
        return replace(self.grid, ages=ages or exact, years=self.years)

    def draws(self, by_population: Iterable[np.ndarray]) -> xr.DataArray:
        """Arrays on (draw, year, asked age) as one, labelled like a forecast's draws."""
        values = np.stack(list(by_population), axis=1).swapaxes(2, 3)
        return self.grid_on().label(values, ["draw"]).drop_vars("age_width")

    def at_exact_ages(self, frame: pd.DataFrame) -> pd.DataFrame:
        """A result at the asked ages has no width, and says where it was truncated."""
        frame = frame.drop(columns="age_width")
        if self.to_age is not None:
            frame.insert(list(frame).index("age") + 1, "to_age", self.to_age)
        return frame

    @property
    def _years_read(self) -> range:
        return range(self.years.start, self.years.stop + len(self.ages) - 1) if self.cohort else self.years


def covering(ages: AgeGroups, asked: list[int], to_age: int | None, whole_life: bool) -> AgeGroups:
    """The groups from the first asked age up to `to_age`."""
    if asked[0] < ages.lower[0]:
        raise MortgpError(
            f"A life table from {'birth' if asked[0] == 0 else f'age {asked[0]}'} needs the rates from there on, "
            f"and these cover ages {ages.span}. Ask for age={ages.lower[0]} or older, or read younger ages too."
        )
    closing = "extend the old ages with kannisto=True" if Kannisto.usual(ages) else "read older ages too"
    past = f" To go past them, {closing}."
    if stray := [x for x in asked if x not in ages.lower]:
        raise MortgpError(
            f"No age group starts at {listing(stray)}. The groups are {listing(ages.labels, 25)}."
            + (ages.lower[-1] < stray[-1] < OPEN_AGE) * past
        )
    start = ages.lower.index(asked[0])
    if to_age is None:
        if whole_life and ages.width[-1] is not None:
            raise MortgpError(
                f"Ages {ages.span} say nothing of life after {ages.upper[-1]:.0f}. Stop there with "
                f"to_age={ages.upper[-1]:.0f}, or {closing}."
            )
        return ages[start:]
    ends = [int(end) for end in ages.upper if asked[-1] < end < np.inf]
    if isinstance(to_age, bool) or not isinstance(to_age, Integral) or to_age not in ends:
        raise MortgpError(
            f"to_age must be the end of a closed age group after age {asked[-1]}, and {to_age!r} is not. "
            f"On ages {ages.span} the last are: {listing(ends[-8:]) or 'none'}."
            + (isinstance(to_age, Integral) and ages.lower[-1] < to_age <= OPEN_AGE)
            * past
        )
    return ages[start : list(ages.upper).index(to_age) + 1]
