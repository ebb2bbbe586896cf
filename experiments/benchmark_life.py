"""Time and memory from 1,000 draws x 30 series x 100 ages x 50 years to tables and a file, on simulated rates.

The peer is one np.exp over the same draws, which any life table must at least do.
"""

import resource
import sys
import tempfile
import time
from collections.abc import Callable

import numpy as np
import pandas as pd

import mortgp as mg

SERIES, AGES, FITTED, HORIZON = 30, 100, 20, 30


def simulated() -> mg.MortalityData:
    levels = [[f"SIM_{i}" for i in range(SERIES)], range(AGES), range(2000, 2000 + FITTED)]
    table = pd.MultiIndex.from_product(levels, names=["country", "age", "year"]).to_frame(index=False)
    noise = np.random.default_rng(0).normal(0, 0.02, len(table))
    table["rate"] = np.exp(-9.5 + 0.085 * table["age"] - 0.01 * (table["year"] - 2000) + noise)
    table["age_width"] = np.where(table["age"] == AGES - 1, np.nan, 1)
    return mg.MortalityData.from_frame(table)


def timed(name: str, work: Callable[[], object]) -> None:
    wall, cpu = time.perf_counter(), time.process_time()
    work()
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    print(f"{name:34} {wall:5.1f} s  {cpu:5.1f} s of CPU  peak so far {peak / 1e9:.2f} GB", flush=True)


def main() -> None:
    forecast = mg.models.RandomWalk().fit(simulated()).forecast(HORIZON, draws=None)  # in pieces
    timed("making the draws", lambda: forecast.draws)
    timed("life expectancy at 0 and 65", lambda: mg.demography.life_expectancy(forecast, [0, 65]))
    timed("life expectancy at all 100 ages", lambda: mg.demography.life_expectancy(forecast, range(AGES)))
    timed("improvement factors", forecast.improvement)
    with tempfile.TemporaryDirectory() as folder:
        timed("saving in float32", lambda: forecast.save(f"{folder}/draws.nc", precision="float32"))
    timed("np.exp alone", lambda: [np.exp(x).shape for x in forecast.draws.to_numpy().swapaxes(0, 1)])


if __name__ == "__main__":
    main()
