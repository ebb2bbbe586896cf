"""Cause shares over the years."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator, PercentFormatter

from mortgp.forecast import Forecast
from mortgp.forecast.counts import population_totals
from mortgp.report.plots.canvas import (
    palette,
    plain,
    simulated,
)
from mortgp.report.plots.fonts import legible

MAX_POPULATIONS = 8


def share_chart(forecast: Forecast) -> Figure:
    """Each cause's share of the true rate with its 95% band, and the observed shares: a row a population."""
    grid, data, table = forecast.grid, forecast.data, forecast.shares()
    mean, lower, upper = (table[f"share{x}"].to_numpy().reshape(grid.shape) for x in ("", "_lower", "_upper"))
    with np.errstate(invalid="ignore"):
        seen = data.rate.to_numpy() / population_totals(data.rate.to_numpy(), grid)
    left, members = grid.without("cause")
    causes, ages = grid.levels("cause"), sorted({len(grid.ages) * k // 4 for k in (1, 2, 3)})
    colours = dict(zip(causes, palette(len(causes)), strict=False))
    count = min(len(members), MAX_POPULATIONS)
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
            plain(axes)
        panels[0].set_ylabel("share of deaths", fontsize=8)
    kind = simulated(data)
    part = f", in {count} of {len(members)} populations" if count < len(members) else ""
    figure.suptitle(f"Shares of deaths by cause{part}{kind}", fontsize=11)
    keys = [
        Line2D([], [], color=colour, label=cause.replace("$", r"\$")) for cause, colour in colours.items()
    ]
    figure.legend(handles=keys, loc="outside lower center", ncols=6, frameon=False, fontsize=9)
    return legible(figure)
