"""The wall time of a sweep of twelve runs on simulated data, on one worker and on two. The numbers must agree.

python experiments/benchmark_sweep.py [settings to use in place of the twelve runs]
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pandas as pd

RUN = Path(__file__).resolve().parents[1] / "scripts/run.py"
SWEEP = ["data=demo", "model=icm,slfm", "model.rank=2,3,4", "model.kernel=rbf,matern52"]


def seconds(settings: list[str], workers: int, out: Path) -> float:
    command = [sys.executable, str(RUN), "-m", *settings, f"hydra.launcher.n_jobs={workers}", f"out={out}"]
    started = time.perf_counter()
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
    return time.perf_counter() - started


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        one, two = Path(folder, "one"), Path(folder, "two")
        alone, together = (seconds(sys.argv[1:] or SWEEP, n, out) for n, out in ((1, one), (2, two)))
        tables = [pd.read_csv(out / "sweep.csv").drop(columns="fit_seconds") for out in (one, two)]
        pd.testing.assert_frame_equal(*tables, check_exact=True)
        for job in tables[0]["job"]:
            for name in ("forecast.csv", "parameters.csv"):
                file = f"{job}/{name}"
                assert (one / file).read_bytes() == (two / file).read_bytes(), f"{file} differs"
    print(f"{len(tables[0])} runs: {alone:.1f} s on one worker, {together:.1f} s on two")
    print(f"{alone / together:.2f} times as fast, with the same forecasts and parameters, byte for byte")
