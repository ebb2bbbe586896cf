"""What our kernels share: evaluating one at once, the usual stationary ones, and kernels on transformed inputs."""

import inspect
from typing import Any, Literal, get_args

import torch
from gpytorch.constraints import Interval
from gpytorch.kernels import Kernel, MaternKernel, RBFKernel
from torch import Tensor

from mortgp.errors import MortgpError, unknown
from mortgp.gp.binding import LENGTHSCALE_BOUNDS
from mortgp.gp.inputs import Columns, middle
from mortgp.gp.start import Start

KernelName = Literal["rbf", "matern52", "matern32"]
DECADE = 10.0


def stationary(name: KernelName = "matern52", lengthscale: float | None = None) -> Kernel:
    """GPyTorch's kernel of that name, in float64. The lengthscale is in years; by default it starts from the data."""
    if name not in get_args(KernelName):
        raise unknown("kernel", name, get_args(KernelName))
    kernel = (RBFKernel() if name == "rbf" else MaternKernel(nu=2.5 if name == "matern52" else 1.5)).double()
    if lengthscale is not None:
        kernel.register_constraint("raw_lengthscale", Interval(*LENGTHSCALE_BOUNDS).double())
        kernel.lengthscale = torch.tensor(lengthscale, dtype=torch.float64)
    return kernel


def as_kernel(kernel: Kernel | KernelName) -> Kernel:
    if isinstance(kernel, str):
        return stationary(kernel)  # type: ignore[arg-type]
    if not isinstance(kernel, Kernel):
        called = f" Call it: {kernel.__name__}()." if isinstance(kernel, type) else ""
        raise MortgpError(f"{kernel!r} is neither a GPyTorch kernel nor the name of one.{called}")
    return kernel


def evaluate(kernel: Kernel, x1: Tensor, x2: Tensor, diag: bool = False) -> Tensor:
    """The kernel matrix, made at once: GPyTorch's lazy wrapper costs more than these small matrices do."""
    if diag:
        return kernel(x1, x2, diag=True).to_dense()
    if kernel.active_dims is not None:
        x1, x2 = x1[..., kernel.active_dims], x2[..., kernel.active_dims]
    return kernel.forward(x1, x2).to_dense()


def unbound(kernel: object) -> MortgpError:
    return MortgpError(
        f"This {type(kernel).__name__} has not seen data yet. Outside a fit, call mortgp.gp.bind(kernel, data) first."
    )


class Strict(Kernel):
    """One that refuses the keywords that GPyTorch's base class would take and ignore."""

    def __init__(self, **options: Any) -> None:
        if options:
            kinds = [kind for kind in type(self).__mro__ if issubclass(kind, Kernel)]
            known = {
                name: None
                for kind in kinds
                for name, x in inspect.signature(kind).parameters.items()
                if x.default is not x.empty and (self.has_lengthscale or not name.startswith("lengthscale_"))
            }
            if stray := [name for name in options if name not in known]:
                raise unknown(f"argument of {type(self).__name__}:", stray[0], known)
        super().__init__(**options)


class Transformed(Kernel):
    """`k(g(x), g(x'))`. A subclass gives g as `transform`."""

    def __init__(self, kernel: Kernel | KernelName) -> None:
        super().__init__()
        self.kernel = as_kernel(kernel)

    def transform(self, x: Tensor) -> Tensor:
        return x

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        a = self.transform(x1)
        return evaluate(self.kernel, a, a if x2 is x1 else self.transform(x2), diag)


class Centred(Transformed):
    """One that needs the middle of the data that it was first bound to."""

    origin: list[float] | None = None

    def bind(self, start: Start) -> None:
        if self.origin is None:
            self.origin = middle(start.grid, start.columns) or [0.0]

    def in_decades(self, x: Tensor) -> Tensor:
        if self.origin is None:
            raise unbound(self)
        return (x - x.new_tensor(self.origin)) / DECADE


class InDecades(Centred):
    """Shows a kernel its inputs in decades from the middle of the data, as the papers' models show their `kernel`.

    That suits a kernel that expects inputs of order one. It starts from the values that it was given.
    """

    def columns_of(self, part: str, columns: Columns) -> Columns:
        return ()

    def transform(self, x: Tensor) -> Tensor:
        return self.in_decades(x)
