"""The search over kernel structures: on simulated data with a planted structure, and on HMD's.

`planted` draws log rates from age 60 and the year 2000 on, from `matern52(age)*walk(year)+matern12(cohort)`, or
from the first term alone, and Poisson deaths. The search *finds* the structure if the winner's terms are over
the planted axes, with none missing and none more. It is *exact* if each kernel is the planted one too.

`hmd` searches by BIC on males aged 50-84 in 1982-2006, and scores the winner on 2007-2016.
"""

import argparse
import logging
import re
import time

import numpy as np
import pandas as pd

import mortgp as mg
from mortgp.data import AgeGroups, Grid

EXPOSURE = 300_000
MODEL = mg.models.GP(restarts=0, solver="dense")


def simulated(cohort_sd: float, seed: int, ages: int, years: int) -> mg.MortalityData:
    grid = Grid(
        ("sex",), (("male",),), AgeGroups.of(range(60, 60 + ages), [1] * ages), range(2000, 2000 + years)
    )
    rng, age, year = np.random.default_rng(seed), grid.ages.centres[:, None], np.array(grid.years)
    apart = np.sqrt(5) * abs(age - age.T) / 10
    steps = 0.02 * np.linalg.cholesky((1 + apart + apart**2 / 3) * np.exp(-apart))
    walk = (steps @ rng.standard_normal(grid.shape[1:])).cumsum(axis=1)
    born = (year - age - (year - age).min()).astype(int)
    cohorts = np.arange(born.max() + 1)
    effect = np.linalg.cholesky(np.exp(-abs(cohorts[:, None] - cohorts) / 5)) @ rng.standard_normal(
        len(cohorts)
    )
    log_rate = (
        -4.5
        + 0.1 * (age - 60)
        - 0.02 * (year - 2000)
        + walk
        - walk[:, [years // 2]]
        + cohort_sd * effect[born]
    )
    exposure = np.full(grid.shape, float(EXPOSURE))
    return mg.MortalityData(grid, deaths=rng.poisson(exposure * np.exp(log_rate)), exposure=exposure)


def axes(structure: str) -> list[list[str]]:
    return sorted(re.findall(r"\((\w+)\)", term) for term in structure.split("+"))


def planted(seeds: range, ages: int, years: int) -> None:
    rows = []
    for sd, truth in ((0.03, "matern52(age)*walk(year)+matern12(cohort)"), (0, "matern52(age)*walk(year)")):
        for seed in seeds:
            started = time.process_time()
            found = mg.select(MODEL, {"kernel": "search"}, simulated(sd, seed, ages, years), score="bic")
            winner, seconds = found.options["kernel"], time.process_time() - started
            print(f"{sd} {seed} {winner} {len(found.candidates)} fits {seconds:.0f} s", flush=True)
            rows.append([sd, axes(winner) == axes(truth), winner == truth, "cohort" in winner, seconds])
    table = pd.DataFrame(rows, columns=["cohort_sd", "found", "exact", "has_cohort", "cpu_seconds"])
    print(table.groupby("cohort_sd").sum())


def hmd(folder: str, country: str, budget: int) -> None:
    data = mg.read_hmd(folder, countries=[country]).select(sex="male", ages=(50, 84), years=(1982, 2016))
    started = time.process_time()
    found = mg.select(MODEL, {"kernel": "search"}, data, score="bic", test_years=10, budget=budget)
    print(found.candidates.to_string(), f"\n{time.process_time() - started:.0f} CPU seconds", flush=True)
    start = found.candidates.set_index("round").loc[0, "kernel"]
    models = {
        "winner": found.model,
        "start": mg.models.GP(kernel=start),
        "structural": mg.models.Structural(),
        "lee_carter": mg.models.LeeCarter(),
    }
    scores = mg.backtest(models, data, origins=[2006], horizon=10).scores()
    print(scores[["model", "crps", "rmse", "coverage_95"]].to_string())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["planted", "hmd"])
    parser.add_argument(
        "--seeds", type=int, nargs=2, default=[100, 110], help="the first, and one past the last"
    )
    parser.add_argument("--shape", type=int, nargs=2, default=[12, 18], help="how many ages and years")
    parser.add_argument("--folder", default="data/hmd")
    parser.add_argument("--country", default="GBRTENW")
    parser.add_argument("--budget", type=int, default=60)
    arguments = parser.parse_args()
    if arguments.study == "planted":
        logging.getLogger("mortgp").setLevel(logging.ERROR)
        planted(range(*arguments.seeds), *arguments.shape)
    else:
        hmd(arguments.folder, arguments.country, arguments.budget)
