"""The tables and main figures of Huynh and Ludkovski (2023). Needs MORTGP_DATA.

Czechia, Poland and the USA come from HCD, and Germany from the tidy table tables/germany_cancer.csv.
Each fit searches from the best guess and from one random start, where the models' default is two;
SLFM on 15 series searches from the best guess alone.
"""

from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from reproduction import ROOT, bic_of_every_loading, gain, run, save, show

import mortgp as mg
from mortgp.report.plots import correlation_matrix, fan_chart, improvement_map

COUNTRIES = ["CZE", "DEUTNP", "POL"]
COMMON_END = 2014  # the last year that all three have
SCORES = ["ape", "crps"]
DRAWS = 10_000


@cache
def cancers() -> mg.MortalityData:
    cells: dict[str, Any] = {"sexes": ["female", "male"], "ages": (50, 84), "years": (1998, 2016)}
    east = mg.read_hcd(ROOT / "hcd", countries=["CZE", "POL"], causes="cancer5", **cells)
    return mg.MortalityData.combine([east, mg.read_table(ROOT / "tables" / "germany_cancer.csv", **cells)])


def men(country: str) -> mg.MortalityData:
    """All the years that a country has."""
    return cancers().select(
        country=country, sex="male", years=(1998, 2016 if country == "DEUTNP" else COMMON_END)
    )


def gp(name: str, **options: Any) -> mg.Model:
    return mg.models.create(name, **{"restarts": 1} | options)


def fit(name: str, data: mg.MortalityData, **options: Any) -> mg.FittedModel:
    fitted = gp(name, **options).fit(data)
    if not fitted.converged:
        print(f"NOT converged: {name} {options} on {data}")
    return fitted


def show_ranks(fitted: mg.FittedModel) -> None:
    table = pd.DataFrame(fitted.diagnostics["ranks"]).set_index("rank")[["bic"]]
    table["counting every loading"] = [
        bic_of_every_loading(x, rank, fitted.data) for rank, x in table["bic"].items()
    ]
    show(f"BIC by the rank of ICM, least at {table.idxmin().tolist()}", table.T, 1)


def median_gains(
    models: dict[str, mg.Model], data: mg.MortalityData, window: int | None = None
) -> pd.DataFrame:
    """Gains over a GP of all cancers together, for men, a year ahead: the median of the last three years."""
    last = data.grid.years[-1]
    folds: dict[str, Any] = {"origins": range(last - 3, last), "horizon": 1, "window": window, "draws": DRAWS}
    joint = mg.backtest(models, data, sums=["cause"], **folds)
    if not (stuck := joint.fits[~joint.fits["converged"].astype(bool)]).empty:
        show("NOT converged", stuck[["model", "origin", "error"]])
    single = mg.backtest(gp("sogp"), data.select(sex="male").sum("cause"), **folds)
    keys = ["country", "origin"]
    baseline = single.scores(keys).set_index(keys)[SCORES]
    scores = joint.sum("cause").scores([*keys, "sex"]).query("sex == 'male'")
    rows = {
        label: gain(scores[scores["model"] == label].set_index(keys)[SCORES], baseline)
        .groupby("country", observed=True)
        .median()
        .stack()
        for label in models
    }
    return pd.DataFrame(rows).T


def by_rank(name: str, ranks: tuple[int, ...], **options: Any) -> dict[str, mg.Model]:
    return {f"{name} {rank}": gp(name, rank=rank, **options) for rank in ranks}


def multilevel(*ranks: tuple[int, int]) -> dict[str, mg.Model]:
    """By the ranks of country and cause; sex has full rank."""
    return {f"multilevel {a}, {b}": gp("multilevel_icm", rank={"country": a, "cause": b}) for a, b in ranks}


def table_1() -> None:
    """Five cancers together, in each country."""
    models = {"sogp by cause": gp("sogp")} | by_rank("icm", (2, 3, 4)) | by_rank("slfm", (2, 3, 4))
    gains = [median_gains(models, men(c), window=16 if c == "DEUTNP" else None) for c in COUNTRIES]
    show("Table 1: gain over the all-cancer GP, %", pd.concat(gains, axis=1), 1)


def table_2() -> None:
    """Countries and cancers together, then the sexes too."""
    data = cancers().select(years=(1998, COMMON_END))
    models = (
        by_rank("icm", (2, 3, 4))
        | by_rank("slfm", (2, 3, 4), restarts=0)
        | multilevel((2, 2), (2, 4), (3, 4))
    )
    show(
        "Table 2, 15 series: gain over the all-cancer GP, %", median_gains(models, data.select(sex="male")), 1
    )
    show("Table 2, 30 series", median_gains(by_rank("icm", (2, 3)) | multilevel((2, 4), (3, 5)), data), 1)


