"""Gaussian elimination of layered fields, one at a time, finest first.

Each field is m coefficients, and a series sees the sum of its fields. What the data say of the fields that are left
is kept as messages: quadratic forms in a few such sums, here called bundles. A series starts as a message on one
bundle. Eliminating a field joins the messages that involve it, and takes it out of their bundles. All countries leave
a message on the same bundles, so the cost is linear in the countries.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product

import torch
from torch import Tensor

from mortgp.gp.solvers.layers import Layers


@dataclass(frozen=True)
class Source:
    """A message that a step takes: which of its bundles hold the step's field, and what each becomes."""

    message: int
    holding: list[int]
    targets: list[tuple[int, int]]  # (bundle, new bundle), but for one that is left empty
    size: int


@dataclass(frozen=True)
class Step:
    """Step f eliminates field f, and leaves message `series + f` on `size` bundles."""

    sources: list[Source]
    size: int


def plan(layers: Layers) -> list[Step]:
    messages = {number: [frozenset(fields)] for number, fields in enumerate(layers.fields.tolist())}
    steps = []
    for field in range(len(layers.layer)):
        taken = {n: bundles for n, bundles in messages.items() if any(field in bundle for bundle in bundles)}
        left = [*dict.fromkeys(rest for bundles in taken.values() for b in bundles if (rest := b - {field}))]
        sources = [
            Source(
                number,
                [i for i, bundle in enumerate(bundles) if field in bundle],
                [(i, left.index(rest)) for i, bundle in enumerate(bundles) if (rest := bundle - {field})],
                len(messages.pop(number)),
            )
            for number, bundles in taken.items()
        ]
        messages[len(layers.fields) + field] = left
        steps.append(Step(sources, len(left)))
    return steps


class Elimination:
    """Of the precision whose prior part is `priors[f]` for field f, and whose data part is `grams[l]` for series l."""

    def __init__(
        self, steps: list[Step], priors: Iterator[Tensor], grams: Iterator[Tensor], series: int
    ) -> None:
        self._steps, self._series = steps, series
        self._roots: list[Tensor] = []  # of a field's precision, given those still left
        self._links: list[Tensor] = []  # root^-1 times its precision with the new bundles, (m, size m)
        messages: dict[int, Tensor] = {}  # each (size, m, size, m)
        for field, (step, precision) in enumerate(zip(steps, priors, strict=True)):
            m = len(precision)
            if field < series:
                messages[field] = next(grams)[None, :, None]
            link, left = precision.new_zeros(m, step.size, m), precision.new_zeros(step.size, m, step.size, m)
            for source in step.sources:
                message = messages.pop(source.message)
                row = _total([message[i] for i in source.holding])
                precision = precision + _total([row[:, i] for i in source.holding])
                for i, target in source.targets:
                    link[:, target] += row[:, i]
                for (i, row_target), (j, target) in product(source.targets, repeat=2):
                    left[row_target, :, target] += message[i, :, j]
            self._roots.append(torch.linalg.cholesky(precision))
            self._links.append(link := self._forward(field, link.flatten(1)))
            left.view(step.size * m, step.size * m).addmm_(link.T, link, alpha=-1)
            messages[series + field] = left

    def log_determinant(self) -> Tensor:
        return 2 * torch.stack([root.diagonal() for root in self._roots]).log().sum()

    def solve(self, moments: Tensor) -> tuple[Tensor, Tensor]:
        """Posterior means of each series' sum, (L, m, B), and of each field, from `Phi' weight y`, (L, m, B)."""
        messages, scaled = dict(enumerate(moments[:, None])), []
        for field, (step, link) in enumerate(zip(self._steps, self._links, strict=True)):
            own, left = torch.zeros_like(moments[0]), moments.new_zeros(step.size, *moments.shape[1:])
            for source in step.sources:
                message = messages.pop(source.message)
                own += _total([message[i] for i in source.holding])
                for i, target in source.targets:
                    left[target] += message[i]
            scaled.append(self._forward(field, own))
            messages[self._series + field] = left - (link.T @ scaled[-1]).view(left.shape)
        for field, step in reversed(list(enumerate(self._steps))):
            left = messages.pop(self._series + field)
            scaled[field] = self._backward(field, scaled[field] - self._links[field] @ left.flatten(0, 1))
            for source in step.sources:
                sums = messages[source.message] = moments.new_zeros(source.size, *moments.shape[1:])
                sums[source.holding] = scaled[field]
                for i, target in source.targets:
                    sums[i] += left[target]
        return torch.cat([messages[number] for number in range(self._series)]), torch.stack(scaled)

    def covariances(self) -> Iterator[tuple[int, Tensor, Tensor | None]]:
        """Each field, coarsest first, with its posterior covariance and, if it is a series' own, that of their sum."""
        between: dict[int, Tensor] = {}
        for field, step in reversed(list(enumerate(self._steps))):
            root, m = self._roots[field], len(self._roots[field])
            left = between.pop(self._series + field) if step.size else root.new_zeros(0, m, 0, m)
            gain = -self._backward(field, self._links[field])
            cross = gain @ left.view(step.size * m, step.size * m)
            own = torch.cholesky_inverse(root).addmm_(cross, gain.T)
            cross = cross.view(m, step.size, m)
            for source in step.sources:
                joint = between[source.message] = root.new_zeros(source.size, m, source.size, m)
                for (i, row_target), (j, target) in product(source.targets, repeat=2):
                    joint[i, :, j] = left[row_target, :, target]
                for i, (j, target) in product(source.holding, source.targets):
                    joint[i, :, j] += cross[:, target]
                    joint[j, :, i] += cross[:, target].T
                for i, j in product(source.holding, repeat=2):
                    joint[i, :, j] += own
            yield field, own, between.pop(field)[0, :, 0] if field < self._series else None

    def _forward(self, field: int, x: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self._roots[field], x, upper=False)

    def _backward(self, field: int, x: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self._roots[field].T, x, upper=True)


def _total(parts: list[Tensor]) -> Tensor:
    return sum(parts[1:], parts[0])
