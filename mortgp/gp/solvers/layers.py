"""Who shares with whom: each layer parts the series into groups, and each group has a field."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from mortgp.data import Grid
from mortgp.gp.solvers.fronts import Front, Node, fronts, tree


@dataclass(frozen=True)
class Layers:
    """From the finest, in which each series is on its own, to the coarsest.

    `factors[i]` are those that layer i tells apart, and `fields[l, i]` numbers series l's field in it.
    After those come any loaded fields, which count as one more layer: series l has `loadings[l, q]` times field q.
    They need a layer that all series share.
    """

    factors: tuple[tuple[str, ...], ...]
    fields: np.ndarray
    loadings: Tensor = field(default_factory=lambda: torch.empty(0, 0, device="cpu"))
    _fronts: dict[tuple[int, torch.device], list[Front]] = field(default_factory=dict, repr=False)

    @classmethod
    def of(cls, grid: Grid, shared: Sequence[Sequence[str]]) -> "Layers":
        """The series' own layer, and one for each list of factors that parts them differently."""
        found = {tuple(range(len(grid.keys))): grid.factors}
        for factors in shared:
            found.setdefault(grouping(grid, factors), tuple(factors))
        order = sorted(found, key=max, reverse=True)
        starts = np.cumsum([0, *(max(groups) + 1 for groups in order[:-1])])
        return cls(tuple(found[groups] for groups in order), np.array(order).T + starts)

    def with_loadings(self, loadings: Tensor) -> "Layers":
        return Layers(self.factors, self.fields, loadings)

    @property
    def loaded(self) -> int:
        """How many fields have loadings."""
        return self.loadings.shape[1]

    @property
    def grouped(self) -> int:
        """How many have none."""
        return int(self.fields.max()) + 1

    @property
    def names(self) -> list[str]:
        shared = (" and ".join(factors) or "all" for factors in self.factors[1:])
        return ["own", *shared, *(["loaded"] if self.loaded else [])]

    def labels(self, grid: Grid) -> list[tuple[tuple[str, str], ...]]:
        """Of each field without loadings, its layer's factors with its levels of them."""
        first = self.membership[:, : self.grouped].argmax(axis=0)
        return [
            tuple((factor, grid.keys[row][grid.factors.index(factor)]) for factor in self.factors[layer])
            for row, layer in zip(first, self.layer, strict=False)
        ]

    def position(self, groups: Sequence[int]) -> int:
        """Of the layer that parts the series so."""
        return (self.fields - self.fields[0]).T.tolist().index(list(groups))

    @cached_property
    def layer(self) -> np.ndarray:
        """Of each field."""
        return np.searchsorted(self.fields.max(axis=0), np.arange(self.grouped + self.loaded))

    @cached_property
    def membership(self) -> np.ndarray:
        """1 where a series has a field, or its loading on it: (series, fields)."""
        groups = self.fields[:, self.layer[: self.grouped]] == np.arange(self.grouped)
        return np.c_[groups, self.loadings.detach().cpu().numpy()] if self.loaded else groups.astype(float)

    @cached_property
    def tree(self) -> list[Node]:
        return tree(self.fields, self.membership[:, self.grouped :])

    def fronts(self, block: int, device: torch.device) -> list[Front]:
        """The tree in batches, for fields whose covariances have `block` values each."""
        if (block, device) not in self._fronts:
            self._fronts[block, device] = fronts(self.tree, block, device)
        return self._fronts[block, device]

    def by_series(self, x: Tensor) -> Tensor:
        """The sum of each series' fields, from values whose first axis is the field."""
        total = x[: len(self.fields)].clone()
        for fields in torch.tensor(self.fields.T[1:], device=x.device):
            total += x[fields]
        if self.loaded:
            total += torch.tensordot(self.loadings, x[self.grouped :], dims=1)
        return total

    def by_field(self, x: Tensor) -> Tensor:
        """The sum over each field's series: the transpose of `by_series`."""
        total = x.new_zeros(len(self.layer), *x.shape[1:])
        for fields in torch.tensor(self.fields.T, device=x.device):
            total.index_add_(0, fields, x)
        if self.loaded:
            total[self.grouped :] = torch.tensordot(self.loadings.T, x, dims=1)
        return total


def grouping(grid: Grid, factors: Sequence[str]) -> tuple[int, ...]:
    """Each series' group under these factors, numbered as they first appear."""
    columns, numbers = [grid.column(factor) for factor in factors], dict[tuple[str, ...], int]()
    keys = zip(*columns, strict=True) if columns else [()] * len(grid.keys)
    return tuple(numbers.setdefault(key, len(numbers)) for key in keys)
