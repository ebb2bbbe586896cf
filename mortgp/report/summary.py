"""The sentences and tables that the terminal and the report share."""

from itertools import groupby

import numpy as np
import pandas as pd

from mortgp.data import MortalityData
from mortgp.errors import listing
from mortgp.forecast import FittedModel, Forecast
from mortgp.report.widths import width

PER = 100_000  # rates are shown per this many person-years
_STATISTICS = {"log_likelihood": "log-likelihood", "bic": "BIC"}


def describe_data(data: MortalityData) -> str:
    """The series with their factors, the ages and the years, in one line."""
    grid = data.grid
    kind = " simulated" if data.provenance.simulated else ""
    factors = "; ".join(listing(grid.levels(factor), 5) for factor in grid.factors)
    return (
        f"{len(grid.keys):,}{kind} series{f' ({factors})' if factors else ''}, "
        f"ages {grid.ages.span}, years {grid.years[0]}-{grid.years[-1]}"
    )


def describe_fit(fitted: FittedModel) -> str:
    """The model, whether it converged, and its statistics."""
    state = "converged in" if fitted.converged else "did NOT converge, after"
    statistics = (f"{_STATISTICS.get(name, name)} {x:,.2f}" for name, x in fitted.statistics.items())
    state = "was conditioned from a stored fit in" if fitted.source else state
    return "; ".join([f"{fitted.model.name} {state} {fitted.fit_seconds:.1f} s", *statistics])


def fit_notices(fitted: FittedModel) -> list[str]:
    """The fit's notices, and what a run says even where the model did not."""
    notices = list(fitted.notices)
    if fitted.diagnostics.get("zero_cells") == 0:
        notices.append(f"Zero rule: 0 of {fitted.data.observed.sum():,} cells were touched.")
    if not fitted.converged and not any("converge" in notice for notice in notices):
        notices.append("The fit did not converge, so its forecast may be unreliable.")
    return notices


def scalar_parameters(fitted: FittedModel) -> dict[str, float]:
    """Scalars by name, and as `name[label]` those that run along a single axis."""
    scalars = {}
    for name, values in fitted.parameters.items():
        if values.ndim == 0:
            scalars[str(name)] = values.item()
        elif values.ndim == 1:
            scalars |= {f"{name}[{label}]": x for label, x in values.to_series().items()}
    return scalars


def headline(forecast: Forecast) -> tuple[str, pd.DataFrame]:
    """A caption, and each series' rate at the middle age in the last fitted and the last forecast year."""
    grid, age = forecast.grid, len(forecast.grid.ages) // 2
    last, end = forecast.data.grid.years[-1], grid.years[-1]
    start, finish = forecast.log_rate.isel(age=age).sel(year=[last, end]).to_numpy().T
    lower, upper = PER * np.exp(forecast.quantile([0.025, 0.975]).to_numpy()[:, :, age, -1])
    columns = {"series": grid.labels, f"fitted {last}": [number(x) for x in PER * np.exp(start)]}
    if forecast.horizon:
        columns[f"forecast {end}"] = [number(x) for x in PER * np.exp(finish)]
    columns["95% interval"] = [f"{number(a)} to {number(b)}" for a, b in zip(lower, upper, strict=True)]
    if forecast.horizon:
        columns["change a year"] = [f"{x:+.1%}" for x in np.expm1((finish - start) / forecast.horizon)]
    kind = "Simulated deaths" if forecast.data.provenance.simulated else "Deaths"
    return f"{kind} per {PER:,} person-years at age {grid.ages.labels[age]}", pd.DataFrame(columns)


def coverage(data: MortalityData) -> pd.DataFrame:
    """For each series, the years with data, and how many cells are observed, missing and zero."""
    years = np.array(data.grid.years)
    columns = {
        "series": data.grid.labels,
        "years": [_spans(years[seen.any(axis=0)]) for seen in data.observed],
        "observed": data.observed.sum(axis=(1, 2)),
        "missing": (~data.observed).sum(axis=(1, 2)),
        "zeros": (data.rate.to_numpy() == 0).sum(axis=(1, 2)),
    }
    if data.has_counts:
        columns["deaths"] = [f"{x:,.0f}" for x in np.nansum(data.deaths.to_numpy(), axis=(1, 2))]
    return pd.DataFrame(columns)


def as_text(table: pd.DataFrame, max_rows: int, unit: str = "series") -> str:
    """The first rows of a table, aligned for a terminal."""
    rows = [list(table.columns), *table.head(max_rows).astype(str).to_numpy()]
    widths = [max(map(width, column)) for column in zip(*rows, strict=True)]
    lines = []
    for row in rows:
        gaps = [" " * (room - width(cell)) for cell, room in zip(row, widths, strict=True)]
        lines.append("  ".join(["", row[0] + gaps[0], *map(str.__add__, gaps[1:], row[1:])]).rstrip())
    return "\n".join(
        lines + ([f"  and {len(table) - max_rows:,} more {unit}"] if len(table) > max_rows else [])
    )


def number(value: float) -> str:
    """Three significant digits, or the whole number if that has more."""
    return f"{value:,.0f}" if 99.95 <= value < 1e9 else f"{value:#.3g}"


def _spans(years: np.ndarray) -> str:
    runs = [[year for _, year in run] for _, run in groupby(enumerate(years), lambda x: x[1] - x[0])]
    return listing((f"{run[0]}-{run[-1]}" if len(run) > 1 else run[0] for run in runs), 4) or "none"
