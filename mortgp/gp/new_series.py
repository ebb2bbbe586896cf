"""Series with attributes and no deaths yet, and what a process must be to forecast them."""

import numpy as np
from gpytorch.kernels import IndexKernel
from torch import nn

from mortgp.data import MortalityData
from mortgp.errors import MortgpError, listing
from mortgp.gp.kernels import Attributes, Chosen, Independent, Pooled, SeriesKernel, Shared
from mortgp.gp.kernels.covariates import covariates_in
from mortgp.gp.kernels.features import DeepSeries, SizedSeries
from mortgp.gp.kernels.networks import Reader
from mortgp.gp.likelihoods import PooledNoise
from mortgp.gp.process import Process


def notices(process: Process) -> list[str]:
    """It refuses a process with a parameter that only such a series' own deaths could tell."""
    if not process.data.new_series.any():
        return []
    names = _named(process.data)
    require_pooled(process, f"{names} has no deaths yet")
    if not (used := _used(process)):
        raise MortgpError(
            f"{names} has no deaths yet, and the model uses none of its covariates. Name them in the model's option "
            "covariates."
        )
    found = [f"No deaths are observed in {names}. Such a series is forecast from {listing(used)}."]
    if _without_exposure(process.data).any():
        found.append(
            f"With no exposure for {listing(np.array(process.data.grid.labels)[_without_exposure(process.data)], 4)}, "
            "the noise of observing such a series is that at the others' median exposure. Its true rates need none."
        )
    return [*found, *beyond(process)]


def beyond(process: Process) -> list[str]:
    """Notices of numbers outside those that the fit learned from. A level that it has not seen is refused."""
    seen = np.isin(process.data.grid.labels, process.reference.labels)
    return [x for name in _used(process) for x in _beyond(process.data, name, seen)]


def _used(process: Process) -> list[str]:
    in_mean = process.effects.regressors.names if process.effects else ()
    return list(dict.fromkeys([*covariates_in(process.kernel, process.data.covariates), *in_mean]))


def _beyond(data: MortalityData, name: str, seen: np.ndarray) -> list[str]:
    if (kind := data.covariates.kind(name)) == "path":
        return []
    x = data.covariates.attributes(name)
    outside = ((x < x[seen].min(axis=0)) | (x > x[seen].max(axis=0))).any(axis=1)
    if not outside.any():
        return []
    named = listing(np.array(data.grid.labels)[outside], 4)
    if kind == "text":
        raise MortgpError(
            f"No series with deaths has the {name} of {named}, so nothing is known of its effect. Give it a level "
            "that they have."
        )
    return [
        f"The {name} of {named} lies beyond that of all series with deaths in the fit. Its effect is extrapolated, "
        "and its bands may be far too narrow."
    ]


def require_pooled(process: Process, lack: str, allowed: tuple[type, ...] = ()) -> None:
    """Refuse parameters for each series that no prior ties to the others'. `lack` begins the message."""
    parts, likelihood = list(process.kernel.modules()), process.likelihood
    if any(x.embeddings for x in parts if isinstance(x, Reader)):
        raise MortgpError(f"{lack}, so no embedding can be learned. Give the networks attributes as inputs.")
    own: list[nn.Module] = [
        x for x in parts if isinstance(x, SeriesKernel | IndexKernel) and not _is_pooled(x)
    ]
    series = len(process.data.grid.keys)
    if not isinstance(likelihood, PooledNoise) and any(x.numel() == series for x in likelihood.parameters()):
        own.append(likelihood)
    if own := [x for x in own if not isinstance(x, allowed)]:
        raise MortgpError(
            f"{lack}, and {type(own[0]).__name__} has parameters for each series. Use Attributes, Pooled, Shared or "
            "Independent(common=True) over series, and likelihood=pooled."
        )


def exposure(data: MortalityData, horizon: int) -> np.ndarray:
    """`carried_exposure`, with the other series' median for a new one that has none."""
    carried = data.carried_exposure(horizon)
    if (lacking := _without_exposure(data)).any():
        carried[lacking] = np.median(carried[~lacking], axis=0)
    return carried


def _without_exposure(data: MortalityData) -> np.ndarray:
    return data.new_series & ~(data.exposure.to_numpy() > 0).any(axis=(1, 2)) & data.has_counts


def _named(data: MortalityData) -> str:
    return listing(np.array(data.grid.labels)[data.new_series], 4)


def _is_pooled(kernel: nn.Module) -> bool:
    if isinstance(kernel, Independent):
        return kernel.common or not kernel.log_sd.requires_grad
    return isinstance(kernel, Attributes | Pooled | Shared | Chosen | DeepSeries | SizedSeries) or not any(
        x.requires_grad for x in kernel.parameters()
    )