def table_a1() -> None:
    """Lengthscales; with Figures 2 and 3, improvements and correlations."""
    for country in COUNTRIES:
        data = men(country)
        fits = {"sogp": fit("sogp", data)} | {name: fit(name, data, rank=2) for name in ("icm", "slfm")}
        tables = {
            name: pd.DataFrame(
                {x: fitted.parameters[f"{x}_lengthscale"].to_numpy().ravel() for x in ("age", "year")},
                index=data.grid.levels("cause") if name == "sogp" else None,
            )
            for name, fitted in fits.items()
        }
        show(f"Table A.1: lengthscales, {country} males", pd.concat(tables).T, 1)
        show_ranks(fit("icm", data, rank="bic"))
        for name in ("icm", "slfm"):
            save(improvement_map(fits[name].forecast(0)), f"huynh_2023/figure_2_{country}_{name}")
            save(correlation_matrix(fits[name]), f"huynh_2023/figure_3_{country}_{name}")
        icm, slfm = (100 * fits[name].forecast(0).log_rate.diff("year") for name in ("icm", "slfm"))
        print(f"The two models' yearly changes differ by {abs(icm - slfm).mean():.2f} points on average")


def loadings() -> None:
    """Figure A.3: the loadings of SLFM on countries and cancers."""
    data = cancers().select(sex="male", years=(1998, COMMON_END))
    found = {}
    for rank in (2, 3):
        loading = fit("slfm", data, rank=rank, restarts=0).parameters["loading"].sel(series=data.grid.labels)
        found[rank] = loading.transpose("series", ...).to_numpy().reshape(-1, rank)
    keys = [label.split("/") for label in data.grid.labels]
    for rank, points in found.items():
        nearest = np.linalg.norm(points[:, None] - points, axis=2).argsort()[:, 1]
        country, _, cause = (np.array(keys) == np.array(keys)[nearest]).sum(axis=0)
        print(
            f"Rank {rank}: the nearest series has the same cause for {cause} of 15, the same country for {country}"
        )
    figure, causes = Figure(figsize=(11.5, 8), layout="constrained"), list(data.grid.levels("cause"))
    views = [(2, 0, 1), (3, 0, 1), (3, 0, 2), (3, 1, 2)]
    for (rank, x, y), axes in zip(views, figure.subplots(2, 2).flat, strict=True):
        for (country, _, cause), point in zip(keys, found[rank][:, [x, y]], strict=True):
            style = "os^"[COUNTRIES.index(country)] + f"C{causes.index(cause)}"
            axes.plot(*point, style, label=f"{country} {cause}")
        axes.set(title=f"rank {rank}", xlabel=f"loading {x + 1}", ylabel=f"loading {y + 1}")
    figure.legend(handles=axes.lines, loc="outside right center")
    save(figure, "huynh_2023/figure_a3")


def levels() -> None:
    """Figures 4 and 6 to 8: the multi-level ICM on 30 series, and its sum over cancers."""
    fits = {"multilevel": fit("multilevel_icm", cancers()), "icm": fit("icm", cancers(), rank=2)}
    for name, fitted in fits.items():
        print(f"{name}: year lengthscale {fitted.parameters['year_lengthscale'].item():.1f}")
        save(correlation_matrix(fitted), f"huynh_2023/figure_6_{name}")
        male = [label for label in fitted.data.grid.labels if "/male/" in label]
        save(fan_chart(fitted.forecast(3), series=male, ages=[55]), f"huynh_2023/figure_8_{name}")
    figure = Figure(figsize=(11.5, 4), layout="constrained")
    for factor, axes in zip(
        cancers().grid.factors, figure.subplots(1, 3, width_ratios=[3, 2, 5]), strict=True
    ):
        table = fits["multilevel"].parameters[f"correlation_{factor}"].to_pandas()
        axes.imshow(table, cmap="RdBu_r", vmin=-1, vmax=1)
        for (row, column), x in np.ndenumerate(table):
            axes.text(column, row, f"{x:.2f}", ha="center", va="center", color="w" if abs(x) > 0.6 else "k")
        axes.set_xticks(range(len(table)), table.index, rotation=30, ha="right")
        axes.set_yticks(range(len(table)), table.index)
        axes.set_title(f"correlation by {factor}")
    save(figure, "huynh_2023/figure_7")
    total = fit("multilevel_icm", cancers().select(sex="male")).forecast(3).sum("cause")
    save(fan_chart(total, ages=[55, 65, 75]), "huynh_2023/figure_4")


