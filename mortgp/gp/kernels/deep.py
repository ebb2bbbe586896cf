"""Kernels that a network corrects. It ends in a layer of zeros, so that at first it changes nothing."""

from collections.abc import Sequence

import numpy as np
import torch
import xarray as xr
from gpytorch.kernels import Kernel
from torch import Tensor, nn

from mortgp.data import Grid
from mortgp.gp.binding import bind_part
from mortgp.gp.inputs import Columns
from mortgp.gp.kernels.base import DECADE, Centred, KernelName
from mortgp.gp.kernels.networks import Correction, perceptron
from mortgp.gp.kernels.series import LowRank, SeriesKernel, describe_loadings, level_numbers, varied_factors
from mortgp.gp.start import Start


class Warped(Centred):
    """`k(w(x), w(x'))`, with `w(x) = x + network(x) V`: it stretches the ages or years in which mortality changes fast.

    Args:
        network: From (n, inputs) to (n, k), given the inputs in decades from the middle of the data; or a list, with a
            network on (n, 1) for each input.
    """

    def __init__(self, kernel: Kernel | KernelName, network: nn.Module | Sequence[nn.Module]) -> None:
        super().__init__(kernel)
        networks = network if isinstance(network, Sequence) else [network]
        self.warps: list[Correction] = nn.ModuleList(map(Correction, networks))  # type: ignore[assignment]

    def columns_of(self, part: str, columns: Columns) -> Columns:
        return columns if part == "kernel" else ()

    def bind(self, start: Start) -> None:
        super().bind(start)
        width = max(1, len(start.columns)) if len(self.warps) == 1 else 1
        for warp in self.warps:
            warp.begin(width, width)

    def transform(self, x: Tensor) -> Tensor:
        columns = self.in_decades(x).flatten(0, -2).chunk(len(self.warps), dim=1)
        moves = [warp(part) for warp, part in zip(self.warps, columns, strict=True)]
        return x + DECADE * torch.cat(moves, dim=1).reshape(x.shape)


class Embedded(SeriesKernel):
    """`W[l] = W0[l] + |W0[l]| network(embeddings of l's levels) V`, with W0 the loadings of `kernel`.

    Args:
        size: Of the vector that each level of each factor learns.
        hidden: The widths of the network's layers.
    """

    level: Tensor

    def __init__(self, kernel: LowRank, size: int = 4, hidden: Sequence[int] = (16, 16)) -> None:
        super().__init__()
        self.kernel, self.size, self.hidden = kernel, size, tuple(hidden)

    @torch.no_grad()
    def begin(self, start: Start) -> None:
        bind_part(self.kernel, start)
        self.register_buffer("level", torch.tensor(level_numbers(start.grid)), persistent=False)
        self.embeddings = nn.ParameterList(
            torch.randn(int(row.max()) + 1, self.size, dtype=torch.float64) for row in self.level
        )
        inputs = self.size * len(self.level)
        self.correction = Correction(perceptron(inputs, self.hidden)).begin(inputs, self.kernel.raw.shape[1])

    def loadings(self) -> Tensor:
        plain = self.kernel.loadings()
        embedded = torch.cat([table[row] for table, row in zip(self.embeddings, self.level, strict=True)], 1)
        return plain + plain.norm(dim=1, keepdim=True) * self.correction(embedded)

    def rescale(self, factor: float) -> None:
        self.kernel.rescale(factor)

    def own(self) -> Tensor | None:
        return self.kernel.own()

    def describe(self, grid: Grid) -> xr.Dataset:
        tables = {
            f"embedding_{name}": xr.DataArray(
                table.detach().cpu().numpy().copy(),
                {name: grid.levels(name), "dimension": np.arange(self.size) + 1},
            )
            for name, table in zip(varied_factors(grid), self.embeddings, strict=False)
        }
        return self.kernel.describe(grid).assign(describe_loadings(self.loadings())).assign(tables)
