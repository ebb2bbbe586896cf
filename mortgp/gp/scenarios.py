"""Views on the future trend, in place of the fitted one."""

from collections.abc import Mapping

import numpy as np

from mortgp.data import Grid
from mortgp.errors import MortgpError, unknown


def named_series(grid: Grid, name: str) -> np.ndarray:
    """True for the series whose label holds the levels in `name`, such as `drugs` or `male/drugs`."""
    return np.array([f"/{name}/" in f"/{label}/" for label in grid.labels])


def require_known(grid: Grid, names: Mapping[str, float]) -> None:
    """Refuse a name that matches no series, and a series that two names match."""
    matches = {name: named_series(grid, name) for name in names}
    for name, found in matches.items():
        if not found.any():
            levels = [level for factor in grid.factors for level in grid.levels(factor)]
            raise unknown("series in trend_scale:", name, levels)
    if len(twice := np.flatnonzero(sum(matches.values(), np.zeros(len(grid.keys))) > 1)):
        raise MortgpError(f"trend_scale gives {grid.labels[twice[0]]} two factors. Name each series once.")


def factors(grid: Grid, scales: Mapping[str, float] | None) -> np.ndarray:
    """Each series' factor, (L,)."""
    excess = ((scale - 1) * named_series(grid, name) for name, scale in (scales or {}).items())
    return sum(excess, np.ones(len(grid.keys)))


def trend_change(
    grid: Grid, years: np.ndarray, slopes: np.ndarray, scales: Mapping[str, float]
) -> np.ndarray:
    """What scaling the yearly slopes (L,) from the last fitted year on adds to the log rates, (L, 1, years)."""
    change = (factors(grid, scales) - 1) * slopes
    return change[:, None, None] * np.maximum(years - grid.years[-1], 0)
