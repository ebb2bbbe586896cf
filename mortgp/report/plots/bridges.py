"""Series before and after bridging changes of the ICD."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from mortgp.data import MortalityData
from mortgp.data.bridging import IcdChanges, changes_by_series
from mortgp.report.plots.canvas import (
    COLOURS,
    chosen_rows,
    columns_for,
    dress_rates,
    head,
    panel_grid,
    part_shown,
    positions,
)
from mortgp.report.plots.fonts import legible
from mortgp.report.summary import PER


def bridge_chart(
    data: MortalityData, changes: IcdChanges, *, series: Sequence[str] | None = None, age: int | None = None
) -> Figure:
    """Rates as reported in `data`, and after `data.bridge_icd(changes)`: a panel a series, the first 30 by default.

    `age` is the lower bound of an age group. Without it, the ages are averaged at their mean exposures.
    """
    grid, years = data.grid, np.array(data.grid.years)
    rows = chosen_rows(grid.labels, series)
    groups = list(range(len(grid.ages))) if age is None else positions("age", [age], grid.ages.lower)
    before, after = (PER * _standardised(each, groups) for each in (data, data.bridge_icd(changes)))
    marks = changes_by_series(grid, changes)
    figure, panels = panel_grid(len(rows), columns_for(grid, len(rows)), f"deaths per {PER:,}")
    for row, axes in zip(rows, panels, strict=True):
        axes.plot(years, before[row], ".:", color=COLOURS[2], linewidth=0.8, markersize=3.5)
        axes.plot(years, after[row], color=COLOURS[0], linewidth=1.2)
        for year in marks[row]:
            axes.axvline(year - 0.5, color="0.5", linewidth=0.7, linestyle="--")
        if np.isnan(before[row]).all():
            axes.set_ylim(1, 10)
        dress_rates(axes, grid.labels[row], years)

    kind = "Simulated deaths" if data.provenance.simulated else "Deaths"
    ages = (
        f"age {grid.ages.labels[groups[0]]}" if len(groups) == 1 else f"ages {grid.ages.span}, standardised"
    )
    title = f"{kind} per {PER:,} person-years, {ages}; log scale{part_shown(len(rows), len(grid.keys))}"
    keys = [
        Line2D([], [], color=COLOURS[2], marker=".", linestyle=":", label="as reported"),
        Line2D([], [], color=COLOURS[0], label="bridged"),
        Line2D([], [], color="0.5", linewidth=0.7, linestyle="--", label="change of ICD"),
    ]
    head(figure, title, keys)
    return legible(figure)


def _standardised(data: MortalityData, groups: list[int]) -> np.ndarray:
    """Rates on (series, year); missing in a year with no deaths, or that lacks an age which others have."""
    rate = data.rate.isel(age=groups)
    weight = data.exposure.isel(age=groups).fillna(0).mean("year") if data.has_counts else 1
    weight = weight * rate.notnull().any("year")
    mean = (rate.where(weight > 0, 0) * weight).sum("age", skipna=False) / weight.sum("age")
    return mean.where(mean > 0).transpose("series", "year").to_numpy()
