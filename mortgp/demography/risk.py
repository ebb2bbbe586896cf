"""Capital for longevity: over one year, over the whole run-off, and by Solvency II's standard formula."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mortgp.demography.annuities import TAIL, annuity_draws, has_spread, note_unusable
from mortgp.demography.populations import Ages
from mortgp.demography.valuation import book_value_draws
from mortgp.errors import MortgpError, log, said_once
from mortgp.forecast import Forecast
from mortgp.readers.policies import Records, pointing_to_read_book, read_book

STANDARD_FALL = 0.2  # of every q, for ever: Delegated Regulation (EU) 2015/35, article 138
_BEYOND = 5  # draws past the quantile, without which its error cannot be told


def value_at_risk(
    forecast: Forecast,
    age: Ages = None,
    *,
    book: Records | None = None,
    level: float = TAIL,
    one_year: bool = True,
    refit: bool = False,
    luck: bool = False,
    **terms: Any,
) -> pd.DataFrame:
    """The `value` of annuities at `age`, or of a `book`, under each `measure`, and the `capital` that it asks for.

    `capital` is the value over the `best_estimate`, which is that of the central path, less 1. `capital_se` is its
    standard error from the number of draws.

    Args:
        forecast: Its draws are the `run_off`, and as many of `one_year_view` are the `one_year` measure.
        age: The ages of annuities of 1 a year.
        book: Lives, in place of `age`.
        level: The quantile. `solvency_ii` has none: every q falls by 20%.
        one_year: False leaves out that measure, which needs the fit, and refits any model but a Gaussian process.
        refit: Refit a Gaussian process too.
        luck: Add `run_off_with_luck`, in which each life of the book dies at a time of its own.
        terms: Those of `annuity` or of `book_value`, such as `interest`.
    """
    if not isinstance(forecast, Forecast):
        raise MortgpError(f"A value-at-risk needs a Forecast; got {type(forecast).__name__}.")
    if isinstance(level, bool) or not isinstance(level, float) or not 0.5 < level < 1:
        raise MortgpError(f"level is a quantile above 0.5 and below 1, such as 0.995; got {level!r}.")
    with said_once(), pointing_to_read_book(() if book is None else terms):
        value = _liability(age, book, luck, terms)
        central = forecast.central()
        best = value(central).isel(draw=0)
        drawn = {"run_off": value(forecast)}
        labels = best["series"].to_numpy().tolist() if book is None else ["the book"]
        note_unusable(drawn["run_off"].to_numpy(), best.to_numpy(), labels)
        if luck:
            drawn["run_off_with_luck"] = value(forecast, luck=True)
        if one_year:
            drawn = {"one_year": value(forecast.one_year_view(refit=refit)), **drawn}
        stressed = value(central, percent=terms.get("percent", 100) * (1 - STANDARD_FALL)).isel(draw=0)
    enough = forecast.n_draws * (1 - level) > _BEYOND - 1e-9
    if not enough and any(has_spread(draws.to_numpy()) for draws in drawn.values()):
        log.warning(
            f"A {100 * level:g}% quantile of {forecast.n_draws:,} draws is rough, and has no standard error. "
            f"Ask for {round(_BEYOND / (1 - level)):,} draws or more."
        )
    found = [_quantile(draws, level, enough) for draws in drawn.values()] + [(stressed, best * np.nan)]
    measure = pd.Index([*drawn, "solvency_ii"], name="measure")
    values, errors = (xr.concat(list(each), measure) for each in zip(*found, strict=True))
    columns = {
        "best_estimate": best,
        "value": values,
        "capital": values / best - 1,
        "capital_se": errors / best,
    }
    table = xr.Dataset(columns).to_dataframe([*best.dims, "measure"]).reset_index()
    labels = [name for name in (*forecast.grid.factors, "age", "year") if name in table]
    return table[[*labels, "measure", *columns]]


def _liability(
    age: Ages, book: Records | None, luck: bool, terms: dict[str, Any]
) -> Callable[..., xr.DataArray]:
    """What gives a forecast's values, draw by draw."""
    if book is None:
        if luck:
            raise MortgpError("luck is that of a book's lives, so it needs a book.")
        return partial(annuity_draws, age=age, **terms)
    if age is not None:
        raise MortgpError("Give an age or a book, not both: a book has its own ages.")
    return partial(book_value_draws, book=read_book(book), **terms)


def _quantile(draws: xr.DataArray, level: float, with_error: bool) -> tuple[xr.DataArray, xr.DataArray]:
    """The share of draws below the true quantile is binomial, and one sd of it either way spans two standard errors."""
    sd = np.sqrt(level * (1 - level) / draws.sizes["draw"])
    low, middle, high = (
        draws.quantile(min(level + side * sd, 1), "draw").drop_vars("quantile") for side in (-1, 0, 1)
    )
    return middle, (high - low) / 2 if with_error else middle * np.nan
