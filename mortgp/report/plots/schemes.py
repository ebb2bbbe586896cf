"""The plots of a life run's report, from its tables."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import PercentFormatter

from mortgp.demography.annuities import TAIL
from mortgp.demography.populations import expectancy_name
from mortgp.report.plots.canvas import (
    COLOURS,
    MAX_PANELS,
    dress_years,
    head,
    palette,
    panel_grid,
    part_shown,
    plain,
    title_panel,
)
from mortgp.report.plots.fonts import legible

_WEIGHTS = {"lives": ("o", "0.25", -0.25), "amounts": ("s", COLOURS[2], 0.25)}  # marker, colour, and offset
_UNITS = {1: "value", 10**3: "value, in thousands", 10**6: "value, in millions", 10**9: "value, in billions"}
_BAND = 0.25
_HIGHEST_RATIO = 2.5


def value_chart(draws: Mapping[str, np.ndarray]) -> Figure:
    """A histogram of a book's value for each label, with its 99.5% quantile."""
    every = np.concatenate(list(draws.values()))
    unit = max((size for size in _UNITS if every.max() >= 10 * size), default=1)
    edges = np.histogram_bin_edges(every / unit, 40 if len(draws) == 1 else 90)
    figure, (axes,) = panel_grid(1, 1, "draws")
    keys = []
    for (label, values), colour in zip(draws.items(), palette(len(draws)), strict=True):
        axes.stairs(*np.histogram(values / unit, edges), fill=True, color=colour, alpha=0.45)
        axes.axvline(np.quantile(values, TAIL) / unit, color=colour, linewidth=1, linestyle="--")
        keys += (
            [Patch(color=colour, alpha=0.45, linewidth=0, label=label.replace("$", r"\$"))] if label else []
        )
    axes.set_xlabel(_UNITS[unit], fontsize=8)
    axes.ticklabel_format(axis="x", useOffset=False)
    plain(axes)
    tail = Line2D([], [], color="0.3", linewidth=1, linestyle="--", label="99.5% quantile")
    head(figure, "The value of the book, draw by draw", [*keys, tail])
    return legible(figure)


def experience_chart(by_age: pd.DataFrame, by_year: pd.DataFrame, basis: pd.DataFrame) -> Figure:
    """Actual over expected deaths, a row a `series`: by age beside the basis, and by year."""
    labels = list(dict.fromkeys(by_age["series"]))
    shown = labels[: MAX_PANELS // 2]
    figure, panels = panel_grid(2 * len(shown), 2, "of the reference's deaths")
    for label, left, right in zip(shown, panels[::2], panels[1::2], strict=True):
        ages, years = (table[table["series"] == label] for table in (by_age, by_year))
        curve = basis[basis["series"] == label]
        left.fill_between(
            _middle(curve),
            curve["ratio_lower"],
            curve["ratio_upper"],
            color=COLOURS[0],
            alpha=_BAND,
            linewidth=0,
        )
        left.plot(_middle(curve), curve["ratio"], color=COLOURS[0], linewidth=1.3)
        for axes, rows, x, apart in ((left, ages, _middle(ages), 2), (right, years, years["year"], 0.4)):
            for weight, part in rows.assign(x=x).dropna(subset="ratio").groupby("weight"):
                marker, colour, offset = _WEIGHTS[str(weight)]
                at = part["x"].to_numpy(dtype=float) + offset * apart
                axes.vlines(at, part["ratio_lower"], part["ratio_upper"], color=colour, linewidth=0.8)
                axes.plot(at, part["ratio"], marker, color=colour, markersize=3.5)
            axes.axhline(1, color="0.5", linewidth=0.7, linestyle=":")
            axes.set_ylim(
                0, max(1.6, min(1.1 * ages["ratio"].max(), _HIGHEST_RATIO), 1.1 * curve["ratio"].max())
            )
            axes.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
        plain(left)
        title_panel(left, label)
        dress_years(right, label, np.unique(years["year"].to_numpy(dtype=int)))
    panels[-2].set_xlabel("age", fontsize=8)
    keys = [
        *(
            Line2D(
                [], [], marker=marker, color=colour, markersize=3.5, linewidth=0.8, label=f"by {weight}, 95%"
            )
            for weight, (marker, colour, _) in _WEIGHTS.items()
            if (by_age["weight"] == weight).any()
        ),
        Line2D([], [], color=COLOURS[0], label="the basis"),
        Patch(color=COLOURS[0], alpha=_BAND, linewidth=0, label="its 95% band"),
    ]
    head(figure, f"Actual over expected deaths{part_shown(len(shown), len(labels))}", keys)
    return legible(figure)


def expectancy_chart(table: pd.DataFrame, series: pd.Series, last_fitted: int) -> Figure:
    """The rows of `life_expectancy` at one age: a panel for each of their `series`."""
    parts = list(table.groupby(series.to_numpy(), sort=False))
    shown = parts[:MAX_PANELS]
    figure, panels = panel_grid(len(shown), min(len(shown), 2 if len(shown) == 4 else 3), "years")
    for (label, rows), axes in zip(shown, panels, strict=True):
        years, band = rows["year"].to_numpy(), (rows[f"life_expectancy_{end}"] for end in ("lower", "upper"))
        axes.fill_between(years, *band, color=COLOURS[0], alpha=_BAND, linewidth=0)
        axes.plot(years, rows["life_expectancy"], color=COLOURS[0], linewidth=1.3)
        axes.axvline(last_fitted + 0.5, color="0.5", linewidth=0.7, linestyle=":")
        axes.ticklabel_format(axis="y", useOffset=False)
        dress_years(axes, str(label), years)
    keys = [
        Line2D([], [], color=COLOURS[0], label="mean"),
        Patch(color=COLOURS[0], alpha=_BAND, linewidth=0, label="95% interval"),
    ]
    name = expectancy_name(table["age"].iloc[0], table["to_age"].iloc[0] if "to_age" in table else None)
    head(figure, f"{name}{part_shown(len(shown), len(parts))}", keys)
    return legible(figure)


def _middle(rows: pd.DataFrame) -> np.ndarray:
    """Of each age group."""
    return (rows["age"] + rows["age_width"].fillna(5) / 2).to_numpy(dtype=float)
