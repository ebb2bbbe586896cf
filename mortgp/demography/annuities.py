"""The value of a life annuity of 1 a year, draw by draw."""

from collections.abc import Sequence
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd
import xarray as xr

from mortgp.demography.populations import Ages, Populations, Source, Years
from mortgp.demography.schedule import Schedule
from mortgp.errors import MortgpError, log, unknown
from mortgp.forecast import Forecast

Timing = Literal["advance", "arrears"]
_TAIL, _DRAWS_FOR_TAIL = 0.995, 1000


def annuity(
    source: Source,
    age: Ages = None,
    *,
    interest: float | Sequence[float],
    timing: Timing = "advance",
    to_age: int | None = None,
    years: Years = None,
    cohort: bool = True,
    level: float = 0.95,
    **rules: Any,
) -> pd.DataFrame:
    """`sum_k v_k kp_x` for those aged x as `year` begins, with its 99.5% quantile as `annuity_q995`.

    `interest` is one yearly rate, or the spot rates for 1, 2, ... years, of which the last holds for ever.
    The spread is that of the true rates: it leaves out the luck of the single lives.
    """
    people = Populations(source, age, to_age, years, rules, cohort=cohort, yearly=True)
    values = _values(people, interest, timing)
    frame = people.table(people.grid_on(), "annuity", values, level)
    if isinstance(source, Forecast):
        frame["annuity_q995"] = np.quantile(people.draws(values).to_numpy(), _TAIL, axis=0).ravel()
        if source.n_draws < _DRAWS_FOR_TAIL:
            log.warning(f"A 99.5% quantile of only {source.n_draws} draws is rough. Ask for 1,000 or more.")
    return people.at_exact_ages(frame)


def annuity_draws(
    source: Source,
    age: Ages = None,
    *,
    interest: float | Sequence[float],
    timing: Timing = "advance",
    to_age: int | None = None,
    years: Years = None,
    cohort: bool = True,
    **rules: Any,
) -> xr.DataArray:
    """The draws behind `annuity`, on (draw, series, age, year)."""
    people = Populations(source, age, to_age, years, rules, cohort=cohort, yearly=True)
    return people.draws(_values(people, interest, timing))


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


def _values(people: Populations, interest: Any, timing: str) -> list[np.ndarray]:
    spot = spot_rates(interest)
    if timing not in get_args(Timing):
        raise unknown("timing", timing, get_args(Timing))
    return [
        np.stack([_value(people.followed(table, i), spot, timing) for i in people.positions], axis=-1)
        for table in map(people.schedule, people)
    ]


def _value(table: Schedule, spot: np.ndarray, timing: str) -> np.ndarray:
    """Payments at the start or the end of each year of age. Past the table and the curve they are geometric."""
    term = max(len(table.ages), len(spot)) if table.is_open else len(table.ages)
    k = np.arange(term)
    hazard = table.hazard[..., np.minimum(k, len(table.ages) - 1)]
    paid = np.exp(-hazard.cumsum(axis=-1)) * (1 + spot[np.minimum(k, len(spot) - 1)]) ** -(k + 1.0)
    if not table.is_open:
        return 1 + paid[..., :-1].sum(axis=-1) if timing == "advance" else paid.sum(axis=-1)
    force = hazard[..., -1] + np.log1p(spot[-1])
    if (force <= 0).any():
        raise MortgpError(
            f"At interest {spot[-1]:g}, mortality at {table.ages.labels[-1]} is too low for the annuity "
            "to have a finite value. Give it a term with to_age."
        )
    return (timing == "advance") + paid.sum(axis=-1) + paid[..., -1] / np.expm1(force)
