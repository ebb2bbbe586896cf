"""How the time to read a table grows with its rows, beside pandas' bare parse of the same simulated file."""

import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

import mortgp as mg

ROWS = (5_000, 50_000, 500_000)


def simulated_table(rows: int) -> pd.DataFrame:
    levels = {
        "country": [f"SIM_{i}" for i in range(rows // 5000)],
        "age": range(100),
        "year": range(1970, 2020),
    }
    frame = pd.MultiIndex.from_product(list(levels.values()), names=list(levels)).to_frame(index=False)
    rng = np.random.default_rng(0)
    return frame.assign(deaths=rng.poisson(200, rows), exposure=rng.uniform(1e4, 1e5, rows).round(2))


def cpu_seconds(read: Callable[[Path], object], file: Path) -> float:
    start = time.process_time()
    read(file)
    return time.process_time() - start


def main() -> None:
    print(f"{'format':<8}{'rows':>9}{'read_table':>12}{'pandas':>9}  (CPU seconds, best of 2)")
    with tempfile.TemporaryDirectory() as folder:
        for suffix, peer in (("csv", pd.read_csv), ("parquet", pd.read_parquet)):
            for rows in ROWS:
                file = Path(folder) / f"table.{suffix}"
                getattr(simulated_table(rows), f"to_{suffix}")(file, index=False)
                ours, theirs = (
                    min(cpu_seconds(read, file) for _ in range(2)) for read in (mg.read_table, peer)
                )
                print(f"{suffix:<8}{rows:>9,}{ours:>12.3f}{theirs:>9.3f}")


if __name__ == "__main__":
    main()
