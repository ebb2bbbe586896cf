"""The scores of a search's candidates, which come in one grid or in several rounds of grids."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import compress, product
from typing import Any

import numpy as np
import pandas as pd

from mortgp.errors import MortgpError, listing, log
from mortgp.evaluation.folds import Fold
from mortgp.evaluation.scores import BIC, criterion
from mortgp.evaluation.trials import BatchTrial, BicTrial, Outcome, Study, Trial, report_idle
from mortgp.forecast import Model

MIN_KEPT = 3
Runner = Callable[[Sequence[Trial]], Iterator[tuple[int, Outcome]]]


class Tally:
    """A row for each candidate, in the order in which they were added, and a column for each fold.

    With `keep` under 1, the folds are taken one by one, and only that share of a grid goes on from each to the next.
    """

    def __init__(
        self, study: Study, model: Model, folds: list[Fold], score: str, run: Runner, keep: float
    ) -> None:
        self.study, self.model, self._folds, self._score, self._run = study, model, folds, score, run
        self._grids: list[dict[str, list[Any]]] = []
        self._scores = np.empty((0, len(folds)))
        self._failures: list[tuple[np.ndarray, Outcome]] = []  # with their rows
        self._noticed: list[Outcome] = []
        self._models: list[Model] = []
        self._keep, self._dropped = keep, np.empty(0, dtype=bool)
        self._fits = self._unconverged = 0

    def add(self, values: dict[str, list[Any]]) -> None:
        """Score every combination of these values."""
        scores, columns = np.full((_size(values), len(self._folds)), np.nan), range(len(self._folds))
        running, left_at = np.ones(len(scores), dtype=bool), np.zeros(len(scores), dtype=int)
        heats = [[x] for x in _spread_out(columns)] if self._keep < 1 else [list(columns)]
        for done, heat in enumerate(heats, 1):
            self._fill(scores, values, running, heat)
            mean = _means(np.where(running[:, None], scores, np.nan))
            if done < len(heats) and np.isfinite(mean).any():
                running = _leaders(mean, math.ceil(self._keep * running.sum()))
                left_at[np.isfinite(mean) & ~running] = done
        if left_at.any() and not np.isfinite(scores).all(axis=1).any():
            log.warning(
                "No leading candidate finished every fold, so those that were dropped are scored after all."
            )
            for done, heat in enumerate(heats):
                self._fill(scores, values, (left_at > 0) & (left_at <= done), heat)
            left_at[:] = 0
        self._grids.append(values)
        self._scores, self._dropped = (
            np.concatenate([self._scores, scores]),
            np.r_[self._dropped, left_at > 0],
        )

    def _fill(
        self, scores: np.ndarray, values: dict[str, list[Any]], running: np.ndarray, columns: list[int]
    ) -> None:
        """The scores of the candidates that are still running, on some folds."""
        study, model, score = self.study, self.model, self._score
        by_expectancy, rule = (False, None) if score == BIC else criterion(score)
        converges = "long_run" in values or getattr(model, "long_run", None) is not None
        batched = (
            [name for name in model.batched_options() if name in values]
            if rule and rule.point and not by_expectancy and not converges
            else []
        )
        folds = {column: self._folds[column] for column in columns}
        trials, places = _trials(study, model, values, running, batched, folds, score)
        failures, noticed, part = {}, {}, int(by_expectancy)
        for number, outcome in self._run(trials):
            if outcome.error is not None:
                failures[number] = len(self._scores) + places[number][0], outcome
                continue
            noticed[number] = Outcome(notices=outcome.notices)
            cells = outcome.parts[part]
            self._unconverged += int(np.sum(np.logical_not(cells.get("converged", outcome.converged))))
            scores[places[number]] = (
                rule.of(cells | study.observed(trials[number].fold, part))
                if rule and not batched
                else cells["score"]
            )
        self._fits += int(running.sum()) * len(columns)
        self._failures += [failures[number] for number in sorted(failures)]
        self._noticed += [noticed[number] for number in sorted(noticed)]
        self._models += [trial.model for trial in trials]

    def best(self) -> dict[str, Any]:
        """The options with the least mean score so far, the earliest of equals; none while all have failed."""
        if np.isnan(mean := _means(self._scores)).all():
            return {}
        row = int(np.nanargmin(mean))
        for values in self._grids:
            if row < _size(values):
                break
            row -= _size(values)
        return {name: values[name][at] for name, at in _positions(values, row).items()}

    def result(self, rounds: bool) -> tuple[dict[str, Any], list[int], pd.DataFrame]:
        """The winner's options, the origins that decided, and the table, best first. The notices are given here."""
        scores, origins = self._scores, [fold.origin for fold in self._folds]
        if self._unconverged:
            log.warning(
                f"{self._unconverged:,} of {self._fits:,} fits did not converge, and are scored as they stand."
            )
        if dropped := self._dropped.sum():
            log.warning(
                f"With keep={self._keep:g}, {dropped:,} of {len(scores):,} candidates were dropped before the last "
                "fold, and have no mean score."
            )
        report_idle(self._noticed)
        self.study.report_pseudo_deaths(self._models)
        first = self._failures[0][1] if self._failures else Outcome(error="The score is not finite.")
        used, mean = _used_origins(scores[~self._dropped], origins, first), _means(scores)
        columns = {name: np.concatenate([_column(x, name) for x in self._grids]) for name in self._grids[0]}
        columns[self._score] = mean
        if self._score != BIC:
            columns |= {f"{self._score}_{origin}": x for origin, x in zip(origins, scores.T, strict=True)}
        if rounds:
            columns["round"] = np.repeat(np.arange(len(self._grids)), list(map(_size, self._grids)))
        for name in ("error", "traceback") if self._failures else ():
            columns[name] = np.full(len(scores), None)
            for rows, outcome in reversed(self._failures):  # so that a candidate's earliest fold stays
                columns[name][rows] = getattr(outcome, name)
        order = np.argsort(mean, kind="stable")
        return self.best(), used, pd.DataFrame({name: x[order] for name, x in columns.items()})


