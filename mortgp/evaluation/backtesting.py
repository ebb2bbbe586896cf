"""`backtest`: any models on the same rolling origins."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mortgp.data import MortalityData
from mortgp.errors import MortgpError, listing, log
from mortgp.evaluation.expectancy import Request
from mortgp.evaluation.folds import Fold
from mortgp.evaluation.results import Backtest
from mortgp.evaluation.running import Workers, run_trials
from mortgp.evaluation.scores import EXPECTANCY, SCORES
from mortgp.evaluation.trials import Outcome, Study, Trial, report_idle
from mortgp.files import PathLike
from mortgp.forecast import Model
from mortgp.forecast.draws import require_room
from mortgp.forecast.plugins import OBJECT

_COLUMNS = {"model", "origin", "horizon", "cells", "observed", "error", "loss", "baseline", "score", *SCORES}


def backtest(
    models: Model | Sequence[Model] | Mapping[str, Model],
    data: MortalityData,
    *,
    origins: Sequence[int] | None = None,
    horizon: int = 10,
    window: int | None = None,
    sums: Sequence[str | Sequence[str]] = (),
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
) -> Backtest:
    """Fit each model up to each origin, and score its forecast of the next `horizon` years.

    A fit sees the last `window` years up to its origin, or all of them. The default origins are the latest five.
    `sums` are scored too, from joint draws: `["cause", ["cause", "sex"]]` is two. So is `life_expectancy`: True for
    all the data's ages, or ages and a life table's rules, such as `{"age": 60, "to_age": 85}`.
    `scored_years`, a first and a last, leaves the other years unscored. With `pseudo_deaths`, log rates
    are scored against `log((deaths + pseudo_deaths) / exposure)`; `fit_pseudo_deaths` does that to fits of log rates.
    Finished folds are kept in the folder `store`, and read from it when the call is repeated.
    `workers=None` starts processes once the work left is worth it; a submitit executor gets a task a fold.
    `trainer` goes to each `fit`.
    """
    labelled = labels_of(models)
    entries = [sums] if isinstance(sums, str) else sums
    overs = [(over,) if isinstance(over, str) else tuple(over) for over in entries]
    study = Study(
        data,
        overs,
        pseudo_deaths,
        fit_pseudo_deaths,
        seed,
        draws,
        device,
        trainer,
        life_expectancy=life_expectancy,
        scored_years=scored_years,
    )
    folds = study.folds(origins, horizon, window)
    if overs or study.expectancy:  # without them, a normal forecast is scored with no draws
        years = max(fold.origin + fold.horizon + 1 - fold.first for fold in folds)
        require_room(draws, (*data.grid.shape[:2], years))
    return run_backtest(labelled, study, folds, store=store, workers=workers, progress=progress)


def run_backtest(
    labelled: Mapping[str, Model],
    study: Study,
    folds: Sequence[Fold],
    *,
    store: PathLike | None = None,
    workers: Workers = 1,
    progress: bool = False,
) -> Backtest:
    """`backtest`, on a study and folds that are already made."""
    columns = {*_COLUMNS, *(("to_age", EXPECTANCY.column, *EXPECTANCY.scores) if study.expectancy else ())}
    if taken := columns.intersection(study.data.grid.factors):
        raise MortgpError(f"A backtest has its own column '{min(taken)}'. Rename that factor of the data.")
    labels = [label for label in labelled for _ in folds]
    trials = [Trial(study, model, fold) for model in labelled.values() for fold in folds]
    outcomes = dict(run_trials(trials, store=store, workers=workers, progress=progress))
    runs = [(label, trials[number], outcomes[number]) for number, label in enumerate(labels)]
    fits = _fits(runs)
    if fits["error"].notna().all():
        first = f"{labels[0]} at origin {folds[0].origin}: {outcomes[0].error}"
        raise MortgpError(f"Every fold failed. {first}") from outcomes[0].cause()
    whole, *summed = (
        Backtest(_cells(runs, part), fits, grid.factors) for part, grid in enumerate(study.grids)
    )
    if study.expectancy:
        lives = summed.pop()
        lives.cells.insert(list(lives.cells).index("age") + 1, "to_age", study.expectancy.to_age)
        whole = replace(whole, lives=replace(lives, measure=study.expectancy.measure))
    _report(whole)
    report_idle(outcome for _, _, outcome in runs)
    study.report_pseudo_deaths(labelled.values())
    if not study.pseudo_deaths and (raised := _raised_cells(whole.cells)):
        log.warning(f"Zero rule: {raised:,} of the scored cells were raised before their logs were taken.")
    return replace(whole, _sums=dict(zip(map(frozenset, study.sums), summed, strict=True)))


def labels_of(models: Model | Sequence[Model] | Mapping[str, Model]) -> dict[str, Model]:
    """Each model under its name; namesakes add the options that they change, as in `icm(rank=2)`."""
    listed: Any = list(models.values()) if isinstance(models, Mapping) else models
    listed = list(listed) if isinstance(listed, list | tuple) else [listed]
    if not listed or not all(isinstance(model, Model) for model in listed):
        raise MortgpError("Give one unfitted model or more, such as mortgp.models.LeeCarter().")
    if isinstance(models, Mapping):
        return {str(label): model for label, model in models.items()}
    counts = Counter(model.name for model in listed)
    usual = [_label(model.name, model) if counts[model.name] > 1 else model.name for model in listed]
    labelled = {}
    for label, model in zip(usual, listed, strict=True):
        if usual.count(label) > 1 and "name" not in vars(type(model)):  # a subclass under its parent's name
            label = _label(type(model).__name__, model)
        if label in labelled:
            raise MortgpError(f"The model {label} is listed twice.")
        labelled[label] = model
    return labelled


def _label(name: str, model: Model) -> str:
    changed = model.model_dump(mode="json", exclude_defaults=True)
    options = ", ".join(f"{key}={_shortened(value)}" for key, value in changed.items())
    return f"{name}({options})" if options else name


def _shortened(value: Any) -> Any:
    return (
        f"<{value[OBJECT]} {value['values'][:8]}>" if isinstance(value, dict) and OBJECT in value else value
    )


def _fits(runs: Sequence[tuple[str, Trial, Outcome]]) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "model": label,
            "origin": trial.fold.origin,
            "first_year": trial.fold.first,
            "last_scored_year": trial.fold.origin + trial.fold.horizon,
            "converged": outcome.converged,
            "fit_seconds": outcome.fit_seconds,
            "error": outcome.error,
            "notices": " ".join(outcome.notices),
            "traceback": outcome.traceback,
        }
        for label, trial, outcome in runs
    )


def _cells(runs: Sequence[tuple[str, Trial, Outcome]], part: int) -> pd.DataFrame:
    labels = list(dict.fromkeys(label for label, _, _ in runs))
    frames = []
    for label, trial, outcome in runs:
        if outcome.error is not None:
            continue
        grid, observed = trial.study.grids[part], trial.study.observed(trial.fold, part)
        seen = ~np.isnan(observed["observed"])
        series, age, ahead = np.nonzero(seen)
        columns = {
            "model": pd.Categorical.from_codes(np.full(len(series), labels.index(label)), labels),
            "origin": trial.fold.origin,
            "horizon": ahead + 1,
            "year": trial.fold.origin + ahead + 1,
            "series": pd.Categorical(grid.labels)[series],
            **{name: pd.Categorical(grid.column(name))[series] for name in grid.factors},
            "age": np.array(grid.ages.lower)[age],
            **{name: values[seen] for name, values in (observed | outcome.parts[part]).items()},
        }
        frames.append(pd.DataFrame(columns))
    return pd.concat(frames, ignore_index=True)


def _raised_cells(cells: pd.DataFrame) -> int:
    raised = cells[np.exp(cells["observed"]) > cells["observed_rate"] * (1 + 1e-9)]
    return len(raised.drop_duplicates(["series", "age", "year"]))


def _report(result: Backtest) -> None:
    fits = result.fits
    failed = fits["error"].notna()
    for (label, error), rows in fits[failed].groupby(["model", "error"], sort=False):
        log.warning(f"{label} failed at origin {listing(rows['origin'])}: {error}")
    for label, rows in fits[~failed & ~fits["converged"]].groupby("model", sort=False):
        log.warning(
            f"{label} did not converge at origin {listing(rows['origin'])}, and is scored as it stands."
        )
    if len(noted := fits[fits["notices"] != ""]):
        label, origin, notices = noted[["model", "origin", "notices"]].iloc[0]
        log.warning(f"{len(noted)} of {len(fits)} fits gave notices. Those of {label} at {origin}: {notices}")
    if lost := [label for label in fits["model"].unique() if label not in result.models]:
        log.warning(f"Left out, having finished no fold: {listing(lost)}.")
    if len(result.origins) < fits["origin"].nunique():
        log.warning(
            f"Scores over several origins use only those that every model finished: "
            f"{listing(result.origins) or 'none'}."
        )
