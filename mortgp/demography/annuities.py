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
from mortgp.errors import MortgpError, listing, log, require_whole, said_once, unknown
from mortgp.forecast import Forecast

Timing = Literal["advance", "arrears"]
TAIL, _DRAWS_FOR_TAIL = 0.995, 1000
_APART, _ERRORS = 0.03, 3  # a mean is far from the central value by that share, and that many standard errors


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
            draws = people.draws(values).to_numpy()
            frame["annuity_q995"] = np.quantile(draws, TAIL, axis=0).ravel()
            central = Populations(source.central(), age, to_age, years, rules, cohort=cohort, yearly=True)
            best = central.draws(_values(central, terms, from_age)).to_numpy()[0]
            frame["annuity_central"] = best.ravel()
            note_rough_tail(draws)
            note_unusable(draws, best, people.grid.labels)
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


def note_rough_tail(draws: np.ndarray) -> None:
    if len(draws) < _DRAWS_FOR_TAIL and has_spread(draws):
        log.warning(f"A 99.5% quantile of only {len(draws)} draws is rough. Ask for 1,000 or more.")


def has_spread(draws: np.ndarray) -> bool:
    return not np.allclose(draws, draws[0], rtol=1e-12, atol=0, equal_nan=True)


def note_unusable(draws: np.ndarray, central: np.ndarray, labels: Sequence[str]) -> None:
    """Values on (draw, series, ...) whose mean is far from the central one come from rates that run wild.

    A series is judged by the sum of its values, and by a gap that the number of draws cannot explain.
    """
    draws = draws.reshape(len(draws), len(labels), -1).sum(axis=-1)
    central = central.reshape(len(labels), -1).sum(axis=-1)
    gap, error = draws.mean(axis=0) - central, draws.std(axis=0, ddof=1) / np.sqrt(len(draws))
    if apart := np.flatnonzero(abs(gap) > np.maximum(_APART * central, _ERRORS * error)).tolist():
        gaps = listing((f"{gap[i] / central[i]:+.0%} for {labels[i]}" for i in apart), 4)
        log.warning(
            f"The forecast is too uncertain to value on: the mean of the draws differs from the central value by "
            f"{gaps}. Rely on neither. A small population should borrow a large one's forecast, through "
            "scheme_basis (task.scheme).",
            extra={"topics": {f"too uncertain: {labels[i]}" for i in apart}},
        )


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
    with np.errstate(over="ignore"):  # a wild draw's rate leaves nothing for the later years
        return paid[..., wait:].sum(axis=-1) + paid[..., -1] / np.expm1(force[..., -1])
