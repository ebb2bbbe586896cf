"""Posterior-predictive checks of a model of counts."""

import numpy as np
import pandas as pd

from mortgp.forecast import Forecast
from mortgp.forecast.counts import populations


def predictive_checks(forecast: Forecast) -> pd.DataFrame:
    """The observed deaths among those that the fit replicates: a row a series, and one for each total.

    `coverage_95` and `coverage_80` are the expected shares of cells inside the central intervals, with ties split
    evenly. `dispersion` is the mean squared standardised residual, near 1 if the model's spread is right;
    `p_value` is the share of replicates in which it is as large.
    """
    data = forecast.data
    replicated, observed = forecast.drawn_deaths(), np.where(data.observed, data.deaths.to_numpy(), np.nan)
    rows = []
    for members in populations(data.grid):
        parts = {data.grid.labels[i]: [i] for i in members}
        if len(members) > 1:
            parts["/".join([*data.grid.keys[members[0]][:-1], "total"])] = list(members)
        for label, part in parts.items():
            seen = observed[part].sum(axis=0)
            known = ~np.isnan(seen)
            if known.any():
                counts = sum(replicated.series(row)[..., : len(data.grid.years)][:, known] for row in part)
                rows.append({"series": label, **_check(np.asarray(counts), seen[known])})
    return pd.DataFrame(rows)


def check_table(forecast: Forecast) -> pd.DataFrame:
    """`predictive_checks`, as text."""
    found = predictive_checks(forecast)
    return pd.DataFrame(
        {
            "series": found["series"],
            "inside 95%": found["coverage_95"].map("{:.0%}".format),
            "inside 80%": found["coverage_80"].map("{:.0%}".format),
            "dispersion": found["dispersion"].map("{:.2f}".format),
            "p-value": found["p_value"].map("{:.3f}".format),
        }
    )


def _check(replicated: np.ndarray, observed: np.ndarray) -> dict[str, float]:
    """From replicates on (draw, cell). A cell's rank lies anywhere from `below` to `upto` among them."""
    whole, count = observed.round(), len(replicated) + 1
    below, upto = (replicated < whole).sum(axis=0) / count, ((replicated <= whole).sum(axis=0) + 1) / count
    found = {}
    for level in (95, 80):
        low, high = 0.5 - level / 200, 0.5 + level / 200
        found[f"coverage_{level}"] = np.mean((upto.clip(low, high) - below.clip(low, high)) / (upto - below))
    mean, variance = replicated.mean(axis=0), np.maximum(replicated.var(axis=0), 1 / count)
    own, others = (((x - mean) ** 2 / variance).mean(axis=-1) for x in (observed, replicated))
    return found | {"dispersion": own, "p_value": np.mean(others >= own)}
