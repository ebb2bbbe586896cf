"""The structural model on large tables: time, memory and accuracy, with an earlier release timed beside it.

MORTGP_DATA=data python experiments/benchmark_structural.py [--release FOLDER] [STUDY ...]

FOLDER is a checkout of that release. Each fit runs in a process of its own, on all cores; imports and reading are not
timed. The whole table is read from data/world/hmd.
"""

import argparse
import importlib
import json
import logging
import os
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import scoringrules
from leaderboard import benchmarks, preset

import mortgp as mg

ROOT = Path(os.environ.get("MORTGP_DATA", "data")).absolute()
WORLD = preset("whole table")["data"]["countries_if_present"]
HORIZON = 10


def world(series: int, years: tuple[int, int] = (1959, 2005)) -> mg.MortalityData:
    """An odd number of series leaves out one sex of the last country."""
    data = mg.read_hmd(
        ROOT / "world" / "hmd", countries=WORLD[: (series + 1) // 2], ages=(0, 99), years=years
    )
    return data.take(list(range(series)))


def simulated(places: int, lower: np.ndarray, years: int, exposure: float) -> mg.MortalityData:
    """Places by sex, with a common walk, a walk of each place, and Poisson deaths."""
    rng, age = np.random.default_rng(0), lower[:, None]
    walks = rng.normal(-0.015, 0.01, years).cumsum() + rng.normal(0, 0.005, (places, 1, 1, years)).cumsum(
        axis=3
    )
    level = np.log(0.01 * np.exp(-age) + 3e-4 + 3e-5 * np.exp(0.095 * age)) + rng.normal(
        0, 0.15, (places, 1, 1, 1)
    )
    rate = np.exp(level + np.array([0, 0.4])[:, None, None] + walks * (1.3 - age / 100))
    lived = np.broadcast_to(
        exposure * rng.lognormal(0, 0.7, (places, 1, 1, 1)) * np.exp(-((age / 85) ** 6)), rate.shape
    )
    index = pd.MultiIndex.from_product(
        [[f"area_{x}" for x in range(places)], ["female", "male"], lower, range(2020 - years, 2020)],
        names=["area", "sex", "age", "year"],
    )
    table = pd.DataFrame({"deaths": rng.poisson(rate * lived).ravel(), "exposure": lived.ravel()}, index)
    return mg.MortalityData.from_frame(table.reset_index().assign(age_width=lower[1]))


def causes() -> mg.MortalityData:
    """The hundred with the most deaths in the sex that has fewer, less any series without deaths."""
    data = mg.read_hcd(ROOT / "hcd" / "USA_d_interm_idr.csv", years=(1979, 2018)).regroup_ages(
        range(0, 90, 5)
    )
    deaths = pd.Series(np.nansum(data.deaths.to_numpy(), axis=(1, 2))).groupby(
        list(data.grid.column("cause"))
    )
    data = data.select(cause=list(deaths.min().nlargest(100).index))
    return data.take(np.flatnonzero(np.nansum(data.deaths.to_numpy(), axis=(1, 2))).tolist())


def fold(title: str, number: int, ahead: bool = False) -> mg.MortalityData:
    data, folds = benchmarks()[title]
    origin = folds["origins"][number]
    return data.select(
        years=(origin + 1, origin + HORIZON) if ahead else (origin - folds["window"] + 1, origin)
    )


def hmd(countries: list[str], years: tuple[int, int], folder: str = "hmd") -> mg.MortalityData:
    return mg.read_hmd(ROOT / folder, countries=countries, ages=(0, 99), years=years)


FOLDS = {f"{title}, fold {x + 1}": (title, x) for title in ("all causes", "by cause") for x in (0, 1)}
TABLES: dict[str, Callable[[], mg.MortalityData]] = {
    **{f"{x} series": lambda x=x: world(x) for x in (13, 26, 52)},
    "80 series, simulated": lambda: simulated(40, np.arange(100), 47, 1e5),
    "300 areas, simulated": lambda: simulated(300, np.arange(0, 90, 5), 30, 3e3),
    "USA by 100 causes": causes,
    "four countries": lambda: hmd(["DNK", "FRATNP", "GBR_NP", "SWE"], (1967, 2006)),
    **{
        f"Sweden since {x}": lambda x=x: hmd(["SWE"], (x, 2020), "world/hmd")
        for x in (1986, 1951, 1881, 1751)
    },
    "52 series since 1950": lambda: world(52, (1950, 2019)),
    **{name: lambda key=key: fold(*key) for name, key in FOLDS.items()},
}


def fit_here(table: str, options: str, path: str) -> None:
    data, model = TABLES[table](), mg.models.Structural(**json.loads(options))
    importlib.import_module("lightning")
    held, started = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, time.perf_counter()
    fitted = model.fit(data)
    fit, forecast = time.perf_counter() - started, fitted.forecast(HORIZON)
    moments = {
        name: getattr(forecast, name).to_numpy() for name in ("log_rate", "log_rate_sd", "predictive_sd")
    }
    whole, peak = time.perf_counter() - started, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    notes = json.dumps({name: fitted.diagnostics.get(name) for name in ("tuning", "memory_gb")})
    np.savez(
        path, **moments, fit=fit, whole=whole, gb=(peak - held) * 1024e-9, shape=data.grid.shape, notes=notes
    )


def measured(table: str, release: Path | None = None, **options: Any) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as folder:
        path, variables = (
            Path(folder, "fit.npz"),
            os.environ | ({"PYTHONPATH": str(release)} if release else {}),
        )
        subprocess.run(
            [sys.executable, __file__, "--fit", table, json.dumps(options), path], env=variables, check=True
        )
        found = dict(np.load(path))
    print(
        f"{table}, {' x '.join(map(str, found['shape']))}, {'the release' if release else options or 'default'}: fit "
        f"{found['fit']:.1f} s, with bands {found['whole']:.1f} s, {found['gb']:.2f} GB; {found['notes']}",
        flush=True,
    )
    return found


def whole_table(_: Path | None) -> None:
    for series in (13, 26, 52):
        measured(f"{series} series")


def score(_: Path | None) -> None:
    """It comes last, since later processes would inherit this one's peak of memory."""
    data, folds = benchmarks(["whole table"])["whole table"]
    print(
        f"The whole table scores {mg.backtest(mg.models.Structural(), data, **folds).scores()['poisson_mse'][0]:.4f}"
    )


def command(_: Path | None) -> None:
    keys = [
        f"data.root={ROOT / 'world'}",
        f"data.countries=[{','.join(WORLD)}]",
        "data.ages=[0,99]",
        "data.years=[1959,2005]",
    ]
    with tempfile.TemporaryDirectory() as folder:
        started, script = time.perf_counter(), Path(__file__).parents[1] / "scripts" / "run.py"
        job = subprocess.Popen(
            [sys.executable, script, "data=hmd", *keys, f"out={folder}/run"], stdout=subprocess.DEVNULL
        )
        _pid, status, usage = os.wait4(job.pid, 0)
        size = sum(x.stat().st_size for x in Path(folder).rglob("*"))
        print(
            f"The command on 52 series: status {status}, {time.perf_counter() - started:.0f} s, "
            f"{usage.ru_maxrss * 1024e-9:.1f} GB; it wrote {size / 1e6:.0f} MB"
        )


def large(_: Path | None) -> None:
    for table in ("80 series, simulated", "300 areas, simulated", "USA by 100 causes"):
        measured(table)


def years(_: Path | None) -> None:
    for table in TABLES:
        if "since" in table:
            measured(table)


def against_full(release: Path | None) -> None:
    """Accuracy against the full search; time against the release's, whose model had fewer terms, or else the same."""
    for table in (*FOLDS, "four countries"):
        full = measured(table, tuning="full")
        peer = measured(table, release) if release else full
        for options in ({}, {"tuning": "stand_in"}):
            quick = measured(table, **options)
            gap = np.abs(quick["log_rate"] - full["log_rate"]) / full["log_rate_sd"]
            ratio = np.abs(quick["log_rate_sd"] / full["log_rate_sd"] - 1)
            scores = (
                f"; CRPS {crps(quick, table):.4f} against {crps(full, table):.4f}" if table in FOLDS else ""
            )
            print(
                f"  {peer['fit'] / quick['fit']:.1f} times as fast; "
                f"means {gap.mean():.3f} sd off, sds {ratio.mean():.1%}{scores}"
            )


def crps(found: dict[str, Any], table: str) -> float:
    ahead = fold(*FOLDS[table], ahead=True)
    observed = np.log(ahead.deaths.where(ahead.deaths != 0, 0.5) / ahead.exposure).to_numpy()
    mean, sd = (found[name][..., -HORIZON:] for name in ("log_rate", "predictive_sd"))
    return float(np.nanmean(scoringrules.crps_normal(observed, mean, sd)))


STUDIES = {study.__name__: study for study in (whole_table, command, large, years, against_full, score)}

if __name__ == "__main__":
    logging.getLogger("mortgp").setLevel(logging.ERROR)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=list(STUDIES), help=", ".join(STUDIES))
    parser.add_argument("--release", type=Path)
    parser.add_argument("--fit", nargs=3, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.fit:
        fit_here(*arguments.fit)
    else:
        for name in arguments.studies:
            STUDIES[name](arguments.release)
