"""A backtest's errors and calibration."""

import math
from collections.abc import Sequence
from itertools import cycle

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator, PercentFormatter
from scipy.special import ndtri

from mortgp.errors import unknown
from mortgp.evaluation import Backtest
from mortgp.evaluation.scores import LEVELS, LOG_RATES
from mortgp.report.plots.canvas import (
    palette,
    plain,
)
from mortgp.report.plots.fonts import legible

_MARKERS = "os^Dv<>"  # so that no model is told by its colour alone
_UNITS = {
    "coverage_95": "observations inside the 95% interval",
    "coverage_80": "observations inside the 80% interval",
    "poisson_mse": "squared error of the log rate",
    "log_score": "negative log density",
    **dict.fromkeys(("ape", "smape"), "% of the log rate"),
    **dict.fromkeys(("rmse_rate", "mae_rate"), "deaths per person-year"),
}


def scores_by_horizon(result: Backtest, score: str = "crps") -> Figure:
    """`score`, the RMSE and the 95% coverage by years ahead, a line a model."""
    table, count = result.scores("horizon"), len(result.models)
    if score not in result.measure.scores:
        raise unknown("score", score, result.measure.scores)
    names = list(dict.fromkeys((score, "rmse", "coverage_95")))
    figure = Figure(figsize=(11.5, 3.4 + 0.22 * math.ceil(count / 3)), layout="constrained")
    colours = palette(count)
    for name, axes in zip(names, figure.subplots(1, len(names)), strict=True):
        lines = []
        for label, colour, marker in zip(result.models, colours, cycle(_MARKERS)):
            rows = table[table["model"] == label]
            lines += axes.plot(
                rows["horizon"], rows[name], marker=marker, markersize=4, color=colour, linewidth=1.2
            )
        if name == "coverage_95":
            axes.axhline(0.95, color="0.5", linewidth=0.8, linestyle=":")
            axes.yaxis.set_major_formatter(lambda share, _: f"{100 * share:.4g}%")
        axes.set_title(name, fontsize=10, loc="left")
        axes.set_ylabel(_UNITS.get(name, result.measure.unit), fontsize=9)
        axes.set_xlabel("years ahead", fontsize=9)
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        plain(axes)
    _name_models(figure, lines, result)
    return legible(figure)


def calibration_chart(result: Backtest) -> Figure:
    """How often intervals held what followed, against how often they claim to; and on which side they missed.

    Markers and bars count the models' own intervals. Lines take each forecast as normal, with its mean and spread.
    """
    count, claimed = len(result.models), np.linspace(0.01, 0.99, 50)
    common = result.cells[result.cells["origin"].isin(result.origins)]
    figure = Figure(figsize=(11.5, 4 + 0.22 * math.ceil(count / 3)), layout="constrained")
    curve, tails = figure.subplots(1, 2)
    markers = []
    for place, (label, colour, marker) in enumerate(zip(result.models, palette(count), cycle(_MARKERS))):
        cells = common[common["model"] == label]
        distance = abs(cells["observed"] - cells[result.measure.column]) / cells["predictive_sd"]
        curve.plot(
            claimed, [(distance <= z).mean() for z in ndtri(0.5 + claimed / 2)], color=colour, linewidth=1.2
        )
        held = [result.measure.scores[f"coverage_{level}"].loss(cells).mean() for level in LEVELS]
        markers += curve.plot(np.divide(LEVELS, 100), held, marker, color=colour, markersize=5)
        missed = [
            (cells["observed"] < cells["lower_95"]).mean(),
            (cells["observed"] > cells["upper_95"]).mean(),
        ]
        tails.bar(np.arange(2) + 0.8 * ((place + 0.5) / count - 0.5), missed, 0.72 / count, color=colour)
    curve.plot([0, 1], [0, 1], color="0.4", linewidth=0.8, linestyle=":")
    curve.set(xlim=(0, 1), ylim=(0, 1.02))
    curve.set_xlabel("probability claimed for the interval", fontsize=9)
    curve.xaxis.set_major_formatter(PercentFormatter(1))
    tails.axhline(0.025, color="0.4", linewidth=0.8, linestyle=":")
    tails.set_ylim(bottom=0)
    what = "mortality" if result.measure.column == LOG_RATES.column else "life expectancy"
    tails.set_xticks([0, 1], [f"below: {what} was overstated", f"above: {what} was understated"])
    for axes, title, unit in (
        (curve, "Coverage: under the diagonal, intervals are too narrow", "observations inside"),
        (tails, "Misses of the 95% interval: 2.5% are due on each side", "observations outside"),
    ):
        axes.set_title(title, fontsize=10, loc="left")
        axes.set_ylabel(unit, fontsize=9)
        axes.yaxis.set_major_formatter(lambda share, _: f"{100 * share:.4g}%")
        plain(axes)
    _name_models(figure, markers, result)
    return legible(figure)


def _name_models(figure: Figure, keys: Sequence[Line2D], result: Backtest) -> None:
    labels = [label.replace("$", r"\$") for label in result.models]
    figure.legend(keys, labels, loc="outside upper center", ncols=3, frameon=False, fontsize=9)
