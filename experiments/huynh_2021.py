"""The tables and main figures of Huynh and Ludkovski (2021), on HMD data. Needs MORTGP_DATA.

Each fit searches from the best guess and from one random start, where the models' default is two.
huynh_2021_pooling.py asks why Table 1's gains are not the paper's.
"""

from itertools import combinations

import pandas as pd
import xarray as xr
from huynh_2021_figures import clustering, improvements, notched, posteriors, scenarios, slopes
from huynh_2021_fits import (
    CASES,
    TARGETS,
    TEST_YEARS,
    WEST,
    alone,
    correlation,
    fit,
    mean_gain,
    notched_pairs,
    old,
    scores,
    value,
    yearly_scores,
)
from reproduction import bic_of_every_loading, run, save, show

import mortgp as mg
from mortgp.report.plots import fan_chart, loading_chart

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


def table_1() -> None:
    """Full rank against ICM on eight countries; with Table 5 and Figure 3, the loadings."""
    models = {"full_rank": ("full_rank", {})} | {f"icm {q}": ("icm", {"rank": q}) for q in (2, 3, 4)}
    models["icm 2"][1]["restarts"] = 11  # the first few starts agree on lower maxima
    for case, countries in CASES.items():
        rows = {}
        for label, (name, options) in models.items():
            fits = [fit(name, old(countries, year - 1), **options) for year in TEST_YEARS]
            rows[label] = mean_gain(fits, "HUN") | {
                "total BIC": sum(each.statistics["bic"] for each in fits),
                "the same, counting every loading": sum(
                    bic_of_every_loading(each.statistics["bic"], options.get("rank", 0), each.data)
                    for each in fits
                ),
                "seconds": sum(each.fit_seconds for each in fits),
            }
        show(f"Table 1, case {case}: gain over Hungary's own GP, %", pd.DataFrame(rows), 1)
    fitted = fit("icm", old(CASES["II"], 2015), rank=2)
    show("Table 5: loadings, on their principal axes", fitted.parameters["loading"].to_pandas())
    save(loading_chart(fitted), "huynh_2021/figure_3")


def table_2() -> None:
    """Two populations against one; with Figure 1."""
    pairs = {"countries": old(["DNK", "SWE"], 2012), "sexes": old(["DNK"], 2012, ["female", "male"])}
    fits = {(key, name): fit(name, data) for key, data in pairs.items() for name in ("sogp", "full_rank")}
    rows = {
        (key, series, name): {year: scores(fitted, series, year)["smape"] for year in (2013, 2015, 2016)}
        for (key, name), fitted in fits.items()
        for series in fitted.data.grid.labels
    }
    show("Table 2: SMAPE", pd.DataFrame(rows).T.sort_index(), 4)
    for name in ("sogp", "full_rank"):
        save(fan_chart(fits["countries", name].forecast(8)), f"huynh_2021/figure_1_{name}")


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


if __name__ == "__main__":
    PARTS = (table_1, table_2, table_3, table_4, table_6, table_7)
    FIGURES = (improvements, notched, slopes, posteriors, scenarios, clustering)
    run(__doc__, {part.__name__: part for part in (*PARTS, *FIGURES)})
