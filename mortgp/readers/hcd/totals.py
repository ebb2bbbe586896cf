"""HCD's causes held against its all-cause row, which says what an empty cause hides."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from mortgp.data.causes import Cause
from mortgp.errors import listing

_TOLERANCE = 0.001  # of a year's deaths


class Groups(NamedTuple):
    """`sums` lies on (group, sex, age, year)."""

    sums: np.ndarray
    all_causes: bool | None
    notices: list[str]


def group_sums(
    values: np.ndarray,
    total: np.ndarray,
    causes: Sequence[Cause],
    members: Mapping[str, Sequence[str]],
    years: range,
    rounding: float,
) -> Groups:
    """Add up `values` on (cause, sex, age, year), each of which may be off by `rounding`."""
    slack, remainder = rounding * len(values), total - np.nansum(values, axis=0)
    labels = np.array([cause.label for cause in causes])
    inside = np.stack([np.isin(labels, group) for group in members.values()])
    known_list = all(cause.icd for cause in causes)

    # A cause that is `.` at every age had no deaths if the other causes already add up to the all-cause row.
    blank = np.isnan(values).all(axis=2, keepdims=True)
    zero = blank & (np.abs(remainder) <= slack).all(axis=1, keepdims=True)
    values = np.where(zero, 0.0, values)
    empty = np.isnan(values)

    checked = ~empty.any(axis=0) & ~np.isnan(total)
    gap, allowed = (np.where(checked, x, 0).sum(axis=1) for x in (remainder, _TOLERANCE * total + slack))
    apart = (np.abs(gap) > allowed).any(axis=0)

    # Where all the empty causes lie in one group of a whole list, that group has what the others leave.
    usable = empty.any(axis=0) & (remainder >= -slack) & known_list & ~apart.any()
    restored = np.stack([usable & ~empty[~group].any(axis=0) for group in inside])
    rest = np.maximum(remainder, 0)
    sums = np.stack(
        [
            np.where(cells, np.nansum(values[group], axis=0) + rest, values[group].sum(axis=0))
            for group, cells in zip(inside, restored, strict=True)
        ]
    )

    notices = []
    filled = restored.any(axis=0)
    for cells, fate in (
        (zero, "zero, since the other causes add up to the all-cause row"),
        (empty & filled, "what the other causes leave of the all-cause row"),
        (
            blank & empty & ~filled & ~np.isnan(total),
            "missing, since the other causes fall short of the all-cause row",
        ),
    ):
        if (which := cells.any(axis=(1, 2, 3)) & inside.any(axis=0)).any():
            notices.append(f"years with no values for {listing(labels[which], 4)} count as {fate}.")
    if apart.any():
        notices.append(
            f"the causes do not add up to the all-cause row in {listing(np.array(years)[apart], 6)}."
        )
    if apart.any() or not inside.any(axis=0).all():
        return Groups(sums, False, notices)
    return Groups(sums, True if known_list or checked.any() else None, notices)
