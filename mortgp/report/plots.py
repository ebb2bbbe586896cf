"""Plots, as matplotlib figures. None uses pyplot or changes a global setting."""

import math
import textwrap
from collections.abc import Sequence

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from mortgp.data import Grid
from mortgp.errors import MortgpError, unknown
from mortgp.evaluation import Backtest
from mortgp.evaluation.pooling import merge_tree
from mortgp.evaluation.scores import SCORES
from mortgp.forecast import FittedModel, Forecast
from mortgp.report.summary import PER

MOST_PANELS = 30
MOST_LABELS = 40
COLOURS = ("#0072B2", "#009E73", "#D55E00", "#CC79A7", "#E69F00", "#56B4E9")  # Okabe and Ito's
_TRUE_ALPHA, _OBSERVED_ALPHA = 0.28, 0.13


def fan_chart(
    forecast: Forecast, *, series: Sequence[str] | None = None, ages: Sequence[int] | None = None
) -> Figure:
    """Rates over the years with their 95% bands and the observations: a panel a series, a colour an age.

    `series` are labels such as `CZE/male/lung`; by default the first 30, and the title says if there are more.
    `ages` are the lower bounds of age groups; by default the first, the middle and the last.
    """
    grid, data = forecast.grid, forecast.data
    rows = positions("series", grid.labels[:MOST_PANELS] if series is None else series, grid.labels)
    usual = sorted({0, len(grid.ages) // 2, len(grid.ages) - 1})
    groups = usual if ages is None else positions("age", ages, grid.ages.lower)
    colours = COLOURS if len(groups) <= len(COLOURS) else ramp(len(groups))
    cells = np.ix_(rows, groups)
    centre, seen = (PER * np.exp(x.to_numpy()[cells]) for x in (forecast.log_rate, data.log_rate))
    zero = data.rate.to_numpy()[cells] == 0
    bands = {
        alpha: PER
        * np.exp(forecast.quantile([0.025, 0.975], predictive=noisy).to_numpy()[:, rows][:, :, groups])
        for alpha, noisy in ((_OBSERVED_ALPHA, True), (_TRUE_ALPHA, False))
    }
    years, past = np.array(grid.years), np.array(data.grid.years)

    figure, panels = _panels(len(rows), _columns(grid, len(rows)))
    for i, (row, axes) in enumerate(zip(rows, panels, strict=True)):
        for j, colour in enumerate(colours[: len(groups)]):
            for alpha, band in bands.items():
                axes.fill_between(years, *band[:, i, j], color=colour, alpha=alpha, linewidth=0)
            axes.plot(years, centre[i, j], color=colour, linewidth=1.1)
            for marker, shown in ((".", ~zero[i, j]), ("v", zero[i, j])):
                if shown.any():
                    axes.plot(past[shown], seen[i, j, shown], marker, color=colour, markersize=3.5)
        if forecast.horizon:
            axes.axvline(past[-1] + 0.5, color="0.5", linewidth=0.7, linestyle=":")
        _dress(axes, grid.labels[row], years)

    kind = "Simulated deaths" if data.provenance.simulated else "Deaths"
    part = f" ({len(rows)} of {len(grid.keys):,} series)" if len(rows) < len(grid.keys) else ""
    height = figure.get_figheight()
    figure.suptitle(f"{kind} per {PER:,} person-years, by year; log scale{part}", y=1 - 0.1 / height, size=11)
    keys = [
        *(Line2D([], [], color=colours[j], label=f"age {grid.ages.labels[g]}") for j, g in enumerate(groups)),
        Line2D([], [], color="0.3", marker=".", linestyle="", label="observed"),
        Patch(color="0.3", alpha=_TRUE_ALPHA + _OBSERVED_ALPHA, linewidth=0, label="95%, true rate"),
        Patch(color="0.3", alpha=_OBSERVED_ALPHA, linewidth=0, label="95%, observed rate"),
    ]
    if zero.any():
        keys.append(Line2D([], [], color="0.3", marker="v", linestyle="", label="no deaths"))
    place = (0.5, 1 - 0.3 / height)
    figure.legend(handles=keys, loc="upper center", bbox_to_anchor=place, ncols=7, frameon=False, fontsize=8)
    return figure


def correlation_matrix(fitted: FittedModel) -> Figure:
    """The fitted correlation between series. Grey marks pairs that were fitted apart."""
    if "correlation" not in fitted.parameters:
        raise MortgpError(f"Model {fitted.model.name} has no correlation between series.")
    labels = fitted.data.grid.labels
    values = fitted.parameters["correlation"].reindex(series=labels, other_series=labels).to_numpy()
    ticks = range(0, len(labels), math.ceil(len(labels) / MOST_LABELS))
    names = [_shortened(labels[i], 36) for i in ticks]
    side, margin = max(3.0, min(6.5, 0.5 * len(labels))), 0.4 + 0.075 * max(map(len, names))
    width, height = margin + side + 1.2, margin + side + 0.5
    figure = Figure(figsize=(width, height))
    axes = figure.add_axes((margin / width, margin / height, side / width, side / height))
    colours = matplotlib.colormaps["RdBu_r"].with_extremes(bad="0.8")
    image = axes.imshow(values, cmap=colours, vmin=-1, vmax=1, interpolation="nearest")
    axes.set_xticks(ticks, names, rotation=90, fontsize=8, parse_math=False)
    axes.set_yticks(ticks, names, fontsize=8, parse_math=False)
    kind = " (simulated data)" if fitted.data.provenance.simulated else ""
    axes.set_title(f"Correlation between series{kind}", fontsize=11, y=1)
    if len(labels) <= 12:
        for i, j in np.argwhere(np.isfinite(values)):
            ink = "white" if abs(values[i, j]) > 0.6 else "black"
            axes.text(j, i, f"{values[i, j]:.2f}", ha="center", va="center", color=ink, fontsize=8)
    figure.colorbar(image, axes.inset_axes((1.04, 0, 0.035, 1)), label="correlation")
    return figure


def dendrogram(distance: pd.DataFrame, *, linkage: str = "complete") -> Figure:
    """The order in which hierarchical clustering joins series, from a table such as `trend_distance` gives."""
    from scipy.cluster import hierarchy  # slow to import, and the report does not need it

    tree = hierarchy.dendrogram(merge_tree(distance, linkage), no_plot=True)
    names = [_shortened(str(distance.index[leaf]), 36) for leaf in tree["leaves"]]
    figure = Figure(figsize=(7.5, 1.2 + 0.19 * len(names)), layout="constrained")
    axes = figure.add_subplot()
    for heights, places in zip(tree["dcoord"], tree["icoord"], strict=True):
        axes.plot(heights, places, color=COLOURS[0], linewidth=1.1)
    axes.set_yticks(10 * np.arange(len(names)) + 5, names, fontsize=8, parse_math=False)  # SciPy's spacing
    axes.set(xlim=(0, None), ylim=(10 * len(names), 0), xlabel="distance")
    axes.tick_params(labelsize=8, length=2)
    axes.spines[["top", "right", "left"]].set_visible(False)
    axes.set_title(f"Clusters of series, by {linkage} linkage", fontsize=11)
    return figure


def scores_by_horizon(result: Backtest, score: str = "crps") -> Figure:
    """`score`, the RMSE and the 95% coverage by years ahead, a line a model."""
    table, count = result.scores("horizon"), len(result.models)
    if score not in SCORES:
        raise unknown("score", score, SCORES)
    names = list(dict.fromkeys((score, "rmse", "coverage_95")))
    figure = Figure(figsize=(11.5, 3.4 + 0.22 * math.ceil(count / 3)), layout="constrained")
    colours = COLOURS if count <= len(COLOURS) else ramp(count)
    for name, axes in zip(names, figure.subplots(1, len(names)), strict=True):
        lines = []
        for label, colour in zip(result.models, colours, strict=False):
            rows = table[table["model"] == label]
            lines += axes.plot(rows["horizon"], rows[name], ".-", color=colour, linewidth=1.2)
        if name == "coverage_95":
            axes.axhline(0.95, color="0.5", linewidth=0.8, linestyle=":")
        axes.set_title(name, fontsize=10, loc="left")
        axes.set_xlabel("years ahead", fontsize=9)
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        axes.tick_params(labelsize=8, length=2)
        axes.spines[["top", "right"]].set_visible(False)
    labels = [label.replace("$", r"\$") for label in result.models]
    figure.legend(lines, labels, loc="outside upper center", ncols=3, frameon=False, fontsize=9)
    return figure


def positions(kind: str, wanted: Sequence[object], known: Sequence[object]) -> list[int]:
    wanted = [wanted] if isinstance(wanted, str | int) else list(wanted)
    if not wanted:
        raise MortgpError(f"Choose at least one {kind} to plot.")
    if stray := [item for item in wanted if item not in known]:
        raise unknown(kind, stray[0], known)
    return [known.index(item) for item in wanted]


def ramp(count: int) -> list[str]:
    """Colours for more lines than `COLOURS` has."""
    return [matplotlib.colors.to_hex(x) for x in matplotlib.colormaps["viridis"](np.linspace(0, 0.9, count))]


def _columns(grid: Grid, panels: int) -> int:
    """A column for each level of the last factor, where that makes a tidy page."""
    levels = len(grid.levels(grid.factors[-1])) if grid.factors else 1
    return min(panels, levels if 3 <= levels <= 6 else 2 if panels <= 4 else 4)


def _panels(count: int, columns: int) -> tuple[Figure, list[Axes]]:
    """Axes at fixed places, in inches: a layout engine would draw every panel twice."""
    width, head, rows = 11.5, 0.65, math.ceil(count / columns)
    across, down = (width - 0.1) / columns, 2.15 if columns > 2 else 3.6
    height = head + rows * down
    figure = Figure(figsize=(width, height))
    corners = [(i % columns * across + 0.55, (rows - 1 - i // columns) * down + 0.3) for i in range(count)]
    size = ((across - 0.6) / width, (down - 0.65) / height)
    return figure, [figure.add_axes((x / width, y / height, *size)) for x, y in corners]


def _dress(axes: Axes, title: str, years: np.ndarray) -> None:
    axes.set_yscale("log")
    axes.minorticks_off()
    ticks = _rate_ticks(*axes.get_ylim())
    axes.set_yticks(ticks, [f"{tick:,g}" for tick in ticks])
    axes.set_xlim(years[0] - 0.5, years[-1] + 0.5)
    rounded = MaxNLocator(4, integer=True, steps=[1, 2, 5, 10]).tick_values(years[0], years[-1] + 0.5)
    inside = [int(year) for year in rounded if year in years]
    axes.set_xticks(inside, [str(year) for year in inside])
    axes.tick_params(labelsize=8, length=2)
    axes.grid(axis="y", color="0.92", linewidth=0.6)
    axes.set_axisbelow(True)
    axes.spines[["top", "right"]].set_visible(False)
    lines = textwrap.fill(_shortened(title, 54), 28)
    axes.set_title(lines, fontsize=9, loc="left", y=1, pad=3, parse_math=False)


def _rate_ticks(low: float, high: float) -> list[float]:
    """Three to seven round values on a log axis."""
    decades = 10.0 ** np.arange(np.floor(np.log10(low)), np.ceil(np.log10(high)) + 1)
    for steps in ([1], [1, 3], [1, 2, 5]):
        ticks = [x for x in np.outer(decades, steps).ravel() if low <= x <= high]
        if len(ticks) >= 3:
            return ticks[:: math.ceil(len(ticks) / 7)]
    return [x for x in MaxNLocator(4).tick_values(low, high) if low <= x <= high]


def _shortened(label: str, most: int) -> str:
    """Cut the middle, since labels differ at both ends."""
    return label if len(label) <= most else f"{label[: most // 2]}…{label[1 - most // 2 :]}"
