"""The results of Nigri, Shang and Ungolo (2026), for the USA and France. Needs MORTGP_DATA."""

import itertools
from functools import cache

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from reproduction import ROOT, run, save, show

import mortgp as mg

Study = tuple[str, int, str]  # the country, the first year and the sex

ORIGINS = {"USA": 2008, "FRATNP": 2007}
INFERENCE = {"USA": "nuts", "FRATNP": "laplace"}  # Table 16 needs the posterior itself
SCALARS = {
    "dmp_ap": ("nu0", "sigma_delta", "sigma_pi", "sigma_zeta", "sigma_lambda", "phi"),
    "dmp_lc": ("nu0", "sigma_kappa", "sigma_zeta", "phi"),
}
TABLE_16 = {  # posterior means and standard deviations
    ("dmp_ap", 1979, "male"): ((-4.65, 0.70, 0.02, 0.34, 0.03, 483.17), (0, 0.12, 0, 0.03, 0, 12.47)),
    ("dmp_ap", 1979, "female"): ((-5.18, 0.63, 0.02, 0.32, 0.01, 591.35), (0, 0.11, 0, 0.03, 0, 16.80)),
    ("dmp_ap", 1989, "male"): ((-4.72, 0.71, 0.02, 0.35, 0.03, 615.65), (0, 0.12, 0, 0.03, 0, 21.02)),
    ("dmp_ap", 1989, "female"): ((-5.22, 0.64, 0.02, 0.32, 0.02, 928.29), (0, 0.11, 0, 0.02, 0, 31.49)),
    ("dmp_lc", 1979, "male"): ((-4.66, 0.37, 0.33, 229.22), (0, 0.05, 0.02, 5.85)),
    ("dmp_lc", 1979, "female"): ((-5.18, 0.31, 0.32, 416.47), (0, 0.04, 0.02, 10.76)),
    ("dmp_lc", 1989, "male"): ((-4.72, 0.44, 0.35, 545.39), (0, 0.08, 0.03, 18.20)),
    ("dmp_lc", 1989, "female"): ((-5.23, 0.31, 0.32, 805.97), (0, 0.05, 0.02, 28.19)),
}
ROUNDING = 0.005
CAUSES = ("circulatory", "external", "infectious", "neoplasms", "other", "respiratory")
# The paper's RMSE times 10,000 (Tables 3-9, 11 and 13): of each cause, their mean and the total in the held-out
# years, and of the total in the training years. Its French fits start in 1989, and its tests last 15 years.
SCORED = (*(("held out", of) for of in (*CAUSES, "causes", "total")), ("training", "total"))
PAPER = {
    ("USA", 1989, "female"): {
        "dmp_ap": (60, 4, 6, 24, 81, 80, 42, 208, 84),
        "dmp_lc": (134, 4, 5, 7, 100, 44, 49, 90, 47),
        "coda": (66, 4, 2, 11, 69, 35, 31, 1464, 1475),
        "lee_carter": (158, 17, 4, 8, 279, 33, 83, 134, 101),
    },
    ("USA", 1989, "male"): {
        "dmp_ap": (132, 8, 12, 30, 80, 58, 53, 199, 174),
        "dmp_lc": (112, 4, 8, 23, 76, 56, 47, 110, 38),
        "coda": (146, 7, 12, 17, 95, 44, 54, 1663, 1690),
        "lee_carter": (124, 5, 4, 23, 310, 46, 85, 179, 158),
    },
    ("USA", 1979, "female"): {
        "dmp_ap": (49, 5, 10, 26, 94, 73, 43, 184, 132),
        "dmp_lc": (142, 4, 18, 12, 131, 59, 61, 101, 44),
        "coda": (63, 7, 2, 6, 60, 31, 28, 1458, 1446),
        "lee_carter": (263, 3, 4, 9, 126, 48, 76, 406, 70),
    },
    ("USA", 1979, "male"): {
        "dmp_ap": (177, 7, 10, 27, 109, 48, 63, 290, 254),
        "dmp_lc": (109, 5, 18, 28, 91, 62, 52, 127, 46),
        "coda": (145, 8, 7, 22, 86, 43, 52, 1668, 1657),
        "lee_carter": (233, 7, 4, 30, 613, 58, 158, 565, 1177),
    },
    ("FRATNP", 2000, "female"): {
        "dmp_ap": (752, 217, 52, 462, 932, 443, 476, 2826, 92),
        "dmp_lc": (55, 8, 4, 8, 33, 43, 25, 74, 36),
        "coda": (38, 17, 7, 15, 38, 58, 29, 1413, 1527),
        "lee_carter": (94, 11, 5, 7, 47, 43, 34, 94, 57),
    },
    ("FRATNP", 2000, "male"): {
        "dmp_ap": (117, 46, 16, 85, 86, 46, 66, 324, 160),
        "dmp_lc": (64, 13, 13, 20, 22, 71, 34, 100, 78),
        "coda": (129, 16, 17, 28, 53, 120, 61, 1624, 1784),
        "lee_carter": (92, 13, 5, 24, 31, 69, 39, 129, 87),
    },
}


