"""Rolling origins: which years a fit sees, and which it is scored on."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mortgp.data import MortalityData
from mortgp.errors import MortgpError, listing, log, require_whole
from mortgp.forecast.forecast import MAX_HORIZON

USUAL_FOLDS = 5
USUAL_TRAINING = 10  # years that a default origin leaves for training, if the data have twice as many
MIN_TRAINING = 2


@dataclass(frozen=True)
class Fold:
    """A fit on the years `first` to `origin`, scored on the next `horizon`."""

    first: int
    origin: int
    horizon: int

    def training(self, data: MortalityData) -> MortalityData:
        """All that a model is given."""
        return _years(data, self.first, self.origin)

    @property
    def years_ahead(self) -> range:
        return range(self.origin + 1, self.origin + 1 + self.horizon)

    def ahead(self, data: MortalityData) -> slice:
        """The positions of the scored years."""
        start = self.origin + 1 - data.grid.years.start
        return slice(start, start + self.horizon)


def rolling_folds(
    data: MortalityData,
    origins: Sequence[int] | None,
    horizon: int,
    window: int | None,
    scored: range | None = None,
) -> list[Fold]:
    """A fold for each origin, in order. One that the data end in is scored as far as they go, with a notice.

    No fold goes beyond the `scored` years, and each must reach them.
    """
    require_whole("horizon", horizon, 1, MAX_HORIZON)
    years, wanted = data.grid.years, scored[-1] if scored else np.inf
    if scored:
        if not (years[0] < scored[-1] and scored[0] <= years[-1]):
            raise MortgpError(
                f"scored_years are {scored[0]}-{scored[-1]}, and the data cover {years[0]}-{years[-1]}."
            )
        years = years[: scored.stop - years.start]
    if len(years) <= MIN_TRAINING:
        raise MortgpError(f"A fold needs {MIN_TRAINING + 1} years at least, and there are {len(years)}.")
    if window is not None:
        require_whole(f"With the years {years[0]}-{years[-1]}, window", window, MIN_TRAINING, len(years) - 1)
    if origins is None:
        origins = [
            x for x in _usual_origins(years, horizon, window) if not scored or x + horizon >= scored[0]
        ]
    chosen: list[Any] = list(origins) if np.iterable(origins) and not isinstance(origins, str) else [origins]
    if not chosen:
        raise MortgpError("origins is empty. Name the last training year of each fold, or leave it out.")
    subject = (
        f"With the years {years[0]}-{years[-1]}{f' and a window of {window}' if window else ''}, an origin"
    )
    allowed = years[(window or MIN_TRAINING) - 1 : -1]
    for origin in chosen:
        if isinstance(origin, bool) or origin not in allowed:
            raise MortgpError(f"{subject} must be a year from {allowed[0]} to {allowed[-1]}; got {origin!r}.")
    if len(set(chosen)) < len(chosen):
        raise MortgpError(f"An origin is given twice in {listing(chosen)}.")
    folds = [
        Fold(origin - window + 1 if window else years[0], origin, min(horizon, years[-1] - origin))
        for origin in sorted(map(int, chosen))
    ]
    counted = data.observed & np.isin(data.grid.years, scored or years)
    for fold in folds:
        if not counted[..., fold.ahead(data)].any():
            raise MortgpError(
                f"Nothing is observed in the {'scored_years within the horizon' if scored else 'years'} "
                f"after origin {fold.origin}. Choose other origins."
            )
    if short := [fold.origin for fold in folds if fold.horizon < min(horizon, wanted - fold.origin)]:
        log.warning(
            f"The scored years end in {years[-1]}, under {horizon} years after origin {listing(short)}."
        )
    bridged_to = data.provenance.bridged_to or 0
    if early := [fold.origin for fold in folds if fold.origin < bridged_to]:
        log.warning(
            f"Not out of sample: the years up to origin {listing(early)} were rescaled by comparability "
            f"ratios that read years up to {bridged_to}. Origins from {bridged_to} on are free of this."
        )
    if paths := [name for name in data.covariates.names if data.covariates.kind(name) == "path"]:
        log.warning(
            f"A model that uses {listing(paths)} is given the true values after each origin. Its scores are those of "
            "a forecast that knows them, and leave out the error of forecasting them."
        )
    return folds


def _usual_origins(years: range, horizon: int, window: int | None) -> range:
    """The latest consecutive origins with a whole horizon; later ones if those leave too little to train on."""
    earliest = years[(window or max(MIN_TRAINING, min(USUAL_TRAINING, len(years) // 2))) - 1]
    first = max(earliest, years[-1] - horizon - USUAL_FOLDS + 1)
    return range(first, min(first + USUAL_FOLDS, years[-1]))


def _years(data: MortalityData, first: int, last: int) -> MortalityData:
    start = data.grid.years.start
    return data.take(years=slice(first - start, last + 1 - start))
