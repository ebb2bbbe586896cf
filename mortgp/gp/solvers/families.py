"""Layered terms on a grid, as covariances of coefficients, family by family."""

from collections import defaultdict
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mortgp.gp.solvers.expansions import Features, LayeredMatrix
from mortgp.gp.solvers.matrices import Separable, TermMatrix, standard_normal
from mortgp.gp.solvers.regression import Family


class Families:
    """The families' coefficients are numbered through, as in `features`. Values of fields are (F, size, R)."""

    def __init__(self, terms: list[TermMatrix]) -> None:
        named: dict[str, list[Any]] = defaultdict(list)
        for term in terms:
            assert isinstance(term, LayeredMatrix)
            named[term.cells.family].append(term)  # type: ignore[union-attr]
            self.layers = term.layers
        self._terms = list(named.values())
        features = [family[0].cells.features for family in self._terms]
        self.features, self._counts = Features.side_by_side(features), [part.size for part in features]
        ends = pairwise(accumulate(self._counts, initial=0))
        self.spans = {name: slice(*pair) for name, pair in zip(named, ends, strict=True)}

    def blocks(self, rows: Tensor, columns: Tensor) -> list[Family]:
        """The covariance between two sets of coefficients, each in rising order."""
        found = []
        for family, span in zip(self._terms, self.spans.values(), strict=True):
            first, second = (x[(x >= span.start) & (x < span.stop)] - span.start for x in (rows, columns))
            cores = torch.stack([_block(term.cells.coefficients, first, second) for term in family])
            found.append(Family(torch.stack([term.sd.square() for term in family], dim=1), cores[:, None]))
        return found

    def times(self, x: Tensor) -> Tensor:
        """Each field's covariance, times its x."""
        columns = x.transpose(0, 1).contiguous()
        total = torch.zeros_like(columns)
        for family, span in zip(self._terms, self.spans.values(), strict=True):
            for term in family:
                total[span].addcmul_(
                    term.cells.coefficients.times_columns(columns[span]), term.sd.square()[:, None]
                )
        return total.transpose(0, 1)

    def sample(self, count: int, rng: np.random.Generator) -> Tensor:
        """From the prior."""
        total = self.features.value.new_zeros(self.features.size, len(self.layers.layer), count)
        for family, roots, out in zip(self._terms, self._roots, total.split(self._counts), strict=True):
            for term, root in zip(family, roots, strict=True):
                fields = term.sd.nonzero()[:, 0]
                z = standard_normal((count, len(fields), len(out)), rng, total).mul_(term.sd[fields, None])
                out.index_add_(1, fields, root.times_columns(z.permute(2, 1, 0).contiguous()))
        return total.transpose(0, 1)

    @cached_property
    def _roots(self) -> list[list[Separable]]:
        return [[term.cells.coefficients.root() for term in family] for family in self._terms]


def _block(covariance: Separable, rows: Tensor, columns: Tensor) -> Tensor:
    """Some rows and columns, each in rising order."""
    outer, inner = covariance.shape
    if len(rows) == len(columns) == outer * inner:
        return covariance.matrix()
    first, second = covariance.age[rows // inner], covariance.year[rows % inner]
    return first[:, columns // inner] * second[:, columns % inner]
