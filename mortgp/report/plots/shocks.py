"""The large shocks of a fit, and how they fade in its forecast."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from mortgp.errors import MortgpError
from mortgp.forecast import FittedModel
from mortgp.report.plots.canvas import palette, plain, positions, shortened, simulated
from mortgp.report.plots.fonts import legible

MAX_LINES = 12


def shock_chart(fitted: FittedModel, *, series: Sequence[str] | None = None) -> Figure:
    """What the large shocks add to each series' death rate. `series` are labels, by default the twelve most struck."""
    if "large_shock_effect" not in fitted.parameters:
        raise MortgpError("This fit has no large shocks. The model structural has them.")
    grid = fitted.data.grid
    effect = fitted.parameters["large_shock_effect"].sel(series=grid.labels).transpose("series", "year")
    years, values, past = effect["year"].to_numpy(), np.expm1(effect.to_numpy()), len(grid.years)
    struck = sorted(np.argsort(-np.abs(values).max(axis=1))[:MAX_LINES])
    rows = struck if series is None else positions("series", series, grid.labels)
    figure = Figure(figsize=(11.5, 4.2), layout="constrained")
    axes = figure.subplots()
    for row, colour in zip(rows, palette(len(rows)), strict=True):
        style: dict[str, Any] = {"color": colour, "linewidth": 1.3}
        axes.plot(years[:past], values[row, :past], label=shortened(grid.labels[row], 30), **style)
        axes.plot(years[past - 1 :], values[row, past - 1 :], linestyle="--", **style)
    axes.axvline(grid.years[-1] + 0.5, color="0.5", linewidth=0.7, linestyle=":")
    axes.axhline(0, color="0.8", linewidth=0.7, zorder=0)
    axes.xaxis.set_major_locator(MaxNLocator(10, integer=True, steps=[1, 2, 5, 10]))
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.set_ylabel("change of the death rate", fontsize=8)
    plain(axes)
    for text in axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize=8).get_texts():
        text.set_parse_math(False)
    part = (
        f" (the {len(rows)} most struck of {len(values):,} series)"
        if series is None and len(rows) < len(values)
        else ""
    )
    figure.suptitle(
        f"Large shocks, and dashed, what is left of them{part}{simulated(fitted.data)}", fontsize=11
    )
    return legible(figure)
