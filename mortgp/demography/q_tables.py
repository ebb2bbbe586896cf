"""One table of one-year q, and its improvements, as a valuation system takes them."""

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from mortgp.demography.populations import Populations, Rules, Source, Years, one_age
from mortgp.errors import MortgpError, log
from mortgp.forecast import Forecast
from mortgp.forecast.bands import quantiles

_USUAL_MAX_AGE = 120


def q_table(
    source: Source,
    age: int | None = None,
    *,
    to_age: int | None = None,
    years: Years = None,
    cohort: bool = False,
    quantile: float | None = None,
    **rules: Any,
) -> pd.DataFrame:
    """One-year q at single ages from `age`, on a forecast's central path or at a `quantile` of each cell's draws.

    Unless it stops at `to_age`, the table is closed, and ends with q = 1 at `max_age`, by default 120.
    With `cohort` it follows those who reach `age` as each of `years` begins, and names their `birth_year`.
    """
    if quantile is None:
        source = source.central() if isinstance(source, Forecast) else source
    elif not isinstance(quantile, Real) or not 0 < quantile < 1:
        raise MortgpError(f"quantile must lie strictly between 0 and 1, such as 0.005; got {quantile!r}.")
    elif not isinstance(source, Forecast):
        raise MortgpError("A quantile needs a forecast's draws. Observed rates give one table.")
    if unasked := to_age is None and Rules(**rules).max_age is None:
        rules = rules | {"max_age": _USUAL_MAX_AGE}
    people = Populations(source, one_age(age), to_age, years, rules, cohort=cohort, yearly=True)
    draws = (people.followed(people.schedule(whole), 0).dying() for whole in people)
    q = np.stack([(each if quantile is None else quantiles(each, [float(quantile)]))[0].T for each in draws])
    table = people.plain(people.grid_on(people.ages), "q", q)
    if unasked:
        log.warning(
            f"The q table is closed by Kannisto's curve, and ends at age {_USUAL_MAX_AGE}. "
            f"For annuities and life expectancies on that very table, give max_age={_USUAL_MAX_AGE}."
        )
    if cohort:
        table.insert(list(table).index("year"), "birth_year", table["year"] - people.asked[0])
        table["year"] = table["birth_year"] + table["age"]
    return people.credited(table)


def improvement_factors(table: pd.DataFrame) -> pd.DataFrame:
    """Of a period table: `improvement`, `1 - q(x, t) / q(x, t - 1)`, and `factor`, q over that of its first year.

    The first year is the base, and has no rows. Where the earlier q is 0 there is no ratio, and the cell is empty.
    """
    labels = labels_of(table, "improvement_factors", "q")
    years = np.unique(table["year"])
    if "birth_year" in table or len(years) < 2 or (np.diff(years) != 1).any():
        raise MortgpError("Improvement factors need a period table of two or more consecutive years.")
    q = table.pivot(index=[*labels, "age"], columns="year", values="q")
    before = q.where(q > 0)
    columns = {"improvement": 1 - q / before.shift(axis=1), "factor": q.div(before[years[0]], axis=0)}
    found = pd.DataFrame({name: wide.stack(future_stack=True) for name, wide in columns.items()})
    later = table.loc[table["year"] > years[0], [*labels, "age", "age_width", "year"]]
    factors = later.join(found, on=[*labels, "age", "year"]).reset_index(drop=True)
    factors.attrs = table.attrs
    return factors


def labels_of(table: Any, taker: str, *values: str) -> list[str]:
    """The columns that name the populations of a table by age and year, which must hold one of `values`."""
    columns = list(table) if isinstance(table, pd.DataFrame) and len(table) else []
    if not {"age", "age_width", "year"} <= set(columns) or not set(values) & set(columns):
        raise MortgpError(f"{taker} takes a table such as q_table or death_probabilities gives.")
    labels = columns[: columns.index("age")]
    if table.duplicated([*labels, "age", "year"]).any():
        raise MortgpError(
            "The table has several rows for one age and year. The columns that tell them apart go before `age`."
        )
    return labels
