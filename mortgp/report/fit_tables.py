"""What a fit learned and how it went, as tables and lines: its parameters and the sampler's health."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from mortgp.forecast import FittedModel


def parameter_table(fitted: FittedModel) -> pd.DataFrame:
    """One row a value: `parameter`, a column for each axis (empty where it has no such axis), and `value`.

    Combinations that were not estimated, such as pairs of series fitted apart, have no row.
    """
    parts = []
    for name, values in fitted.parameters.items():
        positions = np.indices(values.shape).reshape(values.ndim, values.size)
        axes = {
            f"{axis}_axis" if axis in ("parameter", "value") else axis: values[axis]
            .to_numpy()
            .astype(object)[at]
            for axis, at in zip(values.dims, positions, strict=True)
        }
        part = pd.DataFrame({"parameter": name, **axes, "value": values.to_numpy().ravel()})
        parts.append(part.dropna(subset="value"))
    if not parts:
        return pd.DataFrame(columns=["parameter", "value"])
    table = pd.concat(parts, ignore_index=True)
    return table[[*table.columns.drop("value"), "value"]]


def describe_sampler(fitted: FittedModel) -> str | None:
    """The worst R-hat and effective sample size, and all divergences; None if nothing was sampled."""
    keys = ("r_hat", "ess_bulk", "divergences")
    sampled = [found for found in _by_group(fitted).values() if all(key in found for key in keys)]
    if not sampled:
        return None
    r_hat, ess, divergences = (np.concatenate([_numbers(found[key]) for found in sampled]) for key in keys)
    return (
        f"largest R-hat {r_hat.max():.3f}; smallest bulk ESS {ess.min():,.0f}; "
        f"divergences {divergences.sum():,.0f}"
    )


def sampler_table(fitted: FittedModel) -> pd.DataFrame | None:
    """Each parameter's R-hat and effective sample sizes, the largest R-hat first; None if nothing was sampled."""
    rows = [
        ({"group": group} if group else {})
        | {"parameter": name, "R-hat": x["r_hat"], "bulk ESS": x["ess_bulk"], "tail ESS": x["ess_tail"]}
        for group, found in _by_group(fitted).items()
        for name, x in found.get("by_parameter", {}).items()
    ]
    if not rows:
        return None
    table = pd.DataFrame(rows).sort_values("R-hat", ascending=False)
    forms = {"R-hat": "{:.3f}", "bulk ESS": "{:,.0f}", "tail ESS": "{:,.0f}"}
    return table.assign(**{name: table[name].map(form.format) for name, form in forms.items()})


def _by_group(fitted: FittedModel) -> Mapping[str, Mapping[str, Any]]:
    return fitted.diagnostics["groups"] if len(fitted.estimates) > 1 else {"": fitted.diagnostics}


def _numbers(value: Any) -> np.ndarray:
    return np.array(list(value.values()) if isinstance(value, Mapping) else value, dtype=float).ravel()
