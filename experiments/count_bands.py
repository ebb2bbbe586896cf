"""How often a count GP's 95% bands cover the true log rates, on simulated Poisson deaths. Give a number of tables."""

import logging
import sys
from itertools import product

import numpy as np
import pandas as pd

import mortgp as mg

AGES, YEARS, AHEAD = 10, 12, 5
FIRST_SEED = 1000  # the method was chosen on seeds below 100
# The number of series, the exposure of a cell, the lengthscale in years, and a factor on the field.
DESIGNS = [(4, 60, 3, 1), (24, 60, 3, 1), (2, 60, 3, 1), (4, 60, 6, 1), (4, 1000, 3, 1), (4, 60, 3, 0)]


def simulate(
    series: int, exposure: float, lengthscale: float, size: float, seed: int
) -> tuple[mg.MortalityData, np.ndarray]:
    """A trend plus one smooth field, with loadings from 0.2 to 0.4. The true log rates run on past the data."""
    rng, age, year = np.random.default_rng(seed), np.arange(AGES)[:, None], np.arange(YEARS + AHEAD)[:, None]
    by_age, by_year = (
        np.linalg.cholesky(np.exp(-0.5 * ((x - x.T) / lengthscale) ** 2) + 1e-9 * np.eye(len(x)))
        for x in (age, year)
    )
    field = size * by_age @ rng.standard_normal((len(age), len(year))) @ by_year.T
    truth = -4 + 0.09 * age - 0.02 * year.T + np.linspace(0.2, 0.4, series)[:, None, None] * field
    cells = product([f"SIM_{x:02}" for x in range(series)], 60 + age[:, 0], 1990 + year[:YEARS, 0])
    frame = pd.DataFrame(cells, columns=["country", "age", "year"]).assign(
        deaths=rng.poisson(exposure * np.exp(truth[..., :YEARS])).ravel(), exposure=exposure
    )
    return mg.MortalityData.from_frame(frame), truth


def main(tables: int) -> None:
    model = mg.models.ICM(rank=1, kernel="rbf", mean="offsets_trend", likelihood="poisson", restarts=0)
    for design in DESIGNS:
        rows = []
        for seed in range(FIRST_SEED, FIRST_SEED + (tables if design == DESIGNS[0] else tables // 4)):
            data, truth = simulate(*design, seed)
            forecast = model.fit(data).forecast(AHEAD)
            error = (forecast.log_rate - truth).to_numpy()
            covered = abs(error) < 1.96 * (sd := forecast.log_rate_sd.to_numpy())
            rows.append(
                [covered[..., :YEARS].mean(), covered[..., YEARS:].mean(), np.mean(error**2), sd.mean()]
            )
        (fitted, ahead, square, width), spread = (
            np.mean(rows, axis=0),
            np.std(rows, axis=0) / len(rows) ** 0.5,
        )
        print(
            f"{design}, {len(rows)} tables: cover {fitted:.1%} (se {spread[0]:.1%}) in the fitted years, worst table "
            f"{min(rows)[0]:.0%}; {ahead:.1%} (se {spread[1]:.1%}) ahead; RMSE {square**0.5:.3f}, mean sd {width:.3f}",
            flush=True,
        )


if __name__ == "__main__":
    logging.getLogger("mortgp").setLevel(logging.ERROR)
    main(int(sys.argv[1]) if sys.argv[1:] else 100)
