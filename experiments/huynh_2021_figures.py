"""The parts of huynh_2021.py that remake the paper's figures."""

import numpy as np
import pandas as pd
from huynh_2021_fits import EUROPE, TARGETS, WEST, europe, fit, notch, notched_pairs, old, scores
from matplotlib.figure import Figure
from reproduction import save, show

import mortgp as mg
from mortgp.evaluation import clusters, trend_distance
from mortgp.report.plots import dendrogram

SHORT_RUN = {"inference": "nuts", "chains": 2, "warmup": 75, "samples": 125}


def improvements() -> None:
    """Figure 2: the improvement in 2012 by age, with its band, from one, two and four countries."""
    fits = {
        "alone": fit("sogp", old(["DNK", "SWE"], 2012)),
        "DNK + SWE": fit("full_rank", old(["DNK", "SWE"], 2012)),
        "with FRATNP and GBR_NP": fit("full_rank", old(WEST, 2012)),
    }
    figure, widths = Figure(figsize=(11.5, 4.5), layout="constrained"), {}
    panels = dict(zip(("DNK", "SWE"), figure.subplots(1, 2, sharey=True), strict=True))
    for label, fitted in fits.items():
        draws = 100 * fitted.forecast(0, draws=4000).improvement_draws().sel(year=2012)
        for country, axes in panels.items():
            own = draws.sel(series=f"{country}/male")
            lower, upper = own.quantile([0.025, 0.975], "draw")
            axes.plot(own["age"], own.mean("draw"), label=label)
            axes.fill_between(own["age"], lower, upper, alpha=0.15)
            axes.set(title=f"{country} males", xlabel="age", ylabel="improvement in 2012, %")
            widths[country, label] = np.mean(upper.to_numpy() - lower.to_numpy())
    axes.legend()
    show("Figure 2: mean width of the 95% band, in points", pd.Series(widths).unstack(), 2)
    save(figure, "huynh_2021/figure_2")


def summary(pairs: pd.DataFrame) -> dict[str, float]:
    return {
        "slope of the SMAPE gain on correlation": np.polyfit(pairs["correlation"], pairs["smape"], 1)[0],
        "partners with both gains": (pairs[["smape", "crps"]] > 0).all(axis=1).sum(),
        **{f"mean {score} gain": pairs[score].mean() for score in ("smape", "crps")},
    }


def notched() -> None:
    """Figures 4a, 4b and 5: other countries have one more year than the target."""
    figure = Figure(figsize=(11.5, 4.5), layout="constrained")
    for target, axes in zip(TARGETS, figure.subplots(1, 2), strict=True):
        table = notched_pairs(target)
        show(f"Figure 4: gain over the own GP of {target}, %", table, 2)
        show("In all", pd.Series(summary(table)).to_frame(target), 1)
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
    figure, rows, cells = (
        Figure(figsize=(11.5, 7), layout="constrained"),
        {},
        {"series": "HUN/male", "year": 2016},
    )
    top, bottom = figure.subplots(2, sharex=True)
    for label, fitted in fits.items():
        forecast = fitted.forecast(1)
        sd, error = (
            forecast.log_rate_sd.sel(cells),
            forecast.log_rate.sel(cells) - europe().log_rate.sel(cells),
        )
        for axes, values in ((top, sd), (bottom, error)):
            axes.plot(values["age"], values, ".-" if "+" in label else "s--", label=label)
        rows[label] = scores(fitted, "HUN/male", 2016) | {"sd": sd.mean().item()}
    top.set(title="Hungarian males in 2016", ylabel="sd of the true log rate", ylim=0)
    top.legend(ncols=len(fits), loc="lower center")
    bottom.axhline(0, color="grey", linewidth=0.6)
    bottom.set(xlabel="age", ylabel="forecast less observed log rate")
    show("Figure 5: Hungary in 2016, over ages 70-84; sd is the true log rate's", pd.DataFrame(rows).T, 4)
    save(figure, "huynh_2021/figure_5")


def slopes() -> None:
    """Figure 4c: the notched pairs of all 16 targets, each fit from the best guess alone."""
    table = pd.DataFrame({target: summary(notched_pairs(target, restarts=0)) for target in EUROPE}).T
    show("Figure 4c", pd.concat([table, table.agg(["mean", "median"])]), 1)
    figure, slope = Figure(figsize=(7.5, 4.5), layout="constrained"), table.iloc[:, 0].sort_values()
    axes = figure.subplots()
    axes.barh(slope.index, slope)
    axes.axvline(slope.mean(), color="black", linestyle="--", label="mean")
    axes.set(xlabel=f"{slope.name}, %", ylabel="target")
    axes.legend()
    save(figure, "huynh_2021/figure_4c")


def posteriors() -> None:
    """Figure 6: the lengthscales of one, two and four countries, by short runs of NUTS under the paper's priors."""
    groups, rows = [*([c] for c in WEST), *(["DNK", c] for c in WEST[1:]), WEST], {}
    for countries in groups:
        data = old(countries, 2012)
        sampled = mg.models.FullRank(kernel="rbf", mean="offsets", **SHORT_RUN).fit(data)
        best = fit("full_rank", data).parameters
        for name in ("age_lengthscale", "year_lengthscale"):
            rows[name, " + ".join(countries)] = {
                **{end or "mean": sampled.parameters[name + end].item() for end in ("", "_lower", "_upper")},
                "mle": best[name].item(),
                **{key: sampled.diagnostics[key] for key in ("r_hat", "ess_bulk", "divergences")},
            }
    table, figure = pd.DataFrame(rows).T, Figure(figsize=(11.5, 4.5), layout="constrained")
    for (name, part), axes in zip(table.groupby(level=0), figure.subplots(1, 2, sharey=True), strict=True):
        show(f"Figure 6: {name}; the diagnostics are the worst of the fit", part := part.droplevel(0), 2)
        axes.hlines(part.index, part["_lower"], part["_upper"], label="95% interval")
        axes.plot(part["mean"], part.index, "o", label="posterior mean")
        axes.plot(part["mle"], part.index, "k+", label="maximum likelihood")
        axes.set_xlabel(f"{name}, years")
    axes.legend()
    save(figure, "huynh_2021/figure_6")


def scenarios() -> None:
    """Figures 7 and 8: the Danish gap between the sexes, and three long-run trends."""
    gaps, figure = {}, Figure(figsize=(11.5, 4.5), layout="constrained")
    for name, axes in zip(("sogp", "full_rank"), figure.subplots(1, 2, sharey=True), strict=True):
        log_rate = fit(name, old(["DNK"], 2016, ["female", "male"])).forecast(44).log_rate
        gap = log_rate.sel(series="DNK/male") - log_rate.sel(series="DNK/female")
        gaps |= {(name, "mean"): gap.mean("age").to_pandas(), (name, "least"): gap.min("age").to_pandas()}
        mesh = axes.pcolormesh(gap["year"], gap["age"], gap, cmap="RdBu_r", vmin=-0.7, vmax=0.7)
        axes.axvline(2016.5, color="black", linestyle=":")
        axes.set(title=name, xlabel="year", ylabel="age")
    figure.colorbar(mesh, label="Danish male less female log rate")
    save(figure, "huynh_2021/figure_7")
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
