"""The units of work of a backtest or a search: one model, or one batch of candidates, on one fold."""

import hashlib
import json
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from functools import cache
from importlib.metadata import version
from numbers import Real
from typing import Any

import numpy as np

from mortgp.data import Grid, MortalityData
from mortgp.errors import MortgpError, unknown
from mortgp.evaluation.folds import Fold
from mortgp.evaluation.scores import SCORES, judge
from mortgp.forecast import FitContext, Model
from mortgp.forecast.forecast import require_whole
from mortgp.forecast.model import DEVICES, MAX_SEED
from mortgp.forecast.plugins import recorded

Sum = tuple[str, ...]  # the factors that are added up; none for the series themselves
Arrays = dict[str, np.ndarray]


@dataclass(frozen=True)
class Outcome:
    """What a trial gave: named arrays for the series and then for each sum, or else why it failed."""

    parts: list[Arrays] = field(default_factory=list)
    converged: bool = False
    fit_seconds: float = float("nan")
    notices: Sequence[str] = ()
    error: str | None = None


class Study:
    """What all trials share: the data, what is scored against, and how a model is run."""

    def __init__(
        self,
        data: MortalityData,
        sums: Sequence[Sum],
        pseudo_deaths: float,
        fit_pseudo_deaths: float,
        seed: int,
        draws: int,
        device: str,
    ) -> None:
        if not isinstance(data, MortalityData):
            raise MortgpError(f"data must be MortalityData, not {type(data).__name__}.")
        require_whole("seed", seed, 0, MAX_SEED)
        require_whole("draws", draws, 2, 1_000_000)
        if device not in DEVICES:
            raise unknown("device", device, DEVICES)
        self.data, self._raised = data, with_pseudo_deaths(data, fit_pseudo_deaths)
        self.sums, self.seed, self.draws, self.device = list(sums), int(seed), int(draws), device
        scored = [data, *(data.sum(over) for over in sums)]
        self.grids: list[Grid] = [part.grid for part in scored]
        self._observed = [
            {
                "observed": with_pseudo_deaths(part, pseudo_deaths).log_rate.to_numpy(),
                "observed_rate": part.rate.to_numpy(),
            }
            for part in scored
        ]
        grid = data.grid
        labels = [grid.factors, grid.keys, grid.ages.labels, grid.years[0], data.provenance.all_causes]
        digest = hashlib.sha256(
            json.dumps(
                [labels, self.sums, float(pseudo_deaths), float(fit_pseudo_deaths), self.seed, self.draws]
            ).encode()
        )
        for values in (data.deaths, data.exposure, data.rate):
            digest.update(np.nan_to_num(values.to_numpy(), nan=-1.0).tobytes())
        self.digest = digest.hexdigest()

    def training(self, model: Model, fold: Fold) -> MortalityData:
        """What a fit sees. Pseudo-deaths stand in for the zero rule, so a model of counts gets none."""
        return fold.training(self._raised if model.uses_log_rates() else self.data)

    def observed(self, fold: Fold, part: int = 0) -> Arrays:
        """The held-out values of the series (part 0) or of a sum, on (series, age, horizon)."""
        return {name: values[..., fold.ahead(self.data)] for name, values in self._observed[part].items()}


@dataclass(frozen=True)
class Trial:
    """Fit a model on a fold's training years, and judge each cell of its forecast."""

    study: Study
    model: Model
    fold: Fold

    def key(self) -> str:
        """A hash of everything that decides the outcome."""
        return hashlib.sha256(
            json.dumps(self._identity(), sort_keys=True, default=repr).encode()
        ).hexdigest()[:24]

    def run(self) -> Outcome:
        study, fold = self.study, self.fold
        fitted = self.model.fit(study.training(self.model, fold), seed=study.seed, device=study.device)
        forecast = fitted.forecast(fold.horizon, draws=study.draws)
        parts = [
            judge(forecast.sum(over) if over else forecast, study.observed(fold, part)["observed"])
            for part, over in enumerate([(), *study.sums])
        ]
        return Outcome(parts, bool(fitted.converged), fitted.fit_seconds)

    def _identity(self) -> list[Any]:
        kind = type(self.model)
        model = [kind.__module__, kind.__qualname__, self.model.options()]
        return [_release(), self.study.digest, model, asdict(self.fold)]


@dataclass(frozen=True)
class BatchTrial(Trial):
    """Score the point forecasts that a model makes for many changes of its options at once."""

    changes: Sequence[Mapping[str, Any]]
    score: str

    def run(self) -> Outcome:
        study, fold = self.study, self.fold
        training, observed = study.training(self.model, fold), study.observed(fold)
        self.model.check_data(training)
        context = FitContext(study.seed, study.device)
        found = self.model.point_forecasts(training, self.changes, fold.horizon, context)
        log_rate, converged = found if isinstance(found, tuple) else (found, np.ones(len(found)))
        if log_rate.shape != (shape := (len(self.changes), *observed["observed"].shape)):
            raise MortgpError(f"point_forecasts gave the shape {log_rate.shape}, not {shape}.")
        with np.errstate(over="ignore", invalid="ignore"):
            scores = SCORES[self.score].of({"log_rate": log_rate, **observed})
        return Outcome([{"score": scores, "converged": converged.astype(float)}], bool(converged.all()))

    def _identity(self) -> list[Any]:
        return [*super()._identity(), recorded(self.changes), self.score]


def with_pseudo_deaths(data: MortalityData, deaths: float) -> MortalityData:
    """The data with that many more deaths in every cell."""
    if not isinstance(deaths, Real) or isinstance(deaths, bool) or not 0 <= deaths < np.inf:
        raise MortgpError(f"Pseudo-deaths must be a number, 0 or more; got {deaths!r}.")
    if not deaths:
        return data
    data.require_counts("Adding pseudo-deaths")
    more, exposure = data.deaths.to_numpy() + deaths * data.observed, data.exposure.to_numpy()
    return MortalityData(data.grid, deaths=more, exposure=exposure, provenance=data.provenance)


@cache
def _release() -> str:
    return version("mortgp")
