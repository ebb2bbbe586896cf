"""`slfm` and `lmc` on single ages 0-99: the age basis against the exact algebra, and what a fit costs.

MORTGP_DATA=data python experiments/benchmark_age_basis.py [accuracy] [fits] [steps]
"""

import os
import resource
import sys
import time
from pathlib import Path

import numpy as np

import mortgp as mg

ROOT = Path(os.environ.get("MORTGP_DATA", "data"))
FOUR = ["DNK", "FRATNP", "NLD", "SWE"]
COUNTRIES = [*FOUR, "AUS", "AUT", "BEL", "BGR", "CHE", "CZE", "DEUTE", "DEUTW", "ESP", "EST", "GBRTENW"]
COUNTRIES += ["GBR_NIR", "GBR_SCO", "GRC", "HUN", "ISR", "LTU", "LUX", "LVA", "POL", "SVN", "USA"]


def table(countries: list[str], first_year: int) -> mg.MortalityData:
    return mg.read_hmd(ROOT / "world" / "hmd", countries=countries, ages=(0, 99), years=(first_year, 2005))


def accuracy() -> None:
    """At the hyperparameters of the default fit, since an exact search takes hours."""
    print("\n| Fit | Against | Years | Means, in sds: average | largest | Sds: average | largest |")
    print("|---|---|---|---|---|---|---|")
    for name, first_year, finer in (("slfm", 1986, None), ("lmc", 1986, None), ("slfm", 1966, 16)):
        data = table(FOUR, first_year)
        fitted = mg.models.create(name).fit(data)
        parts = {"kernel": fitted.module.kernel, "likelihood": fitted.module.likelihood}
        for part in parts.values():
            part.requires_grad_(False)
        ours, exact = (
            fitted.forecast(10, draws=2),
            mg.models.GP(**parts, age_basis=finer).fit(data).forecast(10, draws=2),
        )
        means = (abs(ours.log_rate - exact.log_rate) / exact.log_rate_sd).to_numpy()
        sds = abs(ours.log_rate_sd / exact.log_rate_sd - 1).to_numpy()
        for label, years in (("fitted", np.s_[..., :-10]), ("ten ahead", np.s_[..., -10:])):
            print(
                f"| `{name}`, {' x '.join(map(str, data.grid.shape))}, {fitted.diagnostics['age_basis']} functions | "
                f"{finer or 'exact'} | {label} | {means[years].mean():.3f} | "
                f"{means[years].max():.2f} | {sds[years].mean():.1%} | {sds[years].max():.1%} |",
                flush=True,
            )


def fits() -> None:
    print(
        "\n| Default fit | CPU time | With bands and 1,000 draws | Converged | Peak memory |\n|---|---|---|---|---|"
    )
    for name, data in (
        ("slfm", table(FOUR, 1966)),
        ("lmc", table(FOUR, 1966)),
        ("slfm", table(COUNTRIES, 1959)),
    ):
        started = time.process_time()
        fitted = mg.models.create(name).fit(data)
        seconds = time.process_time() - started
        fitted.forecast(10, draws=1000).draws.to_numpy()
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        print(
            f"| `{name}`, {' x '.join(map(str, data.grid.shape))} | {seconds:.0f} s | "
            f"{time.process_time() - started:.0f} s | {fitted.converged} | {peak:.1f} GB |",
            flush=True,
        )


def steps() -> None:
    """The likelihood and its gradient."""
    print("\n| Step of `slfm` | Age basis | Exact |\n|---|---|---|")
    for data in (table(FOUR, 1986), *(table(COUNTRIES[:count], 1959) for count in (4, 13, 26))):
        times = []
        for age_basis, repeats in (("auto", 5), (None, 1)):
            try:
                process = mg.models.SLFM(age_basis=age_basis).recipe(data).process(data)
            except mg.MortgpError:
                times.append("refused")
                continue
            started = time.process_time()
            for _ in range(repeats):
                process.log_likelihood().backward()
            times.append(f"{(time.process_time() - started) / repeats:.2f} s")
        print(f"| {' x '.join(map(str, data.grid.shape))} | {' | '.join(times)} |", flush=True)


if __name__ == "__main__":
    for part in (fits, accuracy, steps):
        if part.__name__ in (sys.argv[1:] or [part.__name__]):
            part()
