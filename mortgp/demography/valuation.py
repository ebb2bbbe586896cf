"""The value of a book of pensions on a date, draw by draw.

Survival is exact for lives aged a whole number of months, under a hazard that is constant in each square of age and
calendar year. A life between two such ages is a mixture of both. So the work grows with the ages, not with the lives.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mortgp.data.lexis import Day, day_of, exact_year, series_of
from mortgp.data.tidy import refuse_rows
from mortgp.demography.annuities import TAIL, Terms, Timing, note_rough_tail, note_unusable
from mortgp.demography.book import Lives, in_force, lives_of
from mortgp.demography.lifetimes import Deaths, Lifetime
from mortgp.demography.matching import is_timeless, matched
from mortgp.demography.populations import Populations, Source
from mortgp.errors import MortgpError, said_once
from mortgp.forecast import Forecast
from mortgp.forecast.bands import tails
from mortgp.readers.policies import Records, pointing_to_read_book, read_book

_NODES = 12  # exact ages a year
_NEGLIGIBLE = 21.0  # an open group is followed until a payment is worth exp(-21) of today's
_LONGEST = 1000  # years
_STREAM = 17  # of the forecast's seed
_AT_ONCE = 50_000  # values in a block of lives


def book_value(
    source: Source,
    book: Records,
    *,
    date: Day,
    interest: float | Sequence[float],
    frequency: int = 1,
    timing: Timing = "advance",
    escalation: float = 0.0,
    to_age: int | None = None,
    luck: bool = False,
    level: float = 0.95,
    **rules: Any,
) -> pd.DataFrame:
    """What the pensions of those in the book are worth as `date` begins: a row for the total, then one a series.

    A life has a date of `birth` or an exact `age`, a yearly `amount`, the source's factors, and perhaps a `from_age`
    at which payment starts. Amounts rise on each anniversary of `date` by `escalation`, or by a column of that name.
    With `luck`, each life's death is drawn too, from the forecast's seed. Otherwise the spread is that of the rates.
    """
    terms = Terms.of(interest, timing, frequency)
    with said_once(), pointing_to_read_book(rules):
        valuation = Valuation(source, read_book(book), date, terms, escalation, to_age, rules)
        return valuation.summary(valuation.draws(luck), level)


def book_value_draws(
    source: Source,
    book: Records,
    *,
    date: Day,
    interest: float | Sequence[float],
    frequency: int = 1,
    timing: Timing = "advance",
    escalation: float = 0.0,
    to_age: int | None = None,
    luck: bool = False,
    **rules: Any,
) -> xr.DataArray:
    """The total behind `book_value`, on (draw)."""
    terms = Terms.of(interest, timing, frequency)
    with pointing_to_read_book(rules):
        values = Valuation(source, read_book(book), date, terms, escalation, to_age, rules).draws(luck)
    return xr.DataArray(values.sum(axis=1), dims="draw", name="value")


class Valuation:
    """A book set against a source's labels. Making one checks all that can be checked without the rates."""

    def __init__(
        self,
        source: Source,
        records: pd.DataFrame,
        date: Day,
        terms: Terms,
        escalation: float,
        to_age: int | None,
        rules: dict[str, Any],
    ) -> None:
        if (
            isinstance(escalation, bool)
            or not isinstance(escalation, int | float)
            or not abs(escalation) < 0.5
        ):
            raise MortgpError(f"escalation is a yearly rate, such as 0.03 for 3%; got {escalation!r}.")
        self.source, self.terms, self.to_age, self.rules = source, terms, to_age, rules
        day = day_of("date", date)
        self.start, self._years = exact_year(day), None
        people = self._people(source)
        self.ages, self.timeless, every = people.ages, is_timeless(people), people.years
        self.factors = [name for name in people.grid.factors if name in records]
        book = in_force(records, day, self.factors)
        problem = f"The rates begin at age {self.ages.lower[0]}, so read younger ages too. A life is younger"
        refuse_rows(book, (book["age"] < self.ages.lower[0]).to_numpy(), problem)
        self.lives = lives_of(book, escalation)
        self.series, self.keys = series_of(book, self.factors)
        self.rows = matched(self.factors, self.keys, people.grid, "the book")
        self._end = to_age or self.ages.lower[-1]  # the age from which a life keeps its rate
        if self.timeless:
            return
        youngest = math.floor(self.lives.age.min() * _NODES) / _NODES
        first, last = int(self.start), int(self.start) + int(self._path(youngest)[1].max())
        if first < every[0]:
            raise MortgpError(f"The date {day} is before the rates begin, in {every[0]}.")
        if last > every[-1]:
            raise MortgpError(
                f"The youngest life, aged {int(youngest)} on {day}, needs rates until {last}, and they end in "
                f"{every[-1]}. Forecast with horizon={last - people.data.grid.years[-1]}."
            )
        self._years = [first, last]

    def draws(self, luck: bool) -> np.ndarray:
        """On (draw, series)."""
        if not luck:
            return self._values(self.source, None)
        if not isinstance(self.source, Forecast):
            raise MortgpError("luck needs a Forecast, whose draws it adds to. These are data.")
        return self._values(self.source, np.random.default_rng([self.source.seed, _STREAM]))

    def summary(self, draws: np.ndarray, level: float = 0.95) -> pd.DataFrame:
        """What `book_value` gives."""
        keys = [("total",) * len(self.factors), *(self.keys if len(self.keys) > 1 else ())]

        def with_total(values: np.ndarray) -> np.ndarray:
            return np.concatenate([values.sum(axis=-1, keepdims=True), values], axis=-1)[..., : len(keys)]

        table = pd.DataFrame(keys, columns=self.factors).assign(
            lives=with_total(np.bincount(self.series)),
            amount=with_total(np.bincount(self.series, self.lives.amount)),
            value=(values := with_total(draws)).mean(axis=0),
        )
        if not isinstance(self.source, Forecast):
            return table
        central = self._values(self.source.central(), None)[0]
        note_rough_tail(draws)
        note_unusable(draws, central, ["/".join(key) or "the book" for key in self.keys])
        lower, upper, tail = np.quantile(values, [*tails(level), TAIL], axis=0)
        return table.assign(
            value_sd=values.std(axis=0, ddof=1),
            value_lower=lower,
            value_upper=upper,
            value_q995=tail,
            value_central=with_total(central),
        )

    def _people(self, source: Source) -> Populations:
        return Populations(source, None, self.to_age, self._years, self.rules, yearly=True)

    def _values(self, source: Source, rng: np.random.Generator | None) -> np.ndarray:
        people, values = self._people(source), []
        for series, row in enumerate(self.rows):
            hazard = np.ascontiguousarray(people.schedule(row).hazard.transpose(1, 2, 0))
            lives = self.lives[self.series == series]
            values.append(
                self._expected(hazard, lives) if rng is None else self._lived_out(hazard, lives, rng)
            )
        people.tally.tell()
        return np.stack(values, axis=1)

    def _expected(self, hazard: np.ndarray, lives: Lives) -> np.ndarray:
        """One series' total in each draw, from hazards on (year, age, draw)."""
        below, part = np.divmod(lives.age * _NODES, 1)
        twice = lives[np.tile(np.arange(len(below)), 2)]
        twice = replace(twice, amount=twice.amount * np.r_[1 - part, part])
        total, frequency = np.zeros(hazard.shape[-1]), self.terms.frequency
        for node, members in _grouped(np.r_[below, below + 1]):
            lifetime, due = self._lifetime(hazard, node, twice[members])
            worth = twice[members].due(len(due), frequency, self.to_age) * self.terms.discount(due)
            total += lifetime.expected(due, worth, frequency)
        return total

    def _lived_out(self, hazard: np.ndarray, lives: Lives, rng: np.random.Generator) -> np.ndarray:
        """`_expected`, with each life paid until a death of its own."""
        below, part = np.divmod(lives.age * _NODES, 1)
        total, frequency = np.zeros(hazard.shape[-1]), self.terms.frequency
        for node, members in _grouped(below):
            lifetimes, dues = zip(
                *(self._lifetime(hazard, node + i, lives[members]) for i in (0, 1)), strict=True
            )
            deaths, due = Deaths(lifetimes), max(dues, key=len)
            discount = self.terms.discount(due)
            for block in np.array_split(members, math.ceil(len(members) / max(_AT_ONCE // len(total), 1))):
                times = deaths.sample(rng.random((len(total), len(block))) < part[block], rng)
                periods = ((times - due[0]) * frequency + 1).clip(0, len(due)).astype(int)
                total += lives[block].worth(periods, discount, frequency, self.to_age)
        return total

    def _path(self, age: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The times at which a life enters each square of the table, and the positions of their years and ages."""
        left, begun = max(self._end - age, 0), self.start % 1
        whole = np.arange(1, left + 2)
        times = np.unique(np.r_[0, whole - age % 1, whole - begun].round(9))
        times = times[times < left + 1e-9] if self.to_age is None else times[times < max(left - 1e-9, 1e-9)]
        years = np.zeros(len(times), dtype=int) if self.timeless else (begun + times + 1e-8).astype(int)
        ages = (age + times + 1e-8).astype(int) - self.ages.lower[0]
        return times, years, ages.clip(max=len(self.ages) - 1)

    def _lifetime(self, hazard: np.ndarray, node: float, lives: Lives) -> tuple[Lifetime, np.ndarray]:
        """The future of those aged `node` months, and the times of all payments that matter to these lives."""
        age = node / _NODES
        times, years, ages = self._path(age)
        lifetime = Lifetime(times, hazard[years, ages])
        if np.isnan(lifetime.hazard).any():
            raise MortgpError(
                "The book needs a rate that is missing. Merge the oldest ages, or fit a model first."
            )
        if self.to_age is None:
            growth = np.log1p(lives.escalation.max()) - np.log1p(self.terms.spot[-1])
            left = _NEGLIGIBLE + growth * times[-1] - lifetime.before[-1]
            term = times[-1] + (left / (lifetime.hazard[-1] - growth).clip(1e-12)).max(initial=0)
            if term > _LONGEST:
                raise MortgpError(
                    f"At this interest and escalation, mortality at {self.ages.labels[-1]} is too low for the "
                    "book to have a finite value. Close the table with kannisto=True, or give to_age."
                )
        else:
            term = max(self.to_age - age, 0) + 1 / _NODES
        return lifetime, self.terms.times(math.ceil(term * self.terms.frequency) + 1)


def _grouped(nodes: np.ndarray) -> Iterable[tuple[float, np.ndarray]]:
    """Each distinct value, with the positions that hold it."""
    return pd.Series(nodes).groupby(nodes).indices.items()
