"""Pseudo-deaths: an alternative to the zero rule, which raises every cell alike."""

from numbers import Real

import numpy as np

from mortgp.data.mortality import MortalityData
from mortgp.errors import MortgpError


def with_pseudo_deaths(data: MortalityData, deaths: float) -> MortalityData:
    """The data with that many more deaths in every cell."""
    if not isinstance(deaths, Real) or isinstance(deaths, bool) or not 0 <= deaths < np.inf:
        raise MortgpError(f"Pseudo-deaths must be a number, 0 or more; got {deaths!r}.")
    if not deaths:
        return data
    data.require_counts("Adding pseudo-deaths")
    more, exposure = data.deaths.to_numpy() + deaths * data.observed, data.exposure.to_numpy()
    return data._rebuilt(data.grid, more, exposure, None)
