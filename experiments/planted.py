"""How well `structural` tells a planted fading shock, step and change of slope apart, and recovers them.

The data are simulated: two countries and sexes, ages 60-84 in five groups, 1990-2019, with random walks, passing shocks
and Poisson deaths. Something is planted in one country in 2005. Each table is fitted with no year named, and with a
step and a change of slope named in that year and country, where each of its two series gives one interval a kind.
"""

import argparse
import logging

import numpy as np
import pandas as pd

import mortgp as mg
from mortgp.data import AgeGroups, Grid

YEAR, EXPOSURE = 2005, 200_000
KEYS = tuple((country, sex) for country in ("SIM_A", "SIM_B") for sex in ("female", "male"))
GRID = Grid(("country", "sex"), KEYS, AgeGroups.of(range(60, 85, 5), [5] * 5), range(1990, 2020))
PLANTED = {"nothing": 0.0, "fading": 0.15, "step": 0.15, "slope": 0.03}
KEPT = 0.7  # of the fading shock, each year


def simulated(planted: str, seed: int) -> mg.MortalityData:
    rng, year, age = np.random.default_rng(seed), np.array(GRID.years), GRID.ages.centres[:, None]

    def moves(count: int, sd: float) -> np.ndarray:
        walk, shock = rng.normal(0, sd, (2, count, 1, len(year)))
        return (walk.cumsum(axis=2) + shock).repeat(len(KEYS) // count, axis=0)

    log_rate = -4.8 + 0.1 * (age - 60) - 0.02 * (year - 1990) + np.array([0, 0.5, 0.1, 0.6])[:, None, None]
    log_rate += moves(1, 0.01) + moves(2, 0.007) + moves(4, 0.005)
    since = np.maximum(year - YEAR, 0)
    log_rate[:2] += (
        PLANTED[planted] * (year >= YEAR) * {"fading": KEPT**since, "slope": since}.get(planted, 1)
    )
    exposure = np.full(GRID.shape, float(EXPOSURE))
    return mg.MortalityData(GRID, deaths=rng.poisson(exposure * np.exp(log_rate)), exposure=exposure)


def shocks(fitted: mg.FittedModel, planted: str) -> dict[str, float]:
    """Whether a shock of each kind is announced there and then; and any elsewhere."""
    found = fitted.parameters[["large_shock", "large_shock_lower", "large_shock_upper"]].to_dataframe()
    here = {kind: f"{YEAR}, {kind}, SIM_A" for kind in ("fading", "one year", "lasting")}
    row = {kind: float(label in found.index) for kind, label in here.items()}
    for size, low, high in found[found.index.isin(here.values())].to_numpy():
        row |= {"size": size, "covered": float(low <= PLANTED[planted] <= high)}
    return row | {"another": float(not found.index.isin(here.values()).all())}


def changes(fitted: mg.FittedModel, planted: str) -> dict[str, float]:
    row = {}
    for kind in ("step", "slope"):
        found = fitted.parameters.isel(series=[0, 1]).sel(change_point=f"{kind}_{YEAR}")
        true = PLANTED[planted] * (kind == planted)
        covered = (found["change_lower"] <= true) & (true <= found["change_upper"])
        row |= {kind: float(found["change"].mean()), f"{kind} covered": float(covered.mean())}
    return row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=20)
    seeds = range(parser.parse_args().seeds)
    logging.getLogger("mortgp").setLevel(logging.ERROR)
    named = [{"year": YEAR, "kind": kind, "country": "SIM_A"} for kind in ("step", "slope")]
    for change_points, summary in (([], shocks), (named, changes)):
        model, rows = mg.models.Structural(change_points=change_points, inference="map"), {}
        for planted in PLANTED:
            rows[planted] = pd.DataFrame(
                summary(model.fit(simulated(planted, x)), planted) for x in seeds
            ).mean()
        print(pd.DataFrame(rows).T.round(3).to_string(), flush=True)


if __name__ == "__main__":
    main()
