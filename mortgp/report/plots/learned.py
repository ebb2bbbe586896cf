"""What model deep learned: the loadings of populations, the age pattern of improvement, and the terms' sizes."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

from mortgp.errors import MortgpError
from mortgp.forecast import FittedModel
from mortgp.report.plots.canvas import COLOURS, MAX_LABELS, plain, shortened, simulated
from mortgp.report.plots.fonts import legible

TERMS = ("gap", "walk", "improvement", "swing", "shock")


def learned_chart(fitted: FittedModel) -> Figure:
    """A panel for each change that model `deep` kept."""
    kept = fitted.diagnostics.get("learned", {}).get("kept")
    if not kept:
        raise MortgpError(f"This fit of model {fitted.model.name} has no learned loadings or sizes.")
    rows = min(len(_levels(fitted)), MAX_LABELS) if "factor_loading" in fitted.parameters else 0
    figure = Figure(figsize=(2 + 4.5 * len(kept), max(4.2, 1.4 + 0.2 * rows)), layout="constrained")
    for change, axes in zip(kept, figure.subplots(1, len(kept), squeeze=False)[0], strict=True):
        {"pattern": _pattern, "sizes": _sizes}.get(change, _loadings)(axes, fitted)
        plain(axes)
    figure.suptitle(f"What was learned{simulated(fitted.data)}", fontsize=11)
    return legible(figure)


def _levels(fitted: FittedModel) -> dict[str, int]:
    """A series of each level that has loadings of its own."""
    columns = [fitted.data.grid.column(factor) for factor in fitted.diagnostics["learned"]["by"]]
    return {" ".join(key): row for row, key in enumerate(zip(*columns, strict=True))}


def _loadings(axes: Axes, fitted: FittedModel) -> None:
    from scipy.cluster import hierarchy  # slow to import

    levels = _levels(fitted)
    values = 100 * fitted.parameters["factor_loading"].to_numpy()[list(levels.values())]
    order = hierarchy.leaves_list(hierarchy.linkage(values, "average", optimal_ordering=True))
    for number, column in enumerate(values[order].T):
        style: dict[str, Any] = {"color": COLOURS[number % len(COLOURS)], "markersize": 4 if number else 6}
        axes.plot(column, range(len(order)), "s" if number else "o", label=f"factor {number + 1}", **style)
    ticks = range(0, len(order), -(-len(order) // MAX_LABELS))
    axes.set_yticks(ticks, [shortened(list(levels)[order[x]], 30) for x in ticks], parse_math=False)
    axes.axvline(0, color="0.5", linewidth=0.7)
    axes.set_xlabel("log rate x 100 at age 65, per unit of the factor", fontsize=9)
    axes.set_title("Loadings: those alike move together", fontsize=9, loc="left")
    axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.14), ncols=4, frameon=False, fontsize=8)


def _pattern(axes: Axes, fitted: FittedModel) -> None:
    pattern = fitted.terms(0).sel(term="pattern").sum("part").diff("year").mean("year")
    pattern /= fitted.diagnostics["learned"]["weight"]  # the changed model's, as in the other panels
    ages, falls = fitted.data.grid.ages.centres, -100 * pattern.transpose("series", "age").to_numpy()
    axes.fill_between(ages, falls.min(axis=0), falls.max(axis=0), color="0.88", label="range of the series")
    axes.plot(ages, falls.mean(axis=0), color=COLOURS[0], label="their mean")
    axes.axhline(0, color="0.5", linewidth=0.7)
    axes.set_xlabel("age", fontsize=9)
    axes.set_ylabel("further fall of the rate, % a year", fontsize=9)
    axes.set_title("Pattern: which ages improve faster", fontsize=9, loc="left")
    axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.14), ncols=2, frameon=False, fontsize=8)


def _sizes(axes: Axes, fitted: FittedModel) -> None:
    for number, term in enumerate(x for x in TERMS if f"{x}_size" in fitted.parameters):
        style: dict[str, Any] = {
            "color": COLOURS[number % len(COLOURS)],
            "linestyle": "-" if number < len(COLOURS) else "--",
        }
        size = fitted.parameters[f"{term}_size_by_age"] * fitted.parameters[f"{term}_size"]
        size = size / np.exp(np.log(size).mean())
        axes.plot(fitted.data.grid.ages.centres, size, linewidth=1.2, label=term, **style)
    axes.set_yscale("log")
    axes.yaxis.set_major_locator(LogLocator(subs=(1, 1.5, 2, 3, 5, 7)))
    axes.yaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
    axes.yaxis.set_minor_formatter(NullFormatter())
    axes.set_xlabel("age", fontsize=9)
    axes.set_ylabel("standard deviation, relative to its mean over the ages", fontsize=9)
    axes.set_title("Sizes: how much each age moves", fontsize=9, loc="left")
    axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.14), ncols=4, frameon=False, fontsize=8)
