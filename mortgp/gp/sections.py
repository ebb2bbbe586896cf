"""What the report shows of a Gaussian process."""

from gpytorch.kernels import Kernel

from mortgp.forecast import FittedModel, Section
from mortgp.gp import shock_sizes
from mortgp.gp.change_sizes import change_section
from mortgp.gp.kernels import Term
from mortgp.gp.shocks import shock_section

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
    if len(terms) > 1 and all(term.name for term in terms):
        found.append(TERMS)
    if "correlation" in parameters:
        found.append(CORRELATION)
    if any(str(name).startswith("loading") and x.ndim == 2 for name, x in parameters.items()):
        found.append(LOADINGS)
    return found
