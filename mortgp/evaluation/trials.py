"""The units of work of a backtest or a search: one model, or one batch of candidates, on one fold."""

import hashlib
import json
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from mortgp.data import Grid, MortalityData
from mortgp.data.bounded import unbounded
from mortgp.data.pseudo_deaths import with_pseudo_deaths
from mortgp.data.selection import inclusive_range
from mortgp.errors import FoldTraceback, MortgpError, listing, log, require_whole, unknown
from mortgp.evaluation.expectancy import Request, ScoredExpectancy
from mortgp.evaluation.folds import Fold, rolling_folds
from mortgp.evaluation.scores import BIC, SCORES, judge
from mortgp.forecast import FitContext, Model
from mortgp.forecast.fitted import MAX_SEED
from mortgp.forecast.identity import code_digest, fingerprint
from mortgp.forecast.model import DEVICES
from mortgp.forecast.plugins import code_in, recorded
from mortgp.forecast.storage import class_path
from mortgp.forecast.trainer_options import TrainerOptions

Sum = tuple[str, ...]  # the factors that are added up; none for the series themselves
Arrays = dict[str, np.ndarray]


@dataclass(frozen=True)
class Outcome:
    """What a trial gave: named arrays for the series, each sum and any life expectancy; or else why it failed."""

    parts: list[Arrays] = field(default_factory=list)
    converged: bool = False
    fit_seconds: float = float("nan")
    notices: Sequence[str] = ()
    error: str | None = None
    traceback: str | None = None
    foreseen: bool = True  # whether `error` says all that a user needs

    def cause(self) -> FoldTraceback | None:
        """The failure, to raise an error from."""
        return FoldTraceback(self.traceback, self.foreseen) if self.traceback else None


class Study:
    """What all trials share: the data, what is scored against, and how a model is run."""

    def __init__(
        self,
        data: MortalityData,
        sums: Sequence[Sum],
        pseudo_deaths: float,
        fit_pseudo_deaths: float,
        seed: int,
        draws: int | None,
        device: str,
        trainer: Mapping[str, Any] | None = None,
        checkpoint_dir: Path | None = None,
        *,
        life_expectancy: Request = None,
        scored_years: Sequence[int] | None = None,
    ) -> None:
        if not isinstance(data, MortalityData):
            raise MortgpError(f"data must be MortalityData, not {type(data).__name__}.")
        require_whole("seed", seed, 0, MAX_SEED)
        if draws is not None:
            require_whole("draws", draws, 2, 1_000_000)
        if device not in DEVICES:
            raise unknown("device", device, DEVICES)
        TrainerOptions.of(trainer)  # these two refuse a bad value once, and not in every fold
        with_pseudo_deaths(data, fit_pseudo_deaths)
        self.data, self.pseudo_deaths, self.fit_pseudo_deaths = data, pseudo_deaths, fit_pseudo_deaths
        self.trainer, self.checkpoint_dir = trainer, checkpoint_dir
        self.sums, self.seed, self.draws, self.device = list(sums), int(seed), draws and int(draws), device
        scored = [data, *(unbounded(data).sum(over) for over in sums)]
        self.grids: list[Grid] = [part.grid for part in scored]
        self._observed = [
            {
                "observed": with_pseudo_deaths(part, pseudo_deaths).log_rate.to_numpy(),
                "observed_rate": part.rate.to_numpy(),
            }
            for part in scored
        ]
        self._exposures = [part.carried_exposure() for part in scored]
        self.scored_years = None
        if scored_years is not None:
            first, last = inclusive_range("scored_years", scored_years)
            self.scored_years = range(first, last + 1)
        self.expectancy = ScoredExpectancy.of(life_expectancy, data)
        if self.expectancy:
            self.grids.append(self.expectancy.grid(data))
        grid = data.grid
        labels = [grid.factors, grid.keys, grid.ages.labels, grid.years[0], data.provenance.all_causes]
        labels += [str(self.scored_years), self.expectancy and self.expectancy.options()]
        digest = hashlib.sha256(
            json.dumps(
                [labels, self.sums, float(pseudo_deaths), float(fit_pseudo_deaths), self.seed, self.draws]
            ).encode()
        )
        for values in (data.deaths, data.exposure, data.rate):
            digest.update(np.nan_to_num(values.to_numpy(), nan=-1.0).tobytes())
        if data.covariates:
            digest.update(json.dumps(data.covariates.record()).encode())
        self.digest = digest.hexdigest()

    @cached_property
    def trainer_digest(self) -> list[str]:
        """Of the trainer's options, before any fit has changed a callback."""
        options = recorded(self.trainer or {})
        return [json.dumps(options, sort_keys=True, default=fingerprint), code_digest(code_in(options))]

    @contextmanager
    def context(self, model: Model, checkpoint_dir: Path | None) -> Iterator[FitContext]:
        """How one trial runs its fits. At its end come the notices of trainer options that none of them read."""
        options = TrainerOptions.of(self.trainer)
        yield FitContext(
            self.seed, self.device, trainer=options, checkpoint_dir=checkpoint_dir or self.checkpoint_dir
        )
        for notice in () if options is self.trainer else options.notices(model.name):
            log.warning(notice)

    def report_pseudo_deaths(self, models: Iterable[Model]) -> None:
        """Say what `fit_pseudo_deaths` did to the fits of these models."""
        if not (deaths := self.fit_pseudo_deaths):
            return
        if any(model._takes_pseudo_deaths() for model in models):
            log.warning(f"Models of log rates were fitted with {deaths:g} more deaths in every cell.")
        else:
            log.warning(f"fit_pseudo_deaths={deaths:g} has no effect on models of counts.")

    def observed(self, fold: Fold, part: int = 0) -> Arrays:
        """The held-out values of the series (part 0), a sum or life expectancy, on (series, age, horizon).

        `observed` is NaN in a cell that is not scored.
        """
        ahead = fold.ahead(self.data)
        if self.expectancy and part > len(self.sums):
            found = {"observed": self.expectancy.observed(self.data, fold.years_ahead)}
        else:
            found = {name: values[..., ahead] for name, values in self._observed[part].items()}
            found["origin_exposure"] = self._exposures[part][..., [ahead.start - 1] * fold.horizon]
        counted = np.isin(fold.years_ahead, self.scored_years or fold.years_ahead)
        return found | {"observed": np.where(counted, found["observed"], np.nan)}

    def folds(self, origins: Sequence[int] | None, horizon: int, window: int | None) -> list[Fold]:
        """`rolling_folds`, once each is known to have something to score."""
        folds = rolling_folds(self.data, origins, horizon, window, self.scored_years)
        scored = np.any(
            [~np.isnan(self.observed(fold)["observed"]).all(axis=(1, 2)) for fold in folds], axis=0
        )
        if not scored.all():
            unseen = listing(np.array(self.data.grid.labels)[~scored], 6)
            log.warning(f"Fitted but not scored, having no observation in the scored years: {unseen}.")
        if self.expectancy:
            self._check_expectancies(folds)
        return folds

    def _check_expectancies(self, folds: Sequence[Fold]) -> None:
        grid, lacking = self.grids[-1], []
        for fold in folds:
            missing = np.isnan(self.observed(fold, len(self.grids) - 1)["observed"][:, 0])
            if missing.all():
                raise MortgpError(
                    f"No life expectancy is observed after origin {fold.origin}: every year lacks a rate. "
                    "Merge the oldest ages, or give life_expectancy an earlier to_age."
                )
            for row, ahead in np.argwhere(missing):
                if (year := fold.years_ahead[ahead]) in (self.scored_years or fold.years_ahead):
                    lacking.append(f"{grid.labels[row]} in {year}")
        if lacking:
            log.warning(
                f"Life expectancy is not scored where a rate is missing: {listing(sorted(set(lacking)), 4)}."
            )


