"""Reading a kernel on rows as a sum of products of kernels on the axes, which is what the fast solvers need."""

from dataclasses import dataclass
from functools import reduce
from itertools import product
from operator import mul
from typing import cast

import torch
from gpytorch import kernels
from gpytorch.kernels import Kernel
from torch import Tensor

from mortgp.errors import MortgpError
from mortgp.gp.binding import selected
from mortgp.gp.inputs import CELL, ROW, Columns, Inputs
from mortgp.gp.kernels.ages import Stretched
from mortgp.gp.kernels.cells import AgeYear
from mortgp.gp.kernels.features import Learned, Sized, require_own_axes
from mortgp.gp.kernels.series import SeriesKernel, row_products
from mortgp.gp.kernels.shocks import Shocks
from mortgp.gp.kernels.terms import LMCKernel, Term
from mortgp.gp.kernels.years import Change
from mortgp.gp.solvers.matrices import Joint, Separable, TermMatrix, WholeMatrix

SERIES: Columns = ("series",)
AGE: Columns = ("age",)
YEAR: Columns = ("year",)
SCALE: Columns = ()


@dataclass(frozen=True)
class Factor:
    """A kernel whose inputs are `columns`, as a function of `axes`: series, age, year, cells, whole rows, or none."""

    kernel: Kernel
    columns: Columns
    axes: Columns

    def matrix(self, inputs: Inputs) -> Tensor:
        if self.axes == SCALE:
            return self.kernel.outputscale
        x = inputs.points(self.columns, self.axes)
        return self.kernel.forward(x, x).to_dense()

    def low_rank(self, inputs: Inputs) -> tuple[Tensor, Tensor | None]:
        """Of a kernel over series, W and the diagonal."""
        if _is(self.kernel, SeriesKernel):
            return self.kernel.factors()
        if _is(self.kernel, kernels.IndexKernel):
            return self.kernel.covar_factor, self.kernel.var
        if _is(self.kernel, Learned) and self.kernel.kernel is None:
            return self.kernel.features(inputs.points(self.columns, self.axes)), None
        matrix = self.matrix(inputs)
        rounding = torch.ones_like(matrix[0]).diag() * 1e-12 * matrix.diagonal().mean()  # lets B be singular
        return torch.linalg.cholesky(matrix + rounding), None


@dataclass(frozen=True)
class Product:
    """One term of the sum."""

    factors: tuple[Factor, ...]
    name: str | None = None

    def on(self, *axes: Columns) -> list[Factor]:
        return [factor for factor in self.factors if factor.axes in axes]

    @property
    def shocks(self) -> Shocks | None:
        """Its kernel, if the term is nothing but `Shocks`."""
        kernel = self.factors[0].kernel
        return cast(Shocks, kernel) if len(self.factors) == 1 and _is(kernel, Shocks) else None

    def along(self, inputs: Inputs, axis: Columns, scaled: bool = False) -> Tensor:
        """The product of the factors on age, or on year."""
        found = [factor.matrix(inputs) for factor in (self.on(axis, SCALE) if scaled else self.on(axis))]
        if not self.on(axis):
            found.append(inputs.age.new_ones((inputs.shape[ROW.index(axis[0])],) * 2))
        return reduce(mul, found)

    def series(self, inputs: Inputs) -> tuple[Tensor, Tensor | None]:
        """W and the diagonal of the product of the factors over series."""
        found = [factor.low_rank(inputs) for factor in self.on(SERIES)]
        return reduce(_low_rank_product, found) if found else (inputs.age.new_ones(inputs.shape[0], 1), None)

    def matrix(self, inputs: Inputs) -> TermMatrix | WholeMatrix:
        cells: Separable | Joint = Separable(self.along(inputs, AGE), self.along(inputs, YEAR, scaled=True))
        if joint := [factor.matrix(inputs) for factor in self.on(CELL)]:
            joint += [cells.matrix()] if self.on(AGE, YEAR, SCALE) else []
            cells = Joint(reduce(mul, joint).reshape(2 * inputs.shape[1:]))
        term = TermMatrix(cells, *self.series(inputs))
        whole = [factor.matrix(inputs) for factor in self.on(ROW)]
        return WholeMatrix(reduce(mul, whole, term.matrix()), inputs.shape) if whole else term


def products(kernel: Kernel) -> list[Product]:
    """The terms of a kernel on rows. Whatever cannot be taken apart is one factor, and costs a slower solver."""
    found = _expanded(kernel, selected(kernel, ROW))
    if any(isinstance(part, Learned) for part in kernel.modules()):
        for factor in (factor for term in found for factor in term.factors):
            require_own_axes(factor.kernel, factor.columns)
    return found