def _size(values: Mapping[str, list[Any]]) -> int:
    return math.prod(map(len, values.values()))


def _positions(values: Mapping[str, list[Any]], rows: Any) -> dict[str, Any]:
    return dict(zip(values, np.unravel_index(rows, [len(x) for x in values.values()]), strict=True))


def _column(values: Mapping[str, list[Any]], name: str) -> np.ndarray:
    listed = pd.Series(values[name], dtype=object).infer_objects().to_numpy()
    return listed[_positions(values, np.arange(_size(values)))[name]]


def combinations(values: Mapping[str, list[Any]], names: Sequence[str]) -> list[dict[str, Any]]:
    return [dict(zip(names, point, strict=True)) for point in product(*(values[name] for name in names))]


def _trials(
    study: Study,
    model: Model,
    values: dict[str, list[Any]],
    running: np.ndarray,
    batched: list[str],
    folds: Mapping[int, Fold],
    score: str,
) -> tuple[list[Trial], list[tuple[np.ndarray, int]]]:
    """A trial for each batch and fold, and its rows and column in the table of candidates by folds."""
    names, shape = list(values), [len(x) for x in values.values()]
    outer, changes = [name for name in names if name not in batched], combinations(values, batched)
    axes = [names.index(name) for name in (*outer, *batched)]
    rows = np.arange(math.prod(shape)).reshape(shape).transpose(axes).reshape(-1, len(changes))
    trials: list[Trial] = []
    single, places = BicTrial if score == BIC else Trial, []
    for fixed, batch in zip(combinations(values, outer), rows, strict=True):
        if left := list(compress(changes, running[batch])):
            first = model.with_options(**fixed, **left[0])
            for column, fold in folds.items():
                trials.append(
                    BatchTrial(study, first, fold, left, score) if batched else single(study, first, fold)
                )
                places.append((batch[running[batch]], column))
    return trials, places


def _spread_out(columns: Sequence[int]) -> list[int]:
    """The middle fold, which is the most like the others; then those farthest from it, which add the most."""
    middle = columns[len(columns) // 2]
    return [middle, *sorted((x for x in columns if x != middle), key=lambda x: (-abs(x - middle), -x))]


def _leaders(mean: np.ndarray, count: int) -> np.ndarray:
    """So many of those with a mean, and all that tie with the last of them."""
    return mean <= np.sort(mean[np.isfinite(mean)])[: max(count, MIN_KEPT)][-1]


def _means(scores: np.ndarray) -> np.ndarray:
    """Over the folds that any candidate finished; NaN for a candidate that failed on one of those."""
    finite = np.isfinite(scores)
    usable = finite.any(axis=0)
    if not usable.any():
        return np.full(len(scores), np.nan)
    return np.where(finite, scores, np.nan)[:, usable].mean(axis=1)


def _used_origins(scores: np.ndarray, origins: list[int], first: Outcome) -> list[int]:
    """Those that any candidate finished, with notices of what failed."""
    finite = np.isfinite(scores)
    usable = finite.any(axis=0)
    complete = finite[:, usable].all(axis=1)
    if not (usable.any() and complete.any()):
        raise MortgpError(
            f"No candidate finished every fold. The first failure: {first.error}"
        ) from first.cause()
    if not usable.all():
        log.warning(
            f"Left out, since every candidate failed there: origin {listing(np.array(origins)[~usable])}."
        )
    if not complete.all():
        log.warning(
            f"{(~complete).sum():,} of {len(scores):,} candidates failed on some fold, and cannot win."
        )
    if not finite.all():
        log.warning(f"The first failure: {first.error}")
    return np.array(origins)[usable].tolist()
