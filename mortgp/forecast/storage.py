"""Estimates as a stored fit holds them: arrays in NetCDF groups, and the rest as plain records."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from mortgp.forecast.estimate import Estimate

_PLAIN = ("converged", "statistics", "diagnostics", "notices")


def store_estimates(
    estimates: Sequence[Estimate], groups: dict[str, xr.Dataset], prefix: str = ""
) -> list[dict[str, Any]]:
    """Add the estimates' arrays to `groups`, and give their records."""
    records = []
    for number, estimate in enumerate(estimates):
        key = f"{prefix}{number}"
        groups[f"parameters/{key}"] = estimate.parameters
        groups[f"state/{key}"] = xr.Dataset(
            {name: ([f"{name}_{i}" for i in range(np.ndim(x))], x) for name, x in estimate.state.items()}
        )
        if estimate.posterior is not None:
            groups[f"posterior/{key}"] = estimate.posterior
        parts = store_estimates(estimate.parts, groups, f"{key}_")
        records.append(
            {name: getattr(estimate, name) for name in _PLAIN} | ({"parts": parts} if parts else {})
        )
    return records


def stored_estimates(
    records: Sequence[Mapping[str, Any]], groups: Mapping[str, xr.Dataset], prefix: str = ""
) -> tuple[Estimate, ...]:
    """The inverse of `store_estimates`."""
    return tuple(
        Estimate(
            parameters=groups[f"parameters/{prefix}{number}"],
            state={str(name): x.to_numpy() for name, x in groups[f"state/{prefix}{number}"].items()},
            posterior=groups.get(f"posterior/{prefix}{number}"),
            parts=stored_estimates(record.get("parts", ()), groups, f"{prefix}{number}_"),
            converged=record["converged"],
            statistics=record["statistics"],
            diagnostics=record["diagnostics"],
            notices=tuple(record["notices"]),
        )
        for number, record in enumerate(records)
    )
