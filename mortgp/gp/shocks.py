"""Shock years: leaving them out of a fit, and setting their deaths beside those of a usual year."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
import torch
import xarray as xr
from torch import Tensor

from mortgp.data import MortalityData
from mortgp.forecast import Prediction, Section

DRAWS = 1000
_COLUMNS = ["observed_deaths", "expected_deaths", "expected_deaths_lower", "expected_deaths_upper"]


def without_years(data: MortalityData, years: Sequence[int]) -> MortalityData:
    if not years:
        return data
    hidden = np.isin(data.grid.years, years)
    deaths, rate = (np.where(hidden, np.nan, x.to_numpy()) for x in (data.deaths, data.rate))
    return data._rebuilt(data.grid, deaths, data.exposure.to_numpy(), rate)


@torch.no_grad()
def expected_deaths(
    data: MortalityData,
    years: Sequence[int],
    usual: Prediction,
    variance: Callable[[Tensor], Tensor],
    seed: int,
) -> xr.Dataset:
    """By series and shock year, over the ages observed. The interval is of the deaths that a usual year would show."""
    at, rng = [data.grid.years.index(year) for year in years], np.random.default_rng(seed)
    seen = data.observed[..., at]
    deaths, exposure = (np.where(seen, x.to_numpy()[..., at], 0) for x in (data.deaths, data.exposure))
    cells = exposure * np.exp(usual.sample(DRAWS, rng)[..., at])
    draws, mean = cells.sum(axis=2), np.maximum(cells.mean(axis=0), 1e-12)
    sd = np.sqrt((mean**2 * variance(torch.from_numpy(mean)).numpy()).sum(axis=1))
    lower, upper = np.maximum(np.quantile(rng.normal(draws, sd), [0.025, 0.975], axis=0), 0)
    columns = dict(zip(_COLUMNS, (deaths.sum(axis=1), draws.mean(axis=0), lower, upper), strict=True))
    return xr.Dataset(
        {
            name: (("series", "shock_year"), np.where(seen.any(axis=1), x, np.nan))
            for name, x in columns.items()
        },
        {"series": data.grid.labels, "shock_year": list(years)},
    )


def shock_section(parameters: xr.Dataset) -> Section:
    """The table of what `expected_deaths` gave."""
    table = parameters[_COLUMNS].to_dataframe(["series", "shock_year"]).dropna()
    rows = [
        (
            series,
            year,
            f"{seen:,.0f}",
            f"{usual:,.0f}",
            f"{low:,.0f} to {high:,.0f}",
            f"{seen / usual - 1:+.1%}",
        )
        for (series, year), seen, usual, low, high in table[_COLUMNS].itertuples()
    ]
    shown = pd.DataFrame(rows, columns=["series", "year", "observed", "expected", "95% interval", "excess"])
    return Section("Deaths in the shock years, and in a usual year", table=shown, printed=True)
