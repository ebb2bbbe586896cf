"""The tables and main figures of Huynh and Ludkovski (2021), on HMD data. Needs MORTGP_DATA.

Each fit searches from the best guess and from one random start, where the models' default is two.
"""

from collections.abc import Sequence
from functools import cache
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
import scoringrules
import xarray as xr
from matplotlib.figure import Figure
from reproduction import ROOT, gain, run, save, show

import mortgp as mg
from mortgp.evaluation import clusters, trend_distance
from mortgp.report.plots import dendrogram, fan_chart, improvement_map, loading_chart

EUROPE = "AUT BEL CHE CZE DEUTNP DNK ESP EST FRATNP GBR_NP HUN LTU LVA NLD POL SWE".split()  # noqa: SIM905
CASES = {
    "I": ["AUT", "DNK", "EST", "DEUTNP", "HUN", "LTU", "CZE", "POL"],
    "II": ["EST", "HUN", "LTU", "NLD", "POL", "SWE", "CHE", "GBR_NP"],
}
WEST = ["DNK", "FRATNP", "SWE", "GBR_NP"]
TARGETS = ("HUN", "GBR_NP")
TEST_YEARS = (2014, 2015, 2016)
OPTIONS = {"kernel": "rbf", "mean": "offsets", "restarts": 1}

# A parameter, its countries, and the paper's posterior mean and 95% interval.
TABLE_6 = [
    ("noise_variance", ["DNK"], 1.528e-3, 1.315e-3, 1.772e-3),
    ("noise_variance", ["FRATNP"], 3.459e-4, 2.956e-4, 4.045e-4),
    ("noise_variance", ["SWE"], 8.226e-4, 7.033e-4, 9.640e-4),
    ("noise_variance", ["GBR_NP"], 7.001e-4, 5.985e-4, 8.165e-4),
    ("age_lengthscale", [], 17.4166, 12.0294, 24.0641),
    ("year_lengthscale", [], 11.3858, 8.2536, 13.3009),
    ("process_variance", ["DNK"], 0.0684, 0.0289, 0.1520),
    ("theta", ["DNK", "FRATNP"], 0.8269, 0.1544, 2.9089),
    ("theta", ["DNK", "SWE"], 0.5094, 0.0889, 1.8891),
    ("theta", ["DNK", "GBR_NP"], 0.1579, 0.0286, 0.5473),
    ("theta", ["FRATNP", "SWE"], 0.3658, 0.0797, 1.0949),
    ("theta", ["FRATNP", "GBR_NP"], 0.1439, 0.0383, 0.3917),
    ("theta", ["SWE", "GBR_NP"], 0.6132, 0.0530, 2.6660),
    ("intercept", ["DNK"], -10.5337, -12.0847, -9.1274),
    ("age_slope", [], 0.0967, 0.0847, 0.1085),
]
TABLE_6_OFFSETS = {"FRATNP": 0.1239, "SWE": -0.0060, "GBR_NP": 0.1122}  # from Denmark's intercept
TABLE_6_MAP = (  # in the order of those two
    *(1.514e-3, 3.371e-4, 8.007e-4, 6.849e-4, 12.1915, 9.2694, 0.0392),
    *(0.3773, 0.2725, 0.0799, 0.1943, 0.1445, 0.1801, -10.0220, 0.0958, -0.0685, -0.0592, 0.0),
)


@cache
def europe() -> mg.MortalityData:
    return mg.read_hmd(
        ROOT / "hmd", countries=EUROPE, sexes=["female", "male"], ages=(50, 84), years=(1990, 2016)
    )


def old(countries: Sequence[str], last: int, sex: str | Sequence[str] = "male") -> mg.MortalityData:
    return europe().select(country=countries, sex=sex, ages=(70, 84), years=(1990, last))


def fit(name: str, data: mg.MortalityData, **options: Any) -> mg.FittedModel:
    fitted = mg.models.create(name, **OPTIONS | options).fit(data)
    if not fitted.converged:
        print(f"NOT converged: {name} {options} on {data}")
    return fitted


def scores(fitted: mg.FittedModel, series: str, year: int) -> dict[str, float]:
    """Eq. 16 and 17 in one year, which the fit may hold for other series."""
    forecast = fitted.forecast(max(year - fitted.data.grid.years[-1], 0))
    seen, mean, sd = (
        x.sel(series=series, year=year, age=slice(70, 84)).to_numpy()
        for x in (europe().log_rate, forecast.log_rate, forecast.predictive_sd)
    )
    return {
        "smape": np.mean(200 * abs(seen - mean) / (abs(seen) + abs(mean))),
        "crps": np.mean(scoringrules.crps_normal(seen, mean, sd, backend="numpy")),
    }


