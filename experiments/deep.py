"""Model deep against structural: on simulated tables with something planted, and on real ones.

python experiments/deep.py planted [--seeds 5] [--cases nothing,trends]
MORTGP_DATA=data python experiments/deep.py countries [--origins 1989,1999,2004,2009] [--countries DNK,EST]
MORTGP_DATA=data python experiments/deep.py designs --origins 1979,1984,1994
python experiments/deep.py large

`countries` has ages 30-84 in five-year groups and 30 years before each origin, from $MORTGP_DATA/world/hmd. `designs`
adds one term to structural at a time, with no trial. All forecast ten years. `large` times a table of many areas.
For the whole table: python experiments/leaderboard.py --benchmarks whole_table structural deep
"""

import argparse
import logging
import time
from collections.abc import Iterator

import numpy as np
import pandas as pd
from deep_tables import CASES, CLUSTER, EFFECT, GRID, HORIZON, HUMP, PEAK, YEARS, oracle, simulated
from leaderboard import WORLD, preset
from scoringrules import crps_normal

import mortgp as mg
from mortgp.data import Grid
from mortgp.gp import kernels as k

WINDOW = 30


def crps(later: mg.MortalityData, mean: np.ndarray, sd: np.ndarray) -> float:
    mean, sd = (x[..., -HORIZON:] for x in (mean, sd))
    return crps_normal(later.log_rate.to_numpy(), mean, sd)[later.observed].mean()


def scored(
    model: mg.Model, name: str, training: mg.MortalityData, later: mg.MortalityData
) -> tuple[dict, mg.FittedModel]:
    started, fitted = time.process_time(), model.fit(training)
    seconds, forecast = time.process_time() - started, fitted.forecast(HORIZON, draws=2)
    mean, sd = (x.to_numpy()[..., -HORIZON:] for x in (forecast.log_rate, forecast.predictive_sd))
    cover = (abs(later.log_rate.to_numpy() - mean) < 1.96 * sd)[later.observed].mean()
    return {name: crps(later, mean, sd), f"{name} 95%": cover, f"{name} s": seconds}, fitted


def compared(
    training: mg.MortalityData, later: mg.MortalityData, **options: list
) -> tuple[dict, mg.FittedModel]:
    row = scored(mg.models.Structural(**options), "structural", training, later)[0]
    own, fitted = scored(mg.models.Deep(**options), "deep", training, later)
    learned = fitted.diagnostics["learned"]
    row |= own | {"ratio": own["deep"] / row["structural"], "kept": "+".join(learned["kept"])}
    for x in learned["trials"]:
        row[x["change"]] = " ".join([f"{x['evidence']:.0f}", *(f"{gain:+.1%}" for gain in x["gains"])])
    return row | {"weight": learned["weight"]}, fitted


def recovered(fitted: mg.FittedModel) -> dict[str, float]:
    """Correlations with what is planted; the share whose nearest country is of their cluster; the effect's ratio."""
    found, parameters = {}, fitted.parameters
    if "walk_size" in parameters:
        sizes = parameters["walk_size"] * parameters["walk_size_by_age"]
        found["r peak"] = np.corrcoef(np.log(sizes), np.log(PEAK[:, 0]))[0, 1]
    if "pattern_size" in parameters:
        slopes = fitted.terms(1).sel(term="pattern").sum("part").diff("year").mean(["series", "year"])
        found["r hump"] = np.corrcoef(-slopes, HUMP[:, 0])[0, 1]
    if "factor_loading" in parameters:
        loadings = parameters["factor_loading"].to_numpy()
        distance = np.linalg.norm(loadings[:, None] - loadings, axis=2) + np.diag([np.inf] * len(loadings))
        found["neighbours"] = (CLUSTER[distance.argmin(axis=1)] == CLUSTER).mean()
    if "covariate_effect" in parameters:
        found["effect"] = (parameters["covariate_effect"].to_numpy()[0, 0] / EFFECT[:, 0]).mean()
    return found


def planted(cases: list[str], seeds: range) -> None:
    for case in cases:
        rows, covariates = [], ["smoking"] if "covariate" in CASES[case] else []
        for seed in seeds:
            table = simulated(case, seed)
            later = table.data.take(years=slice(YEARS, None))
            row, fitted = compared(table.training, later, covariates=covariates)
            if covariates:
                row["without"] = scored(mg.models.Structural(), "without", table.training, later)[0][
                    "without"
                ]
            rows.append(row | {"oracle": crps(later, *oracle(table))} | recovered(fitted))
        show(case, pd.DataFrame(rows, seeds))


