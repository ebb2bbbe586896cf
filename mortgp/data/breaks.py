"""Finding lasting steps in a series, such as a change of the ICD or of coding rules leaves."""

import numpy as np
import pandas as pd

from mortgp.data.grid import Grid

MIN_SCORE = 4.0
MIN_STEP = 0.05  # in the log rate
MIN_CHANGES = 7
NEIGHBOURS = 10  # yearly changes that give the local trend
_MAD_TO_SD = 1.4826


def likely_breaks(grid: Grid, rate: np.ndarray, exposure: np.ndarray | None) -> pd.DataFrame:
    """The table of `MortalityData.likely_breaks`.

    The score is the yearly change of the age-standardised log rate, less the local trend, in units of
    the series' usual change or of Poisson noise, whichever is larger. A step that the year before or
    after takes half back is a spike, and is not listed.
    """
    found = []
    for label, changes, noise in zip(grid.labels, *_yearly_changes(rate, exposure), strict=True):
        known = np.flatnonzero(np.isfinite(changes))
        if len(known) < MIN_CHANGES:
            continue
        nearest = np.argsort(np.abs(known[:, None] - known), axis=1, kind="stable")[:, 1 : NEIGHBOURS + 1]
        excess = np.full(len(changes) + 2, np.nan)  # padded, so that every change has two neighbours
        excess[known + 1] = changes[known] - np.median(changes[known][nearest], axis=1)
        before, step, after = excess[:-2], excess[1:-1], excess[2:]
        usual = _MAD_TO_SD * np.median(np.abs(step[known]))
        score = np.abs(step) / np.maximum(np.fmax(noise, usual), 1e-9)
        lasting = np.minimum(before * step, after * step) > -(step**2) / 2
        for t in np.flatnonzero(lasting & (score > MIN_SCORE) & (np.abs(step) > MIN_STEP)):
            found.append((label, grid.years[t + 1], np.expm1(step[t]), score[t]))
    return pd.DataFrame(found, columns=["series", "year", "step", "score"])


def _yearly_changes(rate: np.ndarray, exposure: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """Log changes over the ages seen in both years, at the two years' mean exposure, and their Poisson sd."""
    counted = exposure is not None
    weight = (exposure[..., :-1] + exposure[..., 1:]) / 2 if exposure is not None else 1.0
    pair = np.stack([rate[..., :-1], rate[..., 1:]]) * weight
    both = np.isfinite(pair).all(axis=0)
    totals = np.where(both, pair, 0).sum(axis=2)
    if counted:
        totals = np.maximum(totals, 1)  # so that a year with no deaths has a log
    old, new = np.where(both.any(axis=1) & (totals > 0), totals, np.nan)
    return np.log(new / old), np.sqrt(1 / old + 1 / new) * counted
