"""A greedy search over the values of an option that has too many to list, such as a kernel's structure."""

from collections.abc import Callable, Sequence

import numpy as np


def climb(
    start: str,
    neighbours: Callable[[str], Sequence[Sequence[str]]],
    best_with: Callable[[list[str]], str | None],
    budget: int,
    seed: int,
) -> bool:
    """Take each kind of step in turn, for as long as it gains. Say whether that ended within the budget.

    Args:
        neighbours: The values one step from a value, with a list for each kind of step.
        best_with: Scores new values, and gives the best of all so far; None while all have failed.
        seed: Picks among the last values, when the budget does not reach for all.
    """
    tried, best, kind = {start}, best_with([start]) or start, 0
    while any(steps := [[x for x in step if x not in tried] for step in neighbours(best)]):
        if not (left := budget - len(tried)):
            return False
        while not steps[kind]:
            kind = (kind + 1) % len(steps)
        new = steps[kind]
        if len(new) > left:
            new = [new[at] for at in sorted(np.random.default_rng(seed).permutation(len(new))[:left])]
        tried.update(new)
        best = best_with(new) or best
    return True
