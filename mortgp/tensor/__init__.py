"""CPD, ADAPT and the trend filter, on any tensor."""

from mortgp.tensor.decomposition import Decomposition
from mortgp.tensor.filtering import trend_filter
from mortgp.tensor.least_squares import cpd
from mortgp.tensor.penalised import adapt, adapt_grid

__all__ = ["Decomposition", "adapt", "adapt_grid", "cpd", "trend_filter"]
