"""The options that choose a Gaussian process's kernels over age, year and birth cohort."""

from collections.abc import Mapping
from typing import Annotated, Any, Self, get_args

import torch
from gpytorch.kernels import Kernel
from pydantic import PlainSerializer, PlainValidator, PositiveInt, model_validator

from mortgp.data import MortalityData
from mortgp.errors import MortgpError
from mortgp.forecast import Model
from mortgp.forecast.plugins import OBJECT, TARGET, Plugin, blaming, recorded
from mortgp.models.gp.cohort import CohortKernel, CohortTerm
from mortgp.models.gp.coregion import LowRank
from mortgp.models.gp.kernels import (
    AgeYearKernel,
    CellKernel,
    JointKernel,
    KernelName,
    TermKernel,
    evaluate,
    stationary,
)
from mortgp.models.gp.start import Start

AXES = ("age", "year")
USUAL_KERNEL: KernelName = "matern52"
COHORT_LENGTHSCALE = 0.4  # in decades, to start from: shorter than the surface's, which takes the slow part
COHORT_SHARE = 0.3  # of the signal's standard deviation, to start from


def _one_kernel(value: Any, inputs: int) -> str | Plugin:
    """A name, or a user's kernel that has been tried on that many inputs."""
    if isinstance(value, str) and value in get_args(KernelName):
        return value
    if not isinstance(value, Plugin | Mapping | Kernel):
        raise ValueError(
            f"it should be 'rbf', 'matern52' or 'matern32', a GPyTorch kernel, or a mapping with {TARGET}"
        )
    plugin = value if isinstance(value, Plugin) else Plugin(value)
    _require_covariance(plugin.build(), inputs)
    return plugin


@torch.no_grad()
def _require_covariance(kernel: Any, inputs: int) -> None:
    """The solvers raise negative eigenvalues to zero as rounding errors, so they would hide a wrong kernel."""
    if not isinstance(kernel, Kernel):
        raise MortgpError(f"a {type(kernel).__name__} is not a GPyTorch kernel")
    if any(True for _ in kernel.named_priors()):
        raise MortgpError(
            "its priors would be ignored, since the fit maximises the likelihood; use constraints"
        )
    axis = torch.linspace(-2, 2, 36 if inputs == 1 else 6, dtype=torch.float64, device="cpu")
    x = torch.cartesian_prod(*[axis] * inputs).reshape(-1, inputs)
    with blaming(f"it fails on {'one input' if inputs == 1 else 'the two inputs (age, year)'}"):
        kernel(x)  # GPyTorch checks the number of inputs here
        matrix = evaluate(kernel, x, x)
    if matrix.shape != (len(x), len(x)) or matrix.dtype != torch.float64:
        raise MortgpError(f"it gives {matrix.dtype} {tuple(matrix.shape)}, not float64 {(len(x), len(x))}")
    symmetric = bool(matrix.isfinite().all()) and torch.allclose(matrix, matrix.T)
    if not symmetric or torch.linalg.eigvalsh(matrix)[0] <= -1e-7 * matrix.trace():
        raise MortgpError("its matrix is not symmetric and positive semi-definite")


def _kernel_spec(value: Any) -> Any:
    if isinstance(value, tuple) and len(value) == len(AXES):
        value = dict(zip(AXES, value, strict=True))
    if not isinstance(value, Mapping) or TARGET in value or OBJECT in value:
        return _one_kernel(value, len(AXES))
    if not value or set(value) - set(AXES):
        raise ValueError(f"a mapping should have the keys age and year, or {TARGET}")
    return {axis: _one_kernel(value.get(axis, USUAL_KERNEL), 1) for axis in AXES}


def _cohort_spec(value: Any) -> Any:
    return (
        None if value is None or value is False else _one_kernel(USUAL_KERNEL if value is True else value, 1)
    )


KernelSpec = Annotated[Any, PlainValidator(_kernel_spec), PlainSerializer(recorded)]


class KernelOptions(Model):
    """The kernels over cells. A user's own see ages and years in decades from the middle of the data.

    Args:
        kernel: A name, for the kernel on age and the one on year, which are multiplied; a pair or an
            `{age: ..., year: ...}` of names or GPyTorch kernels on one input; or one GPyTorch kernel on
            (age, year). A `{_target_: ...}` mapping can stand for any GPyTorch kernel.
        cohort: Adds birth-cohort effects, with this kernel on `year - age`; True means `matern52`.
        cohort_rank: How many cohort effects the series share.
    """

    kernel: KernelSpec = USUAL_KERNEL
    cohort: Annotated[Any, PlainValidator(_cohort_spec), PlainSerializer(recorded)] = None
    cohort_rank: PositiveInt = 1

    @model_validator(mode="after")
    def _rank_has_a_cohort(self) -> Self:
        if self.cohort is None and self.cohort_rank != 1:
            raise ValueError("cohort_rank needs a cohort term; set cohort=true")
        return self

    def check_data(self, data: MortalityData) -> None:
        super().check_data(data)
        if self.cohort is None:
            return
        if len(data.grid.ages) < 2:
            raise MortgpError("With one age group, a cohort cannot be told from a year. Drop cohort=.")
        if self.cohort_rank > (series := min(map(len, self._groups(data).values()))):
            raise MortgpError(
                f"cohort_rank={self.cohort_rank} is more than the {series} series fitted together."
            )

    def _cell_kernel(self, start: Start, kernel: Any = None) -> CellKernel:
        """A fresh kernel over cells, from the model's option or from `kernel`."""
        spec = kernel or self.kernel
        if isinstance(spec, Plugin):
            made = _scattered(spec, start)
            return made if isinstance(made, CellKernel) else JointKernel(made)
        parts = spec.values() if isinstance(spec, dict) else (spec, spec)
        return AgeYearKernel(*(_on_axis(part, start.lengthscale(i), start) for i, part in enumerate(parts)))

    def _further_kernels(self, data: MortalityData, start: Start) -> list[TermKernel]:
        """Terms that the options add to the model's own."""
        if self.cohort is None:
            return []
        series = LowRank(COHORT_SHARE * start.loadings(self.cohort_rank), start.noise)
        lengthscale = COHORT_LENGTHSCALE * 2 ** float(start.scatter().clip(-3, 3))
        return [CohortTerm(series, CohortKernel(_on_axis(self.cohort, lengthscale, start)))]


def _on_axis(spec: KernelName | Plugin, lengthscale: float, start: Start) -> Kernel:
    return _scattered(spec, start) if isinstance(spec, Plugin) else stationary(spec, lengthscale)


@torch.no_grad()
def _scattered(plugin: Plugin, start: Start) -> Kernel:
    """A user's kernel at the values that they gave it, or on a restart near these."""
    kernel = plugin.build()
    for parameter in kernel.parameters():
        if parameter.requires_grad:
            parameter.add_(torch.as_tensor(start.scatter(*parameter.shape)), alpha=0.5)
    return kernel
