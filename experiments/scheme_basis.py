"""How near a basis comes to simulated schemes within British men, beside a percentage of the table and a joint fit.

MORTGP_DATA=data python experiments/scheme_basis.py
"""

import os
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import pandas as pd

import mortgp as mg

ROOT = Path(os.environ.get("MORTGP_DATA", "data"))
AGES = np.arange(60, 95)[:, None]
RATIOS = {
    "80%": np.full(AGES.shape, 0.8),
    "130%": np.full(AGES.shape, 1.3),
    "60% rising to 100%": np.interp(AGES, [60, 100], [0.6, 1]),
}
SCHEMES, JOINT_FITS = 200, 20
Table = mg.Forecast | mg.MortalityData


def lived(source: Table, **rules: float) -> pd.Series:
    """The years from 65 to 95 in 2016, of the last series."""
    return mg.demography.life_expectancy(source, 65, to_age=95, years=2016, **rules).iloc[-1]


def schemes(nation: mg.MortalityData, size: int, ratio: np.ndarray, count: int) -> Iterator[mg.MortalityData]:
    """`size` lives a year from 2009, a little younger than the nation's."""
    recent = nation.select(years=(2009, 2016))
    lives = recent.exposure.to_numpy() * np.exp(-0.03 * (AGES - 60))
    lives *= size / lives.sum(axis=1, keepdims=True)
    for seed in range(1, count + 1):
        deaths = np.random.default_rng(seed).poisson(ratio * recent.rate.to_numpy() * lives)
        yield mg.MortalityData(recent.grid, deaths=deaths, exposure=lives)


def main() -> None:
    nation = mg.read_hmd(ROOT / "hmd", countries="GBR_NP", sexes="male", ages=(60, 94), years=(1990, 2016))
    reference = mg.models.Structural().fit(nation).forecast(0)

    def basis(scheme: mg.MortalityData) -> pd.Series:
        return lived(mg.demography.scheme_basis(scheme, reference))

    def percentage(scheme: mg.MortalityData) -> pd.Series:
        ratio = mg.demography.actual_expected(scheme, reference)["ratio"].item()
        return lived(reference.central(), percent=100 * ratio)[["life_expectancy"]]

    def joint(scheme: mg.MortalityData) -> pd.Series:
        both = pd.concat([nation.to_frame(), scheme.to_frame().assign(country="scheme")])
        return lived(mg.models.Structural().fit(mg.MortalityData.from_frame(both)).forecast(0))

    def score(way: Callable[[mg.MortalityData], pd.Series], size: int, name: str, count: int) -> None:
        true = mg.MortalityData(nation.grid, rate=nation.rate.to_numpy() * RATIOS[name])
        truth = lived(true)["life_expectancy"]
        found = pd.DataFrame(map(way, schemes(nation, size, RATIOS[name], count)))
        error = found["life_expectancy"] - truth
        line = f"{size:>6} lives, {name}, truth {truth:.2f}, {way.__name__} on {count}: "
        line += f"bias {error.mean():+.2f}, RMSE {np.sqrt((error**2).mean()):.2f}"
        if "life_expectancy_lower" in found:
            lower, upper = found["life_expectancy_lower"], found["life_expectancy_upper"]
            line += f", cover {((lower < truth) & (truth < upper)).mean():.1%}, width {(upper - lower).mean():.2f}"
            line += f"; the first {truth + error.iloc[0]:.2f} ({lower.iloc[0]:.2f} to {upper.iloc[0]:.2f})"
        print(line, flush=True)

    for size in (1000, 20_000):
        for name in RATIOS:
            for way in (basis, percentage):
                score(way, size, name, SCHEMES)
    for way in (basis, joint):
        score(way, 1000, "80%", JOINT_FITS)


if __name__ == "__main__":
    main()
