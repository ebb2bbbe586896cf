"""`FittedModel`: one way to forecast and store, whatever the method."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from mortgp.data import MortalityData
from mortgp.data.ages import OLDEST
from mortgp.data.bounded import unbounded
from mortgp.data.grid import DIMS
from mortgp.data.provenance import Provenance
from mortgp.data.tidy import FIRST_YEAR, LAST_YEAR
from mortgp.errors import MortgpError, listing, log, require_whole
from mortgp.files import PathLike
from mortgp.forecast.draws import Draws, in_pieces
from mortgp.forecast.estimate import Estimate, FitContext, Prediction
from mortgp.forecast.forecast import MAX_DRAWS, MAX_HORIZON, Forecast
from mortgp.forecast.long_run import Converging, Course, LongRun
from mortgp.forecast.mixture import side_by_side
from mortgp.forecast.next_year import Refit, revisions
from mortgp.forecast.review import review
from mortgp.forecast.storage import StoredFit, class_path

if TYPE_CHECKING:
    from torch import nn

    from mortgp.forecast.model import Model

MAX_SEED = 2**32 - 1
OPEN_OPTIONS = ("shock_years", "long_run")  # those of a stored model that `condition_on` may change
MOMENT_DRAWS, REVIEW_DRAWS = 1000, 100  # for the mean of a model that has none in closed form
_INDEX_COLUMNS = ["series", "parameter", "factor", "year", "cohort"]
_INDEX_COLUMNS += ["value", "value_sd", "value_lower", "value_upper"]


@dataclass(frozen=True, eq=False)
class FittedModel:
    """A model, the data it saw, and one estimate for each group of series that was fitted on its own."""

    model: "Model"
    data: MortalityData
    estimates: tuple[Estimate, ...]
    seed: int
    fit_seconds: float
    source: "FittedModel | None" = None  # the fit that `condition_on` made this one from

    def __repr__(self) -> str:
        state = "converged" if self.converged else "NOT converged"
        return f"<FittedModel: {self.model.name}, {len(self.data.grid.keys)} series, {state}>"

    @property
    def converged(self) -> bool:
        return all(estimate.converged for estimate in self.estimates)

    @cached_property
    def parameters(self) -> xr.Dataset:
        """Labelled estimates. After separate fits, those without a `series` axis gain a `group` axis."""
        return self._merged([estimate.parameters for estimate in self.estimates])

    @cached_property
    def posterior(self) -> xr.Dataset | None:
        """Draws of the parameters on (chain, draw, ...), as ArviZ takes them; None unless the fit made any."""
        parts = [estimate.posterior for estimate in self.estimates if estimate.posterior is not None]
        return self._merged(parts).transpose("chain", "draw", ...) if parts else None

    def _merged(self, parts: Sequence[xr.Dataset]) -> xr.Dataset:
        if len(parts) == 1:
            return parts[0]
        merged = {}
        for name in dict.fromkeys(name for part in parts for name in part.data_vars):
            held = {
                group: part[name] for group, part in zip(self._groups, parts, strict=True) if name in part
            }
            by_series = "series" in next(iter(held.values())).dims
            axis = "series" if by_series else pd.Index(list(held), name="group", dtype=object)
            merged[name] = xr.concat(
                list(held.values()), axis, join="outer", coords="minimal", compat="override"
            )
        return xr.Dataset(merged)

    @property
    def statistics(self) -> dict[str, float]:
        """`log_likelihood`, `bic` and `deviance` where the model defines them, added over separate fits."""
        names = [
            name for name in self.estimates[0].statistics if all(name in e.statistics for e in self.estimates)
        ]
        return {name: sum(estimate.statistics[name] for estimate in self.estimates) for name in names}

    @property
    def diagnostics(self) -> dict[str, Any]:
        """How the fit went; by group after separate fits."""
        each = [dict(estimate.diagnostics) for estimate in self.estimates]
        found = each[0] if len(each) == 1 else {"groups": dict(zip(self._groups, each, strict=True))}
        return found | ({"zero_cells": self.data.zero_cells} if self.model.uses_log_rates() else {})

    @property
    def notices(self) -> tuple[str, ...]:
        """What the user should know about this fit. The data's own notices are in their provenance."""
        raised: dict[str, list[str]] = {}
        for group, estimate in zip(self._groups, self.estimates, strict=True):
            for notice in estimate.notices:
                raised.setdefault(notice, []).append(group)
        notices = [
            notice if len(groups) == len(self.estimates) else f"{listing(groups, 4)}: {notice}"
            for notice, groups in raised.items()
        ]
        notices += self.model._idle_notices()
        logged = np.flatnonzero(self.model._on_log_rates(self))
        if len(logged) and (zeros := self.data.take(logged).zero_cells):
            rule = "half a death" if self.data.has_counts else "half their series' smallest positive rate"
            notices.append(
                f"Zero rule: {zeros:,} of {self.data.observed.sum():,} cells were raised to {rule}."
            )
        return tuple(notices)

    def forecast(
        self,
        horizon: int = 10,
        *,
        draws: int | None = 1000,
        seed: int | None = None,
        scenario: pd.DataFrame | None = None,
    ) -> Forecast:
        """The fitted years and `horizon` more. Groups that were fitted apart are drawn independently.

        A number of `draws` is made at once, unless they pass 4 GB. None is 1,000, made in pieces once they pass 0.5 GB.
        `scenario` is a tidy table of the covariates' paths after the fitted years, in place of the data's.
        """
        if scenario is not None:
            return self._under(scenario).forecast(horizon, draws=draws, seed=seed)
        seed = self.seed if seed is None else seed
        require_whole("horizon", horizon, 0, MAX_HORIZON)
        if draws is not None:
            require_whole("draws", draws, 2, MAX_DRAWS)
        require_whole("seed", seed, 0, MAX_SEED)
        forecast = self._forecast(horizon, draws, seed)
        if (mean := forecast._prediction.mean) is None:
            mean = forecast._like(forecast._prediction, REVIEW_DRAWS).log_rate.to_numpy()
        reviewed = review(self.data, mean, self.model._counted(self.data))
        for notice in (*self.model.forecast_notices(self, horizon), *reviewed):
            log.warning(notice)
        return forecast

    def condition_on(self, data: MortalityData, **options: Any) -> "FittedModel":
        """The fit of new series, such as a small population, that borrows from this one without training again.

        The hyperparameters stay as they are, and the deaths of both count. The result holds the new series alone, and
        this fit as its `source`. Called on such a result, it starts from that source again.

        Args:
            options: `shock_years` adds years outside this fit's, and `long_run` replaces its own.
        """
        source = self.source or self
        model = source._reopened(options)
        found = model._borrowing(source)._fitted(unbounded(data), FitContext(source.seed))
        both = Provenance.joined([found.data.provenance, source.data.provenance])
        credited = found.data.with_provenance(credits=both.credits, sources=both.sources)
        if both.simulated and not credited.provenance.simulated:
            credited = credited.noting(
                "The stored fit is of simulated data, so this forecast is not one of the real world."
            )
        if idle := sorted(_shock_years(model) - _shock_years(source.model) - set(data.grid.years)):
            log.warning(f"Shock years outside the new data's years have no effect: {listing(idle)}.")
        fitted = replace(found, model=model, data=credited, source=source)
        for notice in fitted.notices:
            log.warning(notice)
        return fitted

    def _reopened(self, options: Mapping[str, Any]) -> "Model":
        """Its model, with those changes that leave what was fitted as it is."""
        if stray := [name for name in options if name not in OPEN_OPTIONS]:
            raise MortgpError(
                f"condition_on takes the options {listing(OPEN_OPTIONS)}. For another {stray[0]}, fit again."
            )
        model = self.model.with_options(**options) if options else self.model
        if "shock_years" not in options:
            return model
        stored, years = _shock_years(self.model), self.data.grid.years
        if seen := sorted((_shock_years(model) - stored).intersection(years)):
            raise MortgpError(
                f"The stored fit has learned from {listing(seen)}, so conditioning can leave out only years outside "
                f"{years[0]}-{years[-1]}. Store a fit that has them in its shock_years."
            )
        return model.with_options(shock_years=sorted(stored | _shock_years(model)))

    @cached_property
    def _method(self) -> "Model":
        """The model that reads these estimates."""
        return self.model if self.source is None else self.model._borrowing(self.source)

    def _under(self, scenario: pd.DataFrame) -> "FittedModel":
        data, changed = self.data._under(scenario)
        if idle := [name for name in changed if name not in self.model._covariates(data)]:
            log.warning(
                f"The scenario gives {listing(idle)}, which is not among the covariates of model {self.model.name}."
            )
        return replace(self, data=data)

    def terms(self, horizon: int = 10, *, scenario: pd.DataFrame | None = None) -> xr.DataArray:
        """What the forecast's mean log rate is made of: it is the sum of this over `term` and `part`."""
        if scenario is not None:
            return self._under(scenario).terms(horizon)
        require_whole("horizon", horizon, 0, MAX_HORIZON)
        groups = zip(self._groups.values(), self.estimates, strict=True)
        parts = [
            self._method.split_terms(self.data.take(rows), estimate, horizon) for rows, estimate in groups
        ]
        terms = xr.concat(parts, "series", join="outer", fill_value=0.0).sel(series=self.data.grid.labels)
        if self._long_run is None:
            return terms
        shift = self._shift(terms.to_numpy().sum(axis=(0, 1)), self.data.grid.ages.centres)
        added = self.data.grid.extended(horizon).label(shift).expand_dims(term=["long_run"], part=["own"])
        labels = list(dict.fromkeys([*terms["part"].to_numpy(), "own"]))
        return xr.concat([x.reindex(part=labels, fill_value=0.0) for x in (terms, added)], "term")

    def indices(self, horizon: int = 10) -> pd.DataFrame:
        """The period and cohort indices, past and future, with 95% bands. It is empty for a model without any.

        `parameter` and `factor` name an index as `parameters` does. One that a group shares has its label as `series`.
        With `long_run` they end with the data, since that forecast no longer follows them.
        """
        require_whole("horizon", horizon, 0, MAX_HORIZON)
        rng, parts = np.random.default_rng(self.seed), []
        ahead = horizon if self._long_run is None else 0
        for (group, rows), estimate in zip(self._groups.items(), self.estimates, strict=True):
            if (part := self._method.predict_indices(self.data.take(rows), estimate, ahead, rng)) is not None:
                parts.append(
                    part.reindex(columns=_INDEX_COLUMNS).astype({"series": object}).fillna({"series": group})
                )
        if parts and ahead < horizon:
            log.warning(
                "The indices end with the data: long_run moves the forecast's rates, and not its indices."
            )
        table = pd.concat(parts, ignore_index=True) if parts else pd.DataFrame(columns=_INDEX_COLUMNS)
        return table.astype({"series": str, "year": "Int64"})

    def predict(self, *, ages: ArrayLike | None = None, years: ArrayLike | None = None) -> xr.Dataset:
        """`log_rate` and `log_rate_sd` of every series, at ages and years on or off the grid; by default the data's.

        An age is a completed age: the group 50-54 is at 52, and 52.5 is half a year older.
        """
        grid = self.data.grid
        axes = {
            "age": _points("ages", grid.ages.centres if ages is None else ages, 0, OLDEST),
            "year": _points("years", grid.years if years is None else years, FIRST_YEAR, LAST_YEAR),
        }
        within = (axes["age"] >= grid.ages.lower[-1]) & (axes["age"] != grid.ages.centres[-1])
        if grid.ages.width[-1] is None and within.any():
            log.warning(
                f"The data hold one rate for {grid.ages.labels[-1]}, which is at age {grid.ages.centres[-1]:g}. "
                "Rates at other ages within it are not to be relied on: demography.q_table gives those."
            )
        mean, sd = self._moments_at(axes["age"], axes["year"])
        if self._long_run is not None and (ahead := int(np.ceil(axes["year"].max())) - grid.years[-1]) > 0:
            every = np.array(grid.extended(ahead).years, dtype=float)
            shift = self._shift(self._moments_at(axes["age"], every)[0], axes["age"])
            mean += np.apply_along_axis(lambda x: np.interp(axes["year"], every, x), -1, shift)
        series = {name: x for name, x in grid.coords().items() if name in ("series", *grid.factors)}
        return xr.Dataset({"log_rate": (DIMS, mean), "log_rate_sd": (DIMS, sd)}, series | axes)

    @cached_property
    def module(self) -> "nn.Module":
        """A copy of the torch module, at its fitted values. After separate fits, a `ModuleDict` by group."""
        from torch import nn

        modules = {
            group.replace(".", "_"): self._method.torch_module(self.data.take(rows), estimate)
            for (group, rows), estimate in zip(self._groups.items(), self.estimates, strict=True)
        }
        return nn.ModuleDict(modules) if len(modules) > 1 else modules.popitem()[1]

    def save(self, path: PathLike) -> None:
        """Store the options, the estimates and the data in one NetCDF file; `mortgp.load_model` opens it."""
        self._stored().save(path)

    def _stored(self) -> StoredFit:
        name, kind, options = self.model.name, class_path(type(self.model)), self.model.options()
        source = self.source._stored() if self.source else None
        return StoredFit(name, kind, options, self.data, self.estimates, self.seed, self.fit_seconds, source)

    def _moments_at(self, ages: np.ndarray, years: np.ndarray) -> np.ndarray:
        moments = np.empty((2, len(self.data.grid.keys), len(ages), len(years)))
        for rows, estimate in zip(self._groups.values(), self.estimates, strict=True):
            moments[:, rows] = self._method.predict_at(self.data.take(rows), estimate, ages, years)
        return moments

    @property
    def _long_run(self) -> LongRun | None:
        asked = self.model.long_run if isinstance(self.model, Converging) else None
        return None if asked is None else LongRun.of(asked)

    @property
    def _course(self) -> Course:
        return self.model._course(self.data.grid) if isinstance(self.model, Converging) else Course()

    def _shift(self, mean: np.ndarray, ages: np.ndarray) -> np.ndarray:
        """What the model's long-term rate adds to its mean."""
        return replace(self._course, long_run=self._long_run).shift(mean, ages, len(self.data.grid.years))

    def _forecast(self, horizon: int, draws: int | None, seed: int) -> Forecast:
        forecast = self._plain(horizon, draws, seed)
        blank = forecast._like(forecast._prediction, 2)  # so that its view does not keep the draws alive
        forecast._revised = lambda n, refit: blank.with_draws(self._revisions(horizon, n, seed, refit))
        forecast._course = self._course
        return forecast if self._long_run is None else forecast.with_long_run(**dict(self._long_run))

    def _revisions(self, horizon: int, count: int, seed: int, refit: bool) -> Draws:
        """The draws of the one-year view."""
        if horizon < 2:
            raise MortgpError("The one-year view needs a horizon of 2 years at least.")

        def mean(data: MortalityData) -> tuple[np.ndarray, bool]:
            again = self._method._fitted(data, FitContext(self.seed))
            return again._plain(horizon - 1).log_rate.to_numpy(), again.converged

        prediction, shape = self._joined(horizon), self.data.grid.extended(horizon).shape
        anew = Refit(mean, self.fit_seconds, of_counts=~self.model._on_log_rates(self))
        blocks = revisions(
            self._plain(1, count, seed), prediction, anew if refit or not prediction.covariance else None
        )
        return Draws((count, *shape), blocks, in_pieces(count, shape))

    def _prediction(self, horizon: int) -> Prediction:
        """For a model that has this one as a member."""
        return self._forecast(horizon, MOMENT_DRAWS, 0)._prediction

    def _plain(self, horizon: int, draws: int | None = MOMENT_DRAWS, seed: int = 0) -> Forecast:
        """Before any long-term rate."""
        prediction = self._joined(horizon)
        return Forecast(self.data, prediction, horizon=horizon, draws=draws, seed=seed, model=self.model.name)

    def _joined(self, horizon: int) -> Prediction:
        members = list(self._groups.values())
        parts = [
            self._method.predict_group(self.data.take(rows), estimate, horizon)
            for rows, estimate in zip(members, self.estimates, strict=True)
        ]
        shape = self.data.grid.extended(horizon).shape
        return parts[0] if len(parts) == 1 else side_by_side(parts, members, shape)

    @cached_property
    def _groups(self) -> dict[str, np.ndarray]:
        return self._method._groups(self.data)


def _shock_years(model: "Model") -> set[int]:
    return set(getattr(model, "shock_years", ()))


def _points(name: str, given: Any, lowest: int, highest: int) -> np.ndarray:
    try:
        points = np.atleast_1d(np.asarray(given, dtype=float))
    except (TypeError, ValueError):
        points = np.empty(0)
    if points.ndim != 1 or not points.size or not ((lowest <= points) & (points <= highest)).all():
        raise MortgpError(
            f"{name} must be a number from {lowest} to {highest}, or a list of such; got {given!r}."
        )
    return points
