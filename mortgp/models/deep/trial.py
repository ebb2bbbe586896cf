"""Trying changes to the structural model on the last training years, which no search sees."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scoringrules
import torch
from torch import nn

from mortgp.data import MortalityData
from mortgp.forecast import FitContext, Prediction
from mortgp.forecast.mixture import mixture
from mortgp.gp import GP, Process, fit_shocks
from mortgp.gp.kernels import Shocks
from mortgp.gp.prediction import predict
from mortgp.gp.solvers.layers import grouping
from mortgp.models.deep.changes import Design, starting_at

MIN_TRAINING, MIN_YEARS = 8, 3  # before the first origin: of the table, and of a series
MAX_AGES = 25  # more are merged into about as many groups as the next
MERGED_AGES = 20
MAX_SERIES = 100  # of more, a batch of about that many is tried
WEIGHTS = (0.5, 1.0)  # of the changed model, in a mixture with the plain one
# If the model without a change is true, the held-out years favour the change by these odds once in 100 times at most.
MIN_EVIDENCE = math.log(100)


def origins(data: MortalityData, hidden: list[int], count: int, longest: int) -> list[int]:
    """At most `count`, spread over the held-out years. The `hidden` years are of no use to score."""
    years = data.grid.years
    usable = np.flatnonzero(data.observed.any(axis=(0, 1)) & ~np.isin(years, hidden))
    if (held := min(longest, len(usable) // 3, len(usable) - MIN_TRAINING)) < 1:
        return []
    return sorted({years[usable[held * x // count - held - 1]] for x in range(count)})


def too_short(data: MortalityData, hidden: list[int], origin: int) -> np.ndarray:
    """The series of which `up_to` would leave too few years to fit."""
    seen = up_to(data, origin).observed.any(axis=1)
    return (seen & ~np.isin(data.grid.years, hidden)).sum(axis=1) < MIN_YEARS


def coarse(data: MortalityData) -> MortalityData:
    """With fewer age groups, if they are many and have counts to add up."""
    ages = data.grid.ages.lower
    if len(ages) <= MAX_AGES or not data.has_counts:
        return data
    return data.regroup_ages(ages[:: math.ceil(len(ages) / MERGED_AGES)])


def batch(data: MortalityData, by: tuple[str, ...], seed: int) -> MortalityData:
    """Of many series, those of a random draw of the levels `by` some factors."""
    level = np.array(grouping(data.grid, by))
    count = int(level.max()) + 1
    drawn = np.random.default_rng(seed).permutation(count)[: max(count * MAX_SERIES // len(level), 12)]
    return data.take(np.flatnonzero(np.isin(level, drawn)))


def up_to(data: MortalityData, origin: int) -> MortalityData:
    """The data as they stood then, on the same grid. A series that ends before the others does so there too."""
    late = np.flip(data.observed.any(axis=1), axis=1).argmax(axis=1)
    hidden = (np.array(data.grid.years) > origin - (late - late.min())[:, None])[:, None]
    deaths, rate = (np.where(hidden, np.nan, x.to_numpy()) for x in (data.deaths, data.rate))
    return data._rebuilt(data.grid, deaths, data.exposure.to_numpy(), rate)


@dataclass(frozen=True)
class Candidate:
    """A model at the values that it reached up to the first origin, and the later years' log density under it."""

    model: GP
    fitted: Process
    density: float


