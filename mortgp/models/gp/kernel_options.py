"""The `kernel` and `cohort` options of the papers' models, and the adapter that keeps their inputs in decades."""

from collections.abc import Mapping
from typing import Annotated, Any, get_args

import torch
from gpytorch.kernels import Kernel
from pydantic import PlainSerializer, PlainValidator

from mortgp.errors import MortgpError
from mortgp.forecast.plugins import OBJECT, TARGET, Plugin, recorded, seeded
from mortgp.gp import kernels
from mortgp.gp.checks import require_covariance
from mortgp.gp.kernels.base import KernelName

AXES = ("age", "year")
USUAL_KERNEL: KernelName = "matern52"


def on_axis(option: KernelName | Plugin) -> Kernel:
    return kernels.InDecades(option.build()) if isinstance(option, Plugin) else kernels.stationary(option)


def surface(option: Any) -> dict[str, Any]:
    """Fresh kernels, as the arguments `age`, `year` and `cells` of a Term."""
    if isinstance(option, Plugin):
        return {"age": None, "year": None, "cells": on_axis(option)}
    return {axis: on_axis(option[axis] if isinstance(option, dict) else option) for axis in AXES} | {
        "cells": None
    }


def lack_priors(option: Any) -> bool:
    """Whether an option holds a kernel of the user's with parameters and no prior at all."""
    if isinstance(option, Plugin):
        kernel: Kernel = option.build()
        return any(x.requires_grad for x in kernel.parameters()) and not list(kernel.named_priors())
    return isinstance(option, dict | list) and any(
        map(lack_priors, option.values() if isinstance(option, dict) else option)
    )


def _one_kernel(value: Any, inputs: int) -> str | Plugin:
    """A name, or a user's kernel that has been tried on that many inputs."""
    if isinstance(value, str) and value in get_args(KernelName):
        return value
    if not isinstance(value, Plugin | Mapping | Kernel):
        raise ValueError(
            f"it should be 'rbf', 'matern52' or 'matern32', a GPyTorch kernel, or a mapping with {TARGET}"
        )
    plugin = value if isinstance(value, Plugin) else Plugin(value)
    if not isinstance(kernel := plugin.build(), Kernel):
        raise MortgpError(f"a {type(kernel).__name__} is not a GPyTorch kernel")
    if any(
        hasattr(part, "bind") and type(part).__module__.startswith("mortgp.") for part in kernel.modules()
    ):
        raise MortgpError(
            "mortgp.gp's kernels take years, and this option gives decades; use mortgp.models.GP"
        )
    with seeded(0):
        axis = torch.linspace(-2, 2, 36 if inputs == 1 else 6, dtype=torch.float64)
        x = torch.cartesian_prod(*[axis] * inputs).reshape(-1, inputs)
        require_covariance(
            kernel, x, "one input" if inputs == 1 else "the two inputs (age, year)", select=True
        )
    return plugin


def _kernel_spec(value: Any) -> Any:
    if isinstance(value, tuple) and len(value) == len(AXES):
        value = dict(zip(AXES, value, strict=True))
    if not isinstance(value, Mapping) or TARGET in value or OBJECT in value:
        return _one_kernel(value, len(AXES))
    if not value or set(value) - set(AXES):
        raise ValueError(f"a mapping should have the keys age and year, or {TARGET}")
    return {axis: _one_kernel(value.get(axis, USUAL_KERNEL), 1) for axis in AXES}


def _cohort_spec(value: Any) -> Any:
    if value is None or value is False:
        return None
    return _one_kernel(USUAL_KERNEL if value is True else value, 1)


KernelSpec = Annotated[Any, PlainValidator(_kernel_spec), PlainSerializer(recorded)]
CohortSpec = Annotated[Any, PlainValidator(_cohort_spec), PlainSerializer(recorded)]
