"""Time ADAPT's search of 400 lambda pairs at rank 11, with the CPD that it starts from.

OMP_NUM_THREADS=1 MORTGP_DATA=data python experiments/benchmark_adapt.py [AGE_ORDER YEAR_ORDER]

The winner has the least RMSE in five held-out years. The authors' R code was timed once, on one thread of an AMD EPYC.
"""

import os
import sys
import time
from pathlib import Path

import numpy as np

import mortgp as mg

ROOT = Path(os.environ.get("MORTGP_DATA", "data"))
AGES = [0, 1, *range(5, 90, 5)]
RANK, HORIZON = 11, 5
LAMBDAS = np.geomspace(1e-6, 2e-2, 20)
R_SECONDS_A_PAIR = 15.1  # on the first table, at orders 1 and 1 and lambdas 1e-4


def measure(label: str, model: mg.Model, data: mg.MortalityData) -> None:
    grid, origin = {"age_lambda": LAMBDAS, "year_lambda": LAMBDAS}, data.grid.years[-1] - HORIZON
    started = time.process_time()
    found = mg.select(model, grid, data, score="rmse", origins=[origin], horizon=HORIZON, device="cpu")
    seconds, best = time.process_time() - started, found.candidates.iloc[0]
    print(
        f"{label}: {len(found.candidates)} pairs in {seconds:.1f} s; "
        f"lambdas {best['age_lambda']:.1e}, {best['year_lambda']:.1e} give an RMSE of {best['rmse']:.4f}"
    )


def main() -> None:
    age_order, year_order = [int(order) for order in sys.argv[1:]] or [1, 1]
    model = mg.models.ADAPT(rank=RANK, restarts=0, age_order=age_order, year_order=year_order)
    europe = mg.read_hmd(ROOT / "hmd", countries=["ESP", "FRATNP", "GBR_NP"])
    europe = europe.select(sex=["female", "male"], years=(1960, 2012))
    measure("Spain, France and the UK by sex", model, europe.regroup_ages(AGES))
    print(f"  the authors' R code: {R_SECONDS_A_PAIR} s for one pair")
    usa = mg.read_hcd(ROOT / "hcd", countries=["USA"], causes="major6").select(sex="male", years=(1979, 2018))
    measure("US males by cause", model, usa.regroup_ages(AGES))


if __name__ == "__main__":
    main()
