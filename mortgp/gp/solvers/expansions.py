"""Covariances over cells that have few coefficients, `K = Phi core Phi'`, and terms shared within groups of series."""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import torch
from torch import Tensor

from mortgp.gp.solvers.layers import Layers
from mortgp.gp.solvers.matrices import Joint, Separable, TermMatrix, root


@dataclass(frozen=True)
class Features:
    """A sparse Phi: cell (a, t) is the sum over k of `value[a, t, k]` times coefficient `index[a, t, k]`."""

    index: Tensor
    value: Tensor
    size: int

    @classmethod
    def side_by_side(cls, parts: list["Features"]) -> "Features":
        starts = [sum(part.size for part in parts[:number]) for number in range(len(parts) + 1)]
        index = torch.cat([part.index + start for part, start in zip(parts, starts, strict=False)], dim=2)
        return cls(index, torch.cat([part.value for part in parts], dim=2), starts[-1])

    @cached_property
    def matrix(self) -> Tensor:
        """Phi, (n, size)."""
        index, value = self.index.flatten(0, 1), self.value.flatten(0, 1)
        return value.new_zeros(len(value), self.size).scatter_add_(1, index, value)

    def gram(self, weight: Tensor) -> Tensor:
        """`Phi' diag(weight) Phi`, for weights (A, T)."""
        index, value = self._pairs
        flat = value.new_zeros(self.size**2).index_add_(
            0, index.flatten(), (weight[..., None] * value).flatten()
        )
        return flat.view(self.size, self.size)

    def variance(self, covariance: Tensor) -> Tensor:
        """The diagonal of `Phi covariance Phi'`, (A, T)."""
        index, value = self._pairs
        return (covariance.take(index) * value).sum(dim=2)

    @cached_property
    def _pairs(self) -> tuple[Tensor, Tensor]:
        index = self.index[..., None] * self.size + self.index[..., None, :]
        return index.flatten(2), (self.value[..., None] * self.value[..., None, :]).flatten(2)


@dataclass(frozen=True)
class Reduced(Separable):
    """`K_age = basis age_core basis'`, with an orthonormal basis (A, r): r coefficients a year."""

    basis: Tensor
    age_core: Tensor
    family: ClassVar[str] = "year"

    def apply(self, x: Tensor) -> Tensor:
        return (self.basis @ self.age_core) @ (self.basis.T @ x @ self.year.T)

    def root(self) -> Separable:
        return Separable(self.basis @ root(self.age_core), root(self.year))

    def features(self, years: Tensor) -> Features:
        """Of the years at these positions."""
        ages, rank = self.basis.shape
        index = torch.arange(len(years) * rank, device=years.device).view(-1, rank).expand(ages, -1, -1)
        return Features(index, self.basis[:, None].expand(index.shape), len(years) * rank)

    def core(self, years: Tensor) -> Tensor:
        return torch.kron(self.year[years][:, years].contiguous(), self.age_core.contiguous())


@dataclass(frozen=True)
class Expanded:
    """Any Phi and core. Covariances of one `family` have the same Phi."""

    family: str
    whole: Features
    whole_core: Tensor

    @property
    def shape(self) -> tuple[int, int]:
        return self.whole.index.shape[0], self.whole.index.shape[1]

    def matrix(self) -> Tensor:
        return self.whole.matrix @ self.whole_core @ self.whole.matrix.T

    def diagonal(self) -> Tensor:
        return self.whole.variance(self.whole_core)

    def apply(self, x: Tensor) -> Tensor:
        phi = self.whole.matrix
        return (x.flatten(-2) @ phi @ self.whole_core @ phi.T).unflatten(-1, self.shape)

    def root(self) -> Joint:
        return Joint((self.whole.matrix @ root(self.whole_core)).view(*self.shape, -1, 1))

    def features(self, years: Tensor) -> Features:
        used, index = self.whole.index[:, years].unique(return_inverse=True)
        return Features(index, self.whole.value[:, years], len(used))

    def core(self, years: Tensor) -> Tensor:
        used = self.whole.index[:, years].unique()
        return self.whole_core[used][:, used]


@dataclass(frozen=True, kw_only=True)
class LayeredMatrix(TermMatrix):
    """A term with an independent field for each group of each layer; `sd` is theirs, in the order of `layers`."""

    layers: Layers
    sd: Tensor

    @classmethod
    def of(cls, cells: Reduced | Expanded, layers: Layers, sd: Tensor) -> "LayeredMatrix":
        series = len(layers.fields)
        loadings = sd.new_tensor(layers.membership[:, series:]) * sd[series:]
        return cls(cells, loadings, sd[:series].square(), layers=layers, sd=sd)  # type: ignore[arg-type]

    def parts(self) -> dict[str, TermMatrix]:
        return {
            name: self.of(self.cells, self.layers, self.sd * self.sd.new_tensor(self.layers.layer == layer))  # type: ignore[arg-type]
            for layer, name in enumerate(self.layers.names)
        }
