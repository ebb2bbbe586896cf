"""What the report shows of a Gaussian process."""

import numpy as np
import pandas as pd
import xarray as xr
from gpytorch.kernels import Kernel

from mortgp.errors import listing
from mortgp.forecast import FittedModel, Section
from mortgp.gp import shock_sizes
from mortgp.gp.change_sizes import change_section
from mortgp.gp.kernels import Term
from mortgp.gp.shocks import shock_section
from mortgp.gp.summaries import Z

SHOWN_AGES = 5
TERMS = Section(
    "What the forecast is made of",
    "On the left, the change of the rate is split into the model's terms. On the right, the same change is split by "
    "who shares it: all but the series' own part is borrowed from its neighbours.",
    "term_chart",
)
CORRELATION = Section(
    "How the series move together",
    "The fitted correlation between the series' departures from their mean functions. Grey, if any, marks series that "
    "were fitted apart.",
    "correlation_matrix",
)
LOADINGS = Section(
    "Loadings",
    "How strongly each series follows what is shared. Loadings of one sign on a field move together; the sign of a "
    "whole field is a convention. All are in parameters.csv.",
    "loading_chart",
)


def sections(fitted: FittedModel, kernel: Kernel) -> list[Section]:
    parameters = fitted.parameters
    terms = [part for part in kernel.modules() if isinstance(part, Term)]
    found = [shock_section(parameters)] if "expected_deaths" in parameters else []
    found += shock_sizes.shock_section(parameters)
    if "change_point" in parameters.dims:
        found.append(change_section(parameters))
    if "covariate_effect" in parameters:
        found.append(_effects(parameters))
    if len(terms) > 1 and all(term.name for term in terms):
        found.append(TERMS)
    if "correlation" in parameters:
        found.append(CORRELATION)
    if any(str(name).startswith("loading") and x.ndim == 2 for name, x in parameters.items()):
        found.append(LOADINGS)
    return found


def _effects(parameters: xr.Dataset) -> Section:
    """Series that have the same effects share their rows."""
    at = np.unique(np.linspace(0, parameters.sizes["age"] - 1, SHOWN_AGES).round().astype(int))
    shown, rows = parameters.isel(age=at), []
    for name in shown["covariate"].to_numpy():
        alike: dict[tuple[str, ...], list[str]] = {}
        for series in shown["series"].to_numpy():
            mean, sd = (shown[f"covariate_effect{x}"].sel(covariate=name, series=series) for x in ("", "_sd"))
            cells = tuple(f"{x:+.3g} ± {Z * y:.2g}" for x, y in zip(mean.data, sd.data, strict=True))
            alike.setdefault(cells, []).append(series)
        rows += [(name, listing(series, 2) if len(alike) > 1 else "all", *x) for x, series in alike.items()]
    return Section(
        "Effects of the covariates",
        "The change of the log rate for one unit, or for a level against the first, with its 95% margin. These are "
        "associations, and need not be causes.",
        table=pd.DataFrame(rows, columns=["covariate", "series", *(f"age {x}" for x in shown["age"].data)]),
        printed=True,
    )