def yearly_scores(fits: Sequence[mg.FittedModel], target: str) -> pd.DataFrame:
    return pd.DataFrame([scores(f, f"{target}/male", y) for f, y in zip(fits, TEST_YEARS, strict=True)])


@cache
def alone(target: str) -> pd.DataFrame:
    return yearly_scores([fit("sogp", old([target], year - 1)) for year in TEST_YEARS], target)


def mean_gain(fits: Sequence[mg.FittedModel], target: str) -> dict[str, float]:
    """The gain over the target's own GP, in percent, averaged over the test years."""
    return gain(yearly_scores(fits, target), alone(target)).mean().to_dict()


def correlation(fits: Sequence[mg.FittedModel], pair: Sequence[str]) -> float:
    return float(np.mean([value(each.parameters["correlation"], list(pair)) for each in fits]))


def notch(target: str, others: Sequence[str], year: int) -> mg.MortalityData:
    """The others up to `year`, and the target up to the year before."""
    return mg.MortalityData.combine([old([target], year - 1), old(others, year)])


@cache
def notched_pairs(target: str) -> pd.DataFrame:
    """Each other country's correlation with the target, and the gain from its extra year; most correlated first."""
    rows = {}
    for other in sorted(set(EUROPE) - {target}):
        fits = [fit("icm", notch(target, [other], year), rank=2) for year in TEST_YEARS]
        rows[other] = {"correlation": correlation(fits, [target, other]), **mean_gain(fits, target)}
    return pd.DataFrame(rows).T.sort_values("correlation", ascending=False)


def table_1() -> None:
    """Full rank against ICM on eight countries; with Table 5 and Figure 3, the loadings."""
    models = {"full_rank": ("full_rank", {})} | {f"icm {q}": ("icm", {"rank": q}) for q in (2, 3, 4)}
    for case, countries in CASES.items():
        rows = {}
        for label, (name, options) in models.items():
            fits = [fit(name, old(countries, year - 1), **options) for year in TEST_YEARS]
            rows[label] = mean_gain(fits, "HUN") | {
                "total BIC": sum(each.statistics["bic"] for each in fits),
                "seconds": sum(each.fit_seconds for each in fits),
            }
        show(f"Table 1, case {case}: gain over Hungary's own GP, %", pd.DataFrame(rows), 1)
    fitted = fit("icm", old(CASES["II"], 2015), rank=2)
    show("Table 5: loadings, on their principal axes", fitted.parameters["loading"].to_pandas())
    save(loading_chart(fitted), "huynh_2021/figure_3")


def table_2() -> None:
    """Two populations against one; with Figures 1 and 2."""
    pairs = {"countries": old(["DNK", "SWE"], 2012), "sexes": old(["DNK"], 2012, ["female", "male"])}
    fits = {(key, name): fit(name, data) for key, data in pairs.items() for name in ("sogp", "full_rank")}
    rows = {
        (key, series, name): {year: scores(fitted, series, year)["smape"] for year in (2013, 2015, 2016)}
        for (key, name), fitted in fits.items()
        for series in fitted.data.grid.labels
    }
    show("Table 2: SMAPE", pd.DataFrame(rows).T.sort_index(), 4)
    for name in ("sogp", "full_rank"):
        forecast = fits["countries", name].forecast(8)
        save(fan_chart(forecast), f"huynh_2021/figure_1_{name}")
        save(improvement_map(forecast), f"huynh_2021/figure_2_{name}")


def table_3() -> None:
    """Adding the most correlated countries one by one, with the rank by BIC."""
    rows = {}
    for target in TARGETS:
        others = list(notched_pairs(target).index)
        for count in range(1, 6):
            fits = [fit("icm", old([target, *others[:count]], year - 1), rank="bic") for year in TEST_YEARS]
            rows[f"{target} + {count}"] = mean_gain(fits, target) | {
                "added": others[count - 1],
                "ranks": [each.diagnostics["rank"] for each in fits],
                "year lengthscales": [round(each.parameters["year_lengthscale"].item(), 1) for each in fits],
                "SMAPE by year": yearly_scores(fits, target)["smape"].round(2).tolist(),
            }
        show(f"The own GP of {target}", alone(target).set_axis(TEST_YEARS), 4)
    show("Table 3: gain over the target's own GP, %", pd.DataFrame(rows.values(), list(rows)), 1)


