"""Time the Poisson age-period-cohort fits, and set them beside StMoMo's on the same table.

MORTGP_DATA=data python experiments/benchmark_classical.py

StMoMo's figures were recorded once, in R: version 0.4.1, one thread of an AMD EPYC. On another machine, compare
the deviances only. Our times include the ARIMA of the cohort effect, which StMoMo leaves to its forecast.
"""

import os
import statistics
import time
from pathlib import Path

import pandas as pd

import mortgp as mg

ROOT = Path(os.environ.get("MORTGP_DATA", "data"))
STMOMO = {  # seconds, deviance
    "poisson_lc": (0.334, 12210.43),
    "cbd": (0.077, 22785.56),
    "apc": (0.082, 6851.57),
    "m7": (0.153, 2507.85),
}


def cpu_seconds(model: mg.Model, data: mg.MortalityData) -> float:
    started = time.process_time()
    model.fit(data)
    return time.process_time() - started


def main() -> None:
    data = mg.read_hmd(ROOT / "hmd", countries=["GBR_NP"]).select(
        sex="male", ages=(55, 89), years=(1961, 2011)
    )
    rows = {}
    for name, (seconds, deviance) in STMOMO.items():
        model = mg.models.create(name)
        fitted = model.fit(data)  # also loads what the fit imports
        rows[name] = {
            "seconds": round(statistics.median(cpu_seconds(model, data) for _ in range(9)), 3),
            "StMoMo seconds": seconds,
            "deviance": round(fitted.statistics["deviance"], 2),
            "StMoMo deviance": deviance,
            "dispersion": round(fitted.diagnostics["dispersion"], 1),
        }
    print(pd.DataFrame(rows).T.to_string())


if __name__ == "__main__":
    main()
