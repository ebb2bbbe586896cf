"""How large the fitted change points are: by series and age, with their posterior uncertainty."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
import torch
import xarray as xr

from mortgp.forecast import Section
from mortgp.gp.change_points import ChangePoint
from mortgp.gp.process import Process
from mortgp.gp.summaries import Z, death_shares, named_terms, summarised

_COLUMNS = ["change", "change_lower", "change_upper"]


def sizes(
    changes: Sequence[ChangePoint], process: Process, states: Sequence[Mapping[str, np.ndarray]]
) -> xr.Dataset:
    """In the log rate, and for a slope a year. The moments are those of the mixture of the `states`."""
    grid = process.data.grid
    if not (changes := [change for change in changes if change.fitted_in(process.data).any()]):
        return xr.Dataset()
    names, moments = list(dict.fromkeys(change.name for change in changes)), []
    for state in states:
        process.load_state(state)
        moments.append(_moments(changes, names, process))
    means, variances = np.swapaxes(moments, 0, 1)
    mean, sd = means.mean(axis=0), np.sqrt(variances.mean(axis=0) + means.var(axis=0))
    whole, by_age = ("change_point", "series"), ("change_point", "series", "age")
    return xr.Dataset(
        {
            "change": (whole, mean[..., 0]),
            "change_sd": (whole, sd[..., 0]),
            "change_lower": (whole, (mean - Z * sd)[..., 0]),
            "change_upper": (whole, (mean + Z * sd)[..., 0]),
            "change_by_age": (by_age, mean[..., 1:]),
            "change_by_age_sd": (by_age, sd[..., 1:]),
        },
        {"change_point": names, "series": grid.labels, "age": list(grid.ages.lower)},
    )


def change_section(parameters: xr.Dataset) -> Section:
    """The table and the chart of what `sizes` gave."""
    table, rows = parameters[_COLUMNS].to_dataframe(["change_point", "series"]).dropna(), []
    for (name, series), size, low, high in np.expm1(table[_COLUMNS]).itertuples():
        kind, year = name.split("_")
        unit = " a year" if kind == "slope" else ""
        rows.append((series, kind, year, f"{size:+.1%}{unit}", f"{low:+.1%} to {high:+.1%}"))
    text = "Each size is the change of the death rate, on average over the ages at which the series' deaths occur."
    if any(kind == "slope" for _, kind, *_ in rows):
        text += " A change of slope adds to the former trend, and in the forecast fades as its memory says."
    shown = pd.DataFrame(rows, columns=["series", "change", "year", "size", "95% interval"])
    return Section("Change points", text, "change_chart", shown, printed=True)


@torch.no_grad()
def _moments(changes: Sequence[ChangePoint], names: list[str], process: Process) -> np.ndarray:
    """The mean and the variance, on (name, series, all ages and then each). NaN where a series has no such change."""
    data, fit = process.data, process.conditioned()
    (count, ages, _), shares = data.grid.shape, death_shares(data)
    found = np.full((2, len(names), count, 1 + ages), np.nan)
    # On the layered solver's age basis, a few functions span the terms, and each costs a solve.
    functions = process.layering.basis if process.layering else fit.y.new_ones(ages).diag()
    for change in changes:
        terms, year = named_terms(process, change.name), change.first_year - data.grid.years.start
        for series in np.flatnonzero(change.fitted_in(data)):
            weights = fit.y.new_zeros(functions.shape[1], *fit.y.shape)
            weights[:, series, :, year] = functions.T
            mean, covariance = (x.cpu().numpy() for x in summarised(fit, terms, weights))
            rows = np.vstack([shares[series], np.eye(ages)]) @ functions.cpu().numpy()
            found[:, names.index(change.name), series] = rows @ mean, (rows @ covariance * rows).sum(axis=1)
    return found
