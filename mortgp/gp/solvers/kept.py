"""Handing a dear factorisation from a fit on to its forecast. At most one is held, and only as long as its fit."""

import weakref

import torch
from torch import Tensor

from mortgp.gp.solvers.expansions import Features
from mortgp.gp.solvers.layers import Layers
from mortgp.gp.solvers.regression import Evidence, Family, Regression

_held: dict[int, Regression] = {}


def keep(found: Regression, owner: object) -> None:
    """Hold it until `owner` goes, or another is made."""
    _held.clear()
    _held[id(owner)] = found
    weakref.finalize(owner, _held.pop, id(owner), None)


def regression(
    layers: Layers, families: list[Family], features: Features, weight: Tensor, evidence: Evidence | None
) -> Regression:
    """The one that is held, if it is of these very values and no gradient is wanted; else a new one."""
    wanted = _values(layers, families, features, weight, evidence)
    if not torch.is_grad_enabled():
        for found in list(_held.values()):
            held = _values(found.layers, found.families, found.features, found.weight, found.evidence)
            if len(held) == len(wanted) and all(map(_same, held, wanted)):
                return found
    found = None  # type: ignore[assignment]  # so that its memory is free for the new one
    _held.clear()
    return Regression(layers, families, features, weight, evidence)


def _values(
    layers: Layers, families: list[Family], features: Features, weight: Tensor, evidence: Evidence | None
) -> list[Tensor]:
    priors = [x for family in families for x in family.values()]
    priors += [evidence.coefficients, evidence.sums, evidence.precision, evidence.moments] if evidence else []
    return [torch.from_numpy(layers.fields), layers.loadings, features.index, features.value, weight, *priors]


def _same(first: Tensor, second: Tensor) -> bool:
    return first.device == second.device and torch.equal(first, second)