@cache
def read(country: str) -> mg.MortalityData:
    return mg.read_hcd(ROOT / "hcd", countries=[country], sexes=["female", "male"], causes="major6")


def observed(study: Study) -> mg.MortalityData:
    country, first, sex = study
    return read(country).select(sex=sex, years=(first, read(country).grid.years[-1]))


@cache
def fit(name: str, study: Study) -> mg.FittedModel:
    country, first, _ = study
    benchmarks = {"coda": {"weights": "equal", "rank": 1}, "lee_carter": {"age_weights": "equal"}}
    settings = benchmarks.get(name, {"inference": INFERENCE[country]})
    past = observed(study).select(years=(first, ORIGINS[country]))
    fitted = mg.models.create(name, **settings).fit(past, progress=True)
    if not fitted.converged and settings.get("inference") == "nuts":
        print(f"\n{name}, {study}: {fitted.notices[0]} Fitting again with samples=2000.")
        fitted = mg.models.create(name, samples=2000).fit(past, progress=True)
    if not fitted.converged:
        print(f"{name} did NOT converge for {study}")
    return fitted


def forecast(name: str, study: Study) -> mg.Forecast:
    """To the end of the data."""
    return fit(name, study).forecast(observed(study).grid.years[-1] - ORIGINS[study[0]], draws=2000)


def estimates() -> None:
    """Table 16, and the scalars of the French fits."""
    for study, name in itertools.product(PAPER, SCALARS):
        fitted, (country, first, sex) = fit(name, study), study
        found, draws = fitted.diagnostics, fitted.posterior[list(SCALARS[name])]
        title = f"{name}, {country}, {sex}, from {first}: {found['inference']}, {fitted.fit_seconds:.0f} s"
        if "r_hat" in found:
            title += "; over all parameters R-hat {r_hat:.4f}, bulk ESS {ess_bulk:.0f}".format(**found)
            title += f"; {found['divergences']} divergences"
        table = pd.DataFrame({"mean": draws.mean().to_pandas(), "sd": draws.std().to_pandas()})
        if country == "USA":
            table["paper"], table["paper's sd"] = TABLE_16[name, first, sex]
            table["agrees"] = abs(table["mean"] - table["paper"]) <= table["paper's sd"].clip(lower=ROUNDING)
        show(title, table)


def scores(ahead: mg.Forecast, truth: mg.MortalityData, of: list[str]) -> pd.DataFrame:
    """On log rates and on rates: a row for each series, which `of` names, in the training and the held-out years."""
    seen, origin = truth.log_rate, ahead.data.grid.years[-1]
    error = {"log": ahead.log_rate - seen, "rate": np.exp(ahead.log_rate) - truth.rate}
    cells = {f"{scale}_rmse": x**2 for scale, x in error.items()}
    cells |= {f"{scale}_mae": abs(x) for scale, x in error.items()}
    for level in (95, 80):
        band = ahead.quantile([0.5 - level / 200, 0.5 + level / 200], predictive=True)
        cells[f"cover_{level}"] = (band[0] <= seen) & (seen <= band[1])
    found = pd.concat(
        {
            period: pd.DataFrame({k: x.sel(year=years).mean(["age", "year"]) for k, x in cells.items()}, of)
            for period, years in (("training", slice(origin)), ("held out", slice(origin + 1, None)))
        },
        names=["years", "of"],
    )
    found[["log_rmse", "rate_rmse"]] **= 0.5
    return found


def published() -> None:
    """Tables 3-9, 11 and 13: the scores of the total, of each cause, and their mean over the causes."""
    for study, paper in PAPER.items():
        truth, tables = observed(study), {}
        for name, theirs in paper.items():
            ahead = forecast(name, study)
            each = scores(ahead, truth, list(truth.grid.column("cause")))
            mean = each.groupby("years").mean().assign(of="causes").set_index("of", append=True)
            table = pd.concat([each, mean, scores(ahead.sum("cause"), truth.sum("cause"), ["total"])])
            tables[name] = table.assign(paper_rmse=pd.Series(dict(zip(SCORED, theirs, strict=True))) / 1e4)
        table = pd.concat(tables, names=["model"]).reorder_levels(["years", "of", "model"]).sort_index()
        show("{}, from {}, {}".format(*study), table, digits=5)


