"""The data, fits and scores that the scripts on Huynh and Ludkovski (2021) share."""

from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
import scoringrules
import xarray as xr
from reproduction import ROOT, gain

import mortgp as mg

EUROPE = "AUT BEL CHE CZE DEUTNP DNK ESP EST FRATNP GBR_NP HUN LTU LVA NLD POL SWE".split()  # noqa: SIM905
CASES = {
    "I": ["AUT", "DNK", "EST", "DEUTNP", "HUN", "LTU", "CZE", "POL"],
    "II": ["EST", "HUN", "LTU", "NLD", "POL", "SWE", "CHE", "GBR_NP"],
}
WEST = ["DNK", "FRATNP", "SWE", "GBR_NP"]
TARGETS = ("HUN", "GBR_NP")
TEST_YEARS = (2014, 2015, 2016)
OPTIONS = {"kernel": "rbf", "mean": "offsets", "restarts": 1}


@cache
def europe() -> mg.MortalityData:
    return mg.read_hmd(
        ROOT / "hmd", countries=EUROPE, sexes=["female", "male"], ages=(50, 84), years=(1990, 2016)
    )


def old(countries: Sequence[str], last: int, sex: str | Sequence[str] = "male") -> mg.MortalityData:
    return europe().select(country=countries, sex=sex, ages=(70, 84), years=(1990, last))


def fit(name: str, data: mg.MortalityData, **options: Any) -> mg.FittedModel:
    fitted = mg.models.create(name, **OPTIONS | options).fit(data)
    if not fitted.converged:
        print(f"NOT converged: {name} {options} on {data}")
    return fitted


def scored(series: str, year: int, mean: np.ndarray, sd: np.ndarray) -> dict[str, float]:
    """Eq. 16 and 17, of a forecast of the observed log rates at ages 70-84."""
    seen = europe().log_rate.sel(series=series, year=year, age=slice(70, 84)).to_numpy()
    return {
        "smape": np.mean(200 * abs(seen - mean) / (abs(seen) + abs(mean))),
        "crps": np.mean(scoringrules.crps_normal(seen, mean, sd, backend="numpy")),
    }


def scores(fitted: mg.FittedModel, series: str, year: int) -> dict[str, float]:
    """In one year, which the fit may hold for other series."""
    forecast = fitted.forecast(max(year - fitted.data.grid.years[-1], 0))
    mean, sd = (
        x.sel(series=series, year=year).to_numpy() for x in (forecast.log_rate, forecast.predictive_sd)
    )
    return scored(series, year, mean, sd)


def yearly_scores(fits: Sequence[mg.FittedModel], target: str) -> pd.DataFrame:
    return pd.DataFrame([scores(f, f"{target}/male", y) for f, y in zip(fits, TEST_YEARS, strict=True)])


@cache
def alone(target: str) -> pd.DataFrame:
    return yearly_scores([fit("sogp", old([target], year - 1)) for year in TEST_YEARS], target)


def mean_gain(fits: Sequence[mg.FittedModel], target: str) -> dict[str, float]:
    """The gain over the target's own GP, in percent, averaged over the test years."""
    return gain(yearly_scores(fits, target), alone(target)).mean().to_dict()


def correlation(fits: Sequence[mg.FittedModel], pair: Sequence[str]) -> float:
    return float(np.mean([value(each.parameters["correlation"], list(pair)) for each in fits]))


def notch(target: str, others: Sequence[str], year: int) -> mg.MortalityData:
    """The others up to `year`, and the target up to the year before."""
    return mg.MortalityData.combine([old([target], year - 1), old(others, year)])


@cache
def notched_pairs(target: str, restarts: int = 1) -> pd.DataFrame:
    """Each other country's correlation with the target, and the gain from its extra year; most correlated first."""
    rows = {}
    for other in sorted(set(EUROPE) - {target}):
        fits = [fit("icm", notch(target, [other], year), rank=2, restarts=restarts) for year in TEST_YEARS]
        rows[other] = {"correlation": correlation(fits, [target, other]), **mean_gain(fits, target)}
    return pd.DataFrame(rows).T.sort_values("correlation", ascending=False)


def value(parameter: xr.DataArray, countries: list[str]) -> float:
    return parameter.sel(dict(zip(parameter.dims, (f"{c}/male" for c in countries), strict=True))).item()
