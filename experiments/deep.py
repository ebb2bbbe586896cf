"""Model deep against structural: on simulated tables with something planted, and on real ones.

python experiments/deep.py planted [--seeds 3] [--cases nothing,ages]
MORTGP_DATA=data python experiments/deep.py countries [--origins 1989,1999,2004,2009] [--countries DNK,EST]

`countries` has ages 30-84 in five-year groups and 30 years before each origin, from $MORTGP_DATA/world/hmd. Both
forecast ten years. For the whole table: python experiments/leaderboard.py --benchmarks 'whole table' structural deep
"""

import argparse
import logging
import time

import numpy as np
import pandas as pd
import scoringrules
from leaderboard import WORLD, preset

import mortgp as mg
from mortgp.data import AgeGroups, Grid

HORIZON, WINDOW, YEARS, EXPOSURE = 10, 30, 40, 1e6
KEYS = tuple((f"SIM_{cluster}{number}",) for cluster in "ABC" for number in range(1, 5))
GRID = Grid(("country",), KEYS, AgeGroups.of(range(30, 85, 5), [5] * 11), range(1970, 1970 + YEARS + HORIZON))
CLUSTER = np.repeat(range(3), 4)
BUMP = 0.25 + 3 * np.exp(-0.5 * ((GRID.ages.centres - 47) / 6) ** 2)
CASES = ("nothing", "ages", "clusters", "late")
LATE = 5  # years, by which every other country's data end sooner


def simulated(case: str, seed: int) -> mg.MortalityData:
    """A common trend, and walks and shocks that are smooth in age, of all countries and of each; Poisson deaths.

    `ages` multiplies all but the trend by the `BUMP`. In `clusters` and `late`, each of three clusters also has a walk
    and a slope that reverts over 10 years.
    """
    rng, age, years = np.random.default_rng(seed), GRID.ages.centres[:, None], len(GRID.years)
    smooth = np.linalg.cholesky(np.exp(-0.5 * ((age - age.T) / 30) ** 2) + 1e-9 * np.eye(len(age)))

    def steps(count: int, sd: float) -> np.ndarray:
        return smooth @ rng.normal(0, sd, (count, len(age), years))

    moves = (steps(1, 0.01) + steps(12, 0.008)).cumsum(axis=2) + steps(1, 0.01) + steps(12, 0.01)
    level = -6.3 + 0.085 * (age - 30) + rng.normal(0, 0.15, (12, 1, 1)) - 0.015 * np.arange(years)
    if case == "ages":
        moves *= BUMP[:, None]
    if case in ("clusters", "late"):
        slope = steps(3, 0.004)
        for year in range(1, years):
            slope[..., year] += 0.9 * slope[..., year - 1]
        moves += (slope + steps(3, 0.02)).cumsum(axis=2)[CLUSTER]
    exposure = np.full(GRID.shape, EXPOSURE)
    return mg.MortalityData(GRID, deaths=rng.poisson(exposure * np.exp(level + moves)), exposure=exposure)


def reported_late(data: mg.MortalityData) -> mg.MortalityData:
    deaths = data.deaths.to_numpy().copy()
    deaths[::2, :, -LATE:] = np.nan
    return mg.MortalityData(data.grid, deaths=deaths, exposure=data.exposure.to_numpy())


def compared(training: mg.MortalityData, later: mg.MortalityData) -> tuple[dict, mg.FittedModel]:
    row, observed = {}, np.where(later.observed, later.log_rate, np.nan)
    for model in (mg.models.Structural(), mg.models.Deep()):
        started, fitted = time.process_time(), model.fit(training)
        row[f"{model.name} s"], forecast = time.process_time() - started, fitted.forecast(HORIZON, draws=2)
        mean, sd = (x.to_numpy()[..., -HORIZON:] for x in (forecast.log_rate, forecast.predictive_sd))
        row[model.name] = np.nanmean(scoringrules.crps_normal(observed, mean, sd))
        row[f"{model.name} 95%"] = (abs(observed - mean) < 1.96 * sd)[later.observed].mean()
    learned = fitted.diagnostics["learned"]
    trials = {x["change"]: " ".join(f"{gain:+.1%}" for gain in x["gains"]) for x in learned["trials"]}
    row |= {
        "ratio": row["deep"] / row["structural"],
        "kept": "+".join(learned["kept"]),
        "weight": learned["weight"],
    }
    return row | trials, fitted


def recovered(fitted: mg.FittedModel) -> dict[str, float]:
    """The log sizes' correlation with the bump's; and the share of countries whose nearest is of their cluster."""
    found, kept = {}, fitted.diagnostics["learned"]["kept"]
    if "sizes" in kept:
        found["bump"] = np.corrcoef(np.log(fitted.parameters["walk_size_by_age"]), np.log(BUMP))[0, 1]
    if "loadings" in kept:
        loadings = fitted.parameters["factor_loading"].to_numpy()
        distance = np.linalg.norm(loadings[:, None] - loadings, axis=2) + np.diag([np.inf] * len(loadings))
        found["neighbours"] = (CLUSTER[distance.argmin(axis=1)] == CLUSTER).mean()
    return found


def planted(cases: list[str], seeds: range) -> None:
    for case in cases:
        rows = []
        for seed in seeds:
            data = simulated(case, seed)
            training, later = data.take(years=slice(YEARS)), data.take(years=slice(YEARS, None))
            row, fitted = compared(reported_late(training) if case == "late" else training, later)
            rows.append(row | recovered(fitted))
        show(case, pd.DataFrame(rows, seeds))


def countries(names: list[str], origins: list[int]) -> None:
    data = mg.read_hmd(WORLD / "hmd", countries=names, ages=(30, 84)).regroup_ages(range(30, 85, 5))
    data, rows = data.select(sex=["female", "male"]), []
    for origin in origins:
        end = data.grid.years.index(origin) + 1
        rows.append(
            compared(*(data.take(years=slice(*x)) for x in ((end - WINDOW, end), (end, end + HORIZON))))[0]
        )
    show(f"{len(names)} countries", pd.DataFrame(rows, origins))


def show(title: str, table: pd.DataFrame) -> None:
    ratio = table["deep"].mean() / table["structural"].mean()
    print(f"{title}: deep / structural = {ratio:.3f}\n{table.round(4).to_string()}", flush=True)


if __name__ == "__main__":
    logging.getLogger("mortgp").setLevel(logging.ERROR)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["planted", "countries"])
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--first-seed", type=int, default=11)
    parser.add_argument("--cases", default=",".join(CASES))
    parser.add_argument("--origins", default="1989,1999,2004,2009")
    parser.add_argument(
        "--countries", default=",".join(preset("whole table")["data"]["countries_if_present"])
    )
    given = parser.parse_args()
    if given.study == "planted":
        planted(given.cases.split(","), range(given.first_seed, given.first_seed + given.seeds))
    else:
        countries(given.countries.split(","), [int(x) for x in given.origins.split(",")])
