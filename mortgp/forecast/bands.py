"""From draws of any quantity to a tidy table of its mean and band."""

from collections.abc import Iterable, Iterator, Sequence
from numbers import Real

import numpy as np
import pandas as pd

from mortgp.data import Grid
from mortgp.errors import MortgpError

_CACHED_VALUES = 64_000


def band_table(grid: Grid, name: str, by_series: Iterable[np.ndarray], level: float = 0.95) -> pd.DataFrame:
    """One row a cell, with the mean as `name`, `name_sd`, and the central band `name_lower`, `name_upper`.

    `by_series` gives each series' draws on (draw, age, year); a generator keeps only one in memory.
    """
    ends = tails(level)
    values = np.empty((4, *grid.shape))
    for row, draws in zip(range(len(grid.keys)), by_series, strict=True):
        for ages, cells in _ordered(draws):
            mean = cells.mean(axis=-1, keepdims=True)
            values[0, row, ages], values[1, row, ages] = mean[..., 0], cells.std(axis=-1, ddof=1, mean=mean)
            values[2:, row, ages] = _between_ranks(cells, ends)
    return grid.frame(dict(zip((name, f"{name}_sd", f"{name}_lower", f"{name}_upper"), values, strict=True)))


def tails(level: float) -> list[float]:
    """The probabilities at the ends of a central band."""
    if not isinstance(level, Real) or not 0 < level < 1:
        raise MortgpError(f"level must lie strictly between 0 and 1, such as 0.95; got {level!r}.")
    return [(1 - level) / 2, (1 + level) / 2]


def quantiles(draws: np.ndarray, levels: Sequence[float]) -> np.ndarray:
    """`np.quantile` over the first axis of (draw, age, year). Sorting is vectorised, and so faster than selecting."""
    return np.concatenate([_between_ranks(cells, levels) for _, cells in _ordered(draws)], axis=1)


def _ordered(draws: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
    """As many ages as the processor's cache holds, and their sorted draws on (age, year, draw)."""
    step = max(1, _CACHED_VALUES // draws[:, 0].size)
    for start in range(0, draws.shape[1], step):
        ages = slice(start, start + step)
        cells = draws[:, ages].transpose(1, 2, 0).copy()
        cells.sort()
        yield ages, cells


def _between_ranks(ordered: np.ndarray, levels: Sequence[float]) -> np.ndarray:
    """Linear between neighbours, as NumPy's default is. NaN sorts last, and makes every quantile of its cell NaN."""
    last = ordered.shape[-1] - 1
    found = np.empty((len(levels), *ordered.shape[:-1]))
    for number, level in enumerate(levels):
        rank, part = divmod(level * last, 1)
        below, above = ordered[..., int(rank)], ordered[..., min(int(rank) + 1, last)]
        found[number] = below + (above - below) * part
    return np.where(np.isnan(ordered[..., -1]), np.nan, found)
