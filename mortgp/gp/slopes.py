"""Derivatives of small parts of a process, by finite differences in just the hyperparameters that they depend on."""

from collections.abc import Callable
from functools import partial
from itertools import accumulate, pairwise

import torch
from torch import Tensor

from mortgp.gp.inputs import Inputs
from mortgp.gp.layering import Layering
from mortgp.gp.solvers.families import Families

STEP = 1e-5


@torch.enable_grad()
def used(function: Callable[[], Tensor], free: list[Tensor]) -> list[int]:
    """The numbers of the free values that a function depends on."""
    value = function()
    found = torch.autograd.grad(value.sum(), free, allow_unused=True) if value.requires_grad else ()
    ends = pairwise(accumulate((x.numel() for x in free), initial=0))
    return [at for slope, span in zip(found, ends, strict=False) if slope is not None for at in range(*span)]


@torch.no_grad()
def slopes(function: Callable[[], Tensor], free: list[Tensor]) -> tuple[list[int], Tensor]:
    """Those numbers, and the function's derivative in each, on a first axis."""
    numbers, before = used(function, free), function().clone()
    places = [(flat, at) for flat in (x.detach().view(-1) for x in free) for at in range(len(flat))]
    found = before.new_empty(len(numbers), *before.shape)
    for row, number in zip(found, numbers, strict=True):
        flat, at = places[number]
        value = flat[at].item()
        try:
            flat[at] = value + STEP
            row.copy_(function())
        finally:
            flat[at] = value
    return numbers, found.sub_(before).div_(STEP)


class LayeredSlopes:
    """`dC x` of layered terms, along any moves of the hyperparameters. A term is `sizes[field] core`.

    x is on the cells; or it is each field's sum of `Phi' x`, which serves `by_field` alone.
    """

    @torch.no_grad()
    def __init__(self, layering: Layering, free: list[Tensor], inputs: Inputs, x: Tensor) -> None:
        layers = layering.layers
        terms = [layering.matrix(number, inputs, layers) for number in range(len(layering.terms))]
        self._families = families = Families(terms)
        moments = x if x.ndim == 2 else layers.by_field(families.features.transposed(x))

        def sizes(number: int) -> Tensor:
            return layering.sd(number, inputs).square()

        def pull(number: int, columns: Tensor) -> Tensor:
            return layering.cells(number, inputs).coefficients.times_columns(columns).T

        self._parts, self._loaded = [], []
        for number, term in enumerate(terms):
            span = families.spans[term.cells.family]  # type: ignore[union-attr]
            by_core = partial(pull, number, moments[:, span].T.contiguous())
            shaping, changes = slopes(by_core, free)
            ways = torch.cat([by_core()[None], changes * sizes(number)[:, None]]).movedim(0, -1)
            self._parts.append((span, ways, *slopes(partial(sizes, number), free), shaping))
            if number in layering.loaded and x.ndim > 2:
                # A series' own field has its moments.
                pulled = by_core()[: len(x)] * sizes(number)[layering.loaded_fields(number)].mean()
                loadings = partial(layering.loadings, number)
                self._loaded.append((span, pulled, loadings(), *slopes(loadings, free)))

    def by_field(self, moves: Tensor) -> Tensor:
        """From rows (R, H) to coefficients (F, size, R), as if no loading moved."""
        layers, features = self._families.layers, self._families.features
        fields = moves.new_zeros(len(layers.layer), features.size, len(moves))
        for span, ways, sizing, by_size, shaping in self._parts:
            amounts = (moves[:, sizing] @ by_size).T[:, None], moves[:, shaping].T.expand(len(fields), -1, -1)
            fields[:, span] += ways @ torch.cat(amounts, dim=1)
        return fields

    def along(self, moves: Tensor) -> Tensor:
        """From rows (R, H) to cells (R, L, A, T)."""
        layers, features = self._families.layers, self._families.features
        sums = layers.by_series(self.by_field(moves)).movedim(-1, 0)
        for span, pulled, loadings, numbers, by_loading in self._loaded:
            change = torch.tensordot(moves[:, numbers], by_loading, dims=1)
            sums[..., span] += change @ (loadings.T @ pulled) + loadings @ (change.mT @ pulled)
        return features.apply(sums)
