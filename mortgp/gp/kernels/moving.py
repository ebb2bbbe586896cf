"""One kernel over years for all the ways in which mortality moves, so that a term with it stays separable."""

import math

import torch
import xarray as xr
from torch import Tensor, nn

from mortgp.data import Grid
from mortgp.errors import MortgpError
from mortgp.gp.kernels.normal import add_normals
from mortgp.gp.kernels.years import AxisKernel, Drift, Improvement, RandomWalk, WhiteNoise


class Moving(AxisKernel):
    """`walk^2 RandomWalk + improvement^2 Improvement + shock^2 WhiteNoise + drift^2 Drift`, with fitted sizes.

    Only their ratios count: the squares are scaled to add up to one. The kernel over series carries the term's size.

    Args:
        walk: The centre of that size's log-normal prior; the next three likewise. Zero leaves the part out.
        spread: The priors' standard deviation.
        memory: As in `Improvement`, and likewise `turn`.
    """

    def __init__(
        self,
        walk: float = 1.0,
        improvement: float = 0.7,
        shock: float = 1.5,
        drift: float = 0.3,
        *,
        spread: float = 0.1,
        memory: float = 12.0,
        turn: float = 0.3,
    ) -> None:
        super().__init__()
        parts = {
            "walk": (walk, RandomWalk()),
            "improvement": (improvement, Improvement(memory, turn)),
            "shock": (shock, WhiteNoise()),
            "drift": (drift, Drift()),
        }
        sizes = [size for size, _ in parts.values()]
        if not (all(0 <= x < math.inf for x in (*sizes, spread)) and any(sizes)):
            raise MortgpError(
                f"The sizes of a Moving kernel and their spread cannot be negative, nor all sizes zero; got {sizes} "
                f"and {spread}."
            )
        used = {name: kernel for name, (size, kernel) in parts.items() if size}
        self.parts: dict[str, AxisKernel] = nn.ModuleDict(used)  # type: ignore[assignment]
        self.centres, self.spread = [math.log(size) for size in sizes if size], spread
        add_normals(self, "effects", len(self.parts))

    def variances(self) -> Tensor:
        """The squared size of each part."""
        return (2 * (self.effects.new_tensor(self.centres) + self.spread * self.effects)).softmax(dim=0)

    def between(self, a: Tensor, b: Tensor) -> Tensor:
        return torch.stack([part.between(a, b) for part in self.parts.values()], dim=-1) @ self.variances()

    def redundant(self) -> int:
        """The sizes' common factor; or all of them, if they are held at their centres."""
        return (1 if self.spread else len(self.parts)) * self.effects.requires_grad

    def describe(self, grid: Grid) -> xr.Dataset:
        sizes = self.variances().sqrt().tolist()
        return xr.Dataset({f"{name}_size": x for name, x in zip(self.parts, sizes, strict=True)})
