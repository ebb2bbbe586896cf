"""Fan charts: rates and life expectancy over the years, with their bands."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from mortgp.forecast import Forecast
from mortgp.report.findings import Expectancy
from mortgp.report.plots.canvas import (
    COLOURS,
    chosen_rows,
    columns_for,
    dress_rates,
    dress_years,
    head,
    palette,
    panel_grid,
    part_shown,
    positions,
    simulated,
)
from mortgp.report.plots.fonts import legible
from mortgp.report.summary import PER

_TRUE_ALPHA, _OBSERVED_ALPHA = 0.28, 0.13


def fan_chart(
    forecast: Forecast, *, series: Sequence[str] | None = None, ages: Sequence[int] | None = None
) -> Figure:
    """Rates over the years with their 95% bands and the observations: a panel a series, a colour an age.

    `series` are labels such as `CZE/male/lung`; by default the first 30, and the title says if there are more.
    `ages` are the lower bounds of age groups; by default the first, the middle and the last.
    """
    grid, data = forecast.grid, forecast.data
    rows = chosen_rows(grid.labels, series)
    usual = sorted({0, len(grid.ages) // 2, len(grid.ages) - 1})
    groups = usual if ages is None else positions("age", ages, grid.ages.lower)
    colours = palette(len(groups))
    cells = np.ix_(rows, groups)
    centre, seen = (PER * np.exp(x.to_numpy()[cells]) for x in (forecast.log_rate, data.log_rate))
    zero = data.rate.to_numpy()[cells] == 0
    bands = {
        alpha: PER * np.exp(forecast.quantile_of(rows, [0.025, 0.975], noisy)[:, :, groups])
        for alpha, noisy in ((_OBSERVED_ALPHA, True), (_TRUE_ALPHA, False))
    }
    years, past = np.array(grid.years), np.array(data.grid.years)

    figure, panels = panel_grid(len(rows), columns_for(grid, len(rows)), f"deaths per {PER:,}")
    for i, (row, axes) in enumerate(zip(rows, panels, strict=True)):
        for j, colour in enumerate(colours):
            for alpha, band in bands.items():
                axes.fill_between(years, *band[:, i, j], color=colour, alpha=alpha, linewidth=0)
            axes.plot(years, centre[i, j], color=colour, linewidth=1.1)
            for marker, shown in ((".", ~zero[i, j]), ("v", zero[i, j])):
                if shown.any():
                    axes.plot(past[shown], seen[i, j, shown], marker, color=colour, markersize=3.5)
        if forecast.horizon:
            axes.axvline(past[-1] + 0.5, color="0.5", linewidth=0.7, linestyle=":")
        dress_rates(axes, grid.labels[row], years)

    kind = "Simulated deaths" if data.provenance.simulated else "Deaths"
    title = f"{kind} per {PER:,} person-years, by year; log scale{part_shown(len(rows), len(grid.keys))}"
    keys = [
        *(Line2D([], [], color=colours[j], label=f"age {grid.ages.labels[g]}") for j, g in enumerate(groups)),
        Line2D([], [], color="0.3", marker=".", linestyle="", label="observed"),
        Patch(color="0.3", alpha=_TRUE_ALPHA + _OBSERVED_ALPHA, linewidth=0, label="95%, true rate"),
        Patch(color="0.3", alpha=_OBSERVED_ALPHA, linewidth=0, label="95%, observed rate"),
    ]
    if zero.any():
        keys.append(Line2D([], [], color="0.3", marker="v", linestyle="", label="no deaths"))
    head(figure, title, keys)
    return legible(figure)


def life_expectancy_chart(
    forecast: Forecast, age: int | None = None, *, series: Sequence[str] | None = None
) -> Figure:
    """Period life expectancy with its 95% band: a panel a population, labelled such as `CZE/male`.

    `age` is a lower bound, by default the first. If the last age group is closed, it is truncated there.
    """
    return expectancy_panels(Expectancy.of(forecast, age), series)


def expectancy_panels(found: Expectancy, series: Sequence[str] | None = None) -> Figure:
    """`life_expectancy_chart`, from values that are already computed."""
    grid, years, data = found.grid, np.array(found.grid.years), found.forecast.data
    rows = chosen_rows(grid.labels, series)
    mean, lower, upper = found.bands
    figure, panels = panel_grid(len(rows), columns_for(grid, len(rows)), "years")
    for row, axes in zip(rows, panels, strict=True):
        axes.fill_between(years, lower[row], upper[row], color=COLOURS[0], alpha=_TRUE_ALPHA, linewidth=0)
        axes.plot(years, mean[row], color=COLOURS[0], linewidth=1.3)
        if found.forecast.horizon:
            axes.axvline(data.grid.years[-1] + 0.5, color="0.5", linewidth=0.7, linestyle=":")
        axes.ticklabel_format(axis="y", useOffset=False)
        axes.grid(axis="y", color="0.92", linewidth=0.6)
        axes.set_axisbelow(True)
        dress_years(axes, grid.labels[row], years)
    keys = [
        Line2D([], [], color=COLOURS[0], label="mean, fitted and forecast"),
        Patch(color=COLOURS[0], alpha=_TRUE_ALPHA, linewidth=0, label="95% interval"),
    ]
    head(figure, f"{found.name}{simulated(data)}{part_shown(len(rows), len(grid.keys))}", keys)
    return legible(figure)
