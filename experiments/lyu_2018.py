"""The study of Lyu, Melenberg and De Waegenare (2018), and the error rates of the convergence tests.

MORTGP_DATA=data python experiments/lyu_2018.py [west] [baltic] [figures] [errors] [--sex male] [--panels 1000]

`west` reads tables/nld_bel_fra_causes.csv, `baltic` the HCD files of EST, LTU and LVA, and `errors` simulates.
`figures` draws the west's forecasts.
"""

import argparse
import logging
from collections import Counter
from itertools import combinations

import numpy as np
import pandas as pd
from reproduction import ROOT, save, show
from scipy.signal import lfilter

import mortgp as mg
from mortgp import evaluation as ev
from mortgp.data import AgeGroups, Grid
from mortgp.report.plots import fan_chart

PARTS = ["west", "baltic", "figures", "errors"]
AGE_GROUPS = [25, 35, 55, 75]
LONGEST = 15
ALL_CAUSE = {
    "Lee-Carter": mg.models.LeeCarter(age_weights="equal"),
    "Li-Lee": mg.models.LiLee(age_weights="equal"),
}
BY_CAUSE = {
    "CoD Lee-Carter": mg.models.LeeCarter(age_weights="equal"),
    "CoD Li-Lee": mg.models.LiLee(age_weights="equal"),
    "nested, paper's groups": mg.models.NestedLiLee(
        age_weights="equal", groups=[["cancer", "vascular"], ["other_diseases", "external"]]
    ),
    "nested, found groups": mg.models.NestedLiLee(age_weights="equal"),
}
# Each member's yearly fall, and the AR(1) coefficient of its own deviation.
PANELS = {
    "bounded gaps, AR 0.5": ([0.02, 0.02, 0.02], 0.5),
    "bounded gaps, AR 0.9": ([0.02, 0.02, 0.02], 0.9),
    "random walks, one drift": ([0.02, 0.02, 0.02], 1.0),
    "random walks, 1.5, 2, 2.5%": ([0.015, 0.02, 0.025], 1.0),
    "random walks, 1, 2, 4%": ([0.01, 0.02, 0.04], 1.0),
}


def read(study: str, sex: str) -> mg.MortalityData:
    """A study's data in the paper's four age groups."""
    if study == "west":
        data = mg.read_table(ROOT / "tables" / "nld_bel_fra_causes.csv", sexes=[sex], years=(1990, 2013))
    else:
        countries = ["EST", "LTU", "LVA"]
        data = mg.read_hcd(ROOT / "hcd", countries=countries, sexes=[sex], years=(1979, 2012), causes="lyu5")
    return data.select(ages=(25, data.grid.ages.lower[-1])).regroup_ages(AGE_GROUPS)


def verdicts(data: mg.MortalityData) -> None:
    """Sections 2.3 and 2.5: countries within each cause, then every two causes with the countries pooled."""
    pooled = data.sum("country")
    causes = data.grid.levels("cause")
    panels = {cause: (data.select(cause=cause), "country") for cause in causes}
    panels |= {" and ".join(pair): (pooled.select(cause=pair), "cause") for pair in combinations(causes, 2)}
    rows = {}
    for name, (panel, across) in panels.items():
        counts = Counter(ev.beta_convergence(panel, across)["verdict"])
        gaps = ev.gap_test(panel, across)
        rows[name] = {
            "two-step test, windows 1-10": ", ".join(f"{verdict} {n}" for verdict, n in counts.most_common()),
            "gap test": gaps["verdict"].iloc[0],
            "p": gaps["p_value"].min(),
        }
    show("Convergence", pd.DataFrame(rows.values(), list(rows)))
    print("Groups found:", ev.coherent_groups(pooled, "cause").groupby("group")["cause"].agg(list).tolist())


def in_sample(data: mg.MortalityData) -> None:
    """Tables 4, 5, 7 and 8, on all the years."""
    fits = {name: model.fit(data) for name, model in BY_CAUSE.items()}
    by_cause = {name: fit.forecast(0) for name, fit in fits.items()}
    totals = {name: model.fit(data.sum("cause")).forecast(0) for name, model in ALL_CAUSE.items()}
    totals |= {name: forecast.sum("cause") for name, forecast in by_cause.items()}
    for title, forecasts in (("by cause", by_cause), ("all causes", totals)):
        ratios = pd.DataFrame({name: ev.explanation_ratio(forecast) for name, forecast in forecasts.items()})
        show(f"Explanation ratios, {title}", ratios, 2)
    ar = fits["CoD Li-Lee"].parameters["ar"].to_dataframe()
    show("AR(1) coefficients of CoD Li-Lee", ar.pivot_table("ar", "country", "cause"), 2)


