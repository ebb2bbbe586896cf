"""Life tables by cause: who dies of what, what a cause costs, and what moved life expectancy."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from mortgp.data import AgeGroups
from mortgp.demography.populations import Ages, Populations, Source, Years, one_age, whole_numbers
from mortgp.demography.schedule import Schedule
from mortgp.demography.tables import RADIX
from mortgp.errors import MortgpError, unknown

_NUDGE = 1e-8  # a change of rate below this is no basis for a slope


def decrements(
    source: Source,
    age: int | None = None,
    *,
    to_age: int | None = None,
    years: Years = None,
    level: float = 0.95,
    **rules: Any,
) -> pd.DataFrame:
    """The period multiple-decrement table: a group's deaths go to the causes in proportion to their rates.

    `q` is the chance of dying of the cause within the group, `deaths` are those of 100,000 alive at `age`,
    and `eventual` is the chance of dying of it in this group or a later one.
    """
    people = Populations(source, one_age(age), to_age, years, rules)
    _causes(people)
    frames = []
    for whole in people:
        given, closed = people.total(whole)
        table = people.schedule(whole, closed)
        dying, alive = table.dying(), table.survivors()
        for row in people.members[whole]:
            q = dying * people.cut(people.share([row], given))
            columns = {"q": q, "deaths": RADIX * alive * q, "eventual": q.copy()}
            for x in range(len(people.ages) - 2, -1, -1):
                columns["eventual"][..., x] += (1 - dying[..., x]) * columns["eventual"][..., x + 1]
            grid = replace(source.grid, keys=(source.grid.keys[row],), ages=people.ages, years=people.years)
            frames.append(people.columns(grid, columns, level))
    return pd.concat(frames, ignore_index=True)


def cause_gain(
    source: Source,
    age: Ages = None,
    *,
    causes: str | Sequence[str] | None = None,
    reduction: float = 1.0,
    to_age: int | None = None,
    years: Years = None,
    cohort: bool = False,
    level: float = 0.95,
    **rules: Any,
) -> pd.DataFrame:
    """The years of life gained if a cause's rate fell by the share `reduction`, and the others' rates stayed.

    `causes` are reduced together; with none, each cause is taken by itself.
    """
    if isinstance(reduction, bool) or not isinstance(reduction, Real) or not 0 <= reduction <= 1:
        raise MortgpError(f"reduction is a share from 0 to 1, such as 0.2 for a fifth; got {reduction!r}.")
    people = Populations(source, age, to_age, years, rules, cohort=cohort)
    known = _causes(people)
    groups = [[name] for name in known]
    if causes is not None:
        groups = [[causes] if isinstance(causes, str) else list(dict.fromkeys(causes))]
        if stray := [name for name in groups[0] or [""] if name not in known]:
            raise unknown("cause", stray[0], known)
    cause_of = source.grid.column("cause")

    def gains() -> Iterator[np.ndarray]:
        for whole in people:
            given, closed = people.total(whole)
            before = people.expectancy(people.schedule(whole, closed))
            for group in groups:
                share = people.share([row for row in people.members[whole] if cause_of[row] in group], given)
                left = closed * np.maximum(1 - reduction * share, 0)
                yield people.expectancy(people.schedule(whole, left)) - before

    keys = tuple((*key, " + ".join(group)) for key in people.grid.keys for group in groups)
    grid = replace(people.grid_on(), factors=source.grid.factors, keys=keys)
    return people.at_exact_ages(people.table(grid, "gain", gains(), level))


def decompose(
    source: Source,
    age: int | None = None,
    *,
    years: Sequence[int],
    by: str | Sequence[str] = ("age", "cause"),
    to_age: int | None = None,
    level: float = 0.95,
    **rules: Any,
) -> pd.DataFrame:
    """The change in period life expectancy at `age` from one year to another, as a sum of contributions.

    `by` keeps age, cause, both or neither apart. Ages follow Arriaga, averaged over the two directions so that
    neither year is the base; within an age, causes share in proportion to the changes of their rates.
    """
    if len(set(whole_numbers("years", years))) != 2:
        raise MortgpError(f"A change needs two different years, such as years=[2000,2020]; got {years}.")
    kept = [by] if isinstance(by, str) else list(by)
    if stray := [name for name in kept if name not in ("age", "cause")]:
        raise unknown("split", stray[0], ("age", "cause"))
    people = Populations(source, one_age(age), to_age, years, rules)
    first, last = people.years[0], people.years[-1]
    people.years = range(first, last + 1, last - first)
    by_cause = "cause" in kept and "cause" in source.grid.factors
    grid = replace(people.grid, ages=people.ages, years=range(last, last + 1))
    if by_cause:
        keys = tuple(source.grid.keys[row] for rows in people.members for row in rows)
        grid = replace(grid, factors=source.grid.factors, keys=keys)
    parts = (part[:, None] for whole in people for part in _contributions(people, whole, by_cause))
    if "age" in kept:
        frame = people.table(grid, "contribution", parts, level)
    else:
        sums = (part.sum(axis=-1, keepdims=True) for part in parts)
        frame = people.table(replace(grid, ages=AgeGroups((0,), (1,))), "contribution", sums, level)
        frame = frame.drop(columns=["age", "age_width"])
    frame.insert(list(frame).index("year"), "from_year", first)
    return frame


def _contributions(people: Populations, whole: int, by_cause: bool) -> Iterator[np.ndarray]:
    """On (draw, age), for each cause or for all together."""
    given, closed = people.total(whole)
    table = people.schedule(whole, closed)
    alive, lived, dying, left = table.survivors(), table.lived(), table.dying(), _after(table)
    by_age = alive.mean(axis=1) * (lived[:, 1] - lived[:, 0]) - (alive * left[:, ::-1]).mean(axis=1) * (
        dying[:, 1] - dying[:, 0]
    )
    if not by_cause:
        yield by_age
        return
    # Where the causes' changes cancel, by_age / change is 0 / 0; its limit is the derivative.
    nudged = people.schedule(whole, closed + _NUDGE)
    limit = (alive * (nudged.lived() - lived - left * (nudged.dying() - dying))).mean(axis=1) / _NUDGE
    total = people.cut(closed)
    change = total[:, 1] - total[:, 0]
    slope = np.divide(by_age, change, out=limit, where=abs(change) > _NUDGE)
    rest = (by_age - slope * change) / len(people.members[whole])
    for row in people.members[whole]:
        rate = total * people.cut(people.share([row], given))
        yield slope * (rate[:, 1] - rate[:, 0]) + rest


def _after(table: Schedule) -> np.ndarray:
    """The life expectancy at the end of each group."""
    years = np.roll(table.expectancy(), -1, axis=-1)
    years[..., -1] = 0
    return years


def _causes(people: Populations) -> list[str]:
    if "cause" not in people.source.grid.factors:
        raise MortgpError("This table is by cause, and these data have no causes.")
    return people.source.grid.levels("cause")
