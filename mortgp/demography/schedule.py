"""The columns of a life table, from central rates and integrated hazards. Age is the last axis."""

from dataclasses import dataclass

import numpy as np

from mortgp.data import AgeGroups
from mortgp.demography.graduation import graduated
from mortgp.errors import MortgpError

CERTAIN = 40.0  # a finite hazard whose q is 1 to the last digit


@dataclass(frozen=True)
class Schedule:
    """Each group's central rate m and its hazard `H = -log(1 - q)`; an open group's H is that of one year."""

    ages: AgeGroups
    rate: np.ndarray
    hazard: np.ndarray

    @property
    def is_open(self) -> bool:
        return self.ages.width[-1] is None

    def between(self, start: int, stop: int | None = None) -> "Schedule":
        """The groups at these positions."""
        return Schedule(self.ages[start:stop], self.rate[..., start:stop], self.hazard[..., start:stop])

    def dying(self) -> np.ndarray:
        """q: the chance of dying in a group, for those who enter it."""
        q = -self.hazard
        np.negative(np.expm1(q, out=q), out=q)
        if self.is_open:
            q[..., -1] = 1
        return q

    def survivors(self) -> np.ndarray:
        """l: the share who enter each group."""
        alive = np.ones_like(self.hazard)
        alive[..., 1:] = np.exp(-self.hazard[..., :-1].cumsum(axis=-1))
        return alive

    def lived(self) -> np.ndarray:
        """L / l = q / m: the years lived in a group by each who enters it."""
        return self._lived(self.dying())

    def expectancy(self) -> np.ndarray:
        """e: the years left at the start of each group; if the last is closed, those lived before its end."""
        q = self.dying()
        years = self._lived(q)
        for age in range(len(self.ages) - 2, -1, -1):
            years[..., age] += (1 - q[..., age]) * years[..., age + 1]
        return years

    def by_single_age(self) -> "Schedule":
        """A smooth table on single ages, which keeps each group's deaths and person-years."""
        width = tuple(n for n in self.ages.width if n)
        if set(width) <= {1}:
            return self
        closed, rest = self.between(0, len(width)), self.between(len(width))
        hazard, starts = graduated(closed.hazard, width), np.cumsum((0, *width[:-1]))
        lived = Schedule(single_ages(closed.ages), hazard, hazard).lived()
        for start, n in zip(starts, width, strict=True):
            within = slice(start, start + n - 1)
            lived[..., start + 1 : start + n] *= np.exp(-hazard[..., within].cumsum(axis=-1))
        rate = hazard * np.repeat(np.add.reduceat(lived, starts, axis=-1) / closed.lived(), width, axis=-1)
        return Schedule(
            single_ages(self.ages),
            np.concatenate([rate, rest.rate], axis=-1),
            np.concatenate([hazard, rest.hazard], axis=-1),
        )

    def scaled(self, factor: float) -> "Schedule":
        """On single ages, every q times `factor`, and 1 at most. In an open group it is the q of each of its years."""
        with np.errstate(divide="ignore"):
            hazard = np.minimum(-np.log1p(np.maximum(factor * np.expm1(-self.hazard), -1)), CERTAIN)
        change = np.divide(hazard, self.hazard, out=np.ones_like(hazard), where=self.hazard > 0)
        return Schedule(self.ages, self.rate * change, hazard)

    def ended(self) -> "Schedule":
        """All who reach the last age die within the year, on average in its middle."""
        rate, hazard = self.rate.copy(), self.hazard.copy()
        rate[..., -1], hazard[..., -1] = 2, CERTAIN
        return Schedule(self.ages, rate, hazard)

    def regrouped(self, starts: list[int]) -> "Schedule":
        """The abridged table with the same survivors and life expectancy at each of `starts`."""
        ages, members = self.ages.merged(starts)
        rate, hazard = np.empty((2, *self.rate.shape[:-1], len(ages)))
        for group, rows in enumerate(members):
            part = self.between(rows.start, rows.stop)
            total = part.hazard.sum(axis=-1)
            rate[..., group] = (1 if part.is_open else -np.expm1(-total)) / part.expectancy()[..., 0]
            hazard[..., group] = rate[..., group] if part.is_open else total
        return Schedule(ages, rate, hazard)

    def _lived(self, q: np.ndarray) -> np.ndarray:
        empty = self.rate == 0
        if not empty.any():
            return q / self.rate
        if self.is_open and empty[..., -1].any():
            raise MortgpError(
                f"Life expectancy is infinite with no deaths at {self.ages.labels[-1]}. "
                "Stop at an earlier age with to_age, or close the old ages with kannisto=True."
            )
        return np.where(empty, [n or 1 for n in self.ages.width], q / np.where(empty, 1, self.rate))


def single_ages(ages: AgeGroups) -> AgeGroups:
    """The same span year by year; an open group stays."""
    closed = range(ages.lower[0], ages.lower[-1] + (ages.width[-1] or 0))
    if ages.width[-1] is None:
        return AgeGroups((*closed, ages.lower[-1]), (*[1] * len(closed), None))
    return AgeGroups(tuple(closed), (1,) * len(closed))
