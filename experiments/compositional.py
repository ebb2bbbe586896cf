"""product_ratio, coda and mlr beside Lee-Carter, on the last ten years of three data sets. Needs MORTGP_DATA."""

import logging
import os
from pathlib import Path

import numpy as np

import mortgp as mg

HORIZON = 10
PUBLISHED = {
    "smooth": True,
    "extrapolation": "auto_arima",
    "ratio_extrapolation": "arfima",
    "age_weights": "equal",
}
MODELS = [
    ("lee_carter", {}),
    ("product_ratio", {}),
    ("product_ratio", PUBLISHED),
    ("coda", {}),
    ("coda", {"extrapolation": "random_walk"}),
    ("coda", {"weights": "equal"}),
    ("mlr", {}),
    ("mlr", {"interaction": False}),
]


def main() -> None:
    logging.getLogger("mortgp").setLevel(logging.ERROR)
    root, sexes = Path(os.environ.get("MORTGP_DATA", "data")), ["female", "male"]
    hmd = mg.read_hmd(root / "hmd", countries=["DNK", "GBR_NP"]).select(sex=sexes, years=(1970, 2016))
    sets = [
        hmd.select(country="GBR_NP", ages=(55, 89)),
        hmd.select(country="DNK", ages=(0, 100)),
        mg.read_hcd(root / "hcd", countries=["USA"], causes="major6").select(sex=sexes),
    ]
    print("RMSE of log rates, and coverage of 95% intervals, for:", *sets, sep="\n")
    for name, options in MODELS:
        scores = []
        for data in sets:
            years = data.grid.years
            past = data.select(years=(years[0], years[-1] - HORIZON))
            forecast = mg.models.create(name, **options).fit(past).forecast(HORIZON, draws=500)
            error = (forecast.log_rate - data.log_rate).isel(year=slice(-HORIZON, None))
            covered = abs(error) < 1.96 * forecast.predictive_sd
            scores.append(f"{np.sqrt((error**2).mean()):.3f}, {covered.mean():.0%}")
        print(name, options, *scores, sep=" | ")


if __name__ == "__main__":
    main()
