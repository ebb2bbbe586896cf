"""The time and memory that a simulated table takes to read, beside pandas' bare parse of the same file.

With `--large`, one country is also taken from a file of a gigabyte. Memory is measured on Linux only.
"""

import multiprocessing
import re
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import mortgp as mg

ROWS = (5_000, 50_000, 500_000)
Read = Callable[[Path], object]


def simulated_table(rows: int) -> pd.DataFrame:
    levels = {
        "country": [f"SIM_{i}" for i in range(rows // 5000)],
        "age": range(100),
        "year": range(1970, 2020),
    }
    frame = pd.MultiIndex.from_product(list(levels.values()), names=list(levels)).to_frame(index=False)
    rng = np.random.default_rng(0)
    exposure = rng.uniform(1e3, 1e4, rows).round(2)
    return frame.assign(deaths=rng.poisson(exposure * 2e-4 * np.exp(0.075 * frame["age"])), exposure=exposure)


def megabytes(field: str) -> float:
    return float(re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[0]) * 1.024e-3


def measured(read: Read, file: Path, small: Path, repeats: int) -> tuple[float, float]:
    """The best CPU seconds, and by how many megabytes the first read raised the process's resident memory."""
    read(small)  # loads the libraries
    Path("/proc/self/clear_refs").write_text("5")  # forgets the peak so far
    before, seconds, peaks = megabytes("VmRSS"), [], []
    for _ in range(repeats):
        start = time.process_time()
        read(file)
        seconds.append(time.process_time() - start)
        peaks.append(megabytes("VmHWM") - before)
    return min(seconds), peaks[0]


def compare(name: str, file: Path, small: Path, readers: list[Read], repeats: int = 3) -> None:
    print(f"{name:<28}{file.stat().st_size / 1e6:>8.1f}", end="")
    for read in readers:
        with multiprocessing.get_context("spawn").Pool(1) as fresh:
            print("{:>10.3f}{:>7.0f}".format(*fresh.apply(measured, (read, file, small, repeats))), end="")
    print(flush=True)


def main() -> None:
    print(f"{'':<28}{'file MB':>8}{'ours: s':>10}{'MB':>7}{'pandas: s':>10}{'MB':>7}")
    with tempfile.TemporaryDirectory() as folder:
        for suffix, peer in (("csv", pd.read_csv), ("parquet", pd.read_parquet)):
            files = [Path(folder) / f"{rows}.{suffix}" for rows in ROWS]
            for rows, file in zip(ROWS, files, strict=True):
                getattr(simulated_table(rows), f"to_{suffix}")(file, index=False)
                compare(f"{suffix}, {rows:,} rows", file, files[0], [mg.read_table, peer])
        if "--large" in sys.argv:
            header, rows = (Path(folder) / "500000.csv").read_text().split("\n", 1)
            with (large := Path(folder) / "large.csv").open("w") as file:
                file.write(f"{header}\n{rows}")
                while file.tell() < 1e9:
                    file.write(rows.replace("SIM_", f"{file.tell() // len(rows)}_"))
            one = partial(mg.read_table, countries="SIM_0")
            compare("csv, one country of many", large, Path(folder) / "5000.csv", [one], repeats=1)


if __name__ == "__main__":
    main()
