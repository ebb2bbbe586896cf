"""Heat maps over age and year."""

from collections.abc import Sequence

import matplotlib
import numpy as np
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from mortgp.errors import MortgpError
from mortgp.forecast import Forecast
from mortgp.report.plots.canvas import (
    chosen_rows,
    columns_for,
    dress_years,
    head,
    panel_grid,
    part_shown,
    simulated,
)
from mortgp.report.plots.fonts import legible

_RESIDUAL_LIMIT = 3.0


def improvement_map(forecast: Forecast, *, series: Sequence[str] | None = None) -> Figure:
    """The yearly fall of the central rate, `1 - m(t) / m(t - 1)`, in percent: a panel a series."""
    if len(forecast.grid.years) < 2:
        raise MortgpError("Improvement needs two years at least. Forecast further.")
    rows = chosen_rows(forecast.grid.labels, series)
    fall = -100 * np.expm1(np.diff(forecast.log_rate.to_numpy()[rows]))
    limit = max(0.5, float(np.quantile(abs(fall), 0.98)))  # one shock must not wash out the rest
    unit = "% a year; blue is a fall, red a rise"
    return _maps(
        forecast, rows, fall, forecast.grid.years[1:], limit, "RdBu", "Improvement of the death rate", unit
    )


def residual_map(forecast: Forecast, *, series: Sequence[str] | None = None) -> Figure:
    """Observed less fitted log rates, over `noise_sd`: a panel a series. Grey cells have no observation."""
    rows, years = chosen_rows(forecast.grid.labels, series), forecast.data.grid.years
    mean, sd = (x.to_numpy()[rows, :, : len(years)] for x in (forecast.log_rate, forecast.noise_sd))
    residual = (forecast.data.log_rate.to_numpy()[rows] - mean) / np.where(sd > 0, sd, np.nan)
    unit = "standard deviations; red is more deaths than fitted"
    return _maps(forecast, rows, residual, years, _RESIDUAL_LIMIT, "RdBu_r", "Standardised residuals", unit)


def _maps(
    forecast: Forecast,
    rows: list[int],
    values: np.ndarray,
    years: range,
    limit: float,
    colours: str,
    title: str,
    unit: str,
) -> Figure:
    grid, last = forecast.grid, forecast.data.grid.years[-1]
    lower = np.array(grid.ages.lower)
    edges = np.union1d(lower, 2 * grid.ages.centres + 1 - lower)  # ages between groups get a row of their own
    cells = np.full((len(rows), len(edges) - 1, len(years)), np.nan)
    cells[:, np.searchsorted(edges, lower)] = values
    columns = columns_for(grid, len(rows))
    figure, panels = panel_grid(
        len(rows), columns, "age", top=0.85, down=1.75 if columns > 3 else None, gap=0.2
    )
    shades, scale = matplotlib.colormaps[colours].with_extremes(bad="0.75"), Normalize(-limit, limit)
    for i, (row, axes) in enumerate(zip(rows, panels, strict=True)):
        mesh = axes.pcolormesh(
            np.arange(years.start, years.stop + 1) - 0.5, edges, cells[i], cmap=shades, norm=scale
        )
        if years[-1] > last:
            axes.axvline(last + 0.5, color="0.1", linewidth=0.8, linestyle=":")
        dress_years(axes, grid.labels[row], np.array(years))
        if i % columns:
            axes.set_yticks([])
        else:
            axes.yaxis.set_major_locator(MaxNLocator(5, integer=True, steps=[1, 2, 5, 10]))
    width, height = figure.get_size_inches()
    key = figure.add_axes((0.5 - 3.2 / width, 1 - 0.58 / height, 3 / width, 0.12 / height))
    figure.colorbar(mesh, key, orientation="horizontal", extend="both")
    key.tick_params(labelsize=8, length=2)
    figure.text(0.5, 1 - 0.52 / height, unit, fontsize=9, va="center")
    head(figure, f"{title}{simulated(forecast.data)}{part_shown(len(rows), len(grid.keys))}")
    return legible(figure)
