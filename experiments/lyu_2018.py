"""The study of Lyu, Melenberg and De Waegenare (2018), and how well the convergence tests work.

MORTGP_DATA=data python experiments/lyu_2018.py [PART ...]

The west is tables/nld_bel_fra_causes.csv, and the Baltic states are the HCD files of EST, LTU and LVA.
"""

from collections import Counter
from itertools import combinations

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from reproduction import ROOT, run, save, show
from scipy.signal import lfilter

import mortgp as mg
from mortgp import evaluation as ev
from mortgp.data import AgeGroups, Grid

SEX = "male"
AGE_GROUPS = [25, 35, 55, 75]
LONGEST = 15
PAIRS = [["cancer", "vascular"], ["other_diseases", "external"]]  # coherent in the paper's Table 3
STEPS = ("level", "trend")
ALL_CAUSE = {
    "Lee-Carter": mg.models.LeeCarter(age_weights="equal"),
    "Li-Lee": mg.models.LiLee(age_weights="equal"),
}
BY_CAUSE = {
    "CoD Lee-Carter": mg.models.LeeCarter(age_weights="equal"),
    "CoD Li-Lee": mg.models.LiLee(age_weights="equal"),
    "nested, paper's groups": mg.models.NestedLiLee(age_weights="equal", groups=PAIRS),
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


def read(region: str, ages: list[int] = AGE_GROUPS) -> mg.MortalityData:
    """A region's data, by default in the paper's four age groups."""
    if region == "west":
        data = mg.read_table(ROOT / "tables" / "nld_bel_fra_causes.csv", sexes=[SEX], years=(1990, 2013))
    else:
        countries = ["EST", "LTU", "LVA"]
        data = mg.read_hcd(ROOT / "hcd", countries=countries, sexes=[SEX], years=(1979, 2012), causes="lyu5")
    return data.select(ages=(25, data.grid.ages.lower[-1])).regroup_ages(ages)


def standardised(log_rate: xr.DataArray, data: mg.MortalityData) -> pd.DataFrame:
    """Log rates as the tests read them, standardised by the data's exposure: `value`, by series and year."""
    weights = data.exposure.sum(["series", "year"])
    values = np.log(np.exp(log_rate).weighted(weights).mean("age"))
    return values.to_dataframe("value").reset_index()


def draw(table: pd.DataFrame, name: str, title: str, x: str, line: str, column: str, row: str = "") -> None:
    """`value` against `x`, with a line and a panel for each level of the named columns. Observations are dots."""
    rows, columns = list(table[row].unique()) if row else [""], list(table[column].unique())
    levels = [*ALL_CAUSE, *BY_CAUSE] if line == "model" else table[line].unique()
    colours = {level: f"C{i}-" for i, level in enumerate(levels)}
    figure = Figure(figsize=(max(3 * len(columns), 9), 2.3 * len(rows) + 1), layout="constrained")
    panels = figure.subplots(len(rows), len(columns), squeeze=False, sharex=True)
    for (i, j), axes in np.ndenumerate(panels):
        shown = table[(table[column] == columns[j]) & (table[row] == rows[i] if row else True)]
        for level, part in shown.groupby(line, sort=False):
            style = (colours | {"observed": "k.", "held out": "kx", "5%": "k:"})[level]
            axes.plot(part[x], part["value"], style, label=level, markersize=4)
        axes.set_title(f"{columns[j]}\n{rows[i]}".strip(), fontsize=9)
        axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
        axes.set_xlabel(x if i == len(rows) - 1 else "")
    keys = {drawn.get_label(): drawn for axes in panels.flat for drawn in axes.lines}
    figure.legend(keys.values(), keys, loc="outside lower center", ncols=4, frameon=False)
    figure.suptitle(title)
    save(figure, f"lyu_2018/{name}")


def tested(data: mg.MortalityData) -> dict[str, tuple[mg.MortalityData, str]]:
    """Sections 2.3 and 2.5: countries within each cause, then every two causes with the countries pooled."""
    pooled, causes = data.sum("country"), data.grid.levels("cause")
    panels = {cause: (data.select(cause=cause), "country") for cause in causes}
    return panels | {
        " and ".join(pair): (pooled.select(cause=pair), "cause") for pair in combinations(causes, 2)
    }


def verdicts(data: mg.MortalityData) -> None:
    rows = {}
    for name, (panel, across) in tested(data).items():
        counts = Counter(ev.beta_convergence(panel, across)["verdict"])
        gaps = ev.gap_test(panel, across)
        rows[name] = {
            "two-step test, windows 1-10": ", ".join(f"{verdict} {n}" for verdict, n in counts.most_common()),
            "gap test": gaps["verdict"].iloc[0],
            "p": gaps["p_value"].min(),
        }
    show("Convergence", pd.DataFrame(rows.values(), list(rows)))
    groups = ev.coherent_groups(data.sum("country"), "cause")
    print("Groups found:", groups.groupby("group")["cause"].agg(list).tolist())


def clustered(panel: mg.MortalityData, lags: int) -> pd.DataFrame:
    """The regressions of `beta_convergence`, with errors clustered by member: two give t one degree of freedom."""
    table, rows = standardised(panel.log_rate, panel), []
    for window in range(1, 11):
        table["change"] = table.groupby("series")["value"].shift(-window) - table["value"]
        table["turn"] = table.groupby("series")["change"].shift(-1) - table["change"]
        rows.append({})
        for step, left, right in (("level", "change", "value"), ("trend", "turn", "change")):
            lagged = {f"lag{lag}": table.groupby("series")[left].shift(lag) for lag in range(1, lags + 1)}
            used = table.assign(**lagged).dropna(subset=[left, *lagged])
            fit = smf.ols(f"{left} ~ {' + '.join(['series', right, *lagged])}", used).fit(
                cov_type="cluster", cov_kwds={"groups": pd.factorize(used["series"])[0]}, use_t=True
            )
            rows[-1] |= {f"beta_{step}": fit.params[right], f"p_{step}": fit.pvalues[right]}
    return pd.DataFrame(rows)


def signs(test: pd.DataFrame) -> str:
    """Each step's sign, if that is significant in most windows."""
    found = (np.median(np.sign(test[f"beta_{step}"]) * (test[f"p_{step}"] < 0.05)) for step in STEPS)
    return " ".join("0+-"[int(sign)] for sign in found)


def table_3() -> None:
    """which pairs of causes cohere in the west, by the lags and the standard errors, which the paper leaves open"""
    pairs = {name: panel for name, (panel, across) in tested(read("west")).items() if across == "cause"}
    tests = {
        "ordinary": lambda panel, lags: ev.beta_convergence(panel, "cause", lags=lags),
        "clustered": clustered,
    }
    table = pd.DataFrame(
        {
            (errors, lags): {name: signs(test(panel, lags)) for name, panel in pairs.items()}
            for errors, test in tests.items()
            for lags in range(5)
        }
    )
    table.loc["coherent or converging"] = table.isin(["0 -", "- -"]).sum().astype(str)
    show("Signs of beta_level and beta_trend, by standard errors and lags", table)


def in_sample(data: mg.MortalityData) -> None:
    """Tables 4, 5 and 7 to 10, on all the years."""
    fits = {name: model.fit(data) for name, model in BY_CAUSE.items()}
    by_cause = {name: fit.forecast(0) for name, fit in fits.items()}
    totals = {name: model.fit(data.sum("cause")).forecast(0) for name, model in ALL_CAUSE.items()}
    totals |= {name: forecast.sum("cause") for name, forecast in by_cause.items()}
    for title, forecasts in (("by cause", by_cause), ("all causes", totals)):
        ratios = pd.DataFrame({name: ev.explanation_ratio(forecast) for name, forecast in forecasts.items()})
        show(f"Explanation ratios, {title}", ratios, 2)
    ar = fits["CoD Li-Lee"].parameters["ar"].to_dataframe()
    show("AR(1) coefficients of CoD Li-Lee", ar.pivot_table("ar", "country", "cause"), 2)
    pooled = BY_CAUSE["nested, paper's groups"].fit(data.sum("country").select(cause=[*PAIRS[0], *PAIRS[1]]))
    ar = pooled.parameters["ar"].to_dataframe().set_index("cause")[["ar"]]
    show("AR(1) coefficients within the paper's pairs of causes, with the countries pooled", ar, 2)


def out_of_sample(data: mg.MortalityData, region: str) -> None:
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
    causes = by_cause.scores(["origin", "country", "cause"]).assign(horizon=lambda x: last - x["origin"])
    both = pd.concat([causes, scores.assign(cause="all causes")])
    both = both.groupby(["cause", "model", "horizon"])["rmse"].mean().rename("value").reset_index()
    table = both.pivot_table("value", ["cause", "horizon"], "model").drop("all causes")[list(BY_CAUSE)]
    show("RMSE by cause and horizon, averaged over the countries", table)
    title = "Figures 11 and 13: RMSE of log rates, averaged over the countries"
    draw(both, f"{region}_errors", title, "horizon", "model", "cause")


def study(region: str) -> None:
    data = read(region)
    print(f"\n{region}: {data}")
    verdicts(data)
    in_sample(data)
    out_of_sample(data, region)


def west() -> None:
    """the verdicts, Tables 4, 5 and 7 to 10, and Figures 11 and 13"""
    study("west")


def baltic() -> None:
    """the same for the Baltic states"""
    study("baltic")


def forecasts(data: mg.MortalityData, horizon: int) -> dict[str, mg.Forecast]:
    """Every model's forecast of all causes."""
    totals = {name: model.fit(data.sum("cause")).forecast(horizon) for name, model in ALL_CAUSE.items()}
    return totals | {name: model.fit(data).forecast(horizon).sum("cause") for name, model in BY_CAUSE.items()}


def at_67(log_rate: xr.DataArray, grid: Grid) -> pd.DataFrame:
    """Life expectancy at 67, with a constant hazard inside each age group."""
    ages = range(67, grid.ages.lower[-1] + 1)
    single = Grid(grid.factors, grid.keys, AgeGroups.of(ages, [1] * (len(ages) - 1) + [None]), grid.years)
    rate = np.exp(log_rate.to_numpy()[:, np.searchsorted(grid.ages.lower, ages, "right") - 1])
    table = mg.demography.life_expectancy(mg.MortalityData(single, rate=rate))
    return table.rename(columns={"life_expectancy": "value"})


def expectancies() -> None:
    """Figures 14, 33 and 34: life expectancy at 67 in the west, 30 years ahead"""
    tables = []
    for label, ages in (("the paper's age groups", AGE_GROUPS), ("five-year groups", list(range(25, 90, 5)))):
        data = read("west", ages)
        sources = forecasts(data, 30) | {"observed": data.sum("cause")}
        tables += [at_67(x.log_rate, x.grid).assign(model=name, ages=label) for name, x in sources.items()]
    table = pd.concat(tables)
    ends = table[table["year"] == np.where(table["model"] == "observed", 2013, 2043)]
    ends = ends.pivot_table("value", "model", ["ages", "country"], sort=False)
    show("Life expectancy at 67 in 2043, and as observed in 2013", ends, 2)
    title = "Figures 14, 33 and 34: period life expectancy at 67"
    draw(table, "life_expectancy", title, "year", "model", "country", "ages")


def figures() -> None:
    """the west's data, its tests, and its forecasts from 2005 beside the held-out years"""
    data = read("west")
    rates = (1000 * data.rate).to_dataframe("value").reset_index()
    rates["age"] = rates["age"].map(dict(zip(data.grid.ages.lower, data.grid.ages.labels, strict=True)))
    title = "Figure 1: deaths per 1,000 by cause"
    draw(rates, "components", title, "year", "cause", "country", "age")

    pooled = data.sum("country")
    levels = standardised(data.log_rate, data)
    for name, numbers, table, line, column in (
        ("countries", "2, 3, 15 and 16", levels, "country", "cause"),
        ("pooled", "7 and 8", standardised(pooled.log_rate, data).assign(who="pooled"), "cause", "who"),
    ):
        parts = [table.assign(what="log rate")]
        for window in (5, 10):
            change = (table.groupby("series")["value"].shift(-window) - table["value"]) / window
            parts.append(table.assign(value=change, what=f"yearly change, next {window}"))
        draw(pd.concat(parts), name, f"Figures {numbers}: age-standardised", "year", line, column, "what")

    tests = pd.concat(
        ev.beta_convergence(panel, across).assign(panel=name, across=across, line="estimate")
        for name, (panel, across) in tested(data).items()
    ).melt(["panel", "across", "window", "line"], [f"{x}_{step}" for step in STEPS for x in ("beta", "p")])
    tests = pd.concat([tests, tests[tests["variable"].str.startswith("p_")].assign(value=0.05, line="5%")])
    for across, numbers in (("country", "5, 6, 17 and 18"), ("cause", "19 to 28")):
        title = f"Figures {numbers}: the two-step test, by {across}"
        draw(tests[tests["across"] == across], f"test_{across}", title, "window", "line", "variable", "panel")

    past, total = data.select(years=(data.grid.years[0], 2005)), data.sum("cause")
    by_cause = {name: model.fit(past).forecast(8) for name, model in BY_CAUSE.items()}
    lines = [standardised(x.log_rate, data).assign(model=name) for name, x in by_cause.items()]
    totals = [standardised(x.log_rate, data).assign(model=name) for name, x in forecasts(past, 8).items()]
    seen = pd.concat([levels, standardised(total.log_rate, data)])
    seen["model"] = np.where(seen["year"] > 2005, "held out", "observed")
    table = pd.concat([*lines, *totals, seen]).fillna({"cause": "all causes"})
    title = "Figures 10, 12 and 29 to 32: age-standardised log rates, fitted up to 2005"
    draw(table, "forecasts", title, "year", "model", "country", "cause")


def choices() -> None:
    """li_lee with the tests' choices, on the all-cause benchmark"""
    countries = ["AUT", "CHE", "CZE", "DNK", "ESP", "FRATNP", "GBR_NP", "HUN", "LTU", "NLD", "POL", "SWE"]
    data = mg.read_hmd(
        ROOT / "hmd", countries=countries, sexes=["female", "male"], ages=(60, 84), years=(1967, 2016)
    )
    processes = ("beta_convergence", "gap_test", "random_walk", "arima110")
    models = {"defaults": mg.models.LiLee(), "groups=auto": mg.models.LiLee(groups="auto")}
    models |= {f"own_extrapolation={name}": mg.models.LiLee(own_extrapolation=name) for name in processes}
    scores = mg.backtest(models, data, origins=[1996, 2006], horizon=10, window=30).scores()
    show("Ten years ahead", scores.set_index("model")[["rmse", "crps", "coverage_95"]], 4)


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


def errors(count: int = 1000) -> None:
    """how often each test gives each verdict on simulated panels"""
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


if __name__ == "__main__":
    run(
        __doc__,
        {part.__name__: part for part in (west, baltic, table_3, expectancies, figures, choices, errors)},
    )
