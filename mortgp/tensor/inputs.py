"""What a user gives, as float64 torch tensors in which NaN marks a missing cell."""

import math
from numbers import Integral, Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import torch
import xarray as xr
from torch import Tensor

from mortgp.errors import MortgpError

Array: TypeAlias = Any  # a torch tensor, or whatever NumPy makes an array of


def as_tensor(given: Array, name: str, like: Tensor | None = None) -> Tensor:
    """On the device of `like`, or else where it is."""
    try:
        if not isinstance(given, Tensor):
            nullable = isinstance(given, pd.DataFrame | pd.Series)
            masked: Any = np.ma.asarray(given.to_numpy(float, na_value=np.nan) if nullable else given)
            given = torch.tensor(masked.astype(np.result_type(masked, float)).filled(np.nan), device="cpu")
    except (TypeError, ValueError) as error:
        raise MortgpError(f"{name} must be an array of numbers: {error}") from None
    if given.is_complex():
        raise MortgpError(f"{name} must be real, not complex.")
    return given.detach().to(dtype=torch.float64, device=None if like is None else like.device)


def observed(tensor: Array, mask: Array | None, modes: int) -> Tensor:
    """The tensor, of at least that many modes, with NaN wherever the mask is zero."""
    values = as_tensor(tensor, "The tensor")
    if values.ndim < modes or not values.numel():
        raise MortgpError(f"The tensor needs cells, and {modes} or more modes; got {tuple(values.shape)}.")
    if mask is not None:
        if None not in (labels := (_labels(tensor), _labels(mask))) and labels[0] != labels[1]:
            raise MortgpError(
                "The mask has other labels than the tensor, or another order. Align them first."
            )
        seen = as_tensor(mask, "The mask", values)
        if seen.shape != values.shape or not ((seen == 0) | (seen == 1)).all():
            raise MortgpError(
                f"The mask must have the shape {tuple(values.shape)}, and hold 1 for an observed cell and 0 for a "
                "missing one."
            )
        values = values.where(seen == 1, torch.nan)
    if values.isinf().any():
        raise MortgpError("The tensor has an infinite cell. Mark a missing one with NaN, or with the mask.")
    if values.isnan().all():
        raise MortgpError("The tensor has no observed cell.")
    return values


def _labels(given: Array) -> list[Any] | None:
    if isinstance(given, xr.DataArray):
        return [(name, given[name].to_numpy().tolist()) for name in given.dims]
    return [axis.tolist() for axis in given.axes] if isinstance(given, pd.DataFrame | pd.Series) else None


def typical_size(values: Tensor) -> float:
    """The root mean square of the observed cells, in whose units ridges and lambdas are."""
    if not (largest := float(values.nan_to_num().abs().max())):
        raise MortgpError("Every observed cell is zero, so there is nothing to decompose.")
    return largest * float((values / largest).square().nanmean().sqrt())


def like(given: Array, result: Tensor) -> Array:
    """A torch tensor for a torch tensor, and else NumPy's array."""
    return result if isinstance(given, Tensor) else result.cpu().numpy()


def mode_number(mode: Any, modes: int) -> int:
    """Counted from the first, as a negative one is from the last."""
    if not isinstance(mode, Integral) or not -modes <= int(mode) < modes:
        raise MortgpError(f"The tensor has the modes 0 to {modes - 1}; got {mode!r}.")
    return int(mode) % modes


def require_size(name: str, value: Any) -> None:
    if not isinstance(value, Real) or not 0 <= float(value) < math.inf:
        raise MortgpError(f"{name} must be a finite number, and not negative; got {value!r}.")
