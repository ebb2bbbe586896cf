"""The value of a life annuity of 1 a year, draw by draw."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import exprel

from mortgp.data.ages import OLDEST
from mortgp.demography.populations import Ages, Populations, Source, Years
from mortgp.demography.schedule import Schedule
from mortgp.errors import MortgpError, log, require_whole, said_once, unknown
from mortgp.forecast import Forecast

Timing = Literal["advance", "arrears"]
TAIL, _DRAWS_FOR_TAIL = 0.995, 1000


@dataclass(frozen=True)
class Terms:
    """When payments fall, and what they are worth today."""

    spot: np.ndarray
    timing: str
    frequency: int

    @classmethod
    def of(cls, interest: Any, timing: str, frequency: int) -> "Terms":
        """From a caller's arguments, checked."""
        spot = spot_rates(interest)
        if timing not in get_args(Timing):
            raise unknown("timing", timing, get_args(Timing))
        require_whole("frequency", frequency, 1, 365)
        return cls(spot, timing, frequency)

    def times(self, count: int) -> np.ndarray:
        """Of the first payments, in years."""
        return (np.arange(count) + (self.timing == "arrears")) / self.frequency

    def discount(self, times: np.ndarray) -> np.ndarray:
        """The forward rate is constant within each year."""
        return np.exp(-self.accrued(times))

    def accrued(self, times: np.ndarray) -> np.ndarray:
        """Minus the log of `discount`."""
        years, force = np.arange(len(self.spot) + 1), np.log1p(self.spot)
        return np.where(
            times < years[-1], np.interp(times, years, years * np.r_[0, force]), times * force[-1]
        )


def annuity(
    source: Source,
    age: Ages = None,
    *,
    interest: float | Sequence[float],
    timing: Timing = "advance",
    frequency: int = 1,
    from_age: int | None = None,
    to_age: int | None = None,
    years: Years = None,
    cohort: bool = True,
    level: float = 0.95,
    **rules: Any,
) -> pd.DataFrame:
    """`sum_k v_k kp_x` for those aged x as `year` begins, with its 99.5% quantile and its value on the central path.

    `interest` is one yearly rate, or the spot rates for 1, 2, ... years, of which the last holds for ever.
    It is paid in `frequency` parts a year, with a constant hazard within each year of age, and not before `from_age`.
    The spread is that of the true rates: it leaves out the luck of the single lives.
    """
    with said_once():
        people = Populations(source, age, to_age, years, rules, cohort=cohort, yearly=True)
        terms = Terms.of(interest, timing, frequency)
        values = _values(people, terms, from_age)
        frame = people.table(people.grid_on(), "annuity", values, level)
        if isinstance(source, Forecast):
            frame["annuity_q995"] = np.quantile(people.draws(values).to_numpy(), TAIL, axis=0).ravel()
            central = Populations(source.central(), age, to_age, years, rules, cohort=cohort, yearly=True)
            frame["annuity_central"] = central.draws(_values(central, terms, from_age)).to_numpy()[0].ravel()
            note_rough_tail(source)
    frame = people.at_exact_ages(frame)
    if from_age is not None:
        frame.insert(list(frame).index("age") + 1, "from_age", from_age)
    return frame


def annuity_draws(
    source: Source,
    age: Ages = None,
    *,
    interest: float | Sequence[float],
    timing: Timing = "advance",
    frequency: int = 1,
    from_age: int | None = None,
    to_age: int | None = None,
    years: Years = None,
    cohort: bool = True,
    **rules: Any,
) -> xr.DataArray:
    """The draws behind `annuity`, on (draw, series, age, year)."""
    people = Populations(source, age, to_age, years, rules, cohort=cohort, yearly=True)
    return people.draws(_values(people, Terms.of(interest, timing, frequency), from_age))


def note_rough_tail(forecast: Forecast) -> None:
    if forecast.n_draws < _DRAWS_FOR_TAIL:
        log.warning(f"A 99.5% quantile of only {forecast.n_draws} draws is rough. Ask for 1,000 or more.")


def spot_rates(interest: Any) -> np.ndarray:
    """A rate or a yield curve, checked."""
    spot = np.atleast_1d(interest)
    if spot.dtype.kind not in "if" or spot.ndim > 1 or not spot.size or not (abs(spot) < 1).all():
        raise MortgpError(
            "interest must be a rate between -1 and 1, such as 0.03 for 3%, or a list of the spot rates "
            f"for 1, 2, ... years; got {interest!r}."
        )
    if isinstance(interest, pd.Series) and list(interest.index) not in (
        list(range(len(spot))),
        list(range(1, len(spot) + 1)),
    ):
        raise MortgpError(
            "A yield curve needs a spot rate for every whole year from 1. Interpolate it first."
        )
    return spot.astype(float)


def _values(people: Populations, terms: Terms, from_age: int | None) -> list[np.ndarray]:
    if from_age is not None:
        require_whole("from_age", from_age, 0, OLDEST if people.to_age is None else people.to_age - 1)
    waits = [max((from_age or 0) - age, 0) for age in people.asked]
    return [
        np.stack(
            [
                _value(people.followed(table, i), terms, wait)
                for i, wait in zip(people.positions, waits, strict=True)
            ],
            axis=-1,
        )
        for table in map(people.schedule, people)
    ]


def _value(table: Schedule, terms: Terms, wait: int) -> np.ndarray:
    """With f the hazard plus the force of interest, a year's m payments are worth `sum_j exp(-f j / m) / m`.

    Past the table, the curve and the wait, the years are geometric too.
    """
    term = max(len(table.ages), len(terms.spot) + 1, wait + 1) if table.is_open else len(table.ages)
    k, m = np.arange(term), terms.frequency
    force = table.hazard[..., np.minimum(k, len(table.ages) - 1)] + np.diff(
        terms.accrued(np.arange(term + 1))
    )
    paid = np.ones_like(force)
    paid[..., 1:] = np.exp(-force[..., :-1].cumsum(axis=-1))
    if m > 1:
        paid *= exprel(-force) / exprel(-force / m)
    if terms.timing == "arrears":
        paid *= np.exp(-force / m)
    if not table.is_open:
        return paid[..., wait:].sum(axis=-1)
    if (force[..., -1] <= 0).any():
        raise MortgpError(
            f"At interest {terms.spot[-1]:g}, mortality at {table.ages.labels[-1]} is too low for the annuity "
            "to have a finite value. Give it a term with to_age."
        )
    return paid[..., wait:].sum(axis=-1) + paid[..., -1] / np.expm1(force[..., -1])
