"""How series move together: correlations, loadings and clusters."""

import math

import matplotlib
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mortgp.data import Grid
from mortgp.errors import MortgpError
from mortgp.evaluation.pooling import merge_tree
from mortgp.forecast import FittedModel
from mortgp.report import widths
from mortgp.report.plots.canvas import (
    COLOURS,
    MAX_LABELS,
    plain,
    shortened,
    simulated,
)
from mortgp.report.plots.fonts import legible

_BY_AGE = ("loadings", "common_loadings", "own_loadings")


def correlation_matrix(fitted: FittedModel) -> Figure:
    """The fitted correlation between series. Grey marks pairs that were fitted apart."""
    if "correlation" not in fitted.parameters:
        raise MortgpError(f"Model {fitted.model.name} has no correlation between series.")
    labels = fitted.data.grid.labels
    values = fitted.parameters["correlation"].reindex(series=labels, other_series=labels).to_numpy()
    ticks = range(0, len(labels), math.ceil(len(labels) / MAX_LABELS))
    names = [shortened(labels[i], 36) for i in ticks]
    side, margin = max(3.0, min(6.5, 0.5 * len(labels))), 0.4 + 0.075 * max(map(widths.width, names))
    width, height = margin + side + 1.2, margin + side + 0.5
    figure = Figure(figsize=(width, height))
    axes = figure.add_axes((margin / width, margin / height, side / width, side / height))
    colours = matplotlib.colormaps["RdBu_r"].with_extremes(bad="0.8")
    image = axes.imshow(values, cmap=colours, vmin=-1, vmax=1, interpolation="nearest")
    axes.set_xticks(ticks, names, rotation=90, fontsize=8, parse_math=False)
    axes.set_yticks(ticks, names, fontsize=8, parse_math=False)
    kind = simulated(fitted.data)
    axes.set_title(f"Correlation between series{kind}", fontsize=11, y=1)
    if len(labels) <= 12:
        for i, j in np.argwhere(np.isfinite(values)):
            ink = "white" if abs(values[i, j]) > 0.6 else "black"
            axes.text(j, i, f"{values[i, j]:.2f}", ha="center", va="center", color=ink, fontsize=8)
    figure.colorbar(image, axes.inset_axes((1.04, 0, 0.035, 1)), label="correlation")
    return legible(figure)


def loading_chart(fitted: FittedModel) -> Figure:
    """A Gaussian process's loadings on its latent fields, or the first factor's by age in a Lee-Carter model."""
    found = loadings_of(fitted)
    if not found:
        raise MortgpError(f"Model {fitted.model.name} has no loadings.")
    rows = max(min(values.shape[0], MAX_LABELS) for values in found.values())
    by_age = "age" in next(iter(found.values())).dims
    figure = Figure(
        figsize=(min(11.5, 7.5 * len(found)), 4.2 if by_age else 1.4 + 0.17 * max(rows, 6)),
        layout="constrained",
    )
    for (name, values), axes in zip(
        found.items(), figure.subplots(1, len(found), squeeze=False)[0], strict=True
    ):
        if by_age:
            _lines_by_age(axes, fitted.data.grid, values)
        else:
            _loading_map(axes, values)
        axes.set_title(
            name.replace("_", " ") if len(found) > 1 else "", fontsize=9, loc="left", y=1, parse_math=False
        )
    if by_age and 1 < len(fitted.data.grid.keys) <= len(COLOURS):
        names = [shortened(label, 30).replace("$", r"\$") for label in fitted.data.grid.labels]
        figure.legend(axes.lines, names, loc="outside lower center", ncols=3, frameon=False, fontsize=8)
    title = "Loadings of the first factor, a line a series" if by_age else "Loadings on the latent fields"
    figure.suptitle(f"{title}{simulated(fitted.data)}", fontsize=11)
    return legible(figure)


def loadings_of(fitted: FittedModel) -> dict[str, xr.DataArray]:
    """The parameters that `loading_chart` draws, each on (line or row, age or latent field)."""
    found = {str(name): values for name, values in fitted.parameters.items() if values.size}
    latent = {
        name: values
        for name, values in found.items()
        if name.split("_")[0] == "loading" and values.ndim == 2 and str(values.dims[1]).startswith("latent")
    }
    ordered = {"series": fitted.data.grid.labels}
    by_age = {
        name: found[name].reindex(ordered)[..., 0]
        for name in _BY_AGE
        if name in found and found[name].ndim == 3 and found[name].dims[:2] == ("series", "age")
    }
    return {name: x.reindex(ordered) if "series" in x.dims else x for name, x in latent.items()} or by_age


def _lines_by_age(axes: Axes, grid: Grid, values: xr.DataArray) -> None:
    few = len(values) <= len(COLOURS)
    axes.set_prop_cycle(color=COLOURS if few else COLOURS[:1])
    axes.plot(
        grid.ages.centres,
        values.to_numpy().T,
        linewidth=1.1,
        alpha=1 if few else max(0.08, len(values) ** -0.4),
    )
    axes.set_xlabel("age", fontsize=9)
    axes.set_ylabel("change of log rate per unit of the index", fontsize=9)
    plain(axes)


def _loading_map(axes: Axes, values: xr.DataArray) -> None:
    labels, fields = (values[dim].to_numpy() for dim in values.dims)
    limit = float(abs(values).max()) or 1.0
    colours = matplotlib.colormaps["RdBu_r"].with_extremes(bad="0.8")
    image = axes.imshow(values, cmap=colours, vmin=-limit, vmax=limit, aspect="auto", interpolation="nearest")
    ticks, across = (range(0, len(x), math.ceil(len(x) / MAX_LABELS)) for x in (labels, fields))
    axes.set_yticks(ticks, [shortened(str(labels[i]), 36) for i in ticks], parse_math=False)
    axes.set_xticks(across, [str(fields[i]) for i in across])
    axes.set_xlabel("latent field", fontsize=9)
    axes.tick_params(labelsize=8, length=2)
    unit = "log rate per unit of the field" if "series" in values.dims else "relative loading"
    axes.figure.colorbar(image, ax=axes, label=unit).ax.tick_params(labelsize=8)


def dendrogram(distance: pd.DataFrame, *, linkage: str = "complete") -> Figure:
    """The order in which hierarchical clustering joins series, from a table such as `trend_distance` gives."""
    from scipy.cluster import hierarchy  # slow to import, and the report does not need it

    tree = hierarchy.dendrogram(merge_tree(distance, linkage), no_plot=True)
    names = [shortened(str(distance.index[leaf]), 36) for leaf in tree["leaves"]]
    figure = Figure(figsize=(7.5, 1.2 + 0.19 * len(names)), layout="constrained")
    axes = figure.add_subplot()
    for heights, places in zip(tree["dcoord"], tree["icoord"], strict=True):
        axes.plot(heights, places, color=COLOURS[0], linewidth=1.1)
    axes.set_yticks(10 * np.arange(len(names)) + 5, names, fontsize=8, parse_math=False)  # SciPy's spacing
    axes.set(xlim=(0, None), ylim=(10 * len(names), 0), xlabel="distance")
    axes.tick_params(labelsize=8, length=2)
    axes.spines[["top", "right", "left"]].set_visible(False)
    axes.set_title(f"Clusters of series, by {linkage} linkage", fontsize=11)
    return legible(figure)
