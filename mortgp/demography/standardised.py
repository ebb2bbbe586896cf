"""Directly age-standardised death rates."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd

from mortgp.data import AgeGroups
from mortgp.demography.populations import Series, Source, Years, covering, whole_numbers
from mortgp.errors import MortgpError, listing, log, unknown

PER = 100_000
_EUROPEAN = (10, 40, 55, 55, 55, 60, 60, 65, 70, 70, 70, 70, 65, 60, 55, 50, 40, 25, 15, 8, 2)  # per 1,000
_WORLD = (886, 869, 860, 847, 822, 793, 761, 715, 659, 604, 537, 455, 372, 296, 221, 152, 91, 44, 15, 4, 0.5)
STANDARDS: dict[str, Mapping[int, float]] = {
    "esp2013": dict(zip((0, 1, *range(5, 100, 5)), _EUROPEAN, strict=True)),
    "who": dict(
        zip(range(0, 105, 5), _WORLD, strict=True)
    ),  # per 10,000; as published, they add up to 10,003.5
}


def standardised_rate(
    source: Source,
    age: int | None = None,
    *,
    standard: str | Mapping[int, float] = "esp2013",
    to_age: int | None = None,
    years: Years = None,
    level: float = 0.95,
) -> pd.DataFrame:
    """Each series' deaths per 100,000 of a standard population, over the ages from `age` up to `to_age`.

    `standard` is a name, or maps the first age of each group to its weight; the last group runs to the end.
    Groups that are finer than the standard's are pooled by exposure.
    """
    series, given = Series(source, years), source.grid.ages
    ages = covering(given, whole_numbers("age", given.lower[0] if age is None else age), to_age, False)
    starts, weights = _on_shared_groups(_weights(standard), ages)
    members = ages.merged(starts)[1]
    first = given.lower.index(ages.lower[0])
    pooling = len(members) < len(ages)
    exposure = (
        _exposure(series) if pooling else np.ones((len(source.grid.keys), len(series.years), len(given)))
    )

    def rates() -> Iterator[np.ndarray]:
        for row in range(len(source.grid.keys)):
            at_risk = exposure[row, :, first:]
            deaths = np.where(at_risk == 0, 0, series.rate(row, series.years)[..., first:] * at_risk)
            with np.errstate(invalid="ignore"):  # a group with nobody in it has no rate
                pooled = [deaths[..., part].sum(axis=-1) / at_risk[:, part].sum(axis=-1) for part in members]
            yield PER * np.stack(pooled, axis=-1) @ weights[:, None]

    grid = replace(source.grid, ages=ages.merged(starts[:1])[0], years=series.years)
    return series.table(grid, "standardised_rate", rates(), level)


def _weights(standard: str | Mapping[int, float]) -> pd.Series:
    if isinstance(standard, str):
        if standard not in STANDARDS:
            raise unknown("standard population", standard, STANDARDS)
        standard = STANDARDS[standard]
    problem = "A standard population maps first ages to positive weights, such as {50: 7, 65: 3}."
    try:
        weights = pd.Series(dict(standard), dtype=float).sort_index()
    except (TypeError, ValueError) as error:
        raise MortgpError(problem) from error
    if weights.index.dtype.kind != "i" or not (np.isfinite(weights) & (weights > 0)).all():
        raise MortgpError(problem)
    return weights


def _on_shared_groups(weights: pd.Series, ages: AgeGroups) -> tuple[list[int], np.ndarray]:
    """The first ages that the standard and the data share, and those groups' weights, adding up to 1."""
    end = ages.upper[-1]
    if ages.lower[0] not in weights.index or (end <= weights.index[-1] and end not in weights.index):
        raise MortgpError(
            f"Ages {ages.span} cut through a group of the standard population, whose groups start at "
            f"{listing(weights.index, 25)}. Choose age and to_age among those, or give weights of your own."
        )
    if (ages.upper[:-1] != ages.lower[1:]).any():
        raise MortgpError(f"A standardised rate needs adjoining age groups; got {listing(ages.labels, 25)}.")
    starts = [x for x in ages.lower if x in weights.index]
    sums = np.array(
        [weights[(weights.index >= a) & (weights.index < b)].sum() for a, b in pairwise([*starts, end])]
    )
    return starts, sums / sums.sum()


def _exposure(series: Series) -> np.ndarray:
    """On (series, year, age); a forecast's unknown ones are carried from the last year that has them."""
    data, years = series.data, series.source.grid.years
    data.require_counts("Pooling ages into the standard population's groups")
    horizon = len(years) - len(data.grid.years)
    span = slice(series.years.start - years.start, series.years.stop - years.start)
    known = np.pad(data.exposure.to_numpy(), ((0, 0), (0, 0), (0, horizon)), constant_values=np.nan)[
        ..., span
    ]
    if series.source is not data and np.isnan(known).any():
        log.warning("Within each group of the standard population, ages keep their last known exposures.")
        known = np.where(np.isnan(known), data.carried_exposure(horizon)[..., span], known)
    return known.swapaxes(1, 2)
