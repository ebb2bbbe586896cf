"""Binding a kernel, which is built without data, to the data of one fit."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import TypeVar

import torch
from gpytorch import kernels
from gpytorch.constraints import Interval, Positive
from torch import nn

from mortgp.data import MortalityData
from mortgp.errors import MortgpError
from mortgp.forecast.plugins import seeded
from mortgp.gp.inputs import CELL, Columns
from mortgp.gp.means import Mean, Polynomial
from mortgp.gp.priors import bounds, moved
from mortgp.gp.start import Start

LENGTHSCALE_BOUNDS = (10 * 2**-6, 10 * 2.0**7)  # from two months to 1,280 years
RANDOM_VARIANCE = 0.1  # the softplus of a standard normal is above this 99 times in 100
_EMBEDDING = (kernels.ArcKernel, kernels.CylindricalKernel)  # their inner kernels do not see the inputs
Module = TypeVar("Module", bound=nn.Module)


def bind(kernel: Module, data: MortalityData, mean: Mean | None = None, seed: int = 0) -> Module:
    """Give a kernel its series and its starting values, in place and in float64, as a fit does when it starts.

    It then works in any GPyTorch model on `rows(data)`. Values are read off the residuals from `mean`, by default
    the quadratic one. What is bound already keeps its values.
    """
    with seeded(seed):
        bind_part(kernel.double(), Start.of(data, Polynomial() if mean is None else mean, seed))
    return kernel


@torch.no_grad()
def bind_part(module: nn.Module, start: Start) -> None:
    """Start the module's own parameters, call its `bind` if it has one, and go on to the parts that this left."""
    if module in start.bound:
        return
    start.bound.add(module)
    if isinstance(module, kernels.IndexKernel) and _start_index(module, start):
        return
    for name, parameter in module.named_parameters(recurse=False):
        if parameter.requires_grad and not _start_length(module, name, start):
            parameter.add_(torch.as_tensor(start.scatter(*parameter.shape)), alpha=0.5)
        _confine(module, name)
    if callable(own := getattr(module, "bind", None)):
        own(start)
    forms: list[tuple[str, Columns]] = []
    for _, part, columns in parts(module, start.columns):
        roughness = start.roughness
        if isinstance(module, nn.ModuleList):
            # Parts of a sum that start alike stay alike, so each starts rougher than the one before.
            roughness *= 2 ** forms.count(form := (repr(part), columns))
            forms.append(form)
        bind_part(part, replace(start, columns=columns, roughness=roughness))


def parts(module: nn.Module, columns: Columns) -> Iterator[tuple[str, nn.Module, Columns]]:
    """Each child by name, with the columns that it sees: none where they are no longer ages or years."""
    networks = isinstance(module, kernels.Kernel) and any(map(_is_network, module.children()))
    hidden = "series" not in columns and (networks or isinstance(module, _EMBEDDING))
    for name, part in module.named_children():
        if hasattr(module, "columns_of"):
            yield name, part, selected(part, module.columns_of(name, columns))  # type: ignore[operator]
        elif isinstance(module, kernels.MultitaskKernel):
            yield name, part, ("series",) if part is module.task_covar_module else CELL
        elif isinstance(module, kernels.ScaleKernel):  # which has taken over its kernel's active_dims
            yield name, part, columns
        else:
            yield name, part, () if hidden else selected(part, columns)


def selected(kernel: nn.Module, columns: Columns) -> Columns:
    """Those of the columns that a kernel's `active_dims` pick."""
    dims = getattr(kernel, "active_dims", None)
    if dims is None or not columns:
        return columns
    if max(dims := dims.reshape(-1).tolist()) >= len(columns):
        raise MortgpError(
            f"A {type(kernel).__name__} has active_dims={dims}, and its inputs are only ({', '.join(columns)})."
        )
    return tuple(columns[dim] for dim in dims)


def lengths(module: nn.Module) -> tuple[str, ...]:
    """The hyperparameters that are distances between inputs. A periodic kernel's lengthscale is a pure number."""
    return (
        ("period_length",) if isinstance(module, kernels.PeriodicKernel) else ("lengthscale", "period_length")
    )


def _is_network(module: nn.Module) -> bool:
    return any(isinstance(part, nn.Linear) for part in module.modules()) and not isinstance(
        module, kernels.Kernel | nn.ModuleList
    )


def _start_length(module: nn.Module, raw: str, start: Start) -> bool:
    """Start a length in years from the data, if it is at GPyTorch's default, and say whether it was.

    That default's softplus is linear at tens of years, where a search needs a logarithm, so it gives way to bounds.
    """
    name, constraint = raw.removeprefix("raw_"), getattr(module, f"{raw}_constraint", None)
    if name not in lengths(module) or constraint is None or not start.columns or "series" in start.columns:
        return False
    value, untouched = getattr(module, name).clone(), not module.get_parameter(raw).any()
    lower, upper = LENGTHSCALE_BOUNDS
    if type(constraint) is Positive and (lower < value).all() and (value < upper).all():
        module.register_constraint(raw, constraint := Interval(lower, upper).double())  # type: ignore[operator]
        setattr(module, name, value)
    if untouched and constraint.initial_value is None:
        guess = value.new_tensor([start.lengthscale(column) for column in start.columns])
        guess = (guess if len(guess) == value.shape[-1] else guess.mean()).expand(value.shape)
        prior = getattr(module, f"{name}_prior", None)
        if prior is not None and not _allows(prior, guess):
            guess = prior.mean.to(value).expand(value.shape)
        if constraint.check(guess):
            setattr(module, name, guess)
    return untouched


def _confine(module: nn.Module, raw: str) -> None:
    """Narrow a free parameter's constraint to its bounded prior, at whose edge a search would stall."""
    parameter = module.get_parameter(raw)
    for prior, closure, _ in getattr(module, "_priors", {}).values():
        old, ends = getattr(module, f"{raw}_constraint", None), bounds(prior)
        if old is None or ends is None or not parameter.requires_grad:
            continue
        with torch.enable_grad():
            value = closure(module)
            if not (moved(value, [parameter]) and torch.equal(value, old.transform(parameter))):
                continue
        low, high = ends[0].maximum(old.lower_bound), ends[1].minimum(old.upper_bound)
        if (low >= high).any():
            raise MortgpError(
                f"In a {type(module).__name__}, the prior of {raw.removeprefix('raw_')} lies outside {old}."
            )
        if (low > old.lower_bound).any() or (high < old.upper_bound).any():
            new = Interval(low, high)
            new.lower_bound, new.upper_bound = low, high  # which it had rounded to float32
            module.register_constraint(raw, new)  # type: ignore[operator]
            parameter.copy_(new.inverse_transform(value).nan_to_num(0, 0, 0))  # from outside, to the middle


def _start_index(kernel: kernels.IndexKernel, start: Start) -> bool:
    """Start it from the data, if it is at GPyTorch's random start, whose variances are far too large for log rates."""
    factor, variance = kernel.covar_factor, kernel.var
    free = (
        factor.requires_grad and kernel.raw_var.requires_grad and type(kernel.raw_var_constraint) is Positive
    )
    if not free or variance.shape != start.noise.shape or variance.median() < RANDOM_VARIANCE:
        return False
    factor.copy_(torch.tensor(start.loadings(factor.shape[1])))
    kernel.var = torch.tensor(start.own_sd() ** 2)
    return True


def _allows(prior: torch.distributions.Distribution, value: torch.Tensor) -> bool:
    try:
        return math.isfinite(prior.log_prob(value).sum())
    except ValueError:
        return False
