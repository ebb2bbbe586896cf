"""The structural model beyond the benchmarks: all ages, fifty years ahead, the pandemic and its age basis.

MORTGP_DATA=data python experiments/structural_checks.py

The pandemic years are read from data/recent/hmd.
"""

import logging
import os
from pathlib import Path

import numpy as np

import mortgp as mg

ROOT = Path(os.environ.get("MORTGP_DATA", "data"))


def age_basis() -> None:
    data = mg.read_hmd(ROOT / "hmd", countries="SWE", ages=(60, 84), years=(1977, 2006))
    fits = [mg.models.Structural(age_basis=size).fit(data) for size in (None, 25)]
    usual, exact = (fitted.forecast(10) for fitted in fits)
    gap = abs(usual.log_rate - exact.log_rate) / exact.log_rate_sd
    print(
        f"{fits[0].diagnostics['age_basis']} functions of age against all 25: means differ by {gap.mean():.2f} sd on "
        f"average and {gap.max():.2f} at most; sd ratio {(usual.log_rate_sd / exact.log_rate_sd).mean():.2f}"
    )


def pandemic() -> None:
    data = mg.read_hmd(ROOT / "recent" / "hmd", ages=(60, 84), years=(1990, 2024))
    horizon = 2030 - data.grid.years[-1]
    before = mg.models.Structural().fit(data.select(years=(1990, 2019))).forecast(11)
    lower, upper = before.quantile([0.1, 0.9]).sel(year=2030)
    for years in ([], [2020, 2021, 2022]):
        fitted = mg.models.Structural(shock_years=years).fit(data)
        after = fitted.forecast(horizon).log_rate.sel(year=2030)
        print(
            f"{data}, shock years {years}: {((lower < after) & (after < upper)).mean():.1%} of the 2030 rates are in "
            f"the 80% band of 2019; taken for shocks: {fitted.diagnostics['likely_shock_years']}"
        )


def all_ages() -> None:
    data = mg.read_hmd(
        ROOT / "hmd", countries=["DNK", "FRATNP", "GBR_NP", "SWE"], ages=(0, 99), years=(1967, 2016)
    )
    peers = [
        mg.models.LeeCarter(age_weights="equal"),
        mg.models.LiLee(age_weights="equal", across=["country", "sex"]),
        mg.models.Structural(),
    ]
    result = mg.backtest(peers, data, origins=[2006], window=40)
    print(result.scores()[["model", "crps", "coverage_95", "coverage_80"]].to_string(index=False))
    far = (
        peers[-1]
        .fit(data.select(years=(1977, 2016)))
        .terms(50)
        .sum(["term", "part"])
        .isel(year=-1)
        .to_numpy()
    )
    ragged = np.abs(np.diff(far[:, 30:], 2))
    print(
        f"In 2066 men are below women at (country, age) {np.argwhere(far[1::2] < far[::2]).tolist()}; from age 30, "
        f"{(np.diff(far[:, 30:]) > 0).mean():.1%} of steps rise, the largest second difference is {ragged.max():.3f}"
    )


if __name__ == "__main__":
    logging.getLogger("mortgp").setLevel(logging.ERROR)
    pandemic()
    age_basis()
    all_ages()
