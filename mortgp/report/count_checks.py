"""Cause shares, and posterior-predictive checks of a model of counts."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator, PercentFormatter

from mortgp.forecast import Forecast
from mortgp.forecast.counts import population_totals, populations
from mortgp.report.plots import COLOURS, ramp

MOST_POPULATIONS = 8


def share_chart(forecast: Forecast) -> Figure:
    """Each cause's share of the true rate with its 95% band, and the observed shares: a row a population."""
    grid, data, table = forecast.grid, forecast.data, forecast.shares()
    mean, lower, upper = (table[f"share{x}"].to_numpy().reshape(grid.shape) for x in ("", "_lower", "_upper"))
    with np.errstate(invalid="ignore"):
        seen = data.rate.to_numpy() / population_totals(data.rate.to_numpy(), grid)
    left, members = grid.without("cause")
    causes, ages = grid.levels("cause"), sorted({len(grid.ages) * k // 4 for k in (1, 2, 3)})
    colours = dict(zip(causes, COLOURS if len(causes) <= len(COLOURS) else ramp(len(causes)), strict=False))
    count = min(len(members), MOST_POPULATIONS)
    figure = Figure(figsize=(11.5, 0.8 + 2.5 * count), layout="constrained")
    for label, rows, panels in zip(
        left.labels, members, figure.subplots(count, len(ages), squeeze=False), strict=False
    ):
        for age, axes in zip(ages, panels, strict=True):
            for row in rows:
                colour = colours[grid.column("cause")[row]]
                axes.fill_between(grid.years, lower[row, age], upper[row, age], color=colour, alpha=0.2, lw=0)
                axes.plot(grid.years, mean[row, age], color=colour, linewidth=1.1)
                axes.plot(data.grid.years, seen[row, age], ".", color=colour, markersize=3)
            if forecast.horizon:
                axes.axvline(data.grid.years[-1] + 0.5, color="0.5", linewidth=0.7, linestyle=":")
            axes.set_title(f"{label}, age {grid.ages.labels[age]}", fontsize=9, loc="left", parse_math=False)
            axes.set_ylim(bottom=0)
            axes.xaxis.set_major_locator(MaxNLocator(5, integer=True, steps=[1, 2, 5, 10]))
            axes.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
            axes.tick_params(labelsize=8, length=2)
            axes.spines[["top", "right"]].set_visible(False)
    kind = " (simulated data)" if data.provenance.simulated else ""
    part = f", in {count} of {len(members)} populations" if count < len(members) else ""
    figure.suptitle(f"Shares of deaths by cause{part}{kind}", fontsize=11)
    keys = [
        Line2D([], [], color=colour, label=cause.replace("$", r"\$")) for cause, colour in colours.items()
    ]
    figure.legend(handles=keys, loc="outside lower center", ncols=6, frameon=False, fontsize=9)
    return figure


def predictive_checks(forecast: Forecast) -> pd.DataFrame:
    """The observed deaths among those that the fit replicates: a row a series, and one for each total.

    `coverage_95` and `coverage_80` are the expected shares of cells inside the central intervals, with ties split
    evenly. `dispersion` is the mean squared standardised residual, near 1 if the model's spread is right;
    `p_value` is the share of replicates in which it is as large.
    """
    data = forecast.data
    replicated, observed = (
        forecast.death_draws().to_numpy()[..., : len(data.grid.years)],
        data.deaths.to_numpy(),
    )
    observed = np.where(data.observed, observed, np.nan)
    rows = []
    for members in populations(data.grid):
        parts = {data.grid.labels[i]: [i] for i in members}
        if len(members) > 1:
            parts["/".join([*data.grid.keys[members[0]][:-1], "total"])] = list(members)
        for label, part in parts.items():
            seen = observed[part].sum(axis=0)
            known = ~np.isnan(seen)
            if known.any():
                rows.append(
                    {"series": label, **_check(replicated[:, part].sum(axis=1)[:, known], seen[known])}
                )
    return pd.DataFrame(rows)


def check_table(forecast: Forecast) -> pd.DataFrame:
    """`predictive_checks`, as text."""
    found = predictive_checks(forecast)
    return pd.DataFrame(
        {
            "series": found["series"],
            "inside 95%": found["coverage_95"].map("{:.0%}".format),
            "inside 80%": found["coverage_80"].map("{:.0%}".format),
            "dispersion": found["dispersion"].map("{:.2f}".format),
            "p-value": found["p_value"].map("{:.3f}".format),
        }
    )


def _check(replicated: np.ndarray, observed: np.ndarray) -> dict[str, float]:
    """From replicates on (draw, cell). A cell's rank lies anywhere from `below` to `upto` among them."""
    whole, count = observed.round(), len(replicated) + 1
    below, upto = (replicated < whole).sum(axis=0) / count, ((replicated <= whole).sum(axis=0) + 1) / count
    found = {}
    for level in (95, 80):
        low, high = 0.5 - level / 200, 0.5 + level / 200
        found[f"coverage_{level}"] = np.mean((upto.clip(low, high) - below.clip(low, high)) / (upto - below))
    mean, variance = replicated.mean(axis=0), np.maximum(replicated.var(axis=0), 1 / count)
    own, others = (((x - mean) ** 2 / variance).mean(axis=-1) for x in (observed, replicated))
    return found | {"dispersion": own, "p_value": np.mean(others >= own)}
