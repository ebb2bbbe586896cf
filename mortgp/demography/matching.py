"""Which population of a table stands for each series of a scheme, and what it expects of the scheme's cells."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mortgp.data import AgeGroups, Grid, MortalityData
from mortgp.demography.populations import Populations, Source
from mortgp.errors import MortgpError, listing, log
from mortgp.forecast import Forecast

_FEW_LIVES = 100  # an open group from this age holds too few for their ages to matter


def matched(factors: Sequence[str], keys: Sequence[tuple[str, ...]], table: Grid, whose: str) -> list[int]:
    """The table's series for each key. A factor with one level in the table serves all, unless it is one sex."""
    deciding = []
    for name in table.factors:
        levels = table.levels(name)
        if len(levels) > 1 and name not in factors:
            raise MortgpError(
                f"The rates differ by {name} ({listing(levels, 6)}), and {whose} has no such factor. "
                "Add it, or select one from the rates."
            )
        if name in factors and (len(levels) > 1 or (name == "sex" and levels != ["total"])):
            deciding.append(name)
        elif name == "sex" and levels != ["total"]:
            log.warning(f"No sex is given in {whose}, so all its lives are taken as {levels[0]}.")
    rows = {tuple(table.column(name)[row] for name in deciding): row for row in range(len(table.keys))}
    wanted = [tuple(key[factors.index(name)] for name in deciding) for key in keys]
    if absent := sorted({"/".join(key) for key in wanted if key not in rows}):
        raise MortgpError(
            f"There are no rates for {listing(absent)} in {whose}. They are for {listing(table.labels)}."
        )
    return [rows[key] for key in wanted]


def is_timeless(people: Populations) -> bool:
    """Data of a single year are a standard table, which holds in every year."""
    return isinstance(people.source, MortalityData) and len(people.source.grid.years) == 1


@dataclass(frozen=True)
class Expectation:
    """A reference's central rates, laid over the cells of an experience that it covers."""

    rows: list[int]  # the reference's population for each series
    years: np.ndarray  # the position among the reference's years of each of the experience's
    covered: np.ndarray  # on (series, age, year)
    ages: AgeGroups  # the reference's, after any closing and splitting
    parts: np.ndarray  # of a cell's expected rate, on (population, age, year, those ages)

    @property
    def rate(self) -> np.ndarray:
        """On (series, age, year); 0 where not covered."""
        return np.where(self.covered, self.parts.sum(axis=-1)[self.rows], 0)

    @classmethod
    def of(cls, experience: MortalityData, reference: Source, rules: dict[str, Any]) -> "Expectation":
        """The reference's age groups are split into single ages where the experience's are finer."""
        if not isinstance(experience, MortalityData):
            raise MortgpError(
                f"The experience is MortalityData, from read_policies or read_table; got {type(experience).__name__}."
            )
        experience.require_counts("A scheme's experience")
        grid, central = experience.grid, reference.central() if isinstance(reference, Forecast) else reference
        people = Populations(central, None, None, None, rules, whole_life=False)
        if any(
            x < y < x + (n or 0)
            for x, n in zip(people.ages.lower, people.ages.width, strict=True)
            for y in grid.ages.lower
        ):
            people = Populations(central, None, None, None, rules, yearly=True, whole_life=False)
        ages = people.ages
        if "cause" in grid.factors:
            raise MortgpError("The experience is split by cause. Add the causes up first, with sum('cause').")
        for name in grid.factors:
            grid.require_no_total(name)
        rows = matched(grid.factors, grid.keys, people.grid, "the experience")
        years = np.array(grid.years) - people.years.start
        in_years = ((years >= 0) & (years < len(people.years))) | is_timeless(people)
        years = years.clip(0, len(people.years) - 1)
        lower, upper = np.array(grid.ages.lower)[:, None], grid.ages.upper[:, None]
        in_ages = ((lower >= ages.lower[0]) & (upper <= ages.upper[-1]))[:, 0]
        with np.errstate(invalid="ignore"):  # two open groups
            share = (np.minimum(upper, ages.upper) - np.maximum(lower, ages.lower)).clip(0)
            share = share / (ages.upper - ages.lower)
        if ages.width[-1] is None:
            share[:, -1] = upper[:, 0] > ages.lower[-1]
        parts = np.full((len(people.grid.keys), *grid.shape[1:], len(ages)), np.nan)
        several = (share > 0).sum(axis=1) > 1
        for row in set(rows):
            rate = people.schedule(row).rate[0, years]
            weight = share[:, None] * np.where(several[:, None, None], _lives(people, row, years, rate), 1)
            weight = np.where(share[:, None] > 0, weight, 0)
            with np.errstate(invalid="ignore"):  # a cell outside the reference's ages
                parts[row] = np.where(weight == 0, 0, weight * rate) / weight.sum(axis=-1, keepdims=True)
        people.tally.tell()
        covered = experience.observed & in_ages[:, None] & in_years & np.isfinite(parts.sum(axis=-1))[rows]
        _account_for(experience, people, covered)
        used = covered.any(axis=(0, 2))
        if (used & several).any():
            log.warning(
                "Within each of its age groups, the scheme's lives are taken as spread like the reference's."
            )
        if ages.lower[-1] < _FEW_LIVES and (share[used, -1] > 0).sum() > 1:
            log.warning(
                f"The reference has one rate for all the scheme's ages in {ages.labels[-1]}, which misleads if its "
                "lives there are older or younger than the scheme's. Close it with kannisto=True."
            )
        return cls(rows, years, covered, ages, np.nan_to_num(parts))


def _lives(people: Populations, row: int, years: np.ndarray, rate: np.ndarray) -> np.ndarray:
    """Person-years on (year, age): the reference's own, split or carried on by its life table; or that table's."""
    ages, given = people.ages, people.data.grid.ages
    width = np.array([n or np.inf for n in ages.width])
    rate = np.nan_to_num(rate).clip(1e-12)
    hazard = rate * width
    before = np.pad(hazard[:, :-1].cumsum(axis=1), ((0, 0), (1, 0)))
    lived = np.exp(-before.clip(max=600)) * -np.expm1(-hazard) / rate
    horizon = people.source.horizon if isinstance(people.source, Forecast) else 0
    exposure = people.data.carried_exposure(horizon)[people.members[row][0]].T[years]
    if np.isnan(exposure).any():
        return lived
    group = np.searchsorted(given.lower, ages.lower, side="right") - 1
    inside = (group[:, None] == np.arange(len(given))) & (np.array(ages.lower) < given.upper[-1])[:, None]
    return lived * exposure[:, group] / (lived @ inside)[:, group]


def _account_for(experience: MortalityData, people: Populations, covered: np.ndarray) -> None:
    deaths, exposure = (np.nansum(x.to_numpy()[~covered]) for x in (experience.deaths, experience.exposure))
    span = f"ages {people.ages.span}, {people.years[0]}-{people.years[-1]}"
    if not covered.any():
        grid = experience.grid
        raise MortgpError(
            f"The reference ({span}) has no rate for any of the experience "
            f"(ages {grid.ages.span}, {grid.years[0]}-{grid.years[-1]})."
        )
    if deaths or exposure:
        log.warning(
            f"Left out of the experience, where the reference ({span}) has no rate or the scheme no exposure: "
            f"{deaths:,.0f} of {np.nansum(experience.deaths):,.0f} deaths, and {exposure:,.1f} person-years."
        )
