"""What a forecast is made of."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from mortgp.forecast import FittedModel
from mortgp.report.plots.canvas import (
    COLOURS,
    plain,
    positions,
    simulated,
)
from mortgp.report.plots.fonts import legible

MAX_ROWS = 4


def term_chart(
    fitted: FittedModel, horizon: int = 10, *, series: Sequence[str] | None = None, age: int | None = None
) -> Figure:
    """Each series' log rate at one age, as its change since the first year: split by term, and by who shares it.

    `series` are labels, by default four spread over the data; `age` is a lower bound, by default the middle group's.
    """
    grid = fitted.data.grid
    usual = sorted(set(np.linspace(0, len(grid.keys) - 1, MAX_ROWS).round().astype(int)))
    rows = usual if series is None else positions("series", series, grid.labels)
    (group,) = [len(grid.ages) // 2] if age is None else positions("age", [age], grid.ages.lower)
    terms = fitted.terms(horizon).isel(age=group).drop_sel(term=["level", "mean"], errors="ignore")
    # What does not last is shown as it stands.
    terms = 100 * (terms - terms.isel(year=0) * ~terms["term"].isin(["shock", "large_shock", "swing"]))
    shared = [
        f"shared by {part}" if part != "own" else "the series' own" for part in terms["part"].to_numpy()
    ]
    views = {"by term": terms.sum("part"), "by origin": terms.sum("term").assign_coords(part=shared)}

    figure = Figure(figsize=(11.5, 1.2 + 2.1 * len(rows)), layout="constrained")
    for row, panels in zip(rows, figure.subplots(len(rows), 2, sharey="row", squeeze=False), strict=True):
        for (title, view), axes in zip(views.items(), panels, strict=True):
            lines: xr.DataArray = view.isel(series=row).transpose(..., "year")
            axes.plot(
                lines["year"], lines.to_numpy().sum(axis=0), color="0.15", linewidth=1.8, label="in all"
            )
            for number, line in enumerate(lines):
                style = {
                    "color": COLOURS[number % len(COLOURS)],
                    "linestyle": "-" if number < len(COLOURS) else "--",
                }
                axes.plot(line["year"], line, linewidth=1.2, label=str(line[lines.dims[0]].item()), **style)
            axes.axvline(grid.years[-1] + 0.5, color="0.5", linewidth=0.7, linestyle=":")
            axes.axhline(0, color="0.8", linewidth=0.7, zorder=0)
            axes.set_title(f"{grid.labels[row]}, {title}", fontsize=9, loc="left", parse_math=False)
            axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, steps=[1, 2, 5, 10]))
            plain(axes)
            if row == rows[-1]:
                axes.legend(
                    loc="upper center", bbox_to_anchor=(0.5, -0.14), ncols=3, frameon=False, fontsize=8
                )
        panels[0].set_ylabel("change of log rate x 100", fontsize=8)
    kind = simulated(fitted.data)
    figure.suptitle(
        f"What moves the death rate at age {grid.ages.labels[group]}, since {grid.years[0]}{kind}",
        fontsize=11,
    )
    return legible(figure)
