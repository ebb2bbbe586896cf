"""The networks of a deep kernel. Each ends in a layer of zeros, so that at first it changes nothing."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

import numpy as np
import torch
import xarray as xr
from torch import Tensor, nn

from mortgp.data import Grid
from mortgp.errors import MortgpError
from mortgp.forecast.plugins import blaming
from mortgp.models.gp.coregion import LowRank
from mortgp.models.gp.covariance import Joint, Separable, Term
from mortgp.models.gp.inputs import DECADE, Inputs
from mortgp.models.gp.kernels import CellKernel, TermKernel
from mortgp.models.gp.start import Start


def perceptron(inputs: int, widths: list[int]) -> nn.Module:
    """Tanh layers. They level off outside the data, where a warp of years returns to calendar speed."""
    layers = []
    for before, after in zip([inputs, *widths], widths, strict=False):
        layers += [nn.Linear(before, after, dtype=torch.float64), nn.Tanh()]
    return nn.Sequential(*layers)


@torch.no_grad()
def count_features(network: nn.Module, inputs: int) -> int:
    """Try a network on (n, inputs), and give the k of its (n, k)."""
    x = torch.linspace(-2, 2, 7 * inputs, dtype=torch.float64, device="cpu").reshape(7, inputs)
    hint = "one column, or two with joint=true" if inputs == 1 else "two columns, as joint=true"
    with blaming(f"the feature map fails on a float64 tensor of shape (n, {inputs}); it is given {hint}"):
        found, alone = network.eval()(x), network(x[:3])
    if not (isinstance(found, Tensor) and found.ndim == 2 and len(found) == len(x) and found.numel()):
        raise MortgpError(f"the feature map should turn a tensor (n, {inputs}) into a tensor (n, features)")
    if found.dtype != torch.float64 or not found.isfinite().all():
        raise MortgpError("the feature map should give finite float64 values, for negative inputs too")
    if alone.shape != found[:3].shape or not torch.allclose(alone, found[:3]):
        # A forecast adds rows, which would move the training years' features.
        raise MortgpError("a row's features should not be random, nor depend on the other rows")
    return found.shape[1]


class Correction(nn.Module):
    """`network(x) V / sqrt(k)`, from k features, with V zero at first."""

    def __init__(self, network: nn.Module, inputs: int, outputs: int) -> None:
        super().__init__()
        self.network = network
        self.head = nn.Parameter(torch.zeros(count_features(network, inputs), outputs, dtype=torch.float64))

    def train(self, mode: bool = True) -> Self:
        """Dropout and batch statistics stay off: the likelihood must be a function of the weights alone."""
        return super().train(False)

    def forward(self, x: Tensor) -> Tensor:
        return self.network(x) @ self.head / len(self.head) ** 0.5


class AxisWarp(nn.Module):
    """`(a + g(a), t + h(t))`, which leaves a separable kernel separable."""

    def __init__(self, network: Callable[[int], nn.Module]) -> None:
        super().__init__()
        self.age, self.year = Correction(network(1), 1, 1), Correction(network(1), 1, 1)

    def forward(self, cells: Tensor) -> Tensor:
        return cells + torch.cat([self.age(cells[:, :1]), self.year(cells[:, 1:])], dim=1)

    def structure(self, kernel: CellKernel, inputs: Inputs) -> Separable | Joint:
        age, year = inputs.age + self.age(inputs.age), inputs.year + self.year(inputs.year)
        return kernel.structure(replace(inputs, age=age, year=year))

    def label(self, warped: np.ndarray) -> dict[str, Any]:
        return {"warped_age": ("age", warped[:, 0, 0]), "warped_year": ("year", warped[0, :, 1])}


class JointWarp(nn.Module):
    """`(a, t) + g(a, t)`."""

    def __init__(self, network: Callable[[int], nn.Module]) -> None:
        super().__init__()
        self.both = Correction(network(2), 2, 2)

    def forward(self, cells: Tensor) -> Tensor:
        return cells + self.both(cells)

    def structure(self, kernel: CellKernel, inputs: Inputs) -> Joint:
        warped, shape = self(inputs.cells), (len(inputs.age), len(inputs.year))
        return Joint(kernel.forward(warped, warped).reshape(*shape, *shape))

    def label(self, warped: np.ndarray) -> dict[str, Any]:
        return {f"warped_{axis}": (("age", "year"), warped[..., i]) for i, axis in enumerate(("age", "year"))}


class Embedded(LowRank):
    """`W[l] = W0[l] + |W0[l]| g(embeddings of l's levels)`.

    W0 stays as the plain ICM found it, so series that share a country or a cause can only move together.
    """

    level: Tensor

    def __init__(self, grid: Grid, start: Start, rank: int, size: int, widths: list[int]) -> None:
        super().__init__(start.loadings(rank), start.noise)
        self.raw.requires_grad_(False)
        self.factors = [name for name in grid.factors if len(grid.levels(name)) > 1]
        level = [np.searchsorted(grid.levels(name), grid.column(name)) for name in self.factors]
        # A lone series has no factor to tell it apart, and gets one embedding of its own.
        self.register_buffer("level", torch.tensor(np.array(level or [np.array([0])])), persistent=False)
        self.embeddings = nn.ParameterList(
            torch.randn(int(row.max()) + 1, size, dtype=torch.float64) for row in self.level
        )
        inputs = size * len(self.level)
        self.correction = Correction(perceptron(inputs, widths), inputs, rank)

    def loadings(self) -> Tensor:
        plain = super().loadings()
        embedded = torch.cat([table[row] for table, row in zip(self.embeddings, self.level, strict=True)], 1)
        return plain + plain.norm(dim=1, keepdim=True) * self.correction(embedded)

    def describe(self, grid: Grid) -> xr.Dataset:
        tables = {
            f"embedding_{name}": xr.DataArray(
                table.detach().cpu().numpy().copy(),
                {name: grid.levels(name), "dimension": np.arange(table.shape[1]) + 1},
            )
            for name, table in zip(self.factors, self.embeddings, strict=False)
        }
        return super().describe(grid).assign(tables)


class DeepTerm(TermKernel):
    """`B[l, l'] k(warp(cell), warp(cell'))`. Its state is a plain ICM term's, and the networks' besides."""

    def __init__(self, series: Embedded, cells: CellKernel, warp: AxisWarp | JointWarp) -> None:
        super().__init__(series, cells)
        self.warp = warp

    def term(self, inputs: Inputs) -> Term:
        return Term(self.warp.structure(self.cells, inputs), self.series.loadings())

    def free_parameters(self) -> int:
        return super().free_parameters() + sum(p.numel() for p in self.warp.parameters() if p.requires_grad)

    def describe(self, grid: Grid) -> xr.Dataset:
        """With the warp in years. Only differences matter, so its mean is set to that of the real ones."""
        axes = grid.ages.centres, np.array(grid.years)
        cells = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 2)
        origin = cells.mean(axis=0)
        warped = self.warp(self.series.loadings().new_tensor((cells - origin) / DECADE)).cpu().numpy()
        warped = (origin + DECADE * (warped - warped.mean(axis=0))).reshape(*grid.shape[1:], 2)
        coords = {"age": np.array(grid.ages.lower), "year": axes[1]}
        return super().describe(grid).merge(xr.Dataset(self.warp.label(warped), coords))

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        x1, x2 = (torch.cat([x[:, :1], self.warp(x[:, 1:])], dim=1) for x in (x1, x2))
        return super().forward(x1, x2, diag)
