"""Trying changes to the structural model on forecasts of the last training years."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import scoringrules

from mortgp.data import MortalityData
from mortgp.forecast import Estimate, FitContext, Prediction
from mortgp.forecast.mixture import mixture
from mortgp.gp import GP, Recipe
from mortgp.models.deep.changes import Design, fit_from

ORIGIN_STEP = 2  # years between folds
MIN_TRAINING, MIN_YEARS = 8, 3  # of a fold, and of a series in it
MAX_AGES = 25  # more are merged into about as many groups as the next
MERGED_AGES = 20
WEIGHTS = (0.5, 1.0)  # of the changed model, in a mixture with the plain one


@dataclass(frozen=True)
class Choice:
    """The changes that are kept, the changed model's weight, and the CRPS at each origin."""

    changes: tuple[str, ...]
    weight: float
    crps: tuple[float, ...]


def origins(data: MortalityData, hidden: list[int], count: int, longest: int) -> tuple[list[int], int]:
    """At most `count`, the latest first; and how far each forecasts. The `hidden` years are of no use to score."""
    years = data.grid.years
    usable = np.flatnonzero(data.observed.any(axis=(0, 1)) & ~np.isin(years, hidden))
    horizon = min(longest, max(1, len(usable) // 4))
    return [years[x] for x in usable[MIN_TRAINING - 1 : -horizon][::-ORIGIN_STEP][:count]], horizon


def too_short(data: MortalityData, hidden: list[int], origin: int) -> np.ndarray:
    """The series of which `up_to` would leave too few years to fit."""
    seen, years = data.observed.any(axis=1), np.array(data.grid.years)
    early = years <= origin - _lateness(data)[:, None]
    return (seen & early & ~np.isin(years, hidden)).sum(axis=1) < MIN_YEARS


def _lateness(data: MortalityData) -> np.ndarray:
    late = np.flip(data.observed.any(axis=1), axis=1).argmax(axis=1)
    return late - late.min()


def coarse(data: MortalityData) -> MortalityData:
    """With fewer age groups, if they are many and have counts to add up."""
    ages = data.grid.ages.lower
    if len(ages) <= MAX_AGES or not data.has_counts:
        return data
    return data.regroup_ages(ages[:: math.ceil(len(ages) / MERGED_AGES)])


def up_to(data: MortalityData, origin: int) -> MortalityData:
    """The data as they would have stood then: a series that ends some years before the others does so there too."""
    training = data.take(years=slice(end := data.grid.years.index(origin) + 1))
    hidden = (np.arange(end) >= end - _lateness(data)[:, None])[:, None]
    deaths, rate = (np.where(hidden, np.nan, x.to_numpy()) for x in (training.deaths, training.rate))
    return training._rebuilt(training.grid, deaths, training.exposure.to_numpy(), rate)


class Fold:
    """The plain model, fitted up to an origin; and any changed one, from there."""

    def __init__(
        self, model: Recipe, data: MortalityData, origin: int, horizon: int, context: FitContext
    ) -> None:
        self.training = training = up_to(data, origin)
        self.plain = plain = model.fitted_recipe(training)
        held_out, past = model._counted(data).copy(), len(training.grid.years)
        held_out[..., :past] &= ~training.observed
        # A year with nothing to score does not count towards the horizon.
        self.ahead = int(np.flatnonzero(held_out[..., past:].any(axis=(0, 1)))[:horizon][-1]) + 1
        self.observed = np.where(held_out, data.log_rate.to_numpy(), np.nan)[..., : past + self.ahead]
        self.context = context
        estimate = plain.fit_group(training, context)
        self._fits = {tuple[str, ...](): plain.process(training, estimate)}
        self._prediction = self._predicted(plain, estimate)

    def plain_crps(self) -> float:
        return self._crps(self._prediction)

    def changed_crps(self, design: Design, changes: tuple[str, ...]) -> list[float]:
        """At each of the `WEIGHTS`. The changes before the last must have been tried."""
        model = design.changed(self.plain, changes)
        estimate = fit_from(model, self._fits[changes[:-1]], self.training, self.context)
        parts = [self._prediction, self._predicted(model, estimate)]
        self._fits[changes] = model.process(self.training, estimate)
        return [self._crps(mixture(parts.__getitem__, 2)), self._crps(parts[1])]

    def _predicted(self, model: GP, estimate: Estimate) -> Prediction:
        """Its moments alone, so that the factorisation is let go."""
        found = model.predict_group(self.training, estimate, self.ahead)
        return Prediction(None, found.noise_sd, found.mean, found.sd)  # type: ignore[arg-type]

    def _crps(self, found: Prediction) -> float:
        assert found.mean is not None and found.sd is not None
        seen = np.isfinite(self.observed)
        mean, sd = (x[seen] for x in (found.mean, np.hypot(found.sd, found.noise_sd)))
        return float(scoringrules.crps_normal(self.observed[seen], mean, sd).mean())


def choose(
    folds: list[Fold], design: Design, changes: list[str], min_gain: float
) -> tuple[Choice, list[dict[str, Any]]]:
    """Try each change on top of those kept. It must gain `min_gain` on average.

    To stand alone it must also gain at every origin, and to be mixed with the plain model at most of them. It is
    dropped as soon as it cannot. The record has each one's gains.
    """
    best, record = Choice((), 0.0, tuple(fold.plain_crps() for fold in folds)), []
    may_lose = np.array([(len(folds) - 1) // 2, 0])
    for change in changes:
        tried, crps, before = (*best.changes, change), np.empty((0, len(WEIGHTS))), np.array(best.crps)
        for fold in folds:
            crps = np.vstack([crps, fold.changed_crps(design, tried)])
            gains = 1 - crps / before[: len(crps), None]
            if not (gaining := (gains <= 0).sum(axis=0) <= may_lose).any():
                break
        at = int(np.argmax(gains.mean(axis=0) + (np.where(gaining, 0, -np.inf) if gaining.any() else 0)))
        if kept := bool(gaining[at] and gains[:, at].mean() >= min_gain):
            best = Choice(tried, WEIGHTS[at], tuple(crps[:, at]))
        record.append({"change": change, "kept": kept, "weight": WEIGHTS[at], "gains": gains[:, at].tolist()})
    return best, record
