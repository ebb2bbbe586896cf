"""Placing arrays that lie on different grids on one."""

from collections.abc import Sequence

import numpy as np

from mortgp.data.ages import AgeGroups
from mortgp.data.grid import Grid


def shared_starts(groups: AgeGroups, others: Sequence[AgeGroups]) -> list[int]:
    """The starts of `groups` left after merging those that lie inside a wider group of the others."""
    lower, upper = np.concatenate([[other.lower, other.upper] for other in others], axis=1)
    return [
        age
        for i, age in enumerate(groups.lower)
        if i == 0 or groups.upper[i - 1] != age or not ((lower < age) & (age < upper)).any()
    ]


def union(grids: Sequence[Grid]) -> Grid:
    """The least grid that holds grids of the same factors. Age groups that overlap are refused."""
    groups = sorted({group for grid in grids for group in _age_keys(grid)}, key=lambda g: (g[0], g[1] or 0))
    keys = tuple(sorted({key for grid in grids for key in grid.keys}))
    years = range(min(grid.years.start for grid in grids), max(grid.years.stop for grid in grids))
    return Grid(grids[0].factors, keys, AgeGroups.of(*zip(*groups, strict=True)), years)


def overlap(source: Grid, target: Grid) -> tuple[tuple[np.ndarray, ...], tuple[np.ndarray, ...]]:
    """The index of the cells that two grids share, in the first and in the second."""
    here, there = [], []
    for own, other in (
        (source.keys, target.keys),
        (_age_keys(source), _age_keys(target)),
        (source.years, target.years),
    ):
        position = {label: i for i, label in enumerate(other)}
        here.append([i for i, label in enumerate(own) if label in position])
        there.append([position[label] for label in own if label in position])
    return np.ix_(*here), np.ix_(*there)


def realigned(values: np.ndarray, source: Grid, target: Grid) -> np.ndarray:
    """`values` on another grid; NaN in the cells that `source` lacks."""
    here, there = overlap(source, target)
    placed = np.full(target.shape, np.nan)
    placed[there] = values[here]
    return placed


def _age_keys(grid: Grid) -> list[tuple[int, int | None]]:
    return list(zip(grid.ages.lower, grid.ages.width, strict=True))
