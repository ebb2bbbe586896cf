"""One stored Gaussian process, conditioned on new series. Its results are cut to their ages and years."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from mortgp.data import MortalityData
from mortgp.errors import MortgpError, listing
from mortgp.forecast import Estimate, Prediction
from mortgp.gp import change_points, change_sizes, new_series, newcomers, shock_sizes, shocks
from mortgp.gp.carrying import Carried
from mortgp.gp.description import describe, split
from mortgp.gp.grafting import SUMMARY, Graft, Root, summary
from mortgp.gp.inputs import Inputs
from mortgp.gp.kernels.networks import readers
from mortgp.gp.linearised import SPREAD
from mortgp.gp.memory import reusing_memory
from mortgp.gp.prediction import off_grid, predict
from mortgp.gp.process import Process
from mortgp.gp.solvers import LayeredSolver, kept

UNCONVERGED = "The search for the new series' own sizes and noise did not converge."
SEEN_YEARS = 8  # the least of the stored years that the search for those looks at, if there are so many
VALUES_AT_ONCE = 20_000_000  # in draws of all series, of which the new ones are kept


@dataclass(frozen=True)
class Member:
    """A `GP`, with its `stored` estimate on the `old` data; and the `new` data.

    The new series are grafted on the stored root where that is possible. Else the solver takes all series.
    """

    gp: Any
    old: MortalityData
    stored: Estimate
    new: MortalityData

    @cached_property
    def data(self) -> MortalityData:
        return newcomers.joined(self.old, self.new, self.gp._covariates(self.old))

    @cached_property
    def series(self) -> np.ndarray:
        return np.array([self.data.grid.keys.index(key) for key in self.new.grid.keys])

    @cached_property
    def _changes(self) -> list[change_points.ChangePoint]:
        return change_points.among(self.gp.change_points, self.new.grid)

    @torch.no_grad()
    def estimate(self, seed: int) -> Estimate:
        self._require_deaths()
        (carried, root, spread), state = self._carried(), dict[str, np.ndarray]()
        process, notices = carried.process, newcomers.notices(self.old, self.new)
        notices += new_series.notices(process) if self.new.new_series.any() else new_series.beyond(process)
        notices += change_points.notices(self._changes, shocks.without_years(self.new, self.gp.shock_years))
        with reusing_memory(process.is_large()):
            converged, moves = carried.settle(self._window())
            if root and root.fields_in(process) and SUMMARY[0] not in self.stored.state:
                old = self.gp.process(self.old, self.stored)
                state = summary(old, old.conditioned())
            graft = self._graft(process, root, state)
            fit = graft.fit if graft else process.conditioned()
            sizes = shock_sizes.sizes(process, fit, graft.pulls if graft else None, self.new.grid)
            changed = change_sizes.sizes(self._changes, process, [process.state()])
        state = process.state() | state
        if spread is not None:
            state[SPREAD] = np.vstack([carried.spread(spread), moves])
        if isinstance(fit.solver, LayeredSolver):
            kept.keep(fit.solver.regression, next(iter(state.values())))
        notices += [*process.notices, *shock_sizes.notices(sizes), *([] if converged else [UNCONVERGED])]
        notices += [] if self.stored.converged else ["The stored fit did not converge."]
        found = Estimate(
            self._own(describe(process, fit).merge(changed, join="exact")).merge(
                sizes, join="outer", compat="equals"
            ),
            state,
            converged and self.stored.converged,
            diagnostics={
                "solver": fit.solver.name,
                "conditioning": "on the summary" if graft else "on all series",
                "own_parameters": int((carried.origin < 0).sum()),
            },
            notices=tuple(dict.fromkeys(notices)),
        )
        return replace(found, parameters=found.parameters.merge(self._usual(found, seed), join="exact"))

    def restored(self, estimate: Estimate) -> Process:
        return self._restored(estimate)[0]

    def prediction(self, estimate: Estimate, horizon: int) -> Prediction:
        inputs, cells = self._ahead(horizon)
        exposure = new_series.exposure(self.data, inputs.shape[2] - len(self.data.grid.years))
        return _part(*self._predictor(estimate)(inputs, exposure), *cells)

    def moments(
        self, estimate: Estimate, ages: np.ndarray, years: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        self._require_paths(years)
        predicted = self._predictor(estimate)
        return off_grid(
            lambda x: _part(*predicted(x, None), *map(np.arange, x.shape[1:])), self.data.grid, ages, years
        )

    def terms(self, estimate: Estimate, horizon: int) -> xr.DataArray:
        (inputs, (ages, years)), (process, root) = self._ahead(horizon), self._restored(estimate)
        if graft := self._graft(process, root, estimate.state):
            whole = graft.split(inputs, self.gp.sexes_cross)
        else:
            whole = split(process, inputs, self.gp.trend_scale, self.gp.sexes_cross)
        return whole.isel(series=self.series, age=ages, year=years)

    def _predictor(self, estimate: Estimate) -> Callable[[Inputs, Any], tuple[Prediction, np.ndarray]]:
        """From inputs and their exposure to a prediction, and the new series' rows in it."""
        (process, root), spread, gp = self._restored(estimate), estimate.state.get(SPREAD), self.gp
        if graft := self._graft(process, root, estimate.state):
            return lambda at, exposure: (
                graft.predict(at, exposure, spread, gp.sexes_cross),
                np.arange(len(self.series)),
            )
        return lambda at, exposure: (
            predict(process, at, exposure, spread, gp.trend_scale, False, gp.sexes_cross),
            self.series,
        )

    def _carried(self) -> tuple[Carried, Root | None, np.ndarray | None]:
        """With the stored fit's root and its moves of the hyperparameters, if it has any."""
        process, (state,) = self.gp._restored(self.old, self.stored)
        self._require_common_paths(process)
        with torch.device("cpu"):
            root, data = Root.of(process), shocks.without_years(self.data, self.gp.shock_years)
            return (
                Carried.of(process, data, change_points.terms(self._changes, data)),
                root,
                state.get(SPREAD),
            )

    def _restored(self, estimate: Estimate) -> tuple[Process, Root | None]:
        carried, root, _ = self._carried()
        carried.process.load_state(estimate.state)
        return carried.process, root

    def _graft(self, process: Process, root: Root | None, state: Any) -> Graft | None:
        """The summary is in the stored fit, or was made for these series."""
        state = {**self.stored.state, **state}
        if root and SUMMARY[0] in state and (fields := root.fields_in(process)):
            return Graft(process, self.series, root, fields, state)
        return None

    def _window(self) -> slice:
        """The new years, and at least some of the stored ones."""
        old, new, first = self.old.grid.years, self.new.grid.years, self.data.grid.years.start
        stop = max(new.stop, min(old.start + SEEN_YEARS, old.stop))
        return slice(min(new.start, max(min(stop, old.stop) - SEEN_YEARS, old.start)) - first, stop - first)

    def _ahead(self, horizon: int) -> tuple[Inputs, tuple[np.ndarray, np.ndarray]]:
        """Inputs that reach the horizon, and where the new data's ages and years lie among them."""
        grid, own = self.data.grid, self.new.grid.extended(horizon)
        self._require_paths(np.array(own.years))
        cells = np.searchsorted(grid.ages.lower, own.ages.lower), np.array(own.years) - grid.years.start
        return Inputs.of(grid, years=range(grid.years.stop, own.years.stop)), cells

    def _require_deaths(self) -> None:
        labels, unborn = np.array(self.new.grid.labels), self.new.new_series
        usual = shocks.without_years(self.new, self.gp.shock_years).observed.sum(axis=(1, 2))
        if (empty := (usual < 2) & ~unborn).any():
            raise MortgpError(
                f"{listing(labels[empty], 4)} has under two cells with data, besides any of the stored fit's "
                "shock_years. Give another year too."
            )
        if unborn.any() and not self.data.covariates:
            raise MortgpError(
                f"{listing(labels[unborn], 4)} has no deaths yet, and the stored fit uses no covariates. Store one "
                "that names them in its option covariates."
            )

    def _require_paths(self, years: np.ndarray) -> None:
        for name in self.data.covariates.names:
            if self.data.covariates.kind(name) == "path":
                self.new.covariates.between(name, years)

    def _require_common_paths(self, process: Process) -> None:
        """Those of the networks that cannot tell series apart."""
        years = np.array(self.old.grid.years)
        for name in (name for x in readers(process.kernel) if "series" not in x.columns for name in x.paths):
            if (other := np.ptp(self.data.covariates.between(name, years), axis=0) > 0).any():
                raise MortgpError(
                    f"The stored fit's kernel has one path '{name}' for all series, which it knows up to {years[-1]}. "
                    f"The new data or their scenario give other values in {listing(years[other], 4)}. Give those "
                    "years the stored values."
                )

    def _own(self, parameters: xr.Dataset) -> xr.Dataset:
        grid = self.new.grid
        axes = {
            "series": grid.labels,
            "other_series": grid.labels,
            "age": grid.ages.lower,
            "year": grid.years,
        }
        return parameters.sel({name: list(x) for name, x in axes.items() if name in parameters.indexes})

    def _usual(self, estimate: Estimate, seed: int) -> xr.Dataset:
        """The deaths of the shock years, beside those of a usual year."""
        years = sorted(set(self.gp.shock_years).intersection(self.new.grid.years))
        if not (years and self.data.has_counts):
            return xr.Dataset()
        likelihood, cells = self.restored(estimate).likelihood, np.ix_(self.series, self._ahead(0)[1][0])

        def variance(deaths: Tensor) -> Tensor:
            placed = deaths.new_ones(*self.data.grid.shape[:2], len(years))
            placed[cells] = deaths
            return likelihood.variance(placed).expand(placed.shape)[cells]

        return shocks.expected_deaths(self.new, years, self.prediction(estimate, 0), variance, seed)


def _part(whole: Any, *axes: np.ndarray) -> Prediction:
    """Of a normal prediction, that of some series, ages and years."""
    cells: Any = (..., *np.ix_(*axes))
    shape = whole.mean.shape

    def sample(count: int, rng: np.random.Generator) -> np.ndarray:
        draws, step = np.empty((count, *map(len, axes))), max(1, VALUES_AT_ONCE // whole.mean.size)
        for chunk in np.split(draws, range(step, count, step)):
            chunk[:] = whole.sample(len(chunk), rng)[cells]
        return draws

    def covariance(weights: np.ndarray) -> np.ndarray:
        placed = np.zeros((len(weights), *shape))
        placed[cells] = weights
        return whole.covariance(placed)[cells]

    noise, mean, sd = (np.broadcast_to(x, shape)[cells] for x in (whole.noise_sd, whole.mean, whole.sd))
    return Prediction(sample, noise, mean, sd, gaussian=True, covariance=covariance)
