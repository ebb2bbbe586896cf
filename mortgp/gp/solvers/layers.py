"""Who shares with whom: each layer parts the series into groups, and each group has a field."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mortgp.data import Grid


@dataclass(frozen=True)
class Layers:
    """From the finest, in which each series is on its own, to the coarsest.

    `factors[i]` are those that layer i tells apart, and `fields[l, i]` numbers series l's field in it.
    """

    factors: tuple[tuple[str, ...], ...]
    fields: np.ndarray

    @classmethod
    def of(cls, grid: Grid, shared: Sequence[Sequence[str]]) -> "Layers":
        """The series' own layer, and one for each list of factors that parts them differently."""
        found = {tuple(range(len(grid.keys))): grid.factors}
        for factors in shared:
            found.setdefault(grouping(grid, factors), tuple(factors))
        order = sorted(found, key=max, reverse=True)
        starts = np.cumsum([0, *(max(groups) + 1 for groups in order[:-1])])
        return cls(tuple(found[groups] for groups in order), np.array(order).T + starts)

    @property
    def names(self) -> list[str]:
        return ["own", *(" and ".join(factors) or "all" for factors in self.factors[1:])]

    def position(self, groups: Sequence[int]) -> int:
        """Of the layer that parts the series so."""
        return (self.fields - self.fields[0]).T.tolist().index(list(groups))

    @cached_property
    def layer(self) -> np.ndarray:
        """Of each field."""
        return np.searchsorted(self.fields.max(axis=0), np.arange(self.fields.max() + 1))

    @cached_property
    def membership(self) -> np.ndarray:
        """1 where a series has a field, (series, fields)."""
        return (self.fields[:, self.layer] == np.arange(len(self.layer))).astype(float)


def grouping(grid: Grid, factors: Sequence[str]) -> tuple[int, ...]:
    """Each series' group under these factors, numbered as they first appear."""
    columns, numbers = [grid.column(factor) for factor in factors], dict[tuple[str, ...], int]()
    keys = [tuple(column[row] for column in columns) for row in range(len(grid.keys))]
    return tuple(numbers.setdefault(key, len(numbers)) for key in keys)