def usa() -> None:
    """Figures 5, B.1 and B.2: eight causes, their sum, and the drug trend cut by a third."""
    both = mg.read_hcd(ROOT / "hcd", countries=["USA"], causes="us8", ages=(40, 69), years=(1999, 2018))
    figure, rows = Figure(figsize=(11.5, 7), layout="constrained"), {}
    for sex, panels in zip(("male", "female"), figure.subplots(2, 2), strict=True):
        data = both.select(sex=sex)
        fitted = fit("icm", data, rank="bic")
        chosen = fitted.diagnostics["rank"]
        show_ranks(fitted)
        correlation = fitted.parameters["correlation"].to_pandas().rename(lambda x: x.split("/")[-1])
        show(
            f"Figure B.2: US {sex}s, rank {chosen} by BIC", correlation.set_axis(correlation.index, axis=1), 2
        )
        save(correlation_matrix(fitted), f"huynh_2023/figure_b2_{sex}")
        save(fan_chart(fitted.forecast(7), ages=[40, 65]), f"huynh_2023/figure_5_causes_{sex}")
        adjusted = fit("icm", data, rank="bic", trend_scale={"drugs": 2 / 3})
        totals = {
            "by cause": fitted.forecast(7, draws=DRAWS).sum("cause"),
            "by cause, drug trend cut": adjusted.forecast(7, draws=DRAWS).sum("cause"),
            "all causes": fit("sogp", data.sum("cause")).forecast(7),
        }
        for age, axes in zip((40, 65), panels, strict=True):
            for label, total in totals.items():
                cells = total.to_frame().query(f"age == {age}").set_index("year")
                rates = 1e5 * cells[["rate", "rate_lower", "rate_upper", "observed_rate"]]
                axes.plot(rates["rate"], label=label)
                axes.fill_between(rates.index, rates["rate_lower"], rates["rate_upper"], alpha=0.15)
                rows[sex, age, label] = rates.iloc[-1, :3]
            axes.plot(rates["observed_rate"], "k.", label="observed")
            axes.set(
                title=f"US {sex}s, {age}-{age + 4}", ylabel="deaths per 100,000", xticks=range(2000, 2026, 5)
            )
    axes.legend()
    show("Figures 5 and B.1: deaths per 100,000 in 2025, with 95% bands", pd.DataFrame(rows).T, 0)
    save(figure, "huynh_2023/figure_5")


def notched() -> None:
    """Figure 9 and Table A.2, with Czechia and Poland in the place of France: Germany has one more year."""
    year, figure = COMMON_END, Figure(figsize=(11.5, 7.5), layout="constrained")
    for country, (top, bottom) in zip(("CZE", "POL"), figure.subplots(2, 2, sharex=True).T, strict=True):
        now, past = (men(country).select(years=(2000, last)) for last in (year, year - 1))
        fits = {
            f"all cancers to {year}": fit("sogp", now.sum("cause")),
            f"all cancers to {year - 1}": fit("sogp", past.sum("cause")),
            f"by cause to {year}": fit("icm", now, rank=2),
            f"by cause to {year - 1}": fit("icm", past, rank=2),
        }
        for last in (year - 1, year):
            joined = mg.MortalityData.combine([past, men("DEUTNP").select(years=(1998, last))])
            fits[f"by cause to {year - 1}, Germany to {last}"] = fit("multilevel_icm", joined)
        seen, rows = now.sum("cause").log_rate.sel(year=year), {}
        for label, fitted in fits.items():
            forecast = fitted.forecast(1, draws=DRAWS)
            total = forecast.sum("cause") if "cause" in forecast.grid.factors else forecast
            mean, sd = (
                x.sel(series=f"{country}/male", year=year) for x in (total.log_rate, total.log_rate_sd)
            )
            rows[label] = {"sd": sd.mean().item(), "absolute error": np.abs(mean - seen).mean().item()}
            top.plot(sd["age"], sd, ".-", label=label)
            bottom.plot(sd["age"], (mean - seen).squeeze(), ".-")
        top.set(title=f"{country} males, all cancers, {year}", ylabel="sd of the true log rate", ylim=0)
        bottom.axhline(0, color="grey", linewidth=0.6)
        bottom.set(xlabel="first age of the group", ylabel="forecast less observed log rate")
        show(
            f"Figure 9: all-cancer log rate of {country} males in {year}, mean over ages",
            pd.DataFrame(rows).T,
            4,
        )
    figure.legend(handles=top.lines, loc="outside lower center", ncols=3)
    save(figure, "huynh_2023/figure_9")


if __name__ == "__main__":
    run(
        __doc__,
        {part.__name__: part for part in (table_1, table_2, table_a1, loadings, levels, usa, notched)},
    )
