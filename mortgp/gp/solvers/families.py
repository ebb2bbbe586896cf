"""Layered terms on a grid, as covariances of coefficients, family by family."""

from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mortgp.gp.solvers.expansions import Features, LayeredMatrix, Reduced, VaryingMatrix
from mortgp.gp.solvers.matrices import Separable, TermMatrix, root, standard_normal
from mortgp.gp.solvers.regression import Family, Varying


class Families:
    """The families' coefficients are numbered through, as in `features`. Values of fields are (F, size, R)."""

    def __init__(self, terms: Sequence[TermMatrix | VaryingMatrix]) -> None:
        named: dict[str, list[Any]] = defaultdict(list)
        self._varying = [term for term in terms if isinstance(term, VaryingMatrix)]
        for term in terms:
            if isinstance(term, LayeredMatrix):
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
        for family, (name, span) in zip(self._terms, self.spans.items(), strict=True):
            first, second = (x[(x >= span.start) & (x < span.stop)] - span.start for x in (rows, columns))
            cores = torch.stack([_block(term.cells.coefficients, first, second) for term in family])
            sizes = torch.stack([term.sd.square() for term in family], dim=1)
            varying = tuple(_varying(x, first, second) for x in self._varying if name == x.cells.family)
            found.append(Family(sizes, cores[:, None], varying))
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
        for varying in self._varying:
            span = self.spans[Reduced.family]
            total[span] += _times(varying.years, varying.cells.age_core, x[:, span]).transpose(0, 1)
        return total.transpose(0, 1)

    def sample(self, count: int, rng: np.random.Generator) -> Tensor:
        """From the prior."""
        total = self.features.value.new_zeros(self.features.size, len(self.layers.layer), count)
        for family, roots, out in zip(self._terms, self._roots, total.split(self._counts), strict=True):
            for term, factor in zip(family, roots, strict=True):
                fields = term.sd.nonzero()[:, 0]
                z = standard_normal((count, len(fields), len(out)), rng, total).mul_(term.sd[fields, None])
                out.index_add_(1, fields, factor.times_columns(z.permute(2, 1, 0).contiguous()))
        for years, age in self._varying_roots:
            out = total[self.spans[Reduced.family]]
            z = standard_normal((count, len(years), len(out)), rng, total)
            out += _times(years, age, z.permute(1, 2, 0)).transpose(0, 1)
        return total.transpose(0, 1)

    @cached_property
    def _roots(self) -> list[list[Separable]]:
        return [[term.cells.coefficients.root() for term in family] for family in self._terms]

    @cached_property
    def _varying_roots(self) -> list[tuple[Tensor, Tensor]]:
        return [(root(term.years), root(term.cells.age_core)) for term in self._varying]


def _times(years: Tensor, age: Tensor, x: Tensor) -> Tensor:
    """`years[f] (x) age`, times each field's x."""
    by_year = years @ x.reshape(*years.shape[:2], -1)
    return (age @ by_year.unflatten(2, (len(age), -1))).flatten(1, 2)


def _varying(term: VaryingMatrix, rows: Tensor, columns: Tensor) -> Varying:
    age = term.cells.age_core
    return Varying(
        term.years, rows // len(age), columns // len(age), age[rows % len(age)][:, columns % len(age)]
    )


def _block(covariance: Separable, rows: Tensor, columns: Tensor) -> Tensor:
    """Some rows and columns, each in rising order."""
    outer, inner = covariance.shape
    if len(rows) == len(columns) == outer * inner:
        return covariance.matrix()
    first, second = covariance.age[rows // inner], covariance.year[rows % inner]
    return first[:, columns // inner] * second[:, columns % inner]
