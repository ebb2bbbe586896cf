"""What the plots share: colours, the choice of series, the placing of panels and the dress of axes."""

import math
import textwrap
from collections.abc import Sequence

import matplotlib
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from mortgp.data import Grid, MortalityData
from mortgp.errors import MortgpError, unknown
from mortgp.report.widths import letters_in

MAX_PANELS = 30
MAX_LABELS = 40
COLOURS = ("#0072B2", "#009E73", "#D55E00", "#CC79A7", "#E69F00", "#56B4E9")  # Okabe and Ito's


def positions(kind: str, wanted: Sequence[object], known: Sequence[object]) -> list[int]:
    wanted = [wanted] if isinstance(wanted, str | int) else list(wanted)
    if not wanted:
        raise MortgpError(f"Choose at least one {kind} to plot.")
    if stray := [item for item in wanted if item not in known]:
        raise unknown(kind, stray[0], known)
    return [known.index(item) for item in wanted]


def chosen_rows(labels: Sequence[str], series: Sequence[str] | None) -> list[int]:
    """The positions of the named series, or of as many of the first as a figure holds."""
    return positions("series", labels[:MAX_PANELS] if series is None else series, labels)


def part_shown(shown: int, count: int) -> str:
    """For a title: how many series are drawn, unless all are."""
    return f" ({shown} of {count:,} series)" if shown < count else ""


def simulated(data: MortalityData) -> str:
    """For a title."""
    return " (simulated data)" if data.provenance.simulated else ""


def palette(count: int) -> list[str]:
    """A colour for each of `count` lines; past six, steps of viridis."""
    if count <= len(COLOURS):
        return list(COLOURS[:count])
    return [matplotlib.colors.to_hex(x) for x in matplotlib.colormaps["viridis"](np.linspace(0, 0.9, count))]


def columns_for(grid: Grid, panels: int) -> int:
    """A column for each level of the last factor, where that makes a tidy page."""
    levels = len(grid.levels(grid.factors[-1])) if grid.factors else 1
    return min(panels, levels if 3 <= levels <= 6 else 2 if panels in (2, 4) else 3 if panels <= 6 else 4)


def panel_grid(
    count: int, columns: int, unit: str, *, top: float = 0.65, down: float | None = None, gap: float = 0.55
) -> tuple[Figure, list[Axes]]:
    """Axes at fixed places, in inches: a layout engine would draw every panel twice.

    `unit` labels the first of each row, `down` is a row's height, and `gap` the room between columns.
    """
    width, rows = 11.5 if columns > 1 else 7.5, math.ceil(count / columns)
    across, down = (width - 0.9 + gap) / columns, down or (2.15 if columns > 2 else 3.0)
    height = top + rows * down + 0.15
    figure = Figure(figsize=(width, height))
    corners = [(i % columns * across + 0.75, (rows - 1 - i // columns) * down + 0.45) for i in range(count)]
    size = ((across - gap) / width, (down - 0.65) / height)
    panels = [figure.add_axes((x / width, y / height, *size)) for x, y in corners]
    for axes in panels[::columns]:
        axes.set_ylabel(unit, fontsize=8)
    for axes in panels[-columns:]:
        axes.set_xlabel("year", fontsize=8, labelpad=2)
    for axes in panels:  # a label left to find its own place measures every tick once more
        axes.xaxis.set_label_coords(0.5, -0.24 / (down - 0.65))
        axes.yaxis.set_label_coords(-0.52 / (across - gap), 0.5)
    return figure, panels


def head(figure: Figure, title: str, keys: Sequence[Artist] = ()) -> None:
    """The title and the legend of a `panel_grid`."""
    height = figure.get_figheight()
    figure.suptitle(title, y=1 - 0.1 / height, size=11)
    if keys:
        figure.legend(
            handles=keys,
            loc="upper center",
            bbox_to_anchor=(0.5, 1 - 0.3 / height),
            ncols=7,
            frameon=False,
            fontsize=8,
            columnspacing=1.2,
            handlelength=1.4,
        )


def plain(axes: Axes) -> None:
    """Small ticks, and no box."""
    axes.tick_params(labelsize=8, length=2)
    axes.spines[["top", "right"]].set_visible(False)


def title_panel(axes: Axes, title: str) -> None:
    """A series' label, on two lines at most."""
    lines = textwrap.fill(shortened(title, 54), letters_in(28, title))
    axes.set_title(lines, fontsize=8 if _narrow(axes) else 9, loc="left", y=1, pad=3, parse_math=False)


def dress_years(axes: Axes, title: str, years: np.ndarray) -> None:
    """A titled panel with round years along it."""
    axes.set_xlim(years[0] - 0.5, years[-1] + 0.5)
    rounded = MaxNLocator(4 if _narrow(axes) else 6, integer=True, steps=[1, 2, 5, 10]).tick_values(
        years[0], years[-1] + 0.5
    )
    inside = [int(year) for year in rounded if year in years]
    axes.set_xticks(inside, [str(year) for year in inside])
    plain(axes)
    title_panel(axes, title)


def dress_rates(axes: Axes, title: str, years: np.ndarray) -> None:
    """`dress_years`, with round rates on a log axis."""
    axes.set_yscale("log")
    axes.minorticks_off()
    ticks = _rate_ticks(*axes.get_ylim())
    axes.set_yticks(ticks, [f"{tick:,g}" for tick in ticks])
    axes.grid(axis="y", color="0.92", linewidth=0.6)
    axes.set_axisbelow(True)
    dress_years(axes, title, years)


def shortened(label: str, max_width: int) -> str:
    """Cut the middle, since labels differ at both ends."""
    max_length = letters_in(max_width, label)
    return label if len(label) <= max_length else f"{label[: max_length // 2]}…{label[1 - max_length // 2 :]}"


def _narrow(axes: Axes) -> bool:
    return axes.bbox.width < 2.5 * axes.figure.dpi


def _rate_ticks(low: float, high: float) -> list[float]:
    """Three to seven round values on a log axis."""
    decades = 10.0 ** np.arange(np.floor(np.log10(low)), np.ceil(np.log10(high)) + 1)
    for steps in ([1], [1, 3], [1, 2, 5]):
        ticks = [x for x in np.outer(decades, steps).ravel() if low <= x <= high]
        if len(ticks) >= 3:
            return ticks[:: math.ceil(len(ticks) / 7)]
    return [x for x in MaxNLocator(4).tick_values(low, high) if low <= x <= high]
