"""The fits that each format version keeps, on simulated data.

`python tests/stored/cases.py FOLDER` stores the newest with the mortgp that is installed. A folder is made once, by the
release that brought its version, and is never rewritten.
"""

import sys
from itertools import product
from pathlib import Path

import numpy as np
from gpytorch.kernels import MaternKernel, PeriodicKernel, RQKernel, ScaleKernel
from torch import nn

import mortgp as mg
from mortgp.data import AgeGroups, Grid, Provenance
from mortgp.gp import kernels

HORIZON, DRAWS = 2, 2
ONCE = {"restarts": 0}
NUTS = {"inference": "nuts", "chains": 2, "warmup": 10, "samples": 10, **ONCE}
DEEP = {"rank": 1, "max_steps": 8, "validation_years": 0, "hidden": [3], "learning_rate": 0.002, **ONCE}
RBF = {"_target_": "gpytorch.kernels.RBFKernel"}
OURS = "mortgp.gp.kernels."
WALK = {
    "_target_": OURS + "ICMKernel",
    "rank": 1,
    "diagonal": True,
    "year": {"_target_": OURS + "RandomWalk"},
}
SHOCK = {
    "_target_": OURS + "Term",
    "series": {"_target_": OURS + "Shared", "_args_": ["sex"]},
    "year": {"_target_": OURS + "WhiteNoise"},
}
FIRST = {
    "sogp": {"inference": "laplace", **ONCE},
    "full_rank": ONCE,
    "full_rank-nuts": NUTS,
    "icm": {"rank": 2},
    "icm-nuts": {"rank": 1, "noise": "common", "mean": "offsets_trend", **NUTS},
    "icm-bic": {"rank": "bic", "kernel": "rbf", **ONCE},
    "icm-counts": {"rank": 1, "likelihood": "negative_binomial", "cohort": True, **ONCE},
    "icm-poisson": {"rank": 1, "likelihood": "poisson", "cohort": RBF, **ONCE},
    "icm-scenario": {"rank": 1, "long_run": 0.01, "trend_scale": {"heart": 0.5}, **ONCE},
    "icm-joint": {"rank": 1, "kernel": RBF | {"ard_num_dims": 2}, "inference": "laplace", **ONCE},
    "icm-objects": {
        "rank": 1,
        "kernel": (RQKernel(), ScaleKernel(PeriodicKernel()) + MaternKernel()),
        **ONCE,
    },
    "multilevel_icm": {"inference": "laplace", **ONCE},
    "slfm": {"rank": 2, "noise": "counts", **ONCE},
    "lmc": {"rank": [2, 1], "kernel": ["matern32", {"year": RBF}], "inference": "laplace", **ONCE},
    "deep_icm": DEEP | {"cohort": True},
    "deep_icm-joint": DEEP | {"joint": True},
    "deep_icm-objects": DEEP | {"features": nn.Tanh(), "kernel": RQKernel()},
    "structural": {"shock_years": [2009]},
    "structural-rates": {"share": ["sex"], "age_basis": 2},
    "stack": {"models": ["lee_carter", {"name": "icm", "rank": 1, **ONCE}, "random_walk"], "folds": 1},
    "cpd": {"rank": 3, **ONCE},
    "adapt": {"rank": 3, "age_lambda": 1e-5, "year_lambda": 1e-4, **ONCE},
    "dmp_ap": {"inference": "laplace", "chains": 2, "samples": 10},
    "dmp_lc": {"inference": "laplace", "chains": 2, "samples": 10},
    **{name: {} for name in ("random_walk", "lee_carter", "poisson_lc", "apc", "cbd", "m7", "mlr")},
    **{name: {} for name in ("li_lee", "nested_li_lee", "product_ratio", "coda")},
}
SECOND = {
    "gp": {"kernel": [WALK, SHOCK], "mean": "offsets", "inference": "laplace", **ONCE},
    "gp-objects": {"kernel": kernels.LMCKernel([1, 1], year=[kernels.Improvement(5, 0.5), "rbf"]), **ONCE},
    "icm": {"rank": 1, "cohort": True, "kernel": {"year": RBF}, "likelihood": "negative_binomial", **ONCE},
    "full_rank-nuts": NUTS,
    "multilevel_icm": ONCE,
    "deep_icm": DEEP,
    "deep": {"by": ["sex", "cause"], "rank": 1, "hidden": 3, "folds": 1, "min_gain": 0, "tuning": "stand_in"},
    "structural-shock": {"share": ["sex"], "age_basis": 2, "change_points": [{"year": 2005, "sex": "male"}]},
    "lee_carter": {},
    "li_lee-deaths": {
        "age_weights": "deaths",
        "year_weights": {2011: 0.5},
        "drift_years": 6,
        "long_run": 0.01,
    },
    "plat": {"shock_years": [2009]},
    "renshaw_haberman": {"bootstrap": 2},
    "reconciled": {"by_cause": "lee_carter", "total": "random_walk"},
}
VERSIONS = {1: FIRST, 2: SECOND}


def model_of(case, cases):
    return mg.models.create(case.split("-")[0], **cases[case])


def data_of(case):
    rng = np.random.default_rng(0)
    keys = tuple(product(("north", "south"), ("female", "male"), ("heart", "other")))
    grid = Grid(("country", "sex", "cause"), keys, AgeGroups.of(range(60, 85, 5), [5] * 5), range(2000, 2012))
    age, year = grid.ages.centres[:, None] - 70, np.arange(12)
    walk = np.cumsum(rng.normal(-0.02, 0.015, 12) + rng.normal(0, 0.008, (8, 1, 12)), axis=2)
    log_rate = rng.normal(-4.3, 0.3, (8, 1, 1)) + 0.09 * age + walk + 0.05 * np.sin(age / 4 + year / 3)
    log_rate[..., -2:] += 0.2 * case.endswith("shock")
    exposure, simulated = np.full(grid.shape, 2e5), Provenance(simulated=True)
    deaths = rng.poisson(exposure * np.exp(log_rate))
    if case.endswith("rates"):
        return mg.MortalityData(grid, rate=deaths / exposure, provenance=simulated)
    data = mg.MortalityData(grid, deaths=deaths, exposure=exposure, provenance=simulated)
    whole = case.split("-")[0] in ("structural", "multilevel_icm", "nested_li_lee", "gp")
    return data if whole else data.take([0, 1] if "nuts" in case or "dmp" in case else [0, 1, 2, 3])


def results(fitted):
    forecast = fitted.forecast(HORIZON, draws=DRAWS)
    return {
        name: getattr(forecast, name).to_numpy() for name in ("log_rate", "log_rate_sd", "noise_sd", "draws")
    }


def store(folder, cases):
    for case in cases:
        fitted = model_of(case, cases).fit(data_of(case), seed=1)
        fitted.save(folder / f"{case}.nc")
        np.savez_compressed(folder / f"{case}.npz", **results(fitted))


if __name__ == "__main__":
    store(Path(sys.argv[1]), VERSIONS[max(VERSIONS)])
