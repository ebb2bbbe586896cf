"""What the papers' scripts share: where data and figures are, choosing parts, and printing tables."""

import argparse
import logging
import math
import os
import time
from collections.abc import Callable, Mapping
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

import mortgp as mg

ROOT = Path(os.environ.get("MORTGP_DATA", "data"))
OUTPUTS = Path("outputs")


def show(title: str, table: pd.DataFrame, digits: int = 3) -> None:
    print(f"\n{title}\n{table.round(digits).to_string()}", flush=True)


def save(figure: Figure, name: str) -> None:
    """Write `outputs/NAME.png`."""
    path = OUTPUTS / f"{name}.png"
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)
    print(f"Wrote {path}", flush=True)


def gain(score: pd.DataFrame, baseline: pd.DataFrame) -> pd.DataFrame:
    """By how many percent a score is smaller than the baseline's."""
    return 100 * (1 - score / baseline)


def bic_of_every_loading(bic: float, rank: int, data: mg.MortalityData) -> float:
    """An ICM's BIC as Huynh and Ludkovski count: with the rotations of the loadings, which mortgp leaves out."""
    return bic + math.comb(rank, 2) * math.log(data.observed.sum())


def run(description: str | None, parts: Mapping[str, Callable[[], None]]) -> None:
    """Run the parts that the command line names, or all of them."""
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawTextHelpFormatter)
    listed = "\n".join(f"{name}: {part.__doc__}" for name, part in parts.items())
    parser.add_argument("parts", nargs="*", help=f"by default, all of\n{listed}".replace("%", "%%"))
    parser.add_argument("--notices", action="store_true", help="print every reader's and fit's notices")
    arguments = parser.parse_args()
    if stray := set(arguments.parts) - set(parts):
        parser.error(f"unknown part {min(stray)}; choose from {', '.join(parts)}")
    logging.getLogger("mortgp").setLevel(logging.WARNING if arguments.notices else logging.ERROR)
    for name in arguments.parts or parts:
        start = time.process_time()
        try:
            parts[name]()
        except mg.MortgpError as error:
            raise SystemExit(str(error)) from None
        print(f"{name}: {time.process_time() - start:.0f} s of CPU in this process", flush=True)
