"""Closing the tables of one request, whatever their rates, and counting what that took."""

from collections import Counter
from functools import cached_property

import numpy as np

from mortgp.data import MortalityData
from mortgp.data.selection import latest_known
from mortgp.demography.age_mix import age_mix, stationary
from mortgp.demography.kannisto import (
    OPEN_AGE,
    OWN_SLOPE_FROM,
    SLOPES,
    USUAL_AGE,
    USUAL_RATE,
    Kannisto,
    Lines,
)
from mortgp.demography.tally import Assumed
from mortgp.errors import MortgpError

_LAST_MATCHED = 100  # an older open group holds too few people to steer the curve
_SAFE_OPEN_AGE = 80


class Closing:
    """Kannisto's curve for the populations of `data`, each the sum of the series in one of `members`.

    Rates are on (draw, year, age), and `years` are those of their second axis. What is done to them is added to `done`.
    """

    def __init__(self, curve: Kannisto, data: MortalityData, members: list[np.ndarray]) -> None:
        self.curve, self.data, self.members = curve, data, members
        ages = curve.given
        self.matches = ages.width[-1] is None and ages.lower[-1] <= _LAST_MATCHED

    def closed(self, whole: int, rate: np.ndarray, years: range, done: Counter[str]) -> np.ndarray:
        """The rates on the curve's ages."""
        curve, known = self.curve, self._positions(years)
        lines = self._lines(whole, rate, known, done)
        kept = rate[..., : curve.fitted.stop]
        if (gaps := np.isnan(kept[..., curve.fitted]) & np.isfinite(lines.level)[..., None]).any():
            kept = kept.copy()
            kept[..., curve.fitted][gaps] = curve.rates(lines, curve.given.centres[curve.fitted])[gaps]
            done[f"took missing rates at ages {curve.span} from the curve"] += int(gaps.any(axis=-1).sum())
        if self.matches:
            own = rate[..., -1]
            lines = curve.matched(lines, own, self._mix[whole, known])
            unmatched = ~((own > 0) & (own < 1)) & np.isfinite(lines.level)
            what = (
                f"had a rate at {curve.given.labels[-1]} that is missing, 0, or 1 or more, which was left out"
            )
            done[what] += int(unmatched.sum())
        return np.concatenate([kept, curve.rates(lines, np.arange(curve.end, curve.top + 1))], axis=-1)

    def mended(self, whole: int, rate: np.ndarray, years: range, done: Counter[str]) -> np.ndarray:
        """The rates on their own ages, with the curve's for a missing one past the fit, or a zero in the open group."""
        curve, gaps = self.curve, np.isnan(rate)
        gaps[..., : curve.fitted.stop] = False
        gaps[..., -1] |= rate[..., -1] == 0
        gaps &= (rate[..., curve.fitted] > 0).any(axis=-1, keepdims=True)
        if not gaps.any():
            return rate
        lines = self._lines(whole, rate, self._positions(years), Counter())
        fill = curve.rates(lines, curve.given.centres)
        fill[..., -1] = 1 / stationary(curve.rates(lines, curve.given.lower[-1] + np.arange(60))).sum(axis=-1)
        what = (
            f"had no rate at some age from {curve.end}, or no deaths at {curve.given.labels[-1]}, and took those "
            f"from Kannisto's curve on ages {curve.span}"
        )
        done[what] += int(gaps.any(axis=-1).sum())
        return np.where(gaps, fill, rate)

    def caveat(self) -> str:
        """What the user should know of any table that is closed on these data, if anything."""
        curve, ages = self.curve, self.curve.given
        if not self.matches and curve.keeps_slope:
            return (curve.end < OWN_SLOPE_FROM) * (
                f"The line fitted to ages {curve.span} is usually too flat for the ages that follow, so life "
                "expectancy can be too high by a year. kannisto=True allows for that."
            )
        if not self.matches:
            return (
                f"Rates from age {curve.end} are assumed, not observed: they rise to {USUAL_RATE} at {USUAL_AGE} in "
                "every year, as is usual in national populations. Life expectancy can be off by a year or more, "
                "and bands leave that out."
            )
        if not self.data.has_counts:
            return (
                f"Without exposures, those aged {ages.labels[-1]} are taken to have a life table's ages. If the "
                "rates are a growing population's, life expectancy comes out too high."
            )
        return (ages.lower[-1] < _SAFE_OPEN_AGE) * (
            f"Rates from age {curve.end} rest on the one rate of {ages.labels[-1]}. Life expectancy can be off by "
            "a year, most of all in the data's first years, and bands leave that out."
        )

    def _lines(self, whole: int, rate: np.ndarray, known: np.ndarray, done: Counter[str]) -> Lines:
        """Each table's own line; failing that, one with its deaths; failing that, one with pooled deaths."""
        curve, old = self.curve, rate[..., self.curve.fitted]
        weights = self._weights[whole, known]
        lines, doubt = curve.own(old)
        if not (unfit := doubt > 0).any():
            return lines
        unfit[unfit] = ~np.isnan(rate[unfit]).all(axis=-1)  # a year with no rate at all stays empty
        old, weights = old[unfit], np.broadcast_to(weights, old.shape)[unfit]
        if (empty := ~(old > 0).any(axis=-1)).any():
            old[empty], weights[empty], over = self._pooled(whole)
            done[Assumed(f"had no deaths at ages {curve.span}, and took those of {over}")] += int(empty.sum())
        for own, usual in zip(lines, curve.through_usual(old, weights), strict=True):
            own[unfit] = doubt[unfit] * usual + (1 - doubt[unfit]) * np.where(doubt[unfit] < 1, own[unfit], 0)
        what = (
            f"had at ages {curve.span} a logit slope outside {SLOPES[0]}-{SLOPES[1]}, or a rate that is missing, "
            f"0, or 1 or more, and leaned on a curve from their mean rate there to {USUAL_RATE} at {USUAL_AGE}"
        )
        done[Assumed(what)] += int((~empty).sum())
        return lines

    def _pooled(self, whole: int) -> tuple[np.ndarray, np.ndarray, str]:
        """The rates and weights of the fitted groups over all years and, if need be, all populations."""
        old = self._observed[..., self.curve.fitted]
        for rows, over in (([whole], "all years"), (slice(None), "all years and series")):
            weight = np.where(np.isnan(old[rows]), 0, self._weights[rows]).sum(axis=(0, 1))
            if (deaths := np.nansum(old[rows] * self._weights[rows], axis=(0, 1))).any():
                return deaths / np.where(weight > 0, weight, np.nan), weight, over
        raise MortgpError(
            f"Nobody died at ages {self.curve.span} in any year or series, so Kannisto's curve has nothing to go "
            "by. Stop the table with to_age instead, or fit a model to these data beside a larger population."
        )

    def _positions(self, years: range) -> np.ndarray:
        """Among the data's years; later ones take the last."""
        known = self.data.grid.years
        return np.minimum(np.array(years) - known.start, len(known) - 1)

    @cached_property
    def _observed(self) -> np.ndarray:
        """On (population, year, age)."""
        rate = self.data.rate.to_numpy()
        return np.stack([rate[rows].sum(axis=0).T for rows in self.members])

    @cached_property
    def _weights(self) -> np.ndarray:
        """Of the fitted groups: their exposures, or else equal. Causes share theirs."""
        data = self.data.take(np.array([rows[0] for rows in self.members]), ages=self.curve.fitted)
        return np.nan_to_num(data.carried_exposure().swapaxes(1, 2), nan=1.0)

    @cached_property
    def _mix(self) -> np.ndarray:
        """The open group's ages. A year without rates takes the latest before it, else the first after it."""
        curve, rate = self.curve, self._observed
        exposure = self.data.exposure.to_numpy()[[rows[0] for rows in self.members]].swapaxes(1, 2)
        years = np.arange(rate.shape[1])
        lines = [self._lines(whole, rate[whole], years, Counter()) for whole in range(len(rate))]
        mix = age_mix(curve, Lines(*np.stack(lines, axis=1)), rate, exposure).swapaxes(1, 2)
        mix = np.take_along_axis(mix, latest_known(~np.isnan(mix)), axis=2).swapaxes(1, 2)
        ages = np.arange(curve.given.lower[-1], OPEN_AGE + 1)
        usual = stationary(curve.rates(curve.usual_line(), ages))  # for a population that was never observed
        return np.where(np.isnan(mix), usual / usual.sum(), mix)