def table_4() -> None:
    """Correlations, as countries are added."""
    rows: dict[tuple[int, str], dict[str, float]] = {}
    alps = ["AUT", "CHE", "GBR_NP"]
    for countries in (["AUT", "GBR_NP"], ["CHE", "GBR_NP"], alps, ["DEUTNP", *alps]):
        sets = [old(countries, year) for year in TEST_YEARS]
        fits = {"full_rank": [fit("full_rank", data) for data in sets]}
        fits |= {
            f"icm {q}": [fit("icm", data, rank=q) for data in sets] for q in range(2, len(countries) + 1)
        }
        for pair in combinations(sorted(countries), 2):
            rows[len(countries), " ".join(pair)] = {
                key: correlation(each, pair) for key, each in fits.items()
            }
    show("Table 4: correlations, by the number of countries fitted", pd.DataFrame(rows).T)


def value(parameter: xr.DataArray, countries: list[str]) -> float:
    return parameter.sel(dict(zip(parameter.dims, (f"{c}/male" for c in countries), strict=True))).item()


def interval(mean: float, lower: float, upper: float) -> str:
    return f"{mean:#.3g} ({lower:#.3g}, {upper:#.3g})"


def beside_table_6(parameters: xr.Dataset) -> None:
    print("| Parameter | mortgp | Paper | Our mean in its interval |\n|---|---|---|---|")
    for name, countries, mean, lower, upper in TABLE_6:
        if name in parameters:
            ours = [value(parameters[name + end], countries) for end in ("", "_lower", "_upper")]
            inside = "yes" if lower < ours[0] < upper else "no"
            label = " ".join([f"`{name}`", *countries])
            print(f"| {label} | {interval(*ours)} | {interval(mean, lower, upper)} | {inside} |")
    for country, mean in TABLE_6_OFFSETS.items():
        ours = value(parameters["intercept"], [country]) - value(parameters["intercept"], ["DNK"])
        print(f"| `intercept` {country} less DNK | {ours:.3f} | {mean:.3f} | |")


def table_6_map() -> None:
    """The posterior's mode."""
    found = fit("full_rank", old(WEST, 2012), inference="map").parameters
    ours = {" ".join([name, *countries]): value(found[name], countries) for name, countries, *_ in TABLE_6}
    for country in TABLE_6_OFFSETS:
        ours[f"intercept {country} less DNK"] = value(found["intercept"], [country]) - ours["intercept DNK"]
    show("Table 6: MAP", pd.DataFrame({"mortgp": ours, "paper": pd.Series(TABLE_6_MAP, list(ours))}), 6)


def table_6() -> None:
    """The Bayesian fit of four countries: its mode, and then by NUTS."""
    table_6_map()
    fitted = mg.models.FullRank(kernel="rbf", mean="offsets", inference="nuts").fit(old(WEST, 2012))
    beside_table_6(fitted.parameters)
    print(
        "\nR-hat {r_hat:.4f}, bulk ESS {ess_bulk:.0f}, tail ESS {ess_tail:.0f}, {divergences} divergences, "
        "{gradients:,} gradients".format(**fitted.diagnostics)
    )
    print(f"The fit took {fitted.fit_seconds:.0f} s")


def table_7() -> None:
    """The same four by maximum likelihood: ICM of rank 3, and the first column of Table 6."""
    columns, data = {}, old(WEST, 2012)
    for label, fitted in (("full_rank", fit("full_rank", data)), ("icm 3", fit("icm", data, rank=3))):
        found = fitted.parameters
        columns[label] = {
            **{name: found[name].item() for name in ("age_lengthscale", "year_lengthscale", "age_slope")},
            **{f"intercept {c}": value(found["intercept"], [c]) for c in WEST},
            **{f"1000 x noise_variance {c}": 1000 * value(found["noise_variance"], [c]) for c in WEST},
            **{f"correlation {a} {b}": correlation([fitted], [a, b]) for a, b in combinations(WEST, 2)},
            "log_likelihood": fitted.statistics["log_likelihood"],
        }
    show("Tables 6 and 7: maximum likelihood", pd.DataFrame(columns), 4)
    show("Table 7: loadings, on their principal axes", found["loading"].to_pandas())


