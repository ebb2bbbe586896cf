"""The log rate of a group of series, kept free of the jumps that a missing member would cause."""

import numpy as np

from mortgp.data import MortalityData
from mortgp.data.mortality import MIN_DEATHS


def pooled_log_rate(data: MortalityData) -> np.ndarray:
    """`log(sum of deaths / sum of exposures)` on (age, year); without exposures, the log of the mean rate.

    Where some members are missing it is chain-linked: each step is that of the members seen at both its ends,
    and the chain is bent to pass through the years that have them all.
    """
    seen = data.observed
    if data.has_counts:
        deaths, exposure, min_deaths = data.deaths.to_numpy(), data.exposure.to_numpy(), MIN_DEATHS
    else:
        deaths, exposure, min_deaths = np.exp(data.log_rate.to_numpy()), np.ones(seen.shape), 0.0

    def pool(age: int, years: np.ndarray, members: np.ndarray) -> np.ndarray:
        died, exposed = (np.sum(x[:, age, years], axis=0, where=members) for x in (deaths, exposure))
        return np.log(np.maximum(died, min_deaths) / np.where(exposed > 0, exposed, np.nan))

    pooled = np.full(seen.shape[1:], np.nan)
    for age in range(len(pooled)):
        years = np.flatnonzero(seen[:, age].any(axis=0))
        if not len(years):
            continue
        present = seen[:, age, years]
        both = present[:, 1:] & present[:, :-1]
        steps, spans = pool(age, years[1:], both) - pool(age, years[:-1], both), np.diff(years)
        linked = both.any(axis=0)
        steps[~linked] = spans[~linked] * steps[linked].sum() / max(spans[linked].sum(), 1)  # the mean pace
        chain, count = np.r_[0, steps.cumsum()], present.sum(axis=0)
        anchors = (
            np.flatnonzero(present.all(axis=0)) if present.all(axis=0).any() else count.argmax(keepdims=True)
        )
        offset = pool(age, years[anchors], present[:, anchors]) - chain[anchors]
        pooled[age, years] = chain + np.interp(years, years[anchors], offset)
    return pooled