class Trial:
    """Each model is searched for once, up to the first origin. From later ones it only sees more years."""

    def __init__(
        self, model: GP, data: MortalityData, origins: list[int], design: Design, context: FitContext
    ) -> None:
        self.design, self.context, self.exposure = design, context, data.exposure.to_numpy()
        self.stages = [*(up_to(data, origin) for origin in origins), data]
        self.scored = np.where(model._counted(data), data.log_rate.to_numpy(), np.nan)
        self.change_points = model.change_points
        self.unfitted, self.shocks = _shocks(model.kernel.build()), dict[int, Shocks]()
        self.plain = self._fitted(model)

    @cached_property
    def plain_forecasts(self) -> list[Prediction]:
        return self._forecasts(self.plain)

    def changed(self, before: Candidate, change: str) -> Candidate:
        return self._fitted(self.design.changed(before.model, change))

    def crps(self, candidate: Candidate) -> np.ndarray:
        """Of all that was unknown at each origin, on (origin, weight)."""
        forecasts = self.plain_forecasts if candidate is self.plain else self._forecasts(candidate)
        return np.array(
            [
                [self._crps(known, mixture([plain, own].__getitem__, 2)), self._crps(known, own)]
                for known, plain, own in zip(self.stages, self.plain_forecasts, forecasts, strict=False)
            ]
        )

    def _fitted(self, model: GP) -> Candidate:
        estimate = model.fit_group(self.stages[0], self.context)
        fitted = model.process(self.stages[0], estimate)
        model = starting_at(model, fitted)
        with torch.no_grad():
            whole = self._process(model, fitted, len(self.stages) - 1).log_likelihood().item()
        return Candidate(model, fitted, whole - estimate.statistics["log_likelihood"])

    @torch.no_grad()
    def _process(self, model: GP, fitted: Process, stage: int) -> Process:
        """On the data of that stage. All models have the large shocks that the first to get there finds."""
        if not stage:
            return fitted
        terms = [
            self.shocks.get(stage, self.unfitted) if isinstance(x, Shocks) else x
            for x in model.kernel.build().kernels
        ]
        with torch.device("cpu"):
            process = model.with_options(kernel=terms).process(self.stages[stage])
        if stage not in self.shocks and (shocks := _shocks(process)) and (first := _shocks(fitted)):
            process.settle_effects()
            fit_shocks(process)
            shocks.variance[first.seen] = first.variance[first.seen]
            self.shocks[stage] = shocks
        if process.effects and fitted.effects:
            process.effects.sizes.copy_(fitted.effects.sizes)
        return process

    def _forecasts(self, candidate: Candidate) -> list[Prediction]:
        """Their moments alone, so that each factorisation is let go."""
        found = []
        for stage in range(len(self.stages) - 1):
            process = self._process(candidate.model, candidate.fitted, stage)
            whole = predict(process, process.inputs, self.exposure)
            found.append(Prediction(None, whole.noise_sd, whole.mean, whole.sd))  # type: ignore[arg-type]
            del whole
        return found

    def _crps(self, known: MortalityData, found: Prediction) -> float:
        assert found.mean is not None and found.sd is not None
        later = np.isfinite(self.scored) & ~known.observed
        for change in self.change_points:  # nothing foretells one that the origin has yet to see
            unseen = change.chooses(known.grid) & ~change.years_seen(known)[1].astype(bool)
            later[unseen] &= np.array(known.grid.years) < change.first_year
        if not later.any():
            return 1.0  # for every model, so none gains
        mean, sd = (x[later] for x in (found.mean, np.hypot(found.sd, found.noise_sd)))
        return float(scoringrules.crps_normal(self.scored[later], mean, sd).mean())


def choose(
    trial: Trial, rounds: list[list[str]], min_gain: float
) -> tuple[list[str], float, list[dict[str, Any]]]:
    """Keep at most one change of each round, on top of those before. Gives these, their model's weight, and a record.

    A change must make the held-out years far likelier. In an even mixture with the plain model it must gain at most
    origins, and `min_gain` of their CRPS on average; alone, at every origin and twice as much. It must also gain
    `min_gain` more than any that passed before it in the round.
    """
    best, weight, record, before = trial.plain, 0.0, list[dict[str, Any]](), None
    for changes in rounds:
        passed: Any = None
        for change in changes:
            candidate = trial.changed(best, change)
            evidence = candidate.density - best.density
            record.append(row := {"change": change, "kept": False, "evidence": evidence, "gains": []})
            if not evidence >= MIN_EVIDENCE:
                continue
            crps, before = trial.crps(candidate), trial.crps(best)[:, -1] if before is None else before
            gains = 1 - crps / before[:, None]
            steady = (gains <= 0).sum(axis=0) <= [(len(gains) - 1) // 2, 0]
            enough = steady & (gains.mean(axis=0) >= min_gain * np.divide(WEIGHTS, WEIGHTS[0]))
            at = int(np.argmax(np.where(enough | ~enough.any(), gains.mean(axis=0), -np.inf)))
            row |= {"weight": WEIGHTS[at], "gains": gains[:, at].tolist()}
            if enough[at] and (not passed or gains[:, at].mean() >= min_gain + np.mean(passed[2]["gains"])):
                passed = candidate, crps[:, at], row
        if passed:
            best, before, row = passed
            row["kept"], weight = True, row["weight"]
    return [x["change"] for x in record if x["kept"]], weight, record


def _shocks(module: nn.Module) -> Shocks | None:
    return next((x for x in module.modules() if isinstance(x, Shocks)), None)
