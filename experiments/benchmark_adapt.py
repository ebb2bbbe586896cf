"""ADAPT on 400 pairs of lambdas at rank 11: its time, and how far its winners are from settled.

OMP_NUM_THREADS=1 MORTGP_DATA=data python experiments/benchmark_adapt.py [AGE_ORDER YEAR_ORDER]

A winner has the least RMSE in five held-out years. The authors' R code was timed once, on one thread of an AMD EPYC.
"""

import logging
import os
import sys
import time
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import mortgp as mg
from mortgp.models.tensor.projection import continued
from mortgp.tensor import Decomposition, adapt, adapt_grid, cpd

ROOT = Path(os.environ.get("MORTGP_DATA", "data"))
AGES = [0, 1, *range(5, 90, 5)]
RANK, HORIZON, RUN_ON = 11, 5, 1000
LAMBDAS = np.geomspace(1e-6, 2e-2, 20).tolist()
METHODS = ("random_walk", "last_slope", "spline")
R_SECONDS_A_PAIR = 15.1  # on the first table, at orders 1 and 1 and lambdas 1e-4


def ahead(fit: Decomposition, method: str) -> np.ndarray:
    years = continued(method, fit.factors[-1].T, HORIZON)[:, -HORIZON:].T
    return Decomposition(fit.weights, [*fit.factors[:-1], years], True, 0).to_tensor()


def measure(label: str, data: mg.MortalityData, orders: dict[int, int]) -> None:
    shape = [len(x) for x in map(data.grid.levels, data.grid.factors) if len(x) > 1]
    log_rate = data.log_rate.to_numpy().reshape(*shape, *data.grid.shape[1:])
    tensor, later = np.split(log_rate - log_rate[..., :-HORIZON].mean(), [-HORIZON], axis=-1)
    started, pilot = time.process_time(), cpd(tensor, RANK)
    print(f"\n{label}, {tensor.shape}: the CPD's three starts took {time.process_time() - started:.1f} s")

    def rmse(fit: Decomposition, method: str) -> float:
        return float(np.sqrt(np.square(ahead(fit, method) - later).mean()))

    grid, rows = [{-2: age, -1: year} for age in LAMBDAS for year in LAMBDAS], []
    for pull, cap in ((0.2, RUN_ON), (0.0, 200)):
        options, started = {"orders": orders, "pull": pull, "max_sweeps": cap}, time.process_time()
        fits = adapt_grid(tensor, RANK, grid, pilot=pilot, **options)
        shared = {"pull": pull, "seconds": time.process_time() - started}
        shared["converged"] = np.mean([fit.converged for fit in fits])
        for method in METHODS:
            fit = fits[at := int(np.argmin([rmse(x, method) for x in fits]))]
            again = partial(adapt, rank=RANK, lambdas=grid[at], **options)
            longer = again(tensor, pilot=pilot, tolerance=0, max_sweeps=RUN_ON)
            others = {
                "reordered": ahead(again(tensor[::-1]), method)[::-1],
                "rival": ahead(again(tensor, pilot=pilot.rivals[0]), method),
            }
            rows.append(
                shared
                | {"method": method, "rmse": rmse(fit, method)}
                | {"% if run on": 100 * (rmse(longer, method) / rmse(fit, method) - 1)}
                | {name: abs(x - ahead(fit, method)).mean() for name, x in others.items()}
            )
    print(pd.DataFrame(rows).to_string(index=False, float_format="{:.4g}".format))


def main() -> None:
    logging.getLogger("mortgp").setLevel(logging.ERROR)
    orders = dict(zip((-2, -1), [int(order) for order in sys.argv[1:]] or [1, 1], strict=True))
    europe = mg.read_hmd(ROOT / "hmd", countries=["ESP", "FRATNP", "GBR_NP"])
    europe = europe.select(sex=["female", "male"], years=(1960, 2012))
    measure("Spain, France and the UK by sex", europe.regroup_ages(AGES), orders)
    print(f"The authors' R code: {R_SECONDS_A_PAIR} s for one pair")
    usa = mg.read_hcd(ROOT / "hcd", countries=["USA"], causes="major6").select(sex="male", years=(1979, 2018))
    measure("US males by cause", usa.regroup_ages(AGES), orders)


if __name__ == "__main__":
    main()
