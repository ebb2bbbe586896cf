"""The option `dynamics` of the papers' models: the parts that `moving` puts in, and the notice that points to it."""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
from pydantic import Field

from mortgp.data import MortalityData
from mortgp.errors import MortgpError
from mortgp.forecast import Estimate
from mortgp.forecast.options import Options
from mortgp.forecast.plugins import Plugin
from mortgp.gp import kernels
from mortgp.gp.means import cells_of
from mortgp.models.gp.kernel_options import on_axis
from mortgp.timeseries.years import PANDEMIC

AGE_LENGTHSCALE = 30.0


class Dynamics(Options):
    """How mortality goes on over the years.

    Args:
        dynamics: `stationary` is the papers' model. `moving` has a free age profile in place of the `mean`, a diagonal
            beside the low rank, `kernels.Moving` over the years, and signal and noise whose sizes change with age.
        shock_years: Years that are left out. Their fitted rates are those of a usual year.
    """

    dynamics: Literal["stationary", "moving"] = "stationary"
    shock_years: list[int] = Field(default_factory=list)


def moving_surface(option: Any, settles: bool) -> dict[str, Any]:
    """As `surface`. The option gives the kernel on age. With `settles`, the slope returns to the mean's."""
    age = option["age"] if isinstance(option, dict) else option
    return {
        "age": on_axis(age) if isinstance(age, Plugin) else kernels.Tilted(AGE_LENGTHSCALE, age),
        "year": kernels.Moving(drift=0) if settles else kernels.Moving(),  # a drift keeps its slope for ever
        "cells": None,
    }


def require_deaths(data: MortalityData, likelihood: str) -> None:
    """Under a law of counts, the free level of an age without deaths would be minus infinity."""
    empty = (data.observed.sum(axis=2) > 0) & (np.nansum(data.deaths.to_numpy(), axis=2) == 0)
    if empty.any():
        raise MortgpError(
            f"With likelihood={likelihood}, the free age profile of dynamics=moving needs deaths at every age, and "
            f"there are none in {cells_of(data.grid, empty)}. Select other ages, merge age groups, or use "
            "model structural."
        )


def unnamed_pandemic(data: MortalityData, shock_years: Sequence[int] | None) -> list[str]:
    """These kernels have no heavy tails, so they take a large shock near the end of the data for a new trend."""
    observed = np.array(data.grid.years)[data.observed.any(axis=(0, 1))]
    if (
        data.provenance.simulated
        or set(shock_years or ()) & set(PANDEMIC)
        or not np.isin(observed, PANDEMIC).any()
    ):
        return []
    mend = "End the data in 2019" if shock_years is None else "Set shock_years=[2020,2021,2022]"
    return [
        f"The forecast carries the pandemic's rise on as a trend. {mend}, or use model structural, which finds "
        "shocks itself."
    ]


def past_lengthscale(estimates: Sequence[Estimate], horizon: int) -> list[str]:
    """One line, however many groups were fitted. A sum of terms remembers as long as its longest does."""
    found = [x.parameters["year_lengthscale"].max() for x in estimates if "year_lengthscale" in x.parameters]
    if not (short := [float(x) for x in found if x < horizon]):
        return []
    where = f" at the shortest, in {len(short)} of {len(estimates)} fits" if len(estimates) > 1 else ""
    return [
        f"The horizon of {horizon} is past the year lengthscale ({np.floor(10 * min(short)) / 10:.1f} years{where}), "
        "so the forecast falls back to the mean function; dynamics=moving carries the last level and trend on."
    ]
