"""Sums of deaths of which a source withholds small parts: when they are kept, and at what value."""

import numpy as np

NEGLIGIBLE = 0.05  # the most that a kept sum can be wrong by, as a share of the least that it can be


def settled(
    known: np.ndarray, least: np.ndarray, most: np.ndarray, likely: np.ndarray | None = None
) -> tuple[np.ndarray, list[str]]:
    """Add to `known` deaths the withheld ones, which lie between `least` and `most`, where they are negligible.

    They count as `likely`, by default the middle of their range. The arrays broadcast. Both bounds are 0
    where nothing is withheld; a NaN in any array leaves the cell missing, and out of the notices.
    Gives the deaths, which are NaN where too much is withheld, and the notices.
    """
    known, least, most = np.broadcast_arrays(known, least, most)
    added = (least + most) / 2 if likely is None else np.clip(likely, least, most)
    error = np.maximum(most - added, added - least)
    close = error <= NEGLIGIBLE * (known + least)
    uncertain = (error > 0) & ~np.isnan(known)
    kept, lost = uncertain & close, uncertain & ~close
    deaths = np.where(close, known + added, np.nan)
    notices = []
    if kept.any():
        notices.append(
            f"{kept.sum():,} cells are kept though small counts in them are withheld. Those count as "
            f"{added[kept].sum():,.0f} of their {deaths[kept].sum():,.0f} deaths, and no cell can be wrong by more "
            f"than {100 * (error[kept] / (known + least)[kept]).max():.2g}%."
        )
    if lost.any():
        notices.append(
            f"{lost.sum():,} cells are missing, since withheld counts could make them wrong by more than "
            f"{NEGLIGIBLE:.0%}. Wider groups of causes, ages or populations keep more."
        )
    return deaths, notices
