"""The factors of a tensor decomposition, as in Figures 4 and D1 of Zhang et al. (2023)."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from mortgp.errors import MortgpError, require_whole
from mortgp.forecast import FittedModel
from mortgp.report.plots.canvas import (
    COLOURS,
    MAX_LABELS,
    plain,
    simulated,
)
from mortgp.report.plots.fonts import legible


def factor_chart(fitted: FittedModel, count: int = 3) -> Figure:
    """The `count` largest components of `cpd` or `adapt`: a row a component, a column a mode."""
    parameters = fitted.parameters
    if "year_factor" not in parameters:
        raise MortgpError(f"Model {fitted.model.name} has no tensor factors.")
    require_whole("count", count, 1, 100)
    modes = [*(x for x in fitted.data.grid.factors if f"{x}_factor" in parameters), "age", "year"]
    scales = parameters["scale"].to_numpy()
    count = min(count, len(scales))
    figure = Figure(figsize=(11.5, 0.7 + 1.9 * count), layout="constrained")
    for row, panels in enumerate(figure.subplots(count, len(modes), squeeze=False)):
        for mode, axes in zip(modes, panels, strict=True):
            values = parameters[f"{mode}_factor"][row]
            labels = values[values.dims[0]].to_numpy()
            if mode in ("age", "year"):
                places = fitted.data.grid.ages.centres if mode == "age" else labels
                axes.plot(places, values, ".-", color=COLOURS[0], linewidth=1.1, markersize=3)
                axes.xaxis.set_major_locator(MaxNLocator(5, integer=True, steps=[1, 2, 5, 10]))
            else:
                ticks = np.arange(0, len(labels), 1 + len(labels) // (MAX_LABELS // 3))
                axes.barh(np.arange(len(labels)), values, color=COLOURS[0], height=0.6)
                axes.set_yticks(ticks, [str(x)[:24] for x in labels[ticks]], parse_math=False)
                axes.axvline(0, color="0.5", linewidth=0.7)
                axes.invert_yaxis()
            if not row:
                axes.set_title(mode, fontsize=10, loc="left", parse_math=False)
            plain(axes)
        panels[0].set_ylabel(f"component {row + 1}\nscale {scales[row]:.3g}", fontsize=9)
    kind = simulated(fitted.data)
    figure.suptitle(f"Factors of the largest {count} of {len(scales)} components{kind}", fontsize=11)
    return legible(figure)
