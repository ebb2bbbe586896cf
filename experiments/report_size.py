"""The size of `report.html`, and the CPU time of the whole run, from 1 to 600 series of simulated noise around a trend.

python experiments/report_size.py [folder to keep the runs in]
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

COMMAND = [sys.executable, str(Path(__file__).parents[1] / "scripts" / "run.py")]


def simulated(countries: int, sexes: int, causes: int) -> pd.DataFrame:
    levels = {
        "country": [f"SIM_{i:02}" for i in range(countries)],
        "sex": ["female", "male"][:sexes],
        "cause": [f"cause_{i}" for i in range(causes)],
        "age": range(0, 100, 5),
        "year": range(1990, 2020),
    }
    frame = pd.MultiIndex.from_product(list(levels.values()), names=list(levels)).to_frame(index=False)
    rate = np.exp(-9.5 + 0.09 * frame["age"] - 0.015 * (frame["year"] - 1990)) / causes
    return frame.assign(age_width=5, exposure=1e6, deaths=np.random.default_rng(0).poisson(1e6 * rate))


def measure(folder: Path, countries: int, sexes: int, causes: int) -> None:
    count = countries * sexes * causes
    table, run = folder / f"simulated_{count}.csv", folder / f"run_{count}"
    simulated(countries, sexes, causes).to_csv(table, index=False)
    settings = [
        "model=lee_carter",
        "data=table",
        f"data.path={table}",
        "draws=50",
        f"out={run}",
        "overwrite=true",
    ]
    started = os.times().children_user
    subprocess.run([*COMMAND, *settings], check=True, stdout=subprocess.DEVNULL)
    seconds = os.times().children_user - started
    print(f"{count} series: {(run / 'report.html').stat().st_size / 1e6:.1f} MB, {seconds:.1f} s")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(sys.argv[1] if sys.argv[1:] else scratch)
        folder.mkdir(parents=True, exist_ok=True)
        for shape in ((1, 1, 1), (30, 2, 10)):
            measure(folder, *shape)
