"""Capital for an annuity at 65, and the one-year view by conditioning against refits on the same simulated years.

MORTGP_DATA=data python experiments/one_year_risk.py
"""

import os
import time
from pathlib import Path

import numpy as np

import mortgp as mg

ROOT = Path(os.environ.get("MORTGP_DATA", "data"))
TERMS = {"interest": 0.03, "kannisto": True}
REFITS = 60


def capital(fitted: mg.FittedModel, draws: int) -> None:
    table = mg.demography.value_at_risk(fitted.forecast(46, draws=draws), 65, **TERMS)
    print(f"{fitted.model.name}, {draws:,} draws")
    print(table[["measure", "best_estimate", "capital", "capital_se"]].round(4).to_string(index=False))


def against_refits(fitted: mg.FittedModel) -> None:
    forecast, values = fitted.forecast(46), []
    for refit in (False, True):
        start = time.process_time()
        view = forecast.one_year_view(REFITS, refit=refit)
        seconds = time.process_time() - start
        values.append(mg.demography.annuity_draws(view, 65, **TERMS).to_numpy().ravel())
        print(
            f"refit={refit}: mean {values[-1].mean():.4f}, sd {values[-1].std():.4f}, {seconds:.1f} s of CPU"
        )
    best = mg.demography.annuity_draws(forecast.central(), 65, **TERMS).to_numpy().flat[0]
    quick, brute = np.sort(values) / best - 1
    print(f"the three largest rises: {quick[-3:].round(4)} by conditioning, {brute[-3:].round(4)} by refits")
    print(f"correlation over {REFITS} years {np.corrcoef(values)[0, 1]:.4f}")


def main() -> None:
    data = mg.read_hmd(ROOT / "hmd", countries="GBR_NP", sexes="male", ages=(60, 100), years=(1967, 2016))
    structural = mg.models.Structural().fit(data)
    capital(structural, 10_000)
    capital(mg.models.PoissonLC().fit(data), 1000)
    against_refits(structural)


if __name__ == "__main__":
    main()
