"""`select`: tune a model's options on folds that end before the test years."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from mortgp.data import MortalityData
from mortgp.errors import MortgpError, listing, log, require_whole
from mortgp.evaluation.backtesting import backtest
from mortgp.evaluation.expectancy import Request, ScoredExpectancy
from mortgp.evaluation.folds import MIN_TRAINING, Fold
from mortgp.evaluation.results import Backtest
from mortgp.evaluation.running import Workers, run_trials
from mortgp.evaluation.scores import criterion
from mortgp.evaluation.trials import BatchTrial, Outcome, Study, Trial, report_idle
from mortgp.files import PathLike
from mortgp.forecast import Model

MAX_CANDIDATES = 2_000_000


@dataclass(frozen=True, eq=False, repr=False)
class Selection:
    """The winner of a search, unfitted, with the evidence for it."""

    model: Model
    options: dict[str, Any]  # the winner's point of the grid
    score: str
    origins: list[int]  # of the folds that decided
    candidates: pd.DataFrame  # best first: the options, the mean score, and the score at each origin
    test: Backtest | None  # the winner on the test years, if there are any

    def __repr__(self) -> str:
        return (
            f"<Selection: {self.model.name} with {self.options}, of {len(self.candidates):,} by {self.score}>"
        )


def select(
    model: Model,
    grid: Mapping[str, Sequence[Any]],
    data: MortalityData,
    *,
    score: str = "crps",
    test_years: int = 0,
    origins: Sequence[int] | None = None,
    horizon: int = 10,
    window: int | None = None,
    life_expectancy: Request = None,
    scored_years: Sequence[int] | None = None,
    pseudo_deaths: float = 0.0,
    fit_pseudo_deaths: float = 0.0,
    seed: int = 0,
    draws: int | None = 1000,
    device: str = "auto",
    workers: Workers = 1,
    store: PathLike | None = None,
    progress: bool = False,
    trainer: Mapping[str, Any] | None = None,
) -> Selection:
    """Try every combination of the options in `grid`; the least mean `score` over the folds wins.

    The last `test_years` are cut off before the search. The winner is then fitted up to them and scored on them.
    A tie goes to the earlier candidate. A score such as `life_expectancy_crps` is that of `life_expectancy`.
    The other arguments are those of `backtest`; `scored_years` bind the search, and not the test years.
    """
    (by_expectancy, rule), values = criterion(score), _checked(model, grid)
    if by_expectancy:
        life_expectancy = life_expectancy or True
    elif life_expectancy and not test_years:
        log.warning(
            "life_expectancy has no effect without test_years or a score such as life_expectancy_crps."
        )
    shared: dict[str, Any] = {
        "pseudo_deaths": pseudo_deaths,
        "fit_pseudo_deaths": fit_pseudo_deaths,
        "seed": seed,
        "draws": draws,
        "device": device,
        "trainer": trainer,
    }
    model.check_data(data)
    years = data.grid.years
    require_whole("test_years", test_years, 0, max(0, len(years) - MIN_TRAINING - 1))
    ScoredExpectancy.of(life_expectancy, data)  # refuses a bad request before the search, not after it
    study = Study(
        data.take(years=slice(len(years) - test_years)),
        (),
        **shared,
        life_expectancy=life_expectancy if by_expectancy else None,
        scored_years=scored_years,
    )
    try:
        folds = study.folds(origins, horizon, window)
    except MortgpError as error:
        held_out = f" The test years, from {years.stop - test_years}, are closed to the search."
        raise MortgpError(f"{error}{held_out if test_years else ''}") from None

    converges = "long_run" in values or getattr(model, "long_run", None) is not None
    batched = (
        [name for name in model.batched_options() if name in values]
        if rule.point and not by_expectancy and not converges
        else []
    )
    trials, places = _trials(study, model, values, batched, folds, score)
    scores = np.full((math.prod(map(len, values.values())), len(folds)), np.nan)
    failures, noticed, unconverged, part = {}, {}, 0, int(by_expectancy)
    for number, outcome in run_trials(trials, store=store, workers=workers, progress=progress):
        if outcome.error is not None:
            failures[number] = outcome
            continue
        noticed[number] = Outcome(notices=outcome.notices)
        cells = outcome.parts[part]
        unconverged += int(np.sum(np.logical_not(cells.get("converged", outcome.converged))))
        scores[places[number]] = (
            cells["score"] if batched else rule.of(cells | study.observed(trials[number].fold, part))
        )
    if unconverged:
        log.warning(
            f"{unconverged:,} of {scores.size:,} fits did not converge, and are scored as they stand."
        )
    report_idle(noticed[number] for number in sorted(noticed))
    study.report_pseudo_deaths(trial.model for trial in trials)
    first = failures[min(failures)] if failures else Outcome(error="The score is not finite.")
    mean, used = _mean_scores(scores, [fold.origin for fold in folds], first)

    order = np.argsort(mean, kind="stable")
    positions = dict(zip(values, np.unravel_index(order, [len(x) for x in values.values()]), strict=True))
    options = {name: values[name][at[0]] for name, at in positions.items()}
    candidates = pd.DataFrame(
        {
            name: pd.Series(values[name], dtype=object).infer_objects().to_numpy()[at]
            for name, at in positions.items()
        }
        | {score: mean[order]}
        | {f"{score}_{fold.origin}": scores[order, column] for column, fold in enumerate(folds)}
        | {name: texts[order] for name, texts in _first_failures(failures, places, len(scores)).items()}
    )
    winner, test = model.with_options(**options), None
    if test_years:
        test = backtest(
            winner,
            data,
            origins=[years[-test_years - 1]],
            horizon=test_years,
            window=window,
            life_expectancy=life_expectancy,
            **shared,
            store=store,
            progress=progress,
        )
    return Selection(winner, options, score, used, candidates, test)


def _checked(model: Model, grid: Mapping[str, Sequence[Any]]) -> dict[str, list[Any]]:
    """The grid as lists of plain values, once the model has accepted every combination."""
    if not isinstance(model, Model):
        raise MortgpError(f"select takes one unfitted model, not {type(model).__name__}.")
    if not isinstance(grid, Mapping) or not grid:
        raise MortgpError("The grid must give options their candidate values, such as {rank:[2,3,4]}.")
    values = {}
    for name, given in grid.items():
        listed = given.tolist() if isinstance(given, np.ndarray) else given
        if not isinstance(listed, list | tuple | range) or not listed:
            raise MortgpError(f"In the grid, {name} needs a list of values; got {given!r}.")
        values[str(name)] = [x.item() if isinstance(x, np.generic) else x for x in listed]
    if (count := math.prod(map(len, values.values()))) > MAX_CANDIDATES:
        raise MortgpError(f"The grid has {count:,} combinations, and the limit is {MAX_CANDIDATES:,}.")
    for changes in _combinations(values, list(values)):
        model.with_options(**changes)
    return values


def _combinations(values: Mapping[str, list[Any]], names: Sequence[str]) -> list[dict[str, Any]]:
    return [dict(zip(names, point, strict=True)) for point in product(*(values[name] for name in names))]


def _trials(
    study: Study,
    model: Model,
    values: dict[str, list[Any]],
    batched: list[str],
    folds: list[Fold],
    score: str,
) -> tuple[list[Trial], list[tuple[np.ndarray, int]]]:
    """A trial for each batch and fold, and its rows and column in the table of candidates by folds."""
    names, shape = list(values), [len(x) for x in values.values()]
    outer, changes = [name for name in names if name not in batched], _combinations(values, batched)
    axes = [names.index(name) for name in (*outer, *batched)]
    rows = np.arange(math.prod(shape)).reshape(shape).transpose(axes).reshape(-1, len(changes))
    trials: list[Trial] = []
    for fixed in _combinations(values, outer):
        first = model.with_options(**fixed, **changes[0])
        trials += [
            BatchTrial(study, first, fold, changes, score) if batched else Trial(study, first, fold)
            for fold in folds
        ]
    return trials, list(product(rows, range(len(folds))))


def _first_failures(
    failures: Mapping[int, Outcome], places: Sequence[tuple[np.ndarray, int]], count: int
) -> dict[str, np.ndarray]:
    """The `error` and the `traceback` of each candidate's earliest failed fold, if any failed."""
    if not failures:
        return {}
    columns = {name: np.full(count, None) for name in ("error", "traceback")}
    for number in sorted(failures, reverse=True):
        for name, texts in columns.items():
            texts[places[number][0]] = getattr(failures[number], name)
    return columns


def _mean_scores(scores: np.ndarray, origins: list[int], first: Outcome) -> tuple[np.ndarray, list[int]]:
    """Means over the folds that any candidate finished; NaN for a candidate that failed on one of those."""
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
    mean = np.full(len(scores), np.nan)
    mean[complete] = scores[complete][:, usable].mean(axis=1)
    return mean, np.array(origins)[usable].tolist()
