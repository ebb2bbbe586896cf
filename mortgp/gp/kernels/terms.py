"""Kernels on rows (series number, age, year): a product of kernels on the axes, and the papers' models."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal, TypeAlias

import numpy as np
import torch
from gpytorch.kernels import Kernel
from torch import Tensor, nn

from mortgp.errors import MortgpError
from mortgp.forecast.forecast import require_whole
from mortgp.forecast.plugins import blaming
from mortgp.gp.binding import bind_part, parts
from mortgp.gp.inputs import CELL, ROW, Columns, Inputs
from mortgp.gp.kernels.base import KernelName, as_kernel, evaluate
from mortgp.gp.kernels.diagonal import PlusDiagonal
from mortgp.gp.kernels.features import Deep, DeepSeries
from mortgp.gp.kernels.groups import Shared
from mortgp.gp.kernels.series import MAX_RANK, ByFactor, LowRank, SeriesKernel
from mortgp.gp.start import Start

Axis: TypeAlias = Kernel | KernelName | None
Diagonal: TypeAlias = bool | Literal["pooled"]
COHORT_SHARE = 0.3  # of the signal's standard deviation, that a term of cohorts alone starts with
_SLOTS: dict[str, Columns] = {
    "series": ("series",),
    "age": ("age",),
    "year": ("year",),
    "cohort": ("cohort",),
    "cells": CELL,
}


class Term(Kernel):
    """`B[l, l'] k_age(a, a') k_year(t, t') k_cohort(t - a, t' - a') k_cells((a, t), (a', t'))`. Add terms with `+`.

    Each is any GPyTorch kernel, or `rbf`, `matern52` or `matern32`. It sees ages and calendar years, in years. One that
    is left out is constant.

    Args:
        series: It carries the term's size. By default all series share one field.
        name: The prefix of its parameters, and its label in `fitted.terms`.
    """

    def __init__(
        self,
        series: Kernel | None = None,
        age: Axis = None,
        year: Axis = None,
        cohort: Axis = None,
        cells: Axis = None,
        name: str | None = None,
    ) -> None:
        super().__init__()
        series = DeepSeries(series) if isinstance(series, Deep) else series
        self.series, self.name = as_kernel(Shared() if series is None else series), name
        self.age, self.year, self.cohort, self.cells = (
            None if kernel is None else as_kernel(kernel) for kernel in (age, year, cohort, cells)
        )

    def slots(self) -> list[tuple[Kernel, Columns]]:
        """Its kernels, each with its inputs."""
        return [(kernel, x) for slot, x in _SLOTS.items() if (kernel := getattr(self, slot)) is not None]

    def columns_of(self, part: str, columns: Columns) -> Columns:
        return _SLOTS.get(part, ())

    def bind(self, start: Start, fresh: bool | None = None) -> None:
        """A `fresh` kernel over series is scaled so that the term starts at about the size of the signal."""
        if start.columns != ROW:
            raise MortgpError(
                "A Term takes whole rows (series, age, year), so it cannot stand on one of the axes."
            )
        fresh = getattr(self.series, "labels", ()) is None if fresh is None else fresh
        if self.cohort is not None and len(self.slots()) == 2:
            start = replace(start, size=COHORT_SHARE * start.size)
        for _, part, columns in parts(self, ROW):
            bind_part(part, replace(start, columns=columns))
        if fresh and isinstance(self.series, SeriesKernel):
            variance = self._cell_variance(Inputs.of(start.grid))
            if 0 < variance < np.inf and not np.isclose(variance, 1):
                self.series.rescale(variance**-0.5)

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        if x1.shape[-1] != len(ROW):
            raise MortgpError("A Term takes the three columns (series, age, year) that mortgp.gp.rows gives.")
        first, *others = (evaluate(k, _columns(x1, x), _columns(x2, x), diag) for k, x in self.slots())
        for matrix in others:
            first = first * matrix
        return first

    def _cell_variance(self, inputs: Inputs) -> float:
        variance = 1.0
        for kernel, columns in self.slots()[1:]:
            x = inputs.points(columns, CELL if columns == ("cohort",) else columns)
            x = x[:: 1 + len(x) // 50]
            with blaming(f"{type(kernel).__name__} fails on ({', '.join(columns)})"):
                variance *= float(evaluate(kernel, x, x).diagonal().mean())
        return variance


class ICMKernel(Term):
    """The intrinsic coregionalisation model: `(W W')[l, l'] k(a, a') k(t, t')`, with `rank` columns in W.

    With `diagonal` it is `W W' + diag`, and with `diagonal="pooled"` that has the priors of `PlusDiagonal`. Age and
    year have Matern 5/2 unless told, or unless `cells` stands for both.
    """

    def __init__(
        self,
        rank: int = 3,
        age: Axis = None,
        year: Axis = None,
        cells: Axis = None,
        diagonal: Diagonal = False,
    ) -> None:
        series = PlusDiagonal(LowRank(rank)) if _is_pooled(diagonal) else LowRank(rank, bool(diagonal))
        super().__init__(series, **_surface(age, year, cells))


class MultilevelICMKernel(Term):
    """An ICM whose B is a Kronecker product, with a `W W'` for each factor of the data. `rank` is `ByFactor`'s.

    With `diagonal="pooled"`, `PlusDiagonal` adds a diagonal to that product.
    """

    def __init__(
        self,
        rank: Mapping[str, int] | int | None = None,
        age: Axis = None,
        year: Axis = None,
        cells: Axis = None,
        diagonal: Literal[False, "pooled"] = False,
    ) -> None:
        if diagonal and not _is_pooled(diagonal):
            raise MortgpError('The diagonal of a MultilevelICMKernel is False or "pooled".')
        super().__init__(
            PlusDiagonal(ByFactor(rank)) if diagonal else ByFactor(rank), **_surface(age, year, cells)
        )

    def bind(self, start: Start, fresh: bool | None = None) -> None:
        # A lone series has a variance, and no factors.
        if len(start.noise) == 1 and isinstance(self.series, ByFactor) and self.series.labels is None:
            self.series.usable_ranks(start)
            self.series = Shared()
        super().bind(start, fresh)


class LMCKernel(Kernel):
    """The linear model of coregionalisation: `sum over j of (W_j W_j')[l, l'] k_j(a, a') k_j(t, t')`.

    Args:
        ranks: Of each term.
        age: A kernel that each term gets a copy of, or a list with one a term; `year` and `cells` likewise.
        diagonal: Gives each term `W W' + diag`. `pooled` gives one to the first term alone, with the priors of
            `PlusDiagonal` on the whole sum.
    """

    rougher = 2  # terms that start alike stay alike, so each starts this much rougher than the one before

    def __init__(
        self,
        ranks: Sequence[int] = (2, 2),
        age: Axis | Sequence[Axis] = None,
        year: Axis | Sequence[Axis] = None,
        cells: Axis | Sequence[Axis] = None,
        diagonal: Diagonal = False,
    ) -> None:
        super().__init__()
        if not isinstance(ranks, Sequence) or not ranks:
            raise MortgpError(f"ranks lists the rank of each term, as in [2, 1]; got {ranks!r}.")
        axes = [
            x if isinstance(x, list | tuple) else [copy.deepcopy(x) for _ in ranks]
            for x in (age, year, cells)
        ]
        if uneven := [len(x) for x in axes if len(x) != len(ranks)]:
            raise MortgpError(f"There are {uneven[0]} kernels and {len(ranks)} ranks.")
        each = False if _is_pooled(diagonal) else diagonal
        terms = [ICMKernel(rank, a, t, c, each) for rank, a, t, c in zip(ranks, *axes, strict=True)]
        if _is_pooled(diagonal):
            terms[0].series = PlusDiagonal(terms[0].series, [term.series for term in terms[1:]])
        self.terms: list[ICMKernel] = nn.ModuleList(terms)  # type: ignore[assignment]

    def bind(self, start: Start) -> None:
        """The leading components of the signal are dealt out to the terms, and reused if the series are fewer."""
        series, asked = len(start.noise), [_shared(term).rank for term in self.terms]
        if fresh := self.terms[0].series.labels is None:
            if max(asked) > series:
                start.notices.append(f"With {series} series, rank {series} was used, not {max(asked)}.")
            ranks = np.minimum(asked, series)
            pooled = isinstance(self.terms[0].series, PlusDiagonal)
            shared = PlusDiagonal.start_of_shared(start) if pooled else start
            components = shared.loadings(min(ranks.sum(), series))
            columns = np.arange(ranks.sum()) % components.shape[1]
            dealt = components[:, columns] / np.sqrt(np.bincount(columns)[columns])
            for term, loadings in zip(self.terms, np.split(dealt, ranks.cumsum()[:-1], axis=1), strict=True):
                _shared(term).begin_at(loadings, shared, dealt)
                start.bound.add(_shared(term))
        for number, term in enumerate(self.terms):
            start.bound.add(term)
            term.bind(replace(start, roughness=start.roughness * self.rougher**number), fresh)

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        return torch.stack([term.forward(x1, x2, diag) for term in self.terms]).sum(dim=0)


class SLFMKernel(LMCKernel):
    """The semiparametric latent factor model: an LMC of `rank` terms of rank one."""

    rougher = 1

    def __init__(
        self,
        rank: int = 3,
        age: Axis | Sequence[Axis] = None,
        year: Axis | Sequence[Axis] = None,
        cells: Axis | Sequence[Axis] = None,
        diagonal: Diagonal = False,
    ) -> None:
        require_whole("rank", rank, 1, MAX_RANK)
        super().__init__([1] * rank, age, year, cells, diagonal)


def _is_pooled(diagonal: Diagonal) -> bool:
    if isinstance(diagonal, str) and diagonal != "pooled":
        raise MortgpError(f'diagonal is True, False or "pooled"; got {diagonal!r}.')
    return diagonal == "pooled"


def _shared(term: Term) -> Any:
    """The kernel over series that holds a term's loadings."""
    return term.series.shared if isinstance(term.series, PlusDiagonal) else term.series


def _surface(age: Axis, year: Axis, cells: Axis) -> dict[str, Any]:
    usual = "matern52" if cells is None else None
    return {"age": usual if age is None else age, "year": usual if year is None else year, "cells": cells}


def _columns(rows: Tensor, columns: Columns) -> Tensor:
    if columns == ("cohort",):
        return rows[..., 2:] - rows[..., 1:2]
    first = ROW.index(columns[0])
    return rows[..., first : first + len(columns)]
