"""Kannisto's curve, `logit m(x) = a + b x`, fitted to many tables at once. Age is the last axis."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import logit

from mortgp.data import AgeGroups
from mortgp.errors import MortgpError

OPEN_AGE = 110
SLOPES = (0.05, 0.25)  # national populations lie between 0.06 and 0.18
_DOUBTFUL = 0.05  # a slope so far outside these says nothing
USUAL_AGE, USUAL_RATE = 100, 0.5  # populations differ far less at this age than at younger ones
OWN_SLOPE_FROM = 90  # the slope of a fit that ends earlier is too flat for the ages that follow
_KEPT_SLOPE_FROM = (
    85  # from here it is kept all the same, if the ages were named or an open group corrects it
)
_USUAL_SLOPE = 0.12
_BEND_AGE, _BEND = 80, 0.03  # below this age the logit is flatter by so much
_USUAL_END, _USUAL_SPAN, _EARLIEST_END = 95, 15, 60


class Lines(NamedTuple):
    """Each table's logit where the fitted ages end, and its slope from there."""

    level: np.ndarray
    slope: np.ndarray


@dataclass(frozen=True)
class Kannisto:
    """The groups at the positions `fitted` fit the curve, and it replaces all that are older."""

    given: AgeGroups
    fitted: slice
    top: int = OPEN_AGE
    named: bool = False  # whether the caller chose the fitted ages

    @classmethod
    def on(cls, given: AgeGroups, ages: list[int] | None, top: int = OPEN_AGE) -> "Kannisto":
        """On the groups within `ages` or, with none, on the usual ones."""
        usual = cls.usual(given, top)
        if curve := usual if ages is None else cls._within(given, ages[0], ages[1], top):
            return replace(curve, named=ages is not None)
        mend = "Stop the table with to_age, or read more ages."
        raise MortgpError(
            f"Kannisto's curve needs two closed age groups or more, the last ending between {_EARLIEST_END} and "
            f"{OPEN_AGE}. {'The' if ages is None else f'Ages {ages[0]}-{ages[1]} of'} data on {given.span} do not "
            f"give that. {f'Use kannisto=True, which takes {usual.span}.' if usual else mend}"
        )

    @classmethod
    def usual(cls, given: AgeGroups, top: int = OPEN_AGE) -> "Kannisto | None":
        """On the last 15 years of closed groups below 95, and on two groups at least."""
        closed = int((given.upper <= OPEN_AGE).sum())
        if closed < 2:
            return None
        last = max(int((given.upper <= _USUAL_END).sum()), 2) - 1
        end = int(given.upper[last])
        return cls._within(given, min(end - _USUAL_SPAN, given.lower[last - 1]), end - 1, top)

    @classmethod
    def _within(cls, given: AgeGroups, first: int, last: int, top: int) -> "Kannisto | None":
        inside = np.flatnonzero((np.array(given.lower) >= first) & (given.upper <= last + 1))
        if len(inside) < 2 or not _EARLIEST_END <= given.upper[inside[-1]] <= OPEN_AGE:
            return None
        return cls(given, slice(int(inside[0]), int(inside[-1]) + 1), top)

    @property
    def span(self) -> str:
        return self.given[self.fitted].span

    @property
    def end(self) -> int:
        """The first age that the curve replaces."""
        return int(self.given.upper[self.fitted.stop - 1])

    @property
    def keeps_slope(self) -> bool:
        """Whether the fitted line goes on. If not, the curve aims at the usual rate."""
        kept = self.named or self.given.width[-1] is None
        return self.end >= (_KEPT_SLOPE_FROM if kept else OWN_SLOPE_FROM)

    @cached_property
    def ages(self) -> AgeGroups:
        """The given groups up to the last fitted one, then single ages, then an open group at `top`."""
        kept, added = self.given[: self.fitted.stop], range(self.end, self.top)
        return AgeGroups((*kept.lower, *added, self.top), (*kept.width, *[1] * len(added), None))

    def rates(self, lines: Lines, ages: np.ndarray) -> np.ndarray:
        """The curves at these completed ages."""
        steps, bend = self._steps(ages)
        return _expit(lines.level[..., None] + bend + lines.slope[..., None] * steps)

    def own(self, old: np.ndarray) -> tuple[Lines, np.ndarray]:
        """Least squares on the logits of the fitted groups at mid-group, and the doubt in each line, from 0 to 1.

        Doubt grows gradually outside the usual slopes, so that rates which drift out of them make no step.
        """
        x = self.given.centres[self.fitted]
        with np.errstate(invalid="ignore", divide="ignore"):
            y = np.log(old / (1 - old))
            slope = y @ (x - x.mean()) / np.square(x - x.mean()).sum()
            level = y.mean(axis=-1) + slope * (self.end - 0.5 - x.mean())
        doubt = np.nan_to_num(abs(slope - np.clip(slope, *SLOPES)) / _DOUBTFUL, nan=1).clip(max=1)
        if not self.keeps_slope:
            height, step = self._aim
            slope = np.clip((height - level) / step, *SLOPES)
        return Lines(level, slope), doubt

    def above_usual(self, lines: Lines) -> np.ndarray:
        """By how much the logits pass the usual one."""
        height, step = self._aim
        return lines.level + lines.slope * step - height

    def usual_line(self) -> Lines:
        """The curve of a population of which nothing is known."""
        height, step = self._aim
        return Lines(np.array(height - _USUAL_SLOPE * step), np.array(_USUAL_SLOPE))

    def through_usual(self, old: np.ndarray, weight: np.ndarray) -> Lines:
        """The curves that reach the usual rate, and have the weighted mean of `old` at the fitted groups."""
        (height, step), (steps, bend) = self._aim, self._steps(self.given.centres[self.fitted])
        weight = np.where(np.isnan(old), 0, weight)
        weight /= weight.sum(axis=-1, keepdims=True)
        mean = np.minimum(np.nansum(weight * np.minimum(old, 1), axis=-1), 0.99)
        slope = _solved(height + bend, steps - step, weight, mean, np.full(mean.shape, _USUAL_SLOPE), SLOPES)
        return Lines(height - slope * step, slope)

    def matched(self, lines: Lines, rate: np.ndarray, mix: np.ndarray) -> Lines:
        """The curves whose mean over the open group's `mix` of ages is its `rate`, if that lies between 0 and 1.

        The slope changes, so that the curve still joins the fitted ages. Where no slope will do, the level moves too.
        """
        steps, bend = self._steps(self.given.lower[-1] + np.arange(mix.shape[-1]))
        usable = (rate > 0) & (rate < 1)
        rate, level = np.where(usable, rate, 0.5), lines.level.copy()
        guess = np.clip((logit(rate) - level - mix @ bend) / (mix @ steps), *SLOPES)
        slope = _solved(level[..., None] + bend, steps, mix, rate, guess, SLOPES)
        if (stuck := usable & np.isin(slope, SLOPES)).any():
            base, mix = bend + slope[stuck, None] * steps, np.broadcast_to(mix, (*rate.shape, len(steps)))
            level[stuck] = _solved(
                base, np.ones_like(steps), mix[stuck], rate[stuck], level[stuck], (-30, 30)
            )
        return Lines(level, np.where(usable, slope, lines.slope))

    def _steps(self, ages: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The years from the end of the fit, and what the bend adds to the logit."""
        join = self.end - 0.5
        return ages - join, _BEND * (np.maximum(_BEND_AGE - ages, 0) - max(_BEND_AGE - join, 0))

    @cached_property
    def _aim(self) -> tuple[float, float]:
        """The usual logit, less the bend, at an age past the fit; and the years from the fit's end to that age."""
        age = max(USUAL_AGE, self.end + 5)
        step, bend = self._steps(np.array(age))
        return float(logit(USUAL_RATE) + _USUAL_SLOPE * (age - USUAL_AGE) - bend), float(step)


def _expit(values: np.ndarray) -> np.ndarray:
    """In place, and several times faster than SciPy's."""
    with np.errstate(over="ignore"):
        np.exp(np.negative(values, out=values), out=values)
    values += 1
    return np.reciprocal(values, out=values)


def _solved(
    base: np.ndarray,
    steps: np.ndarray,
    weight: np.ndarray,
    mean: np.ndarray,
    start: np.ndarray,
    bounds: tuple[float, float],
) -> np.ndarray:
    """The t within `bounds` at which `expit(base + t steps)` has this weighted mean.

    Newton's method, on the logit of the mean, which is nearly linear in t.
    """
    t, goal = start, logit(mean)
    for _ in range(30):
        rate = _expit(base + t[..., None] * steps)
        part = weight * rate
        found = np.clip(part.sum(axis=-1), 1e-300, 1 - 1e-15)
        rate *= part
        part -= rate
        with np.errstate(divide="ignore", invalid="ignore"):
            step = (goal - logit(found)) * found * (1 - found) / (part @ steps)
        before, t = t, np.clip(t + step, *bounds)
        if not (abs(t - before) > 1e-7).any():  # the error left is about the square of the last step
            break
    return t