def notched() -> None:
    """Figures 4 and 5: other countries have one more year than the target."""
    figure = Figure(figsize=(11.5, 4.5), layout="constrained")
    for target, axes in zip(TARGETS, figure.subplots(1, 2), strict=True):
        table = notched_pairs(target)
        show(f"Figure 4: gain over the own GP of {target}, %", table, 2)
        slope = np.polyfit(table["correlation"], table["smape"], 1)[0]
        both = (table[["smape", "crps"]] > 0).all(axis=1).sum()
        print(
            f"Both scores gain in {both} of {len(table)}; the SMAPE gain's slope on correlation is {slope:.0f}"
        )
        points = axes.scatter(table["smape"], table["crps"], c=table["correlation"], vmin=0, vmax=1)
        for other, row in table.iterrows():
            axes.annotate(other, (row["smape"], row["crps"]), (3, 3), textcoords="offset points", fontsize=7)
        axes.axhline(0, color="grey", linewidth=0.6)
        axes.axvline(0, color="grey", linewidth=0.6)
        axes.set(title=f"{target} males", xlabel="gain in SMAPE, %", ylabel="gain in CRPS, %")
    figure.colorbar(points, label="correlation with the target")
    save(figure, "huynh_2021/figure_4")

    others = list(notched_pairs("HUN").index)
    fits = {f"HUN to {last}": fit("sogp", old(["HUN"], last)) for last in (2016, 2015)}
    fits |= {f"HUN + {n}": fit("icm", notch("HUN", others[:n], 2016), rank="bic") for n in range(1, 6)}
    rows = {
        label: scores(fitted, "HUN/male", 2016)
        | {"sd": fitted.forecast(1).log_rate_sd.sel(series="HUN/male", year=2016).mean().item()}
        for label, fitted in fits.items()
    }
    show("Figure 5: Hungary in 2016, over ages 70-84; sd is the true log rate's", pd.DataFrame(rows).T, 4)


def scenarios() -> None:
    """Figures 7 and 8: the Danish gap between the sexes, and three long-run trends."""
    gaps = {}
    for name in ("sogp", "full_rank"):
        log_rate = fit(name, old(["DNK"], 2016, ["female", "male"])).forecast(44).log_rate
        gap = log_rate.sel(series="DNK/male") - log_rate.sel(series="DNK/female")
        gaps |= {(name, "mean"): gap.mean("age").to_pandas(), (name, "least"): gap.min("age").to_pandas()}
    table = pd.DataFrame(gaps).loc[[2016, 2020, 2025, 2030, 2040, 2060]]
    show("Figure 7: Danish male less female log rate, over ages", table)

    data = old(["AUT", "CHE", "DEUTNP", "DNK", "GBR_NP", "NLD", "SWE"], 2016)
    figure, falls = Figure(figsize=(11.5, 6.5), layout="constrained"), {}
    columns = figure.subplots(2, 3, sharex=True, sharey="row").T
    for mean_trend, (top, bottom) in zip(("none", "historical", 0.01), columns, strict=True):
        log_rate = (
            fit("icm", data, rank=3, mean_trend=mean_trend).forecast(44).log_rate.sel(age=70).to_pandas().T
        )
        fall = -100 * np.expm1(log_rate.diff())
        falls[mean_trend] = fall.mean(axis=1).loc[[2010, 2016, 2025, 2040, 2060]]
        for axes, lines in ((top, log_rate), (bottom, fall)):
            axes.plot(lines, label=lines.columns)
            axes.axvline(2016, color="grey", linestyle=":")
        top.set_title(f"mean_trend={mean_trend}")
    columns[0, 0].set_ylabel("log rate at age 70")
    columns[0, 1].set_ylabel("improvement, % a year")
    columns[2, 0].legend(fontsize=8)
    show(
        "Figure 8: improvement at age 70 by mean_trend, % a year, mean of seven countries",
        pd.DataFrame(falls),
        2,
    )
    save(figure, "huynh_2021/figure_8")


def clustering() -> None:
    """Figure 9: 32 populations, by their trends."""
    distance = trend_distance(europe().select(years=(1990, 2012)))
    show("Nearest to Hungarian males", distance["HUN/male"].sort_values().iloc[1:6].to_frame(), 2)
    for linkage in ("single", "complete"):
        found = clusters(distance, 3, linkage=linkage)
        sexes = np.array([label.split("/")[1] for label in found.index])
        show(
            f"Three clusters, {linkage} linkage",
            pd.crosstab(found.to_numpy(), sexes, rownames=["cluster"], colnames=["sex"]),
        )
        save(dendrogram(distance, linkage=linkage), f"huynh_2021/figure_9_{linkage}")


if __name__ == "__main__":
    PARTS = (table_1, table_2, table_3, table_4, table_6, table_7, notched, scenarios, clustering)
    run(__doc__, {part.__name__: part for part in PARTS})
