"""Kernels whose features, loadings or sizes a network gives, on any axis."""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
import torch
import xarray as xr
from gpytorch.kernels import Kernel
from torch import Tensor, nn

from mortgp.data import Grid
from mortgp.errors import MortgpError
from mortgp.gp.binding import bind_part, parts
from mortgp.gp.inputs import Columns
from mortgp.gp.kernels.base import KernelName, Transformed, as_kernel, evaluate, unbound
from mortgp.gp.kernels.groups import Grouped
from mortgp.gp.kernels.networks import Network, Reader
from mortgp.gp.kernels.series import SeriesKernel, root_of
from mortgp.gp.start import Start


class Learned(Kernel):
    """`k(g(x), g(x'))`, with g a network; without a kernel, `g(x) . g(x')`."""

    def __init__(self, kernel: Kernel | None, reader: Reader) -> None:
        super().__init__()
        self.kernel, self.reader = kernel, reader

    @property
    def local_in_age(self) -> bool:
        """Whether the stand-in should look at bands of ages too."""
        return "age" in self.reader.inputs

    def columns_of(self, part: str, columns: Columns) -> Columns:
        return columns if part == "reader" else ()

    def features(self, x: Tensor) -> Tensor:
        """g, from the columns that the kernel sees."""
        if not self.reader.columns:
            raise unbound(self)
        return self.reader(x)

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        a = self.features(x1)
        b = a if x2 is x1 else self.features(x2)
        if self.kernel is not None:
            return evaluate(self.kernel, a, b, diag)
        return (a * b).sum(dim=-1) if diag else a @ b.mT


class Deep(Learned):
    """Any kernel on the features that a network gives. With `linear`, the features are the term's loadings.

    Args:
        network: Any module from (n, inputs) to (n, k), or the widths of tanh layers.
        inputs: What it reads; by default all that its place in a Term gives. `age`, `year` and `cohort` are in decades
            from the middle of the data, a factor or `series` is a learned embedding, and a covariate is standardised.
        embedding: The length of the vector that each level learns.
        spread: Each weight has a normal prior of this standard deviation around its starting value, unless None.
    """

    def __init__(
        self,
        kernel: Kernel | KernelName | Literal["linear"],
        network: Network = (16,),
        inputs: str | Sequence[str] | None = None,
        *,
        embedding: int = 2,
        spread: float | None = 1.0,
    ) -> None:
        inner = None if kernel == "linear" else as_kernel(kernel)
        super().__init__(inner, Reader(network, inputs, embedding, spread))

    def learned(self, grid: Grid) -> xr.Dataset:
        return xr.Dataset({"features": self.reader.on_grid(grid)})


class DeepSeries(SeriesKernel):
    """What a Term makes of a `Deep` over series: that kernel with a size, which starts from the data."""

    def __init__(self, kernel: Deep) -> None:
        super().__init__()
        self.kernel = kernel

    def begin(self, start: Start) -> None:
        bind_part(self.kernel, start)
        self.log_sd = nn.Parameter(torch.zeros((), dtype=torch.float64))
        if found := float(self.loadings().norm()):
            self.rescale(float(np.linalg.norm(start.loadings(1))) / found)

    def rescale(self, factor: float) -> None:
        self.log_sd.add_(np.log(factor))

    def loadings(self) -> Tensor:
        x = self.kernel.reader.series()
        if self.kernel.kernel is None:
            return self.log_sd.exp() * self.kernel.features(x)
        return self.log_sd.exp() * root_of(self.kernel.forward(x, x))

    def describe(self, grid: Grid) -> xr.Dataset:
        return self.kernel.learned(grid).assign(sd=("series", self.loadings().norm(dim=1).cpu().numpy()))


class Size(Learned):
    """`s(x) s(x')`, with `s = exp(network(x) V)`."""

    def features(self, x: Tensor) -> Tensor:
        return super().features(x).exp()


class Sized(Transformed):
    """`s(x) s(x') k(x, x')`, with `s = exp(network(x) V)` and V zero at first. The arguments are those of `Deep`.

    Around `Shared`, `Independent`, `Pooled` or `Chosen`, it sizes each field, by the geometric mean of its series' s.
    With another `Sized` as its `network`, it has that one's s.
    """

    def __new__(cls, kernel: Any = None, *_: Any, **__: Any) -> "Sized":
        """Around a kernel over series it is one itself, since the solvers go by that."""
        if cls is Sized and getattr(type(kernel), "forward", None) is SeriesKernel.forward:
            return super().__new__(SizedFields if isinstance(kernel, Grouped) else SizedSeries)
        return super().__new__(cls)

    def __init__(
        self,
        kernel: Kernel | KernelName,
        network: Network = (16,),
        inputs: str | Sequence[str] | None = None,
        *,
        embedding: int = 2,
        spread: float | None = 1.0,
    ) -> None:
        super().__init__(kernel)
        if isinstance(network, Sized):
            self.factor: Size = network.factor
        else:
            self.factor = Size(None, Reader(network, inputs, embedding, spread, from_zero=True))

    def columns_of(self, part: str, columns: Columns) -> Columns:
        return columns

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        return self.factor.forward(x1, x2, diag) * evaluate(self.kernel, x1, x2, diag)

    def learned(self, grid: Grid) -> xr.Dataset:
        return xr.Dataset(
            {"size": np.exp(self.factor.reader.on_grid(grid).squeeze("latent_feature", drop=True))}
        )


class SizedSeries(Sized, SeriesKernel):
    """It scales each series' loadings, and its own field."""

    forward = SeriesKernel.forward

    @property
    def labels(self) -> Any:  # type: ignore[override]
        return self.kernel.labels

    def bind(self, start: Start) -> None:
        bind_part(self.kernel, start)

    def rescale(self, factor: float) -> None:
        self.kernel.rescale(factor)

    def loadings(self) -> Tensor | None:
        return self._sizes()[:, None] * self.kernel.factors()[0]

    def own(self) -> Tensor | None:
        own = self.kernel.own()
        return None if own is None else self._sizes().square() * own

    def _sizes(self) -> Tensor:
        return self.factor.features(self.factor.reader.series())[:, 0]


class SizedFields(SizedSeries, Grouped):
    """It has the fields of the kernel inside."""

    loadings, own = Grouped.loadings, Grouped.own

    def bind(self, start: Start) -> None:
        super().bind(start)
        if len(start.noise) > 1 and self.used[self.layers.layer].sum() == 1:
            start.notices.append(
                "Sized has one field to size here, which all series share. For a loading that differs between them, "
                'use Deep("linear", network).'
            )

    @property
    def layers(self) -> Any:  # type: ignore[override]
        return self.kernel.layers

    @property
    def used(self) -> Any:  # type: ignore[override]
        return self.kernel.used

    def sd(self) -> Tensor:
        sd = self.kernel.sd()
        members = sd.new_tensor(self.layers.membership)
        return sd * (self._sizes().log() @ members / members.sum(dim=0)).exp()


def require_own_axes(module: nn.Module, columns: Columns) -> None:
    """Refuse a network that stands on two axes: it would read years as the ages that it was bound to."""
    if isinstance(module, Reader) and module.columns not in ((), columns):
        raise MortgpError(
            f"A network was bound to ({', '.join(module.columns)}), and is also given ({', '.join(columns)}). "
            "Give a new kernel for each axis."
        )
    for _, part, seen in parts(module, columns):
        require_own_axes(part, seen)