def out_of_sample(data: mg.MortalityData) -> None:
    """Figures 11 and 13: for horizon h, fit without the last h years and score all of them."""
    last = data.grid.years[-1]
    folds = {"origins": range(last - LONGEST, last), "horizon": LONGEST}
    by_cause = ev.backtest(BY_CAUSE, data, sums=["cause"], **folds)
    totals = [ev.backtest(ALL_CAUSE, data.sum("cause"), **folds), by_cause.sum("cause")]
    if not (fits := pd.concat([result.fits for result in totals]).dropna(subset="error")).empty:
        show("Failed folds", fits[["model", "origin", "error"]])
    scores = pd.concat([result.scores(["origin", "country"]) for result in totals])
    scores["horizon"] = last - scores["origin"]
    rmse = scores.pivot_table("rmse", "horizon", "model")[[*ALL_CAUSE, *BY_CAUSE]]
    show("All causes: RMSE of log rates, averaged over the countries", rmse)
    overall = pd.concat([result.scores() for result in totals]).set_index("model")
    show("All causes, over all folds", overall[["rmse", "crps", "coverage_95"]])
    show("RMSE by cause, over all folds", by_cause.scores("cause").pivot_table("rmse", "cause", "model"))


def figures(data: mg.MortalityData) -> None:
    """Figures 10, 12 and 29 to 32: the nested model, fitted up to 2005, by cause and on the sum."""
    past = data.select(years=(data.grid.years[0], 2005))
    forecast = BY_CAUSE["nested, paper's groups"].fit(past).forecast(8)
    save(fan_chart(forecast, ages=AGE_GROUPS), "lyu_2018/causes")
    save(fan_chart(forecast.sum("cause"), ages=AGE_GROUPS), "lyu_2018/total")


def simulated(
    falls: list[float], ar: float, years: int, count: int, rng: np.random.Generator
) -> mg.MortalityData:
    """`count` panels of three members: a shared random walk, own deviations, and Poisson counts."""
    shared = rng.normal(0, 0.02, (count, 1, years)).cumsum(axis=2)
    own = lfilter([1], [1, -ar], rng.normal(0, 0.015, (count, 3, years + 50)))[..., 50:]
    log_rate = -4 + shared + own - np.outer(falls, np.arange(years))
    keys = tuple((country, str(panel)) for panel in range(count) for country in "abc")
    grid = Grid(("country", "panel"), keys, AgeGroups.of([60], [None]), range(1980, 1980 + years))
    exposure = np.full(grid.shape, 1e6)
    return mg.MortalityData(
        grid, deaths=rng.poisson(exposure * np.exp(log_rate).reshape(grid.shape)), exposure=exposure
    )


def error_rates(count: int) -> None:
    """How often each test gives each verdict."""
    rng, rows = np.random.default_rng(0), {}
    for name, (falls, ar) in PANELS.items():
        for years in (24, 35):
            data = simulated(falls, ar, years, count, rng)
            two_step = ev.beta_convergence(data, windows=[1, 5]).groupby("window")["verdict"]
            found = {f"two-step, window {window}": verdicts for window, verdicts in two_step}
            found["gap test"] = ev.gap_test(data)["verdict"]
            rows[name, years] = {
                (test, verdict): 100 * (verdicts == verdict).mean()
                for test, verdicts in found.items()
                for verdict in ("coherent", "converging", "diverging")
            }
    show(f"Verdicts on {count} simulated panels each, in percent", pd.DataFrame(rows).T, 1)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("parts", nargs="*", default=PARTS)
    parser.add_argument("--sex", default="male")
    parser.add_argument("--panels", type=int, default=1000)
    parser.add_argument("--notices", action="store_true", help="print every reader's and fit's notices")
    arguments = parser.parse_args()
    if stray := set(arguments.parts) - set(PARTS):
        parser.error(f"unknown part {min(stray)}; choose from {', '.join(PARTS)}")
    logging.getLogger("mortgp").setLevel(logging.WARNING if arguments.notices else logging.ERROR)
    for part in arguments.parts:
        if part == "errors":
            error_rates(arguments.panels)
            continue
        if part == "figures":
            figures(read("west", arguments.sex))
            continue
        data = read(part, arguments.sex)
        print(f"\n{part}: {data}")
        verdicts(data)
        in_sample(data)
        out_of_sample(data)


if __name__ == "__main__":
    try:
        main()
    except mg.MortgpError as error:
        raise SystemExit(str(error)) from None
