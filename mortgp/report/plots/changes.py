"""The fitted change points, over age."""

import numpy as np
from matplotlib.figure import Figure

from mortgp.errors import MortgpError
from mortgp.forecast import FittedModel
from mortgp.report.plots.canvas import (
    COLOURS,
    MAX_PANELS,
    columns_for,
    head,
    panel_grid,
    plain,
    positions,
    shortened,
    simulated,
)
from mortgp.report.plots.fonts import legible

Z = 1.96


def change_chart(fitted: FittedModel, *, series: list[str] | None = None) -> Figure:
    """Each step and change of slope by age, with its 95% band. `series` are labels, by default all that have one."""
    parameters, grid = fitted.parameters, fitted.data.grid
    if "change_point" not in parameters.dims:
        raise MortgpError("This fit has no change point. Name one inside the fitted years, in change_points.")
    labels = (
        grid.labels if series is None else [grid.labels[x] for x in positions("series", series, grid.labels)]
    )
    sizes = parameters["change"].sel(series=labels).transpose("change_point", "series").to_series().dropna()
    if sizes.empty:
        raise MortgpError("None of these series has a change point.")
    shown = sizes.index[:MAX_PANELS]
    columns = columns_for(grid, len(shown))
    figure, panels = panel_grid(len(shown), columns, "change of log rate x 100", top=0.45)
    for axes, (name, label) in zip(panels, shown, strict=True):
        found, (kind, year) = parameters.sel(change_point=name, series=label), name.split("_")
        mean, sd = (100 * found[x].to_numpy() for x in ("change_by_age", "change_by_age_sd"))
        ages = grid.ages.centres
        if len(ages) == 1:  # a band needs a width
            ages, mean, sd = ages + np.array([-0.5, 0.5]), mean.repeat(2), sd.repeat(2)
        colour = COLOURS[0 if kind == "step" else 2]
        axes.fill_between(ages, mean - Z * sd, mean + Z * sd, color=colour, alpha=0.2, linewidth=0)
        axes.plot(ages, mean, color=colour, linewidth=1.4)
        axes.axhline(0, color="0.5", linewidth=0.7, zorder=0)
        what = f"step in {year}" if kind == "step" else f"yearly slope from {year}"
        axes.set_title(
            f"{shortened(label, 30)}\n{what}", fontsize=8, loc="left", y=1, pad=3, parse_math=False
        )
        plain(axes)
    for axes in panels[-columns:]:
        axes.set_xlabel("age", fontsize=8, labelpad=2)
    part = f" ({len(shown)} of {len(sizes):,})" if len(shown) < len(sizes) else ""
    head(figure, f"Change points by age, with 95% bands{part}{simulated(fitted.data)}")
    return legible(figure)