def _expanded(kernel: Kernel, columns: Columns) -> list[Product]:
    def parts(children: list[Kernel], seen: list[Columns] | None = None) -> list[list[Product]]:
        pairs = zip(children, seen or [columns] * len(children), strict=True)
        return [_expanded(child, selected(child, given)) for child, given in pairs]

    axes = _axes(kernel, columns)
    if _is(kernel, Term):
        return _multiplied(parts(*map(list, zip(*kernel.slots(), strict=True))), kernel.name)
    if _is(kernel, kernels.MultitaskKernel) and columns == ROW:
        return _multiplied(
            [_expanded(kernel.task_covar_module, SERIES), _expanded(kernel.data_covar_module, CELL)]
        )
    if (_is(kernel, LMCKernel) or _is(kernel, kernels.LCMKernel)) and columns == ROW:
        terms = kernel.terms if isinstance(kernel, LMCKernel) else kernel.covar_module_list
        return [term for part in parts(list(terms)) for term in part]
    if (
        _is(kernel, kernels.AdditiveKernel) and axes == ROW
    ):  # parts of a sum over cells would repeat the fields
        return [term for part in parts(list(kernel.kernels)) for term in part]
    if axes not in (AGE, YEAR):
        if _is(kernel, kernels.ProductKernel):
            return _multiplied(parts(list(kernel.kernels)))
        if _is(kernel, kernels.ScaleKernel):
            return _multiplied(
                [[Product((Factor(kernel, columns, SCALE),))], _expanded(kernel.base_kernel, columns)]
            )
        if _is(kernel, Sized):
            return _multiplied(parts([kernel.kernel, kernel.factor]))
        if _is(kernel, AgeYear):
            return _multiplied(parts([kernel.age, kernel.year], [columns[:1], columns[1:]]))
        if _is(kernel, kernels.RBFKernel) and sorted(columns) == list(CELL):  # exp(-x^2 - y^2) is a product
            return [Product((Factor(kernel, columns, AGE), Factor(kernel, columns, YEAR)))]
    if axes == ROW and type(kernel).__module__.startswith("gpytorch."):
        raise MortgpError(
            f"A {type(kernel).__name__} on whole rows would take a series' number for a distance. Put it in a Term, "
            "as age=, year= or cells=, or set its active_dims: 0 is the series, 1 the age and 2 the year."
        )
    if axes == SERIES:
        _require_no_distance(kernel)
    return [Product((Factor(kernel, columns, axes),), kernel.name if _is(kernel, Shocks) else None)]


def _require_no_distance(kernel: Kernel) -> None:
    """Of a kernel over series, whose numbers are only labels."""
    if isinstance(kernel, kernels.AdditiveKernel | kernels.ProductKernel | kernels.ScaleKernel):
        for part in [kernel.base_kernel] if isinstance(kernel, kernels.ScaleKernel) else kernel.kernels:
            _require_no_distance(part)
    elif isinstance(kernel, Change | Stretched) or (
        type(kernel).__module__.startswith("gpytorch.") and kernel.has_lengthscale
    ):
        raise MortgpError(
            f"A {type(kernel).__name__} over series would take a series' number for a distance. Give it to a Term as "
            "age= or year=; series= takes LowRank, Shared, Independent, an IndexKernel or the like."
        )


def _axes(kernel: Kernel, columns: Columns) -> Columns:
    """Those that the kernel varies over."""
    if _is(kernel, kernels.ScaleKernel):
        return _axes(kernel.base_kernel, columns)
    if _is(kernel, kernels.ConstantKernel):
        return YEAR
    used = set(kernel.reader.axes(columns) if _is(kernel, Learned) and kernel.reader.inputs else columns)
    if _is(kernel, kernels.AdditiveKernel) or _is(kernel, kernels.ProductKernel):
        used = {axis for part in kernel.kernels for axis in _axes(part, selected(part, columns))}
    used = (used - {"cohort"}).union(CELL) if "cohort" in used else used
    return next(axes for axes in (SERIES, AGE, YEAR, CELL, ROW) if used <= set(axes))


def _multiplied(sums: list[list[Product]], name: str | None = None) -> list[Product]:
    return [
        Product(sum((x.factors for x in chosen), ()), name or next((x.name for x in chosen if x.name), None))
        for chosen in product(*sums)
    ]


def _low_rank_product(
    first: tuple[Tensor, Tensor | None], second: tuple[Tensor, Tensor | None]
) -> tuple[Tensor, Tensor | None]:
    """`(V V' + C) * (W W' + D) = (V o W)(V o W)' + C diag(W W' + D) + D diag(V V')`, with o the rows' products."""
    (v, c), (w, d) = first, second
    if c is None and d is None:
        return row_products(v, w), None
    c, d = (v.new_zeros(len(v)) if x is None else x for x in (c, d))
    return row_products(v, w), c * (w.square().sum(dim=1) + d) + d * v.square().sum(dim=1)


def _is(kernel: Kernel, kind: type[Kernel]) -> bool:
    """Whether it is of that kind, and computes what that kind does."""
    return isinstance(kernel, kind) and type(kernel).forward is kind.forward
