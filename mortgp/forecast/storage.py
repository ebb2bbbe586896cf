"""A fit as its file holds it: arrays in NetCDF groups, and the rest as plain records."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from mortgp.data.mortality import MortalityData, from_stored, to_stored
from mortgp.files import PathLike, load_groups, record_of, save_groups, with_record
from mortgp.forecast.estimate import Estimate
from mortgp.forecast.stacking import stacked, unstacked

FORMAT_VERSION = 2
_SOURCE = "source_"
_PLAIN = ("converged", "statistics", "diagnostics", "notices")


@dataclass(frozen=True)
class StoredFit:
    """What `model.nc` holds. The model is only described, so reading a file runs none of its code."""

    name: str
    kind: str | None  # the path of the model's class, which format 1 lacks
    options: dict[str, Any]
    data: MortalityData
    estimates: tuple[Estimate, ...]
    seed: int
    fit_seconds: float
    source: "StoredFit | None" = None  # which this one was conditioned from

    def save(self, path: PathLike) -> None:
        groups: dict[str, xr.Dataset] = {}
        record = {"model": self.name, "class": self.kind, "options": self.options, **self._put(groups)}
        if self.source:
            record["source"] = {"options": self.source.options, **self.source._put(groups, _SOURCE)}
        groups = {"model": with_record(xr.Dataset(), record), **stacked(groups)}
        save_groups(path, "fitted model", FORMAT_VERSION, groups)

    def _put(self, groups: dict[str, xr.Dataset], prefix: str = "") -> dict[str, Any]:
        groups[f"{prefix}data"] = to_stored(self.data)
        estimates = _store_estimates(self.estimates, groups, prefix)
        return {"seed": self.seed, "fit_seconds": self.fit_seconds, "estimates": estimates}

    @classmethod
    def load(cls, path: PathLike) -> "StoredFit":
        groups = unstacked(load_groups(path, "fitted model", FORMAT_VERSION))
        record = record_of(groups["model"])
        model = record["model"], record.get("class")

        def taken(own: Mapping[str, Any], prefix: str) -> "StoredFit":
            data, estimates = (
                from_stored(groups[f"{prefix}data"]),
                _stored_estimates(own["estimates"], groups, prefix),
            )
            source = taken(own["source"], _SOURCE) if "source" in own else None
            options = own.get("options", record["options"])
            return cls(*model, options, data, estimates, own["seed"], own["fit_seconds"], source)

        return taken(record, "")


def class_path(kind: type) -> str:
    """`package.module.Class`."""
    return f"{kind.__module__}.{kind.__qualname__}"


def _store_estimates(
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
        parts = _store_estimates(estimate.parts, groups, f"{key}_")
        records.append(
            {name: getattr(estimate, name) for name in _PLAIN} | ({"parts": parts} if parts else {})
        )
    return records


def _stored_estimates(
    records: Sequence[Mapping[str, Any]], groups: Mapping[str, xr.Dataset], prefix: str = ""
) -> tuple[Estimate, ...]:
    """The inverse of `_store_estimates`."""
    return tuple(
        Estimate(
            parameters=groups[f"parameters/{prefix}{number}"],
            state={str(name): x.to_numpy() for name, x in groups[f"state/{prefix}{number}"].items()},
            posterior=groups.get(f"posterior/{prefix}{number}"),
            parts=_stored_estimates(record.get("parts", ()), groups, f"{prefix}{number}_"),
            converged=record["converged"],
            statistics=record["statistics"],
            diagnostics=record["diagnostics"],
            notices=tuple(record["notices"]),
        )
        for number, record in enumerate(records)
    )
