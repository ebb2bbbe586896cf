"""A stored fit that is conditioned on a short series, against `structural` on that series alone.

python experiments/conditioning.py planted [--seeds 10] [--models structural,factors,deep]
MORTGP_DATA=data python experiments/conditioning.py countries [--origin 2009] [--models structural]
MORTGP_DATA=data python experiments/conditioning.py time

All forecast ten years. The real data are those of $MORTGP_DATA/world/hmd.
"""

import argparse
import logging
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import scoringrules
from leaderboard import WORLD, preset

import mortgp as mg
from mortgp.data import AgeGroups, Grid
from mortgp.gp import kernels

HORIZON, WINDOW, YEARS = 10, 30, 40
KEYS = tuple((f"SIM_{cluster}{number}",) for cluster in "ABC" for number in range(5))
GRID = Grid(("country",), KEYS, AgeGroups.of(range(30, 85, 5), [5] * 11), range(1970, 1970 + YEARS + HORIZON))
CLUSTER, NEW = np.repeat(range(3), 5), np.arange(15) % 5 == 0
LARGE, SMALL = 1e6, 1e5  # exposures
FRESH = """
import sys, time
clock = [time.process_time()]
import mortgp as mg
mg.models.Structural
clock.append(time.process_time())
data = mg.read_table(sys.argv[2])
clock.append(time.process_time())
stored = mg.load_model(sys.argv[1])
clock.append(time.process_time())
fitted = stored.condition_on(data)
clock.append(time.process_time())
forecast = fitted.forecast(10)
clock.append(time.process_time())
forecast.draws
clock.append(time.process_time())
steps = "import", "read", "load", "condition", "forecast", "1,000 draws"
print(", ".join(f"{step} {end - start:.1f} s" for step, start, end in zip(steps, clock, clock[1:])))
"""


def model(name: str) -> mg.Model:
    if name != "factors":
        return mg.models.create(name)
    years = kernels.Moving(1.0, 0.4, 1.0, 0.0, spread=0.7, turn=0.0)
    term = kernels.Term(kernels.Factors("country", rank=2), kernels.Tilted(35), years, name="factor")
    return mg.models.Structural(extra_kernel=term)


def simulated(seed: int) -> mg.MortalityData:
    """A common trend; walks and shocks of all and of each; and for each cluster, a walk and a slope that reverts."""
    rng, age, years = np.random.default_rng(seed), GRID.ages.centres[:, None], len(GRID.years)
    smooth = np.linalg.cholesky(np.exp(-0.5 * ((age - age.T) / 30) ** 2) + 1e-9 * np.eye(len(age)))

    def steps(count: int, sd: float) -> np.ndarray:
        return smooth @ rng.normal(0, sd, (count, len(age), years))

    moves = (steps(1, 0.01) + steps(15, 0.008)).cumsum(axis=2) + steps(1, 0.01) + steps(15, 0.01)
    level = -6.3 + 0.085 * (age - 30) + rng.normal(0, 0.15, (15, 1, 1)) - 0.015 * np.arange(years)
    slope = steps(3, 0.004)
    for year in range(1, years):
        slope[..., year] += 0.9 * slope[..., year - 1]
    moves += (slope + steps(3, 0.02)).cumsum(axis=2)[CLUSTER]
    exposure = np.where(NEW, SMALL, LARGE)[:, None, None] * np.ones(GRID.shape)
    return mg.MortalityData(GRID, deaths=rng.poisson(exposure * np.exp(level + moves)), exposure=exposure)


def scored(name: str, fitted: mg.FittedModel, later: mg.MortalityData) -> dict[str, float]:
    forecast, observed = fitted.forecast(HORIZON, draws=2), np.where(later.observed, later.log_rate, np.nan)
    mean, sd = (x.to_numpy()[..., -HORIZON:] for x in (forecast.log_rate, forecast.predictive_sd))
    return {
        name: np.nanmean(scoringrules.crps_normal(observed, mean, sd)),
        f"{name} 95%": (abs(observed - mean) < 1.96 * sd)[later.observed].mean(),
    }


