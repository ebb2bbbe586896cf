"""ADAPT on 400 pairs of lambdas at rank 11: its time, and how far its winners are from settled.

OMP_NUM_THREADS=1 MORTGP_DATA=data python experiments/benchmark_adapt.py [AGE_ORDER YEAR_ORDER]

A winner has the least RMSE in five held-out years. The authors' R code was timed once, on one thread of an AMD EPYC.
"""

import logging
import os
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd

import mortgp as mg

ROOT = Path(os.environ.get("MORTGP_DATA", "data"))
AGES = [0, 1, *range(5, 90, 5)]
RANK, HORIZON, RUN_ON = 11, 5, 1000
LAMBDAS = np.geomspace(1e-6, 2e-2, 20)
METHODS = ("random_walk", "last_slope", "spline")
R_SECONDS_A_PAIR = 15.1  # on the first table, at orders 1 and 1 and lambdas 1e-4


def reversed_series(data: mg.MortalityData) -> mg.MortalityData:
    """The same labels on the series in reverse, which reverses the levels of every factor."""
    return mg.MortalityData(
        data.grid, deaths=data.deaths.to_numpy()[::-1], exposure=data.exposure.to_numpy()[::-1]
    )


def ahead(fitted: mg.FittedModel) -> np.ndarray:
    return fitted.forecast(HORIZON, draws=2).log_rate.to_numpy()[..., -HORIZON:]


def measure(label: str, data: mg.MortalityData, orders: dict[str, int]) -> None:
    training, later = data.take(years=slice(-HORIZON)), data.log_rate.to_numpy()[..., -HORIZON:]
    grid, rows = {"age_lambda": LAMBDAS, "year_lambda": LAMBDAS, "extrapolation": METHODS}, []
    for pull, cap in ((0.2, RUN_ON), (0.0, 200)):
        model, started = mg.models.ADAPT(rank=RANK, pull=pull, max_sweeps=cap, **orders), time.process_time()
        origins = [training.grid.years[-1]]
        found = mg.select(model, grid, data, score="rmse", origins=origins, horizon=HORIZON, device="cpu")
        seconds = time.process_time() - started
        for best in found.candidates.drop_duplicates("extrapolation").to_dict("records"):
            winner = model.with_options(**{name: best[name] for name in grid})
            fitted, longer = (
                x.fit(training) for x in (winner, winner.with_options(tolerance=0, max_sweeps=RUN_ON))
            )
            rmse, run_on = (np.sqrt(np.square(ahead(x) - later).mean()) for x in (fitted, longer))
            others = {
                "seed": ahead(winner.fit(training, seed=1)),
                "reversed": ahead(winner.fit(reversed_series(training)))[::-1],
            }
            rows.append(
                {
                    "pull": pull,
                    "seconds": seconds,
                    "method": best["extrapolation"],
                    "converged": fitted.converged,
                }
                | {"rmse": rmse, "% if run on": 100 * (run_on / rmse - 1)}
                | {name: abs(x - ahead(fitted)).mean() for name, x in others.items()}
                | {"rival": fitted.diagnostics.get("rival_gap")}
            )
    print(f"\n{label}\n{pd.DataFrame(rows).to_string(index=False, float_format='{:.4g}'.format)}")


def main() -> None:
    logging.getLogger("mortgp").setLevel(logging.ERROR)
    orders = dict(
        zip(("age_order", "year_order"), [int(order) for order in sys.argv[1:]] or [1, 1], strict=True)
    )
    europe = mg.read_hmd(ROOT / "hmd", countries=["ESP", "FRATNP", "GBR_NP"])
    europe = europe.select(sex=["female", "male"], years=(1960, 2012))
    measure("Spain, France and the UK by sex", europe.regroup_ages(AGES), orders)
    print(f"The authors' R code: {R_SECONDS_A_PAIR} s for one pair")
    usa = mg.read_hcd(ROOT / "hcd", countries=["USA"], causes="major6").select(sex="male", years=(1979, 2018))
    measure("US males by cause", usa.regroup_ages(AGES), orders)


if __name__ == "__main__":
    main()
