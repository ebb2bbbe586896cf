"""Covariances over cells that have few coefficients, `K = Phi core Phi'`, and terms shared within groups of series."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, cast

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

    def apply(self, x: Tensor) -> Tensor:
        """Phi x, from (..., size) to (..., A, T)."""
        found = torch.sparse.mm(self._sparse, x.movedim(-1, 0).reshape(self.size, -1).contiguous())
        return found.T.reshape(*x.shape[:-1], *self.index.shape[:2])

    def transposed(self, x: Tensor) -> Tensor:
        """Phi' x, from (..., A, T) to (..., size)."""
        found = torch.sparse.mm(self._sparse.T, x.reshape(-1, len(self._sparse)).T.contiguous())
        return found.T.reshape(*x.shape[:-2], self.size)

    def gram(self, weight: Tensor) -> Tensor:
        """`Phi' diag(weight) Phi`, for weights (..., A, T)."""
        index, value = self._pairs
        parts = (weight[..., None] * value).flatten(-3)
        flat = value.new_zeros(*weight.shape[:-2], self.size**2)
        return flat.scatter_add_(-1, index.flatten().expand(parts.shape), parts).unflatten(
            -1, (self.size, -1)
        )

    def variance(self, covariance: Tensor) -> Tensor:
        """The diagonal of `Phi covariance Phi'`, (..., A, T)."""
        index, value = self._pairs
        found = covariance.flatten(-2).gather(-1, index.flatten().expand(*covariance.shape[:-2], -1))
        return (found.unflatten(-1, index.shape) * value).sum(dim=-1)

    def part(self, ages: int, years: slice, coefficients: Tensor) -> "Features":
        """Of the first ages in those years, on some coefficients, in their order. These must include all that count."""
        place = self.index.new_zeros(self.size)
        place[coefficients] = torch.arange(len(coefficients), device=place.device)
        return Features(place[self.index[:ages, years]], self.value[:ages, years], len(coefficients))

    def used(self, ages: int, years: slice) -> Tensor:
        """The coefficients that count in those cells."""
        return self.index[:ages, years][self.value[:ages, years] != 0].unique()

    @cached_property
    def _sparse(self) -> Tensor:
        index, value = self.index.flatten(0, 1), self.value.flatten(0, 1)
        cells, slots = value.nonzero().T
        places, shape = torch.stack([cells, index[cells, slots]]), (len(value), self.size)
        return torch.sparse_coo_tensor(
            places, value[cells, slots], shape, device=value.device, check_invariants=False
        )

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

    @property
    def features(self) -> Features:
        (ages, rank), years = self.basis.shape, len(self.year)
        index = torch.arange(years * rank, device=self.year.device).view(-1, rank).expand(ages, -1, -1)
        return Features(index, self.basis[:, None].expand(index.shape), years * rank)

    @property
    def coefficients(self) -> Separable:
        """Their covariance, in the order (year, function)."""
        return Separable(self.year, self.age_core)


@dataclass(frozen=True)
class Expanded:
    """Any Phi and core. Covariances of one `family` have the same Phi."""

    family: str
    features: Features
    core: Tensor

    @property
    def shape(self) -> tuple[int, int]:
        return self.features.index.shape[0], self.features.index.shape[1]

    def matrix(self) -> Tensor:
        return self.features.matrix @ self.core @ self.features.matrix.T

    def diagonal(self) -> Tensor:
        return self.features.variance(self.core)

    def apply(self, x: Tensor) -> Tensor:
        phi = self.features.matrix
        return (x.flatten(-2) @ phi @ self.core @ phi.T).unflatten(-1, self.shape)

    def root(self) -> Joint:
        return Joint((self.features.matrix @ root(self.core)).view(*self.shape, -1, 1))

    @property
    def coefficients(self) -> Separable:
        """Their covariance."""
        return Separable(self.core, self.core.new_ones(1, 1))


@dataclass(frozen=True, kw_only=True)
class LayeredMatrix(TermMatrix):
    """A term with an independent field for each group of each layer; `sd` is theirs, in the order of `layers`."""

    layers: Layers
    sd: Tensor

    @classmethod
    def of(cls, cells: Reduced | Expanded, layers: Layers, sd: Tensor) -> "LayeredMatrix":
        series = len(layers.fields)
        members = sd.new_tensor(layers.membership[:, series : layers.grouped])
        if layers.loaded:
            members = torch.cat([members, layers.loadings], dim=1)
        return cls(cells, members * sd[series:], sd[:series].square(), layers=layers, sd=sd)  # type: ignore[arg-type]

    def gathered(self, layers: Layers, into: Tensor) -> "LayeredMatrix":
        """On other layers, whose fields are sums of these: `into` is (those, these), of zeros and ones."""
        return self.of(self.cells, layers, (into @ self.sd.square()).sqrt())  # type: ignore[arg-type]

    def pulled(self, pulls: Tensor) -> Tensor:
        """`apply`, from each field's sum of `Phi' x`, (F, size)."""
        cells = cast(Reduced | Expanded, self.cells)
        fields = cells.coefficients.times_columns(pulls.T.contiguous()).T * self.sd.square()[:, None]
        return cells.features.apply(self.layers.by_series(fields))

    def parts(self) -> dict[str, TermMatrix]:
        return {
            name: self.of(self.cells, self.layers, self.sd * self.sd.new_tensor(self.layers.layer == layer))  # type: ignore[arg-type]
            for layer, name in enumerate(self.layers.names)
        }


@dataclass(frozen=True)
class VaryingMatrix:
    """A layered term whose covariance over the years differs by field: it is `years`, (F, T, T).

    The ages are those of `cells`. No gradient passes through it.
    """

    cells: Reduced
    layers: Layers
    years: Tensor

    def matrix(self) -> Tensor:
        members = self.years.new_tensor(self.layers.membership)
        whole = torch.einsum("lf,kf,fts,ab->latkbs", members, members, self.years, self.cells.age)
        return whole.flatten(3).flatten(0, 2)

    def apply(self, x: Tensor) -> Tensor:
        sums = self.layers.by_field((self.cells.age @ x).movedim(-3, 0))
        return self.layers.by_series((sums.flatten(1, -2) @ self.years).view(sums.shape)).movedim(0, -3)

    def gathered(self, layers: Layers, into: Tensor) -> "VaryingMatrix":
        return VaryingMatrix(self.cells, layers, torch.tensordot(into, self.years, dims=1))

    def pulled(self, pulls: Tensor) -> Tensor:
        by_year = self.years @ pulls.unflatten(1, (self.years.shape[1], -1))
        return self.layers.by_series(self.cells.basis @ self.cells.age_core @ by_year.mT)

    def parts(self) -> dict[str, "VaryingMatrix"]:
        return {
            name: replace(
                self, years=self.years * self.years.new_tensor(self.layers.layer == at)[:, None, None]
            )
            for at, name in enumerate(self.layers.names)
        }