@dataclass(frozen=True)
class Trial:
    """Fit a model on a fold's training years, and judge each cell of its forecast."""

    study: Study
    model: Model
    fold: Fold

    def key(self) -> str:
        """A hash of everything that decides the outcome."""
        return hashlib.sha256(
            json.dumps(self._identity(), sort_keys=True, default=fingerprint).encode()
        ).hexdigest()[:24]

    def run(self, checkpoint_dir: Path | None = None) -> Outcome:
        study, fold = self.study, self.fold
        model, training = self._training()
        with study.context(model, checkpoint_dir) as context:
            fitted = model._fit_in(training, context)
        forecast = fitted.forecast(fold.horizon, draws=study.draws)
        parts = [
            judge(forecast.sum(over) if over else forecast, study.observed(fold, part)["observed"])
            for part, over in enumerate([(), *study.sums])
        ]
        if study.expectancy:
            parts.append(study.expectancy.judge(forecast, study.observed(fold, len(parts))["observed"]))
        return Outcome(parts, bool(fitted.converged), fitted.fit_seconds)

    def _training(self) -> tuple[Model, MortalityData]:
        return self.model._with_pseudo_deaths(
            self.fold.training(self.study.data), self.study.fit_pseudo_deaths
        )

    def _identity(self) -> list[Any]:
        model = [class_path(type(self.model)), self.model.options(), code_digest(code_in(self.model))]
        return [self.study.digest, self.study.trainer_digest, model, asdict(self.fold)]


@dataclass(frozen=True)
class BatchTrial(Trial):
    """Score the point forecasts that a model makes for many changes of its options at once."""

    changes: Sequence[Mapping[str, Any]]
    score: str

    def run(self, checkpoint_dir: Path | None = None) -> Outcome:
        study, fold = self.study, self.fold
        (model, training), observed = self._training(), study.observed(fold)
        model.check_data(training)
        with study.context(model, checkpoint_dir) as context:
            found = model.point_forecasts(training, self.changes, fold.horizon, context)
        for notice in model._idle_notices():
            log.warning(notice)
        log_rate, converged = found if isinstance(found, tuple) else (found, np.ones(len(found)))
        if log_rate.shape != (shape := (len(self.changes), *observed["observed"].shape)):
            raise MortgpError(f"point_forecasts gave the shape {log_rate.shape}, not {shape}.")
        with np.errstate(over="ignore", invalid="ignore"):
            scores = SCORES[self.score].of({"log_rate": log_rate, **observed})
        return Outcome([{"score": scores, "converged": converged.astype(float)}], bool(converged.all()))

    def _identity(self) -> list[Any]:
        return [*super()._identity(), recorded(self.changes), code_digest(code_in(self.changes)), self.score]


@dataclass(frozen=True)
class BicTrial(Trial):
    """Fit a model on a fold's training years, and take its BIC."""

    def run(self, checkpoint_dir: Path | None = None) -> Outcome:
        model, training = self._training()
        with self.study.context(model, checkpoint_dir) as context:
            fitted = model._fit_in(training, context)
        if BIC not in fitted.statistics:
            raise MortgpError(f"Model {model.name} has no BIC. Choose by a backtest, as with score=crps.")
        score = np.array([fitted.statistics[BIC]])
        return Outcome([{"score": score}], bool(fitted.converged), fitted.fit_seconds)


def report_idle(outcomes: Iterable[Outcome]) -> None:
    """Repeat, once each, the fits' notices of options without effect."""
    for notice in dict.fromkeys(x for outcome in outcomes for x in outcome.notices if " no effect" in x):
        log.warning(notice)
