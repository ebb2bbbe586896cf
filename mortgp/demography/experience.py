"""A scheme's actual deaths against those that a reference expects."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import gammaincinv

from mortgp.data import MortalityData
from mortgp.data.causes import names_in
from mortgp.data.lexis import AmountData, Amounts
from mortgp.data.request import Names
from mortgp.demography.matching import Expectation
from mortgp.demography.populations import Source, whole_numbers
from mortgp.errors import MortgpError, listing, unknown
from mortgp.forecast.bands import tails


def actual_expected(
    experience: MortalityData,
    reference: Source,
    by: Names = (),
    *,
    age_groups: Sequence[int] | None = None,
    level: float = 0.95,
    **rules: Any,
) -> pd.DataFrame:
    """Actual over expected deaths, in total or `by` any of the factors, `age` and `year`; by lives and by amounts.

    Expected deaths are the exposure times the reference's central rate, which counts as known. `age_groups` are the
    first ages of bands. By lives the interval is Garwood's exact one. By amounts it is that of a Poisson count in
    units of `sum(amount^2 x expected) / sum(amount x expected)`, which has the right mean and variance.
    """
    ends = tails(level)
    found = Expectation.of(experience, reference, rules)
    grid, names, rate = experience.grid, list(dict.fromkeys(names_in(by))), found.rate
    if stray := [name for name in names if name not in (*grid.factors, "age", "year")]:
        raise unknown("factor", stray[0], (*grid.factors, "age", "year"))
    if age_groups is not None and "age" not in names:
        raise MortgpError("age_groups are the bands of a table by age. Add 'age' to `by`.")
    keys = [
        "weight",
        *(key for name in names for key in (("age", "age_width") if name == "age" else (name,))),
    ]
    parts = []
    for weight, sums in weighted(experience).items():
        columns = {"exposure": sums.exposure, "actual": sums.deaths, "expected": sums.exposure * rate}
        cells = grid.frame(columns | {"variance": sums.squares * rate})[found.covered.ravel()]
        if age_groups is not None:
            cells = _banded(cells, experience, whole_numbers("age_groups", age_groups))
        parts.append(cells.assign(weight=weight).groupby(keys, dropna=False)[[*columns, "variance"]].sum())
    table = pd.concat(parts).reset_index()
    expected = table["expected"].where(table["expected"] > 0)
    unit = table.pop("variance") / expected
    count = table["actual"] / unit
    return table.assign(
        ratio=table["actual"] / expected,
        ratio_lower=np.where(count == 0, 0, gammaincinv(count, ends[0])) * unit / expected,
        ratio_upper=gammaincinv(count + 1, ends[1]) * unit / expected,
    )


def weighted(experience: MortalityData) -> dict[str, Amounts]:
    """The experience by `lives` and, if it has them, by `amounts`."""
    deaths, exposure = experience.deaths.to_numpy(), experience.exposure.to_numpy()
    lives = {"lives": Amounts(deaths, exposure, exposure)}
    return lives | {"amounts": experience.amounts} if isinstance(experience, AmountData) else lives


def _banded(cells: pd.DataFrame, experience: MortalityData, starts: list[int]) -> pd.DataFrame:
    """Ages below the first band make one of their own, and the last runs to the end."""
    ages = experience.grid.ages
    if starts != sorted(set(starts)):
        raise MortgpError(f"age_groups must rise; got {listing(starts)}.")
    bands, _ = ages.merged([ages.lower[0], *(x for x in starts if ages.lower[0] < x <= ages.lower[-1])])
    band = np.searchsorted(bands.lower, cells["age"], side="right") - 1
    return cells.assign(age=np.array(bands.lower)[band], age_width=pd.array(bands.width, dtype="Int64")[band])
