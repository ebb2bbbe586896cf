"""Deep designs beside `structural`: on simulated data with a planted age pattern, or with --hmd on real data.

The simulated data have three countries, ages 50-79 and the years 1990-2019, with Poisson deaths and random walks that
are alike at all ages. With the hump, each country's improvement at age 62 is 2 to 4 points a year faster, over a width
(sd) of two years of age. The last ten years are forecast.
"""

import argparse
import logging
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from gpytorch.kernels import ConstantKernel
from scoringrules import crps_normal
from torch import nn

import mortgp as mg
from mortgp.data import AgeGroups, Grid
from mortgp.gp import kernels as k

KEYS = (("SIM_A",), ("SIM_B",), ("SIM_C",))
GRID = Grid(("country",), KEYS, AgeGroups.of(range(50, 80), [1] * 30), range(1990, 2020))
HUMP = np.exp(-0.5 * ((GRID.ages.centres - 62) / 2) ** 2)
EXPOSURE, ORIGIN = 100_000, 2009


def simulated(height: float, seed: int) -> mg.MortalityData:
    rng, year, age = np.random.default_rng(seed), np.array(GRID.years) - 1990, GRID.ages.centres[:, None]
    improvement = 0.015 + height * np.array([2 / 3, 1, 4 / 3])[:, None, None] * HUMP[:, None]
    log_rate = -5.3 + 0.09 * (age - 50) - improvement * year
    for count, sd in ((1, 0.007), (3, 0.004)):
        log_rate = log_rate + rng.normal(0, sd, (count, 1, len(year))).cumsum(axis=2)
    exposure = np.full(GRID.shape, float(EXPOSURE))
    return mg.MortalityData(GRID, deaths=rng.poisson(exposure * np.exp(log_rate)), exposure=exposure)


def term(age: k.Deep | k.Sized, year: k.AxisKernel) -> k.Term:
    return k.Term(k.Pooled(k.Hierarchy(), 0.01, 0.01, 0.005), age, year, name="deep")


def planted(seeds: int) -> pd.DataFrame:
    torch.manual_seed(0)
    loadings = k.Deep("linear", nn.Sequential(nn.Linear(1, 8), nn.Tanh(), nn.Linear(8, 1)))
    sizes, finer = k.Sized(ConstantKernel().requires_grad_(False), [8]), mg.models.Structural(age_basis=14)
    models = {
        "structural": mg.models.Structural(),
        "age_basis=14": finer,
        "and loadings of a drift": finer.with_options(extra_kernel=term(loadings, k.Drift())),
        "and sizes of a drift": finer.with_options(extra_kernel=term(sizes, k.Drift())),
    }
    rows = []
    for height, seed, (name, model) in product((0.03, 0.0), range(seeds), models.items()):
        data = simulated(height, seed)
        fitted = model.fit(data.select(years=(GRID.years[0], ORIGIN)))
        forecast, future = fitted.forecast(10, draws=2), {"year": slice(ORIGIN + 1, None)}
        moments = (x.sel(future).data for x in (data.log_rate, forecast.log_rate, forecast.predictive_sd))
        row = {
            "hump": height,
            "model": name,
            "crps": crps_normal(*moments).mean(),
            "seconds": fitted.fit_seconds,
        }
        for learned in {"deep_age_features", "deep_age_size"}.intersection(fitted.parameters):
            row["correlation"] = abs(np.corrcoef(fitted.parameters[learned].data.ravel(), HUMP)[0, 1])
        rows.append(row)
    return pd.DataFrame(rows).groupby(["hump", "model"], sort=False).mean()


def real(folder: Path) -> pd.DataFrame:
    data = mg.read_hmd(
        folder, countries=["DNK", "NLD", "SWE"], sexes="male", ages=(50, 84), years=(1970, 2016)
    )
    torch.manual_seed(0)
    network = nn.Sequential(nn.Linear(1, 16), nn.Tanh(), nn.Dropout(0.1), nn.Linear(16, 2))
    loadings, descent = (
        term(k.Deep("linear", network), k.RandomWalk()),
        {"weight_decay": 0.01, "patience": 20},
    )
    models = {
        "structural": mg.models.Structural(),
        "loadings of a walk, by descent": mg.models.Structural(extra_kernel=loadings, descent=descent),
        "loadings of a walk": mg.models.Structural(extra_kernel=loadings),
        "features of a walk": mg.models.Structural(extra_kernel=term(k.Deep("rbf", [8]), k.RandomWalk())),
        "sizes of a drift": mg.models.Structural(extra_kernel=term(k.Sized(k.Stretched(), [8]), k.Drift())),
    }
    result = mg.backtest(models, data, origins=[1996, 2001, 2006], horizon=10)
    scores = result.scores().set_index("model")[["crps", "coverage_95"]]
    scores["p_value"] = result.against("structural").set_index("model")["p_value"]
    return scores.join(result.fits.groupby("model")[["fit_seconds", "converged"]].mean())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--hmd", type=Path)
    options = parser.parse_args()
    logging.getLogger("mortgp").setLevel(logging.ERROR)
    print((real(options.hmd) if options.hmd else planted(options.seeds)).round(4).to_string())


if __name__ == "__main__":
    main()
