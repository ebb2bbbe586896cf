"""The papers' Gaussian processes with each `dynamics`, on both accuracy benchmarks: scores and CPU time.

MORTGP_DATA=data OMP_NUM_THREADS=1 python experiments/benchmark_moving.py [model ...]

It takes a minute for `icm`, the default. `slfm` and `lmc` take far longer.
"""

import logging
import sys
import time

import numpy as np
from leaderboard import benchmarks

import mortgp as mg

HORIZON = 10


def years_lived_cover(model: mg.Model, data: mg.MortalityData, origins: list[int], window: int) -> float:
    """How often the 95% band of the joint draws holds the years that were lived between ages 60 and 85."""
    inside = []
    for origin in origins:
        years = (origin + 1, origin + HORIZON)
        forecast = model.fit(data.select(years=(origin - window + 1, origin))).forecast(HORIZON)
        draws = mg.demography.life_expectancy_draws(forecast, 60, to_age=85).sel(year=slice(*years))
        lower, upper = np.quantile(draws, [0.025, 0.975], axis=0).reshape(2, -1)
        lived = mg.demography.life_expectancy(data.select(years=years), 60, to_age=85)["life_expectancy"]
        inside.append((lower <= lived) & (lived <= upper))
    return float(np.mean(inside))


def main(names: list[str]) -> None:
    logging.getLogger("mortgp").setLevel(logging.ERROR)
    studies = benchmarks()
    mg.models.ICM(max_iterations=1).fit(mg.simulate())  # so that no time below holds an import
    for name in names:
        for dynamics in ("stationary", "moving"):
            model = mg.models.create(name, dynamics=dynamics)
            for title in ("all causes", "by cause"):
                (data, folds), started = studies[title], time.process_time()
                result = mg.backtest(model, data, **folds)
                seconds, row = (time.process_time() - started) / len(result.fits), result.scores().iloc[0]
                line = f"CRPS {row['crps']:.4f}, cover {row['coverage_95']:.1%}, {seconds:.1f} s a fold"
                if title == "all causes":
                    cover = years_lived_cover(model, data, folds["origins"], folds["window"])
                    line += f", years lived covered {cover:.1%}"
                print(f"{name}, {dynamics}, {title}: {line}", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:] or ["icm"])
