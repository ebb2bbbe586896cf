"""How often the search for breaks raises a false alarm, and finds a planted step, on simulated data."""

import numpy as np

import mortgp as mg

SEEDS = 100


def main() -> None:
    sets = [mg.simulate(seed=seed) for seed in range(SEEDS)]
    count = sum(len(data.grid.keys) for data in sets)
    alarms = sum(data.likely_breaks()["series"].nunique() for data in sets)
    print(f"Simulated smooth series with a false alarm: {alarms} of {count:,}")
    for step in (0.1, 0.2, 0.5):
        found = 0
        for data in sets:
            deaths = data.deaths.to_numpy() * np.where(np.array(data.grid.years) >= 2007, 1 + step, 1)
            stepped = mg.MortalityData(data.grid, deaths=deaths, exposure=data.exposure.to_numpy())
            found += (stepped.likely_breaks()["year"] == 2007).sum()
        print(f"Steps of {step:+.0%} found in their year: {found / count:.0%}")


if __name__ == "__main__":
    main()
