"""`select`: tune a model's options on folds that end before the test years."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mortgp.data import MortalityData
from mortgp.errors import MortgpError, log, require_whole
from mortgp.evaluation.backtesting import backtest
from mortgp.evaluation.climbing import climb
from mortgp.evaluation.expectancy import Request, ScoredExpectancy
from mortgp.evaluation.folds import MIN_TRAINING, Fold
from mortgp.evaluation.results import Backtest
from mortgp.evaluation.running import Workers, run_trials
from mortgp.evaluation.scores import BIC, criterion
from mortgp.evaluation.tally import Tally, combinations
from mortgp.evaluation.trials import Study
from mortgp.files import PathLike
from mortgp.forecast import Model

MAX_CANDIDATES = 2_000_000
SEARCH = "search"  # in a grid, in place of an option's values
BUDGET = 60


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
    budget: int | None = None,
    keep: float = 1.0,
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
    With `score="bic"` each candidate is fitted once, to all the years before the test years.
    The grid `{"kernel": "search"}` searches over a `GP`'s kernel structures, and tries `budget` at most, by default 60.
    With `keep` under 1, only that share of the candidates, the best so far, goes on from each fold to the next.
    The other arguments are those of `backtest`; `scored_years` bind the search, and not the test years.
    """
    by_expectancy = score != BIC and criterion(score)[0]
    searched, values = _searched(grid, budget), _checked(model, grid, data)
    if not (isinstance(keep, int | float) and 0 < keep <= 1):
        raise MortgpError(f"keep is a share above 0 and up to 1; got {keep!r}.")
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
        if score == BIC:
            folds = [_whole(study.data, window, origins=origins, scored_years=scored_years)]
        else:
            folds = study.folds(origins, horizon, window)
    except MortgpError as error:
        held_out = f" The test years, from {years.stop - test_years}, are closed to the search."
        raise MortgpError(f"{error}{held_out if test_years else ''}") from None
    if score == BIC:
        _require_comparable(model, values, folds[0].training(study.data))

    if keep < 1 and len(folds) == 1:
        log.warning("keep has no effect with one fold.")
    run = partial(run_trials, store=store, workers=workers, progress=progress)
    tally = Tally(study, model, folds, score, run, keep)
    if searched is None:
        tally.add(values)
    else:
        _search(tally, values, searched, budget or BUDGET)
    options, used, candidates = tally.result(rounds=searched is not None)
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


def _checked(model: Model, grid: Mapping[str, Sequence[Any]], data: MortalityData) -> dict[str, list[Any]]:
    """The grid as lists of plain values, once the model has accepted the data and every combination."""
    if not isinstance(model, Model):
        raise MortgpError(f"select takes one unfitted model, not {type(model).__name__}.")
    if not isinstance(grid, Mapping) or not grid:
        raise MortgpError("The grid must give options their candidate values, such as {rank:[2,3,4]}.")
    model.check_data(data)
    values = {}
    for name, given in grid.items():
        given = [model._first_tried(name, data)] if is_searched(given) else given
        listed = given.tolist() if isinstance(given, np.ndarray) else given
        if not isinstance(listed, list | tuple | range) or not listed:
            raise MortgpError(f"In the grid, {name} needs a list of values; got {given!r}.")
        values[str(name)] = [x.item() if isinstance(x, np.generic) else x for x in listed]
    if (count := math.prod(map(len, values.values()))) > MAX_CANDIDATES:
        raise MortgpError(f"The grid has {count:,} combinations, and the limit is {MAX_CANDIDATES:,}.")
    for changes in combinations(values, list(values)):
        model.with_options(**changes)
    return values


def _searched(grid: Mapping[str, Any], budget: int | None) -> str | None:
    """The option that is searched for, if any."""
    names = [name for name, given in grid.items() if is_searched(given)] if isinstance(grid, Mapping) else []
    if budget is not None:
        require_whole("budget", budget, 1, MAX_CANDIDATES)
        if not names:
            log.warning("budget has no effect on a grid of listed values, all of which are tried.")
    return names[0] if names else None


def is_searched(given: Any) -> bool:
    """Whether an entry of a grid asks for a search, in place of listing values."""
    return isinstance(given, str) and given == SEARCH


def _search(tally: Tally, values: dict[str, list[Any]], option: str, budget: int) -> None:
    """Each value that is tried goes with every combination of the other options."""
    model, data = tally.model, tally.study.data

    def neighbours(value: str) -> Sequence[Sequence[str]]:
        return model.with_options(**tally.best() | {option: value})._neighbours(option, data)

    def best_with(new: list[str]) -> str | None:
        tally.add(values | {option: new})
        return tally.best().get(option)

    if not climb(values[option][0], neighbours, best_with, budget, tally.study.seed):
        log.warning(
            f"The search used up its budget of {budget:,} before it had tried every step from the winner. "
            "Raise budget to go further."
        )


def _whole(data: MortalityData, window: int | None, **idle: Any) -> Fold:
    """The one fit that a BIC is of."""
    years = data.grid.years
    if window is not None:
        require_whole(f"With the years {years[0]}-{years[-1]}, window", window, MIN_TRAINING, len(years))
    for name in (name for name, value in idle.items() if value is not None):
        log.warning(f"{name} has no effect with score=bic, which makes no forecasts.")
    return Fold(years[-(window or len(years))], years[-1], 0)


def _require_comparable(model: Model, values: dict[str, list[Any]], data: MortalityData) -> None:
    kinds = {model.with_options(**x)._likelihood_is_of(data) for x in combinations(values, list(values))}
    if len(kinds) > 1:
        raise MortgpError(
            "BIC cannot compare these candidates: their likelihoods are of different cells, or some of rates and "
            "some of deaths. Choose by a backtest, as with score=crps."
        )
