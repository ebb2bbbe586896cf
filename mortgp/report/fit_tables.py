"""What a fit learned and how it went, as tables and lines: parameters, ranks tried, the sampler's health."""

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


def ranks_tried(fitted: FittedModel) -> pd.DataFrame | None:
    """The ranks among which BIC chose, as text; None if the rank was given."""
    rows = [
        ({"group": group} if group else {})
        | {
            "rank": _rank(row["rank"]),
            "log-likelihood": _figure(row["log_likelihood"]),
            "parameters": str(row["free_parameters"]),
            "BIC": _figure(row["bic"]),
            "converged": "yes" if row["converged"] else "NO",
            "": "chosen" if row["chosen"] else "",
        }
        for group, diagnostics in _by_group(fitted).items()
        for row in diagnostics.get("ranks", ())
    ]
    return pd.DataFrame(rows) if rows else None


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


def _by_group(fitted: FittedModel) -> Mapping[str, Mapping[str, Any]]:
    return fitted.diagnostics["groups"] if len(fitted.estimates) > 1 else {"": fitted.diagnostics}


def _numbers(value: Any) -> np.ndarray:
    return np.array(list(value.values()) if isinstance(value, Mapping) else value, dtype=float).ravel()


def _rank(rank: Any) -> str:
    if isinstance(rank, Mapping):
        return ", ".join(f"{factor} {value}" for factor, value in rank.items())
    return ", ".join(map(str, rank)) if isinstance(rank, list | tuple) else str(rank)


def _figure(value: float | None) -> str:
    return "" if value is None else f"{value:,.2f}"


def shock_deaths(fitted: FittedModel) -> tuple[str, pd.DataFrame] | None:
    """A caption, and the deaths of the shock years beside those of a usual year; None if none were named."""
    if "expected_deaths" not in fitted.parameters:
        return None
    names = ["observed_deaths", "expected_deaths", "expected_deaths_lower", "expected_deaths_upper"]
    table = fitted.parameters[names].to_dataframe(["series", "shock_year"]).dropna()
    rows = [
        (
            series,
            year,
            f"{seen:,.0f}",
            f"{usual:,.0f}",
            f"{low:,.0f} to {high:,.0f}",
            f"{seen / usual - 1:+.1%}",
        )
        for (series, year), seen, usual, low, high in table[names].itertuples()
    ]
    columns = ["series", "year", "observed", "expected", "95% interval", "excess"]
    return "Deaths in the shock years, and in a usual year", pd.DataFrame(rows, columns=columns)
