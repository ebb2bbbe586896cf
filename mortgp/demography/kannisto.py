"""Closing the old ages with Kannisto's curve, `logit m(x) = a + b x`."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import expit, logit

from mortgp.data import AgeGroups
from mortgp.errors import MortgpError

OPEN_AGE = 110
_USUAL_END, _USUAL_SPAN, _EARLIEST_END = 95, 15, 75


@dataclass(frozen=True)
class Kannisto:
    """The groups within the ages `first` to `last` fit the curve, and it replaces all that are older."""

    given: AgeGroups
    first: int
    last: int

    @classmethod
    def on(cls, given: AgeGroups, ages: list[int] | None) -> "Kannisto":
        """With no `ages`, on the last 15 years of closed groups below 95."""
        if ages is None:
            end = int(given.upper[given.upper <= _USUAL_END].max(initial=0))
            ages = [end - _USUAL_SPAN, end - 1]
        curve = cls(given, *ages)
        if len(curve._fitted) < 2 or not _EARLIEST_END <= given.upper[curve._fitted[-1]] <= OPEN_AGE:
            raise MortgpError(
                f"Kannisto's curve needs two closed age groups or more, the last ending between {_EARLIEST_END} "
                f"and {OPEN_AGE}. Ages {curve.first}-{curve.last} of data on {given.span} do not give that. "
                "Give other ages, as kannisto=[80,94], or stop the table with to_age."
            )
        return curve

    @cached_property
    def _fitted(self) -> np.ndarray:
        return np.flatnonzero(
            (np.array(self.given.lower) >= self.first) & (self.given.upper <= self.last + 1)
        )

    @cached_property
    def ages(self) -> AgeGroups:
        """The given groups up to the last fitted one, then single ages, then 110+."""
        kept = self.given[: self._fitted[-1] + 1]
        added = range(int(kept.upper[-1]), OPEN_AGE)
        return AgeGroups((*kept.lower, *added, OPEN_AGE), (*kept.width, *[1] * len(added), None))

    def close(self, rate: np.ndarray) -> np.ndarray:
        """Rates on `ages`, by least squares on the logits at mid-group, for each draw and year by itself."""
        old = rate[..., self._fitted]
        where = f"at ages {self.first}-{self.last}"
        if ((old <= 0) | (old >= 1)).any():
            raise MortgpError(
                f"Kannisto's curve needs rates strictly between 0 and 1, and {where} they run from "
                f"{np.nanmin(old):.3g} to {np.nanmax(old):.3g}. Fit it on other ages, as kannisto=[60,79]; "
                "if only a forecast's late years run so high, ask for earlier years or use a steadier model."
            )
        x, y = self.given.centres[self._fitted], logit(old)
        slope = y @ (x - x.mean()) / np.square(x - x.mean()).sum()
        if (slope <= 0).any():
            raise MortgpError(
                f"Mortality does not rise with age {where} in {(slope <= 0).sum():,} of {slope.size:,} tables, "
                "so Kannisto's curve cannot close them. Fit it on more ages, or use a model that is smooth in age."
            )
        kept = self._fitted[-1] + 1
        added = np.array(self.ages.lower[kept:]) - x.mean()
        curve = expit(y.mean(axis=-1, keepdims=True) + slope[..., None] * added)
        return np.concatenate([rate[..., :kept], curve], axis=-1)

    def carry(self, share: np.ndarray, known: np.ndarray) -> np.ndarray:
        """Shares on `ages`: those of the given group that holds each age or else of the last, where `known`.

        An added age with no known share takes that of the last fitted group.
        """
        origins = np.searchsorted(self.given.lower, self.ages.lower, side="right") - 1
        fallback = share[..., np.minimum(origins, self._fitted[-1])]
        return np.where(known[..., origins], share[..., origins], fallback)