def windows(names: list[str], origins: list[int]) -> Iterator[tuple[mg.MortalityData, mg.MortalityData]]:
    """Up to each origin, and after it; without the series that have under three years."""
    data = mg.read_hmd(WORLD / "hmd", countries=names, ages=(30, 84)).regroup_ages(range(30, 85, 5))
    data = data.select(sex=["female", "male"])
    for origin in origins:
        end = data.grid.years.index(origin) + 1
        rows = np.flatnonzero(data.observed[..., end - WINDOW : end].any(axis=1).sum(axis=1) >= 3)
        yield (
            data.take(rows, years=slice(end - WINDOW, end)),
            data.take(rows, years=slice(end, end + HORIZON)),
        )


def designs(training: mg.MortalityData, later: mg.MortalityData) -> dict[str, float]:
    """Each one's CRPS over structural's. All are tuned on the stand-in, without the hyperparameters' uncertainty."""

    def factors(years: k.Moving) -> dict:
        return {"extra_kernel": k.Term(k.Factors("country"), k.Tilted(35), years, name="factor")}

    def by_age(years: k.RandomWalk | k.Drift) -> dict:
        ages = k.Sized(k.Stretched(8), [8])
        return {"extra_kernel": k.Term(k.Shared(sd=0.004), ages, years, name="by_age"), "age_basis": 14}

    tried = {
        "structural": {},
        "finer basis": {"age_basis": 14},
        "sized walk": by_age(k.RandomWalk()),
        "sized drift": by_age(k.Drift()),
        "loadings": factors(k.Moving(1.0, 0.4, 1.0, 0.0, spread=0.7, turn=0.0)),
        "with a drift": factors(k.Moving(1.0, 0.0, 1.0, 0.7, spread=0.7)),
    }
    models = {
        name: mg.models.Structural(tuning="stand_in", inference="map", **x) for name, x in tried.items()
    }
    found = {name: scored(model, name, training, later)[0][name] for name, model in models.items()}
    return {name: x / found["structural"] for name, x in found.items()}


def large(areas: int) -> dict[str, float]:
    """Seconds of a fit to 30 years of walks."""
    grid = Grid(("area",), tuple((f"SIM_{x}",) for x in range(areas)), GRID.ages, GRID.years[:WINDOW])
    rng, exposure = np.random.default_rng(0), np.full(grid.shape, 1e5)
    walks = rng.normal(-0.015, 0.01, WINDOW) + rng.normal(0, 0.005, (areas, 1, WINDOW))
    log_rate = -9 + 0.085 * grid.ages.centres[:, None] + walks.cumsum(axis=2)
    data = mg.MortalityData(grid, deaths=rng.poisson(exposure * np.exp(log_rate)), exposure=exposure)
    return {name: mg.models.create(name).fit(data).fit_seconds for name in ("structural", "deep")}


def show(title: str, table: pd.DataFrame) -> None:
    means = table.select_dtypes("number").mean()
    ratios = {x: means[x] / means["structural"] for x in ("deep", "oracle", "without") if x in means}
    print(f"{title}, over structural:", *(f"{name} {x:.3f}" for name, x in ratios.items()))
    print(table.round(4).to_string(), flush=True)


if __name__ == "__main__":
    logging.getLogger("mortgp").setLevel(logging.ERROR)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["planted", "countries", "designs", "large"])
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--first-seed", type=int, default=11)
    parser.add_argument("--cases", default=",".join(CASES))
    parser.add_argument("--origins", default="1989,1999,2004,2009")
    parser.add_argument("--areas", type=int, default=200)
    parser.add_argument(
        "--countries", default=",".join(preset("whole table")["data"]["countries_if_present"])
    )
    given = parser.parse_args()
    names, origins = given.countries.split(","), [int(x) for x in given.origins.split(",")]
    if given.study == "planted":
        planted(given.cases.split(","), range(given.first_seed, given.first_seed + given.seeds))
    elif given.study == "countries":
        show("countries", pd.DataFrame([compared(*x)[0] for x in windows(names, origins)], origins))
    elif given.study == "designs":
        print(pd.DataFrame([designs(*x) for x in windows(names, origins)], origins).round(3))
    else:
        print(pd.Series(large(given.areas)).round())
