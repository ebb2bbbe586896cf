"""Age groups: ordered intervals of completed years, of which the last may be open."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from mortgp.errors import MortgpError, listing

OLDEST = 130


@dataclass(frozen=True)
class AgeGroups:
    """Group i covers the ages from `lower[i]` up to `lower[i] + width[i]`; a width of None is open."""

    lower: tuple[int, ...]
    width: tuple[int | None, ...]

    def __post_init__(self) -> None:
        for lower, width in zip(self.lower, self.width, strict=True):
            if not 0 <= lower <= OLDEST:
                raise MortgpError(f"Age {lower} is outside 0-{OLDEST}.")
            if width is not None and width < 1:
                raise MortgpError(f"The age group that starts at {lower} has width {width}; the least is 1.")
        for i in range(len(self) - 1):
            if self.upper[i] > self.lower[i + 1]:
                raise MortgpError(
                    f"The age groups {self.labels[i]} and {self.labels[i + 1]} overlap. "
                    "Keep one set of disjoint groups."
                )

    @classmethod
    def of(cls, lower: Iterable[float], width: Iterable[float | None]) -> "AgeGroups":
        """From numbers of any type; a width of None or NaN is open."""
        widths = tuple(None if w is None or np.isnan(w) else int(w) for w in width)
        return cls(tuple(int(age) for age in lower), widths)

    def __len__(self) -> int:
        return len(self.lower)

    def __getitem__(self, part: slice) -> "AgeGroups":
        return AgeGroups(self.lower[part], self.width[part])

    @cached_property
    def upper(self) -> np.ndarray:
        """The first age past each group; infinite for an open one."""
        upper = np.array(
            [np.inf if w is None else a + w for a, w in zip(self.lower, self.width, strict=True)]
        )
        upper.flags.writeable = False
        return upper

    @property
    def labels(self) -> list[str]:
        """`70`, `70-74` or `85+`."""
        return [
            f"{a}+" if w is None else str(a) if w == 1 else f"{a}-{a + w - 1}"
            for a, w in zip(self.lower, self.width, strict=True)
        ]

    @property
    def span(self) -> str:
        """The whole range, as `50-84` or `0-110+`."""
        if len(self) == 1:
            return self.labels[0]
        last = self.labels[-1] if self.width[-1] is None else int(self.upper[-1]) - 1
        return f"{self.lower[0]}-{last}"

    @property
    def centres(self) -> np.ndarray:
        """The mean completed age: 52 for 50-54. An open group counts as wide as the one before it."""
        before = (1, *self.width[:-1])
        widths = [w or previous or 1 for w, previous in zip(self.width, before, strict=True)]
        return np.array(self.lower) + (np.array(widths) - 1) / 2

    def merged(self, starts: Sequence[int]) -> tuple["AgeGroups", list[slice]]:
        """Wider groups that begin at `starts`, the last running to the end, and the members of each."""
        if stray := [age for age in starts if age not in self.lower]:
            raise MortgpError(
                f"No age group starts at {listing(stray)}, and groups cannot be split. "
                f"The groups are {listing(self.labels, 25)}."
            )
        if list(starts) != sorted(set(starts)) or list(starts[:1]) != [self.lower[0]]:
            raise MortgpError(f"The new age groups must rise from the first age, {self.lower[0]}.")
        edges = [*(self.lower.index(age) for age in starts), len(self)]
        for i in range(1, len(self)):
            if i not in edges and self.upper[i - 1] != self.lower[i]:
                raise MortgpError(
                    f"Cannot merge {self.labels[i - 1]} and {self.labels[i]}: ages lie between."
                )
        widths = [self.upper[end - 1] - self.lower[start] for start, end in pairwise(edges)]
        groups = AgeGroups.of(starts, [None if np.isinf(w) else w for w in widths])
        return groups, [slice(*pair) for pair in pairwise(edges)]
