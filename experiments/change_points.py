"""How well `structural` recovers a planted step and a planted change of slope, when both kinds are named.

The data are simulated: two countries and sexes, ages 60-84 in five groups, 1990-2019, with random walks, passing shocks
and Poisson deaths. A change in 2005 is planted in one country, and each of its two series gives one interval a kind.
"""

import argparse
import logging

import numpy as np
import pandas as pd

import mortgp as mg
from mortgp.data import AgeGroups, Grid

YEAR, EXPOSURE = 2005, 200_000
KEYS = tuple((country, sex) for country in ("SIM_A", "SIM_B") for sex in ("female", "male"))
GRID = Grid(("country", "sex"), KEYS, AgeGroups.of(range(60, 85, 5), [5] * 5), range(1990, 2020))
PLANTED = [(0.0, 0.0), (0.1, 0.0), (0.0, 0.03)]  # a step, and a change of slope


def simulated(step: float, slope: float, seed: int) -> mg.MortalityData:
    rng, year, age = np.random.default_rng(seed), np.array(GRID.years), GRID.ages.centres[:, None]

    def moves(count: int, sd: float) -> np.ndarray:
        walk, shock = rng.normal(0, sd, (2, count, 1, len(year)))
        return (walk.cumsum(axis=2) + shock).repeat(len(KEYS) // count, axis=0)

    log_rate = -4.8 + 0.1 * (age - 60) - 0.02 * (year - 1990) + np.array([0, 0.5, 0.1, 0.6])[:, None, None]
    log_rate += moves(1, 0.01) + moves(2, 0.007) + moves(4, 0.005)
    log_rate[:2] += step * (year >= YEAR) + slope * np.maximum(year - YEAR, 0)
    exposure = np.full(GRID.shape, float(EXPOSURE))
    return mg.MortalityData(GRID, deaths=rng.poisson(exposure * np.exp(log_rate)), exposure=exposure)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=20)
    seeds, rows = parser.parse_args().seeds, []
    logging.getLogger("mortgp").setLevel(logging.ERROR)
    named = [{"year": YEAR, "kind": kind, "country": "SIM_A"} for kind in ("step", "slope")]
    model = mg.models.Structural(change_points=named, inference="map")
    for step, slope in PLANTED:
        for seed in range(seeds):
            found = model.fit(simulated(step, slope, seed)).parameters.isel(series=[0, 1])
            for kind, true in (("step", step), ("slope", slope)):
                one = found.sel(change_point=f"{kind}_{YEAR}")
                for size, low, high in zip(
                    *(one[f"change{x}"].values for x in ("", "_lower", "_upper")), strict=True
                ):
                    rows.append(
                        (step, slope, kind, size, (high - low) / 2, low <= true <= high, low * high > 0)
                    )
    columns = ["step", "slope", "kind", "mean size", "half width", "covered", "excludes zero"]
    print(pd.DataFrame(rows, columns=columns).groupby(columns[:3], sort=False).mean().round(3))


if __name__ == "__main__":
    main()
