"""The figures of docs/covariates.md.

python experiments/covariates.py planted 5           simulated: a planted effect of a path, and none; 5 seeds
python experiments/covariates.py deciles 1           simulated deciles, each inner one left out in turn; 1 seed
python experiments/covariates.py england FILE.csv    the same on England's deciles of deprivation
"""

import logging
import sys

import numpy as np
import pandas as pd
from scoringrules import crps_normal

import mortgp as mg
from mortgp.data import AgeGroups, Grid

ORIGIN, HORIZON = 2011, 5
EFFECT = 0.02  # on the log rate at age 60, for a point of smoking
GROUPS = [0, 1, *range(5, 75, 5)]


def counted(grid: Grid, log_rate: np.ndarray, lives: float, rng: np.random.Generator) -> mg.MortalityData:
    exposure = np.full(grid.shape, lives)
    return mg.MortalityData(grid, deaths=rng.poisson(exposure * np.exp(log_rate)), exposure=exposure)


def walk(rng: np.random.Generator, sd: float, *shape: int) -> np.ndarray:
    return sd * rng.standard_normal(shape).cumsum(axis=-1)


def planted_effect(ages: np.ndarray) -> np.ndarray:
    return EFFECT * (1 - (ages - 60) / 50)


def smokers(seed: int, planted: int) -> mg.MortalityData:
    """Eight countries, whose smoking rates wander. The effect fades with age."""
    rng, countries = np.random.default_rng(seed), list("ABCDEFGH")
    grid = Grid(
        ("country",),
        tuple((x,) for x in countries),
        AgeGroups.of(range(40, 85, 5), [5] * 9),
        range(1980, 2020),
    )
    age, year = grid.ages.centres[:, None], np.arange(40)
    smoking = 30 + 4 * rng.standard_normal((8, 1)) - 0.2 * year + walk(rng, 1.0, 8, 40)
    log_rate = -10.3 + 0.092 * age - 0.015 * year + walk(rng, 0.01, 40) + walk(rng, 0.008, 8, 1, 40)
    log_rate = log_rate + 0.1 * rng.standard_normal((8, 1, 1))
    log_rate += planted * planted_effect(age) * (smoking[:, None] - 30)
    table = pd.DataFrame(
        {"country": np.repeat(countries, 40), "year": [*grid.years] * 8, "smoking": smoking.ravel()}
    )
    return counted(grid, log_rate, 3e5, rng).with_covariates(table)


def planted(seeds: str) -> None:
    rows = []
    for seed in range(int(seeds)):
        for size in (1, 0):
            data = smokers(seed, size)
            seen, row = data.log_rate.to_numpy()[..., -10:], {"planted": size, "seed": seed}
            for name, covariates in (("plain", []), ("covariate", ["smoking"])):
                fitted = mg.models.Structural(covariates=covariates).fit(data.select(years=[1980, 2009]))
                forecast = fitted.forecast(10)
                mean, sd = (x.to_numpy()[..., -10:] for x in (forecast.log_rate, forecast.predictive_sd))
                row[name] = crps_normal(seen, mean, sd).mean()
            effect, sd = (fitted.parameters[f"covariate_effect{x}"].to_numpy()[0, 0] for x in ("", "_sd"))
            inside = abs(effect - size * planted_effect(data.grid.ages.centres)) < 1.96 * sd
            rows.append(row | {"effect_62": effect[4], "sd_62": sd[4], "ages_inside": inside.mean()})
            print(rows[-1], flush=True)
    print(pd.DataFrame(rows).groupby("planted").mean().drop(columns="seed").round(5))


def deciles(seeds: str) -> None:
    """A bent gradient that peaks at age 45 and widens, with a little that each decile has for itself."""
    for seed in range(int(seeds)):
        rng, keys = (
            np.random.default_rng(seed),
            [(str(x), sex) for x in range(1, 11) for sex in ("female", "male")],
        )
        grid = Grid(
            ("decile", "sex"), tuple(keys), AgeGroups.of(GROUPS, np.diff([*GROUPS, 75])), range(2001, 2017)
        )
        age, year, rank = (
            grid.ages.centres[:, None],
            np.arange(16),
            np.repeat(np.arange(1, 11), 2)[:, None, None],
        )
        gradient = (
            (0.5 - np.log(rank + 2) / 3.5) * (1.5 + 2 * np.exp(-(((age - 45) / 20) ** 2))) * (1 + 0.01 * year)
        )
        log_rate = np.log(4e-3 * np.exp(-2 * age) + 1e-4 + 3e-5 * np.exp(0.09 * age)) - 0.02 * year + gradient
        log_rate += np.tile([0, 0.4], 10)[:, None, None] + walk(rng, 0.012, 16) + walk(rng, 0.004, 20, 1, 16)
        log_rate += np.repeat(0.015 * rng.standard_normal(10), 2)[:, None, None]
        leave_out(counted(grid, log_rate, 1.6e5, rng))


def england(path: str, *chosen: str) -> None:
    leave_out(mg.read_table(path).regroup_ages(GROUPS), chosen)


def leave_out(data: mg.MortalityData, chosen: tuple[str, ...] = ()) -> None:
    """The neighbours' forecast is the mean of their draws under plain `structural`, plus the decile's own noise.

    Both forecasts know the exposures of the decile that is left out, for its Poisson noise.
    """
    frame, rows = data.to_frame(), []
    ranks = pd.DataFrame({"decile": range(1, 11), "rank": range(1, 11)})
    for decile in map(int, chosen or range(2, 10)):
        hidden = frame.assign(deaths=frame["deaths"].where(frame["decile"] != str(decile))).query(
            "year <= @ORIGIN"
        )
        training = mg.MortalityData.from_frame(hidden)
        seen = data.select(decile=decile).log_rate.to_numpy()
        fitted = mg.models.Structural(covariates=["rank"]).fit(training.with_covariates(ranks))
        own, at = fitted.forecast(HORIZON), training.grid.matching({"decile": str(decile)})
        plain = mg.models.Structural().fit(training.select()).forecast(HORIZON)
        sides = [plain.grid.matching({"decile": str(decile + x)}) for x in (-1, 1)]
        mean = sum(plain.log_rate.to_numpy()[x] for x in sides) / 2
        spread = (sum(plain.draws.to_numpy()[:, x] for x in sides) / 2).std(axis=0)
        forecasts = {
            "rank": (own.log_rate.to_numpy()[at], own.predictive_sd.to_numpy()[at]),
            "neighbours": (mean, np.hypot(spread, own.noise_sd.to_numpy()[at])),
        }
        for years, span in (("future", slice(-HORIZON, None)), ("fitted", slice(-HORIZON))):
            row = {"years": years, "decile": decile, "seconds": fitted.fit_seconds}
            for name, (mean, sd) in forecasts.items():
                row[name] = crps_normal(seen, mean, sd)[..., span].mean()
                row[f"{name}_cover"] = (abs(seen - mean) < 1.96 * sd)[..., span].mean()
            rows.append(row)
            print({name: round(float(x), 4) if name != "years" else x for name, x in row.items()}, flush=True)
    print(pd.DataFrame(rows).groupby("years").mean().drop(columns="decile").round(4))


if __name__ == "__main__":
    logging.getLogger("mortgp").setLevel(logging.ERROR)
    {"planted": planted, "deciles": deciles, "england": england}[sys.argv[1]](*sys.argv[2:])
