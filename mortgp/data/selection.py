"""Turning a requested range of ages or years into positions, with a word on what was trimmed."""

from collections.abc import Sequence
from numbers import Integral

import numpy as np

from mortgp.data.ages import AgeGroups
from mortgp.errors import MortgpError


def inclusive_range(name: str, bounds: Sequence[int]) -> tuple[int, int]:
    """Check a user's `[first, last]`."""
    pair = list(bounds) if np.iterable(bounds) else []
    if len(pair) != 2 or not all(isinstance(x, Integral) for x in pair) or pair[0] > pair[1]:
        raise MortgpError(f"{name} must be two whole numbers, [first,last] with first <= last; got {bounds}.")
    return int(pair[0]), int(pair[1])


def ages_within(ages: AgeGroups, bounds: Sequence[int] | None) -> tuple[slice, list[str]]:
    """The closed groups wholly inside the bounds, and the open one if it starts inside them."""
    if bounds is None:
        return slice(None), []
    first, last = inclusive_range("ages", bounds)
    lower, upper = np.array(ages.lower), ages.upper
    inside = np.flatnonzero((lower >= first) & (np.where(np.isinf(upper), lower, upper - 1) <= last))
    if not inside.size:
        raise MortgpError(f"No whole age group lies in ages {first}-{last}. The data cover ages {ages.span}.")
    kept = slice(inside[0], inside[-1] + 1)
    found = ages[kept].span
    exact = lower[inside[0]] == first and last in (upper[inside[-1]] - 1, lower[inside[-1]])
    return kept, [] if exact else [f"Ages {first}-{last} were asked for; the data's age groups give {found}."]


def years_within(years: range, observed: np.ndarray, bounds: Sequence[int] | None) -> tuple[slice, list[str]]:
    """The span from the first to the last year inside the bounds in which anything is observed."""
    present = np.array(years)[observed.any(axis=(0, 1))]
    if not present.size:
        raise MortgpError("The selected series and ages hold no observed rate.")
    first, last = (present[0], present[-1]) if bounds is None else inclusive_range("years", bounds)
    inside = present[(present >= first) & (present <= last)]
    if not inside.size:
        raise MortgpError(
            f"There are no data in the years {first}-{last}. The data cover {present[0]}-{present[-1]}."
        )
    kept = slice(inside[0] - years.start, inside[-1] - years.start + 1)
    exact = (inside[0], inside[-1]) == (first, last)
    return kept, [] if exact else [
        f"Years {first}-{last} were asked for; the data cover {inside[0]}-{inside[-1]}."
    ]


def latest_known(known: np.ndarray) -> np.ndarray:
    """Along the last axis, the position of the latest known cell so far; before any, that of the first."""
    first = known.argmax(axis=-1)[..., None]
    return np.maximum.accumulate(np.where(known, np.arange(known.shape[-1]), first), axis=-1)