def loadings() -> None:
    """The US totals' training error when the age loadings may be negative, which those of dmp_lc may not."""
    for study in (study for study in PAPER if study[0] == "USA"):
        total = observed(study).select(years=(study[1], ORIGINS["USA"])).sum("cause")
        fitted = mg.models.PoissonLC().fit(total)
        error = np.exp(fitted.forecast(0).log_rate) - total.rate
        each = fitted.parameters["loadings"].squeeze().to_series()
        print(
            f"{study}: poisson_lc {np.sqrt((error**2).mean()):.4f}, the paper's DMP-LC "
            f"{PAPER[study]['dmp_lc'][-1] / 1e4}; negative at ages {each.index[each < 0].tolist()}"
        )


def options() -> None:
    """A backtest of the options beyond the paper, on years up to 2008 alone."""
    models: dict[str, mg.Model] = {"lee_carter": mg.models.LeeCarter(age_weights="equal")}
    for name, offered in (("dmp_ap", ()), ("dmp_lc", ("drift",))):
        names = (*offered, "overdispersed", "phi_by_age")
        for count in range(len(names) + 1):
            for chosen in itertools.combinations(names, count):
                settings = dict.fromkeys(chosen, True)
                models[" ".join([name, *chosen])] = mg.models.create(name, inference="laplace", **settings)
    result = mg.backtest(
        models,
        read("USA").select(years=(1979, ORIGINS["USA"])),
        origins=[1993, 1998],
        window=15,
        horizon=10,
        sums=["cause"],
        draws=500,
        progress=True,
    )
    columns = ["crps", "rmse", "coverage_95"]
    parts = {"causes": result, "total": result.sum("cause")}
    print("\nOrigins 1993 and 1998, 15-year windows, both sexes, log rates")
    table = pd.concat({of: part.scores().set_index("model")[columns] for of, part in parts.items()}, axis=1)
    print(table.round(4).to_string())
    print(f"{result.fits['converged'].sum()} of {len(result.fits)} folds converged")


def figures() -> None:
    """Figures 1-6: the four models and the observed rates, held-out years included, by cause and in total."""
    ages = [20, 40, 60, 80]
    for study, names in PAPER.items():
        truth, (country, first, sex) = observed(study), study
        titles, years = [*truth.grid.column("cause"), "total"], truth.grid.years
        figure = Figure(figsize=(12, 14), layout="constrained")
        panels = figure.subplots(len(titles), len(ages), sharex=True)
        for number, name in enumerate(names):
            ahead, colour = forecast(name, study), f"C{number}"
            parts = (ahead, ahead.sum("cause"))
            centre = np.concatenate([x.log_rate.sel(age=ages) for x in parts])
            for at, axes in np.ndenumerate(panels):
                axes.plot(years, centre[at], color=colour, linewidth=1.2, label=name)
            if name in SCALARS:
                bands = np.hstack([x.quantile([0.025, 0.975], predictive=True).sel(age=ages) for x in parts])
                for at, axes in np.ndenumerate(panels):
                    axes.fill_between(
                        years, bands[0][at], bands[1][at], color=colour, alpha=0.15, linewidth=0
                    )
        seen = np.concatenate([x.log_rate.sel(age=ages) for x in (truth, truth.sum("cause"))])
        for (row, column), axes in np.ndenumerate(panels):
            axes.plot(years, seen[row, column], "k.", markersize=4, label="observed")
            drawn = np.concatenate([line.get_ydata() for line in axes.lines])
            axes.set_ylim(
                drawn.min() - 0.3, drawn.max() + 0.3
            )  # the whole band of dmp_ap would flatten the rest
            axes.axvline(ORIGINS[country] + 0.5, color="0.5", linestyle="--", linewidth=0.8)
            axes.set_title(f"{titles[row]}, age {ages[column]}-{ages[column] + 4}", fontsize=10)
            axes.locator_params(axis="x", integer=True, nbins=4)
        figure.suptitle(
            f"{country}, {sex}: log rates, held out after the dashed line. "
            f"95% bands of the observed rate for the dmp models, by {INFERENCE[country]}, cut at the frame"
        )
        figure.legend(*panels[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=5)
        save(figure, f"nigri_2026/{country}_{first}_{sex}")


if __name__ == "__main__":
    run(__doc__, {part.__name__: part for part in (estimates, published, loadings, figures, options)})
