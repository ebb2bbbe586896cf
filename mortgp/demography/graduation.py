"""The hazards of age groups, split smoothly into those of single ages. Age is the last axis."""

from functools import cache

import numpy as np

from mortgp.data.selection import latest_known

_ROUNDS = 3


def graduated(hazard: np.ndarray, width: tuple[int, ...]) -> np.ndarray:
    """Single ages that add up to each group's hazard, and whose logarithms bend as little as they can.

    A smooth curve is laid through the groups' mean logs, which are then moved until the sums agree; a last scaling
    makes them exact. A group whose hazard is zero or missing keeps that, and takes no part in its neighbours' shapes.
    """
    goal = flat = hazard.reshape(1, -1, len(width))
    if not (usable := (flat > 0) & (flat < np.inf)).all():
        nearest = np.take_along_axis(flat / width, latest_known(usable), axis=2) * width
        goal = np.where(usable.any(axis=-1, keepdims=True), nearest, 1)
    smooth, members = _operators(width)
    logs = np.log(goal / width)
    for _ in range(_ROUNDS):
        single = np.exp(logs @ smooth)
        sums = single @ members
        logs += np.log(goal / sums)
    single *= np.repeat(flat / sums, width, axis=-1)
    return single.reshape(*hazard.shape[:-1], sum(width))


@cache
def _operators(width: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """From the groups' means to the single ages of least squared second differences; and from those to sums."""
    members = np.repeat(np.eye(len(width)), width, axis=0)
    ages, groups = members.shape
    slope, bend = (np.diff(np.eye(ages), order, axis=0) for order in (1, 2))
    if width[0] == 1:
        bend[:1] *= 1e-3  # the first year of life lies off any smooth curve
    penalty = bend.T @ bend if groups > 2 else slope.T @ slope
    system = np.block([[penalty, members / width], [(members / width).T, np.zeros((groups, groups))]])
    return np.linalg.solve(system, np.eye(ages + groups)[:, ages:])[:ages].T, members