def found_cluster(fitted: mg.FittedModel, cluster: int) -> bool:
    """Whether the stored country that it is likeliest to move with is of its cluster."""
    process = fitted.module
    factors = next(x for x in process.modules() if isinstance(x, kernels.Factors))
    loadings, new = (
        factors.loadings().detach().numpy(),
        np.isin(process.data.grid.labels, fitted.data.grid.labels),
    )
    return CLUSTER[~NEW][(loadings[~new] @ loadings[new][0]).argmax()] == cluster


def planted(models: list[str], seeds: range) -> None:
    """Four large members of each of three clusters are stored with 40 years. A fifth, small one has the last five."""
    rows = {}
    for seed in seeds:
        data = simulated(seed)
        stored = {
            name: model(name).fit(data.take(np.flatnonzero(~NEW), years=slice(YEARS))) for name in models
        }
        for at in np.flatnonzero(NEW):
            short, later = (data.take([at], years=x) for x in (slice(YEARS - 5, YEARS), slice(YEARS, None)))
            row = rows[seed, KEYS[at][0]] = scored("alone", mg.models.Structural().fit(short), later)
            for name, fit in stored.items():
                row |= scored(name, fitted := fit.condition_on(short), later)
                if "factor_loading" in fitted.parameters:
                    row[f"{name} found"] = float(found_cluster(fitted, CLUSTER[at]))
    show(pd.DataFrame(rows).T, models)


def world(
    first: int, last: int, ages: tuple[int, int] = (30, 84), names: list[str] | None = None
) -> mg.MortalityData:
    names = names or preset("whole table")["data"]["countries_if_present"]
    data = mg.read_hmd(WORLD / "hmd", countries=names, ages=ages, years=(first, last)).select(
        sex=["female", "male"]
    )
    return data.regroup_ages(range(30, 85, 5)) if ages == (30, 84) else data


def countries(models: list[str], origin: int) -> None:
    """Of the 26 countries, the ten smallest have 8 years each, one at a time. The other 16 are stored with 30."""
    data, rows = world(origin - WINDOW + 1, origin + HORIZON), {}
    names = data.exposure.sel(year=origin).sum("age").groupby("country").sum().to_series().sort_values().index
    many = data.select(country=names[10:]).take(years=slice(WINDOW))
    stored = {name: model(name).fit(many) for name in models}
    for country in names[:10]:
        own = data.take(data.grid.matching({"country": country}))
        short, later = own.take(years=slice(WINDOW - 8, WINDOW)), own.take(years=slice(WINDOW, None))
        rows[country] = scored("alone", mg.models.Structural().fit(short), later)
        for name, fit in stored.items():
            rows[country] |= scored(name, fit.condition_on(short), later)
    show(pd.DataFrame(rows).T, models)


def show(table: pd.DataFrame, models: list[str]) -> None:
    print(f"{table.round(3).to_string()}\n\n{table.mean().round(4).to_string()}\n")
    for name in models:
        wins = (table[name] < table["alone"]).sum()
        print(
            f"{name} / alone = {table[name].mean() / table['alone'].mean():.3f}, lower in {wins} of {len(table)}"
        )


def timed() -> None:
    """Hong Kong's two sexes over 8 years, from a stored fit of the 26 countries, in a fresh process; CPU seconds."""
    for ages in ((30, 84), (0, 99)):
        started, stored = time.process_time(), mg.models.Structural().fit(world(1980, 2009, ages))
        with tempfile.TemporaryDirectory() as folder:
            seconds, fit, table = (
                time.process_time() - started,
                Path(folder, "model.nc"),
                Path(folder, "new.csv"),
            )
            stored.save(fit)
            world(2002, 2009, ages, ["HKG"]).to_frame().to_csv(table, index=False)
            print(f"Ages {ages}: fit {seconds:.1f} s, {fit.stat().st_size / 1e6:.1f} MB", flush=True)
            subprocess.run([sys.executable, "-c", FRESH, fit, table], check=True)


if __name__ == "__main__":
    logging.getLogger("mortgp").setLevel(logging.ERROR)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["planted", "countries", "time"])
    parser.add_argument("--models", default="structural,factors")
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--first-seed", type=int, default=11)
    parser.add_argument("--origin", type=int, default=2009)
    given = parser.parse_args()
    if given.study == "planted":
        planted(given.models.split(","), range(given.first_seed, given.first_seed + given.seeds))
    elif given.study == "countries":
        countries(given.models.split(","), given.origin)
    else:
        timed()
