"""Closing the old ages, and splitting age groups, against the single ages of national populations.

MORTGP_DATA=data python experiments/closing.py
MORTGP_DATA=data python experiments/closing.py annuities [YEARS]

Every population under data/world/hmd is read; the first also takes those of data/hmd that are not among them.
"""

import logging
import os
import sys
from pathlib import Path

import numpy as np
import pandas as pd

import mortgp as mg
from mortgp import demography as dm

ROOT = Path(os.environ.get("MORTGP_DATA", "data"))
WORLD = ROOT / "world" / "hmd"


def populations(folder: Path) -> list[str]:
    return sorted(path.name for path in folder.iterdir() if path.is_dir())


def e65(data: mg.MortalityData, **rules: bool | list[int]) -> np.ndarray:
    """Of both sexes in the last five years, or in all if there are fewer."""
    years = data.grid.years[-5:]
    return dm.life_expectancy(data, 65, years=[years[0], years[-1]], **rules)["life_expectancy"].to_numpy()


def errors(data: mg.MortalityData) -> dict[str, np.ndarray]:
    """Of e65 in the data's last five years, against single ages to 100+."""
    last, found = data.grid.years[-1], {}
    right = e65(data.regroup_ages(range(50, 101)))
    for top in (85, 80, 75, 65):
        grouped = data.regroup_ages(range(50, top + 1, 5))
        alone = [e65(grouped.select(years=(y, y)), kannisto=True) for y in range(last - 4, last + 1)]
        rates = mg.MortalityData(grouped.grid, rate=grouped.rate.to_numpy())
        found[f"{top}+, all years read"] = e65(grouped, kannisto=True)
        found[f"{top}+, five years read"] = e65(grouped.select(years=(last - 4, last)), kannisto=True)
        found[f"{top}+, one year read"] = np.column_stack(alone).ravel()
        found[f"{top}+, no exposures"] = e65(rates, kannisto=True)
        found[f"{top}+, not closed"] = e65(grouped)
    for end in (94, 89, 88, 84, 79, 74, 64):
        found[f"ages to {end}"] = e65(data.select(ages=(50, end)), kannisto=True)
    found["ages to 84, the fitted line"] = e65(data.select(ages=(50, 84)), kannisto=[70, 84])
    return {name: values - right for name, values in found.items()}


def accuracy() -> None:
    others = [name for name in populations(ROOT / "hmd") if name not in populations(WORLD)]
    for title, folder, names, back in (
        ("last five years", WORLD, populations(WORLD), 0),
        ("twenty years earlier", WORLD, populations(WORLD), 20),
        (", ".join(others), ROOT / "hmd", others, 0),
    ):
        frames = []
        for name in names:
            data = mg.read_hmd(folder, countries=name, ages=(50, 110))
            if len(years := data.grid.years) >= back + 5:
                frames.append(pd.DataFrame(errors(data.select(years=(years[0], years[-1] - back)))))
        error = pd.concat(frames)
        table = {
            "bias": error.mean(),
            "mean miss": error.abs().mean(),
            "worst": error.abs().max(skipna=False),
        }
        print(f"\n{len(frames)} populations, {title}\n{pd.DataFrame(table).round(2).to_string()}", flush=True)
    causes()
    splitting()


def causes() -> None:
    """Sums of causes, in HCD's own age groups, against HMD's single ages."""
    for name in ("CZE", "EST", "FRATNP", "LTU", "LVA", "POL", "USA"):
        data = mg.read_hcd(ROOT / "hcd", countries=name, causes="major6", ages=(50, 110))
        years = data.grid.years
        single = mg.read_hmd(WORLD, countries=name, ages=(50, 110), years=(years[-5], years[-1]))
        for top in (85, 80):
            miss = e65(data.regroup_ages(range(50, top + 1, 5)), kannisto=True) - e65(single)
            print(f"HCD {name} from {top}+: mean miss {abs(miss).mean():.2f}, worst {abs(miss).max():.2f}")


def splitting() -> None:
    """Five-year groups against the single ages that they were made of, in the last year."""
    q, values = [], []
    for name in populations(WORLD):
        single = mg.read_hmd(WORLD, countries=name, ages=(60, 94))
        both = single.regroup_ages(range(60, 95, 5)), single
        how = {"years": single.grid.years[-1], "to_age": 95, "cohort": False}
        q.append([dm.q_table(data, **how)["q"] for data in both])
        values.append([dm.annuity(data, [65, 67], interest=0.03, **how)["annuity"] for data in both])
    ratio, miss = np.divide(*np.swapaxes(q, 0, 1)), abs(np.subtract(*np.swapaxes(values, 0, 1)))
    print(
        f"\nSplit from five-year groups: median miss of q {np.median(abs(ratio - 1)):.1%}; "
        f"of annuities at 65 and 67 {np.median(miss):.3f}, and {miss.max():.2f} at worst"
    )


def annuities(window: int | None) -> None:
    """The default model's cohort annuity at 65 and 3%, from ages 60-100 of the last years, or of all.

    Its fit draws nothing at random, so the seeds are those of the forecast.
    """
    for name in populations(WORLD):
        data = mg.read_hmd(WORLD, countries=name, ages=(60, 100))
        years = data.grid.years[-window:] if window else data.grid.years
        fitted = mg.models.Structural().fit(data.select(years=(years[0], years[-1])))
        for seed in range(3):
            table = dm.annuity(fitted.forecast(46, seed=seed), 65, interest=0.03, kannisto=True)
            values = table[["annuity", "annuity_sd", "annuity_q995"]].to_numpy().ravel()
            print(name, f"{years[0]}-{years[-1]}, seed {seed}:", *(f"{x:6.2f}" for x in values), flush=True)


if __name__ == "__main__":
    if sys.argv[1:2] == ["annuities"]:
        annuities(int(sys.argv[2]) if sys.argv[2:] else None)
    else:
        logging.getLogger("mortgp").setLevel(logging.ERROR)
        accuracy()
