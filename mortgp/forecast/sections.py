"""What a model has to show of its own fit, beside what the report shows of every forecast."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import pandas as pd

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False)
class Section:
    """A heading of the report, with a few sentences, a figure and a table, each if it is given.

    Args:
        figure: A function without arguments that draws it; or the name of a plot in `mortgp.report.plots` that
            takes a fitted model, such as `correlation_matrix`.
        printed: Whether the command also prints the table.
    """

    title: str
    text: str = ""
    figure: "Callable[[], Figure] | str | None" = None
    table: pd.DataFrame | None = None
    printed: bool = False
