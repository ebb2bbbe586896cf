"""The future of one life in every draw: a hazard that is constant between known times."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np


@dataclass(frozen=True)
class Lifetime:
    """`hazard[i]`, on (piece, draw), holds from `times[i]` to the next. The first is 0; the last piece has no end."""

    times: np.ndarray
    hazard: np.ndarray

    @cached_property
    def before(self) -> np.ndarray:
        """The hazard that is accumulated as each piece begins."""
        before = np.zeros_like(self.hazard)
        np.cumsum(self.hazard[:-1] * np.diff(self.times)[:, None], axis=0, out=before[1:])
        return before

    def expected(self, due: np.ndarray, worth: np.ndarray, frequency: int) -> np.ndarray:
        """`sum_j worth[j] S(due[j])` in each draw, for times `1 / frequency` apart.

        Within a piece S is geometric, so a run of payments is a polynomial, and needs no exponential for each.
        """
        piece = np.searchsorted(self.times, due, side="right") - 1
        # A long piece has several runs.
        place = (np.arange(len(due)) - np.searchsorted(piece, piece)) % frequency
        first = place == 0
        runs = np.zeros((place.max() + 1, first.sum(), 1))
        runs[place, first.cumsum() - 1, 0] = worth
        piece, hazard = piece[first], self.hazard[piece[first]]
        value = runs[-1] + np.zeros_like(hazard)
        if len(runs) > 1:
            step = np.exp(hazard / -frequency)
            for coefficient in runs[-2::-1]:
                value *= step
                value += coefficient
        hazard *= (self.times[piece] - due[first])[:, None]
        hazard -= self.before[piece]
        return np.einsum("pd,pd->d", value, np.exp(hazard, out=hazard))


class Deaths:
    """Draws times of death from one of several lifetimes, by inverting the accumulated hazard."""

    def __init__(self, lifetimes: Sequence[Lifetime]) -> None:
        self._draws = lifetimes[0].hazard.shape[1]
        self._width = 2 ** math.ceil(math.log2(max(len(each.times) for each in lifetimes)))
        tables = np.full((3, len(lifetimes), self._draws, self._width), np.inf)
        for i, each in enumerate(lifetimes):
            for table, values in zip(tables, (each.times, each.hazard.T, each.before.T), strict=True):
                table[i, :, : len(each.times)] = values
        self._times, self._hazard, self._before = tables.reshape(3, -1)

    def sample(self, which: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """On (draw, life), as `which` is: the position of each one's lifetime."""
        endured = rng.standard_exponential(which.shape)
        at = (which * self._draws + np.arange(self._draws)[:, None]) * self._width
        step = self._width
        while step := step // 2:  # bisection in all rows at once
            at += step * (self._before[step:].take(at) <= endured)
        return self._times.take(at) + (endured - self._before.take(at)) / self._hazard.take(at)
