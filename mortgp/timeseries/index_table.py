"""A model's indices, past and future, as the rows of `FittedModel.indices`."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.special import ndtri

from mortgp.timeseries.paths import Paths

TAILS = (0.025, 0.975)
DRAWS = 4000
_VALUES = ("value", "value_sd", "value_lower", "value_upper")


def bands(paths: Paths) -> np.ndarray:
    """The mean, the sd and the two ends of the 95% band, on (4, K, N)."""
    sd = np.linalg.norm(paths.response, axis=2)
    return np.stack([paths.mean, sd, *(paths.mean + ndtri(tail) * sd for tail in TAILS)])


def drawn_bands(draws: np.ndarray) -> np.ndarray:
    """The same from draws, which run along the first axis."""
    return np.stack([draws.mean(axis=0), draws.std(axis=0, ddof=1), *np.quantile(draws, TAILS, axis=0)])


def mixed_bands(parts: Sequence[Paths], rng: np.random.Generator) -> np.ndarray:
    """The same for equal parts of several paths. The moments are exact, and the ends come from draws."""
    if len(parts) == 1:
        return bands(parts[0])
    means, sds = np.stack([bands(part)[:2] for part in parts], axis=1)
    draws = np.concatenate([part.sample(-(-DRAWS // len(parts)), rng) for part in parts])
    sd = np.sqrt(means.var(axis=0) + (sds**2).mean(axis=0))
    return np.stack([means.mean(axis=0), sd, *drawn_bands(draws)[2:]])


def index_rows(
    parameter: str,
    values: np.ndarray,
    start: int | np.ndarray,
    series: Sequence[str] | None = None,
) -> pd.DataFrame:
    """`values` are bands on (4, K, N), in which each of `series` has as many factors, one after the other.

    `start` is the first year or, for a cohort effect, holds all the years of birth.
    """
    _, indices, count = values.shape
    factors = indices // len(series) if series else indices
    axis, times = ("cohort", start) if isinstance(start, np.ndarray) else ("year", start + np.arange(count))
    labels = {
        "parameter": parameter,
        "factor": np.repeat(np.arange(indices) % factors + 1, count),
        axis: np.tile(times, indices),
    }
    owners = {"series": np.repeat(series, factors * count)} if series else {}
    return pd.DataFrame(owners | labels | dict(zip(_VALUES, values.reshape(4, -1), strict=True)))
