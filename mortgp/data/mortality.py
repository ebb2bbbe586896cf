"""`MortalityData`: what every reader gives and every model takes."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mortgp.data.ages import AgeGroups
from mortgp.data.breaks import likely_breaks
from mortgp.data.bridging import IcdChanges, bridge
from mortgp.data.covariate_table import further_series, unmatched
from mortgp.data.covariates import Covariates
from mortgp.data.coverage import (
    LEFT_OUT,
    Coverage,
    as_fields,
    carried,
    false_totals,
    having_lost,
    jointly,
    lost_in_record,
    populations,
)
from mortgp.data.grid import DIMS, Grid, factor_order
from mortgp.data.joining import overlap, shared_starts, union
from mortgp.data.plausibility import agreeing, implausible
from mortgp.data.provenance import Provenance
from mortgp.data.selection import ages_within, latest_known, years_within
from mortgp.data.tidy import arrays_from_frame
from mortgp.errors import MortgpError, listing, log, unknown
from mortgp.files import record_of, with_record

MIN_DEATHS = 0.5


class MortalityData:
    """Deaths and exposures, or rates alone, on (series, age, year). Immutable; a missing cell is NaN.

    A series is one combination of factors such as country, sex and cause; series are kept sorted.
    Build one with a reader or with `from_frame`.
    """

    def __init__(
        self,
        grid: Grid,
        *,
        deaths: np.ndarray | None = None,
        exposure: np.ndarray | None = None,
        rate: np.ndarray | None = None,
        provenance: Provenance | None = None,
        covariates: Covariates | None = None,
    ) -> None:
        factors = factor_order(grid.factors)
        keys = [tuple(key[grid.factors.index(name)] for name in factors) for key in grid.keys]
        order = sorted(range(len(keys)), key=keys.__getitem__)
        self.grid = replace(grid, factors=factors, keys=tuple(keys[i] for i in order))
        self.provenance = provenance or Provenance()
        self.covariates = covariates.on(self.grid) if covariates else Covariates(self.grid)
        given = {"deaths": deaths, "exposure": exposure, "rate": rate}
        deaths, exposure, rate = (_checked(grid, name, values)[order] for name, values in given.items())
        np.multiply(rate, exposure, out=deaths, where=np.isnan(deaths))
        rate[exposure == 0] = np.nan
        np.divide(deaths, exposure, out=rate, where=exposure > 0)
        arrays = {"deaths": deaths, "exposure": exposure, "rate": rate}
        for values in arrays.values():
            values.flags.writeable = False
        self._dataset = xr.Dataset({name: (DIMS, x) for name, x in arrays.items()}, self.grid.coords())

    @classmethod
    def from_frame(cls, frame: pd.DataFrame, *, check_rates: bool = True) -> "MortalityData":
        """From a tidy table: `age` (lower bound), `year`, and `deaths` with `exposure`, or `rate`.

        `age_width` is empty for an open group; without that column, ages are single years, or labels such as
        `40-44` and `85+`.
        Every other column is a factor. Rates at which no population dies are refused, unless `check_rates` is false.
        """
        frame, notices = agreeing(frame, has_unit=False)
        grid, arrays = arrays_from_frame(frame)
        return plausible(cls(grid, **arrays, provenance=None, covariates=None).noting(*notices), check_rates)

    def to_frame(self) -> pd.DataFrame:
        """The tidy table that `from_frame` reads; `rate` is included where counts do not give it."""
        names = ["deaths", "exposure"] if self.has_counts else ["deaths", "exposure", "rate"]
        return self.grid.frame({name: self._dataset[name].to_numpy() for name in names})

    @property
    def deaths(self) -> xr.DataArray:
        return self._dataset["deaths"].copy(deep=False)

    @property
    def exposure(self) -> xr.DataArray:
        """Person-years at risk. The causes of one population each hold its whole exposure."""
        return self._dataset["exposure"].copy(deep=False)

    @property
    def rate(self) -> xr.DataArray:
        """The central death rate; missing where the exposure is zero."""
        return self._dataset["rate"].copy(deep=False)

    @property
    def log_rate(self) -> xr.DataArray:
        """The log rate under the zero rule: fewer than half a death counts as half a death.

        Without exposures, a zero rate counts as half the smallest positive rate of its series.
        """
        return self.grid.label(np.log(np.maximum(self.rate.to_numpy(), self._least_rate())))

    @property
    def zero_cells(self) -> int:
        """How many cells the zero rule of `log_rate` changes."""
        return int((self.rate.to_numpy() < self._least_rate()).sum())

    @property
    def observed(self) -> np.ndarray:
        """True where a cell has a rate."""
        return ~np.isnan(self.rate.to_numpy())

    @property
    def new_series(self) -> np.ndarray:
        """True for a series that has covariates and no observed cell."""
        known = set().union(*self.covariates.values.values())
        return np.array([key in known for key in self.grid.keys]) & ~self.observed.any(axis=(1, 2))

    @property
    def has_counts(self) -> bool:
        """Whether every rate comes with its deaths and exposure."""
        return not np.isnan(self.exposure.to_numpy()[self.observed]).any()

    def __repr__(self) -> str:
        grid = self.grid
        by = f" by {', '.join(grid.factors)}" if grid.factors else ""
        kind = "simulated, " if self.provenance.simulated else ""
        return (
            f"<MortalityData: {kind}{len(grid.keys)} series{by}, "
            f"ages {grid.ages.span}, years {grid.years[0]}-{grid.years[-1]}>"
        )

    def select(
        self,
        *,
        ages: Sequence[int] | None = None,
        years: Sequence[int] | None = None,
        **factors: str | Iterable[str],
    ) -> "MortalityData":
        """Keep inclusive ranges of ages and years, and the given levels of any factor.

        A range that the data cover in part is trimmed, and a series with nothing in it is left out,
        each with a notice.
        """
        data = self.take(self.grid.matching(factors))
        new = data.new_series
        age_slice, age_notices = ages_within(data.grid.ages, ages)
        year_slice, year_notices = years_within(data.grid.years, data.observed[:, age_slice], years)
        data = data.take(ages=age_slice, years=year_slice)
        filled = data.observed.any(axis=(1, 2)) | new
        if not filled.all():
            empty = listing(np.array(data.grid.labels)[~filled])
            data = data.take(np.flatnonzero(filled)).noting(f"{LEFT_OUT}{empty}.")
        return data.noting(*age_notices, *year_notices)

    def take(
        self, series: np.ndarray | None = None, *, ages: slice = slice(None), years: slice = slice(None)
    ) -> "MortalityData":
        """Select by position, with no trimming. A population that loses a cause no longer holds every death."""
        old = self.grid
        rows = np.arange(len(old.keys)) if series is None else series
        grid = Grid(old.factors, tuple(old.keys[i] for i in rows), old.ages[ages], old.years[years])
        if grid == old and type(self) is MortalityData:
            return self
        data = self._rebuilt(grid, *(values[:, ages, years][rows] for values in self._arrays()))
        if series is None or not (self.provenance.intact or "cause" in old.factors):
            return data
        lost = dict.fromkeys(having_lost(old, grid), False)
        return data.with_provenance(**as_fields(coverage_of(data) | lost))

    def regroup_ages(self, starts: Sequence[int]) -> "MortalityData":
        """Merge age groups into ones that begin at `starts`; the last runs to the end of the data.

        A merged cell is missing if any of its parts is.
        """
        groups, members = self.grid.ages.merged(list(starts))
        if groups == self.grid.ages:
            return self
        self.require_counts("Merging age groups")
        deaths, exposure = (
            np.stack([values[:, part].sum(axis=1) for part in members], axis=1)
            for values in self._arrays()[:2]
        )
        return self._rebuilt(replace(self.grid, ages=groups), deaths, exposure, None)

    def regroup_causes(self, groups: Mapping[str, Iterable[str]]) -> "MortalityData":
        """Add causes up into named groups. Causes that no group lists are left out, with a notice."""
        causes = self.grid.levels("cause")
        parts = {name: [group] if isinstance(group, str) else list(group) for name, group in groups.items()}
        listed = pd.Index([str(cause) for part in parts.values() for cause in part])
        if stray := [cause for cause in listed if cause not in causes]:
            raise unknown("cause", stray[0], causes)
        if listed.has_duplicates:
            raise MortgpError(f"Cause '{listed[listed.duplicated()][0]}' is listed twice in the grouping.")
        sums = [
            self.take(self.grid.matching({"cause": part})).sum("cause").with_factor("cause", name)
            for name, part in parts.items()
        ]
        kept = self.take(self.grid.matching({"cause": listed}))
        data = MortalityData.combine(sums).with_provenance(**as_fields(coverage_of(kept)))
        if misnamed := false_totals(parts):
            data = data.with_provenance(all_causes=False).noting(*misnamed)
        if left := [cause for cause in causes if cause not in listed]:
            return data.noting(f"In no group, so left out: {listing(left)}.")
        return data

    def bridge_icd(self, changes: IcdChanges) -> "MortalityData":
        """Rescale the years before each change of the ICD, so that every series and age runs on without a step.

        `changes` are the first years of new revisions, or a mapping from countries to theirs.
        Exposures and the latest revision's years stay as they are; totals over causes are not kept.
        """
        deaths, exposure, rate = self._arrays()
        found = bridge(self.grid, deaths, rate, changes)
        data = self._rebuilt(self.grid, deaths * found.multiplier, exposure, rate * found.multiplier)
        last = max(self.provenance.bridged_to or 0, found.last_year_read or 0) or None
        return data.with_provenance(bridged_to=last).noting(*found.notices)

    def likely_breaks(self) -> pd.DataFrame:
        """Lasting steps, a row each: `series`, `year` (the first on the new level), `step` (relative), `score`."""
        _, exposure, rate = self._arrays()
        return likely_breaks(self.grid, rate, exposure if self.has_counts else None)

    def sum(self, over: str | Sequence[str]) -> "MortalityData":
        """Add series up over factors. Causes share their exposure; other factors' exposures add.

        A sum is missing if any of its parts is.
        """
        factors = [over] if isinstance(over, str) else list(over)
        if "cause" in factors and len(factors) > 1:
            return self.sum("cause").sum([name for name in factors if name != "cause"])
        grid, members = self.grid.without(factors)
        self.grid.require_summable(factors)
        deaths, exposure, rate = (np.stack([x[rows].sum(axis=0) for rows in members]) for x in self._arrays())
        if factors != ["cause"]:
            self.require_counts(f"A sum over {listing(factors)}")
            coverage = carried(coverage_of(self), self.grid, grid, members)
            return self._merged(grid, members, deaths, exposure, None).with_provenance(**as_fields(coverage))
        parts = [self._arrays()[1][rows] for rows in members]
        exposure = np.stack([np.fmax.reduce(part) for part in parts])
        differs = np.stack([np.fmin.reduce(part) for part in parts]) < exposure * (1 - 1e-4)
        if differs.any():
            where = grid.describe(np.argwhere(differs)[0])
            raise MortgpError(f"Causes cannot be added up: their exposures differ at {where}.")
        return self._merged(grid, members, deaths, exposure, rate).with_provenance(summed=True)

    @classmethod
    def combine(cls, parts: Sequence["MortalityData"]) -> "MortalityData":
        """Join data sets with the same factors; years may differ, and ages are merged until they agree.

        Parts may continue one series over other ages or years, but no cell may be given twice.
        """
        if not parts:
            raise MortgpError("There are no data to combine.")
        if len(kinds := {part.grid.factors for part in parts}) > 1:
            described = " and ".join(f"({listing(factors)})" for factors in sorted(kinds))
            raise MortgpError(f"Cannot combine data with different factors: {described}.")
        groups = [part.grid.ages for part in parts]
        parts = [part.regroup_ages(shared_starts(part.grid.ages, groups)) for part in parts]
        grid = union([part.grid for part in parts])
        joined = np.full((3, *grid.shape), np.nan)
        for n, part in enumerate(parts):
            cells: Any = (slice(None), *overlap(part.grid, grid)[1])
            old, new = joined[cells], np.stack(part._arrays())
            taken, given = (~np.isnan(x[[0, 2]]).all(axis=0) for x in (old, new))  # by deaths or a rate
            if (twice := taken & given).any():
                sources = part.provenance.sources  # one that an earlier part has too is likely of exposures
                own = [x for x in sources if not any(x in other.provenance.sources for other in parts[:n])]
                raise MortgpError(
                    f"Duplicate rows: {part.grid.describe(np.argwhere(twice)[0])} is in "
                    f"{listing(own or sources) or 'one source'} and in an earlier one "
                    f"({twice.sum():,} repeated in all). Keep each cell in one source."
                )
            joined[cells] = np.where(taken, old, np.where(given, new, np.fmax(old, new)))
        coverage: Coverage = {}
        for part in parts:
            coverage |= {
                name: jointly([x, coverage.get(name, True)]) for name, x in coverage_of(part).items()
            }
        provenance = replace(Provenance.joined([part.provenance for part in parts]), **as_fields(coverage))
        known = Covariates.joined(grid, [part.covariates for part in parts])
        data = MortalityData(
            grid,
            deaths=joined[0],
            exposure=joined[1],
            rate=joined[2],
            provenance=provenance,
            covariates=known,
        )
        if any(hasattr(part, "amounts") for part in parts):
            data = data.noting(
                "Combined data are by lives only. To keep the amounts, join the policy records."
            )
        if any(part.grid.ages != before for part, before in zip(parts, groups, strict=True)):
            return data.noting(
                f"The sources' age groups differ, and were merged to {listing(grid.ages.labels, 25)}."
            )
        return data

    def with_factor(self, factor: str, level: str) -> "MortalityData":
        """Add a factor that has one level."""
        if factor in self.grid.factors:
            raise MortgpError(f"The data already have the factor '{factor}'.")
        keys = tuple((*key, str(level)) for key in self.grid.keys)
        grid = replace(self.grid, factors=(*self.grid.factors, factor), keys=keys)
        same = [[row] for row in range(len(keys))]  # one further level leaves the series in their order
        data = self._merged(grid, same, *self._arrays())
        return data.with_provenance(**as_fields(carried(coverage_of(self), self.grid, data.grid, same)))

    def with_covariates(self, table: pd.DataFrame, *, new_series: bool = False) -> "MortalityData":
        """Add what is known of the series, from a tidy table keyed by any of their factors, and perhaps `year`.

        Every other column is a covariate: an attribute of series or, if it is numbers by year, a path.
        With `new_series`, the table's series that the data lack are added, with no deaths, to be forecast.
        """
        data = self
        if new_series:
            further = further_series(table, self.grid)
            grid = replace(self.grid, keys=(*self.grid.keys, *further))
            rows = (0, len(further)), (0, 0), (0, 0)
            data = self._rebuilt(grid, *(np.pad(x, rows, constant_values=np.nan) for x in self._arrays()))
        return data._knowing(data.covariates.with_table(table))._crediting(table)

    def with_provenance(self, **changes: Any) -> "MortalityData":
        """The same numbers with fields of the provenance replaced. `all_causes` is said of every population."""
        changes = {"intact": {}, **changes} if "all_causes" in changes else changes
        return self._sharing(provenance=replace(self.provenance, **changes))

    def noting(self, *notices: str) -> "MortalityData":
        """Log notices, and keep them with the data so that a run can repeat them."""
        new = [notice for notice in dict.fromkeys(notices) if notice not in self.provenance.notices]
        for notice in new:
            log.warning(notice)
        return self.with_provenance(notices=(*self.provenance.notices, *new))

    def carried_exposure(self, horizon: int = 0) -> np.ndarray:
        """Exposures for the noise of cells yet to be seen, `horizon` years on and in gaps.

        A cell without a positive one takes the latest before it, else the first after it, else its series' least.
        """
        exposure = np.pad(self._arrays()[1], ((0, 0), (0, 0), (0, horizon)))
        exposure[~(exposure > 0)] = np.nan
        carried = np.take_along_axis(exposure, latest_known(~np.isnan(exposure)), axis=2)
        return np.where(np.isnan(carried), np.fmin.reduce(exposure, axis=(1, 2), keepdims=True), carried)

    def require_counts(self, purpose: str) -> None:
        """Refuse rates-only data on behalf of `purpose`."""
        if not self.has_counts:
            raise MortgpError(f"{purpose} needs deaths and exposures, and these data hold rates only.")

    def _arrays(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        variables = self._dataset.variables
        return variables["deaths"].data, variables["exposure"].data, variables["rate"].data

    def _rebuilt(
        self, grid: Grid, deaths: np.ndarray, exposure: np.ndarray, rate: np.ndarray | None
    ) -> "MortalityData":
        return MortalityData(
            grid,
            deaths=deaths,
            exposure=exposure,
            rate=rate,
            provenance=self.provenance,
            covariates=self.covariates,
        )

    def _merged(
        self, grid: Grid, members: Any, deaths: np.ndarray, exposure: np.ndarray, rate: np.ndarray | None
    ) -> "MortalityData":
        """`_rebuilt` with other factors. `members` are the rows behind each of the grid's series."""
        data = MortalityData(grid, deaths=deaths, exposure=exposure, rate=rate, provenance=self.provenance)
        if not self.covariates:
            return data
        places = [grid.factors.index(name) for name in data.grid.factors]
        rows = {tuple(key[i] for i in places): x for key, x in zip(grid.keys, members, strict=True)}
        covariates, notices = self.covariates.moved(data.grid, [rows[key] for key in data.grid.keys])
        return data._knowing(covariates).noting(*notices)

    def _under(self, scenario: pd.DataFrame) -> tuple["MortalityData", list[str]]:
        """With other paths after the last year, and their names."""
        covariates, given = self.covariates.under(scenario)
        told = f"After {self.grid.years[-1]}, a scenario gives the path of {listing(given)}."
        data, notices = self.with_provenance(notices=(*self.provenance.notices, told)), []
        for name, keys in given.items():
            if kept := [
                x for x, key in zip(self.grid.labels, self.grid.keys, strict=True) if key not in keys
            ]:
                notices.append(
                    f"The scenario has no {name} for {listing(kept, 4)}, whose path stays as it was."
                )
        if stray := unmatched(scenario, self.grid):
            notices.append(f"The scenario's rows for {listing(stray, 4)} match no series.")
        return data._knowing(covariates)._crediting(scenario).noting(*notices), list(given)

    def _crediting(self, table: pd.DataFrame) -> "MortalityData":
        return self.with_provenance(sources={**self.provenance.sources, **table.attrs.get("sources", {})})

    def _knowing(self, covariates: Covariates) -> "MortalityData":
        return self._sharing(covariates=covariates.on(self.grid))

    def _sharing(self, **changed: Any) -> "MortalityData":
        """Data that share these arrays, with some attributes changed."""
        data = object.__new__(type(self))
        data.__dict__.update(self.__dict__, **changed)
        return data

    def _least_rate(self) -> np.ndarray:
        _, exposure, rate = self._arrays()
        smallest = np.fmin.reduce(np.where(rate > 0, rate, np.nan), axis=(1, 2), keepdims=True)
        return np.divide(MIN_DEATHS, exposure, out=np.zeros(rate.shape) + smallest / 2, where=exposure > 0)


def plausible(data: MortalityData, refuse: bool = True) -> MortalityData:
    """The check behind every reader and `from_frame`: that humans die at such rates."""
    return data.noting(*implausible(data.grid, *data._arrays(), data.provenance.all_causes, refuse))


def coverage_of(data: MortalityData) -> Coverage:
    """Whether each population holds every death."""
    record = data.provenance
    return {name: record.intact.get(name, record.all_causes) for name in populations(data.grid)}


def to_stored(data: MortalityData) -> xr.Dataset:
    """The form in which fitted models and forecasts store their data."""
    known = {"covariates": data.covariates.record()} if data.covariates else {}
    return with_record(data._dataset, {"factors": data.grid.factors, **asdict(data.provenance), **known})


def from_stored(dataset: xr.Dataset) -> MortalityData:
    """The inverse of `to_stored`."""
    record = record_of(dataset)
    factors = tuple(record.pop("factors"))
    keys = tuple(
        tuple(str(dataset[name].data[i]) for name in factors) for i in range(dataset.sizes["series"])
    )
    ages = AgeGroups.of(dataset["age"].data, dataset["age_width"].data)
    grid = Grid(factors, keys, ages, range(int(dataset["year"][0]), int(dataset["year"][-1]) + 1))
    arrays = {name: dataset[name].to_numpy() for name in ("deaths", "exposure", "rate")}
    record |= {name: tuple(record.get(name, ())) for name in ("notices", "credits")}
    known = Covariates.restored(grid, record.pop("covariates", {}))
    data = MortalityData(grid, **arrays, provenance=Provenance(**record), covariates=known)
    lost, notices = lost_in_record(record, grid)
    if lost:
        data = data.with_provenance(**as_fields(coverage_of(data) | dict.fromkeys(lost, False)))
    return data.noting(*notices)


def _checked(grid: Grid, name: str, values: np.ndarray | None) -> np.ndarray:
    if values is None:
        return np.broadcast_to(np.nan, grid.shape)
    values = np.asarray(values, dtype=float)
    if values.shape != grid.shape:
        raise MortgpError(f"The {name} array has shape {values.shape}, and its labels {grid.shape}.")
    for kind, bad in (("Negative", values < 0), ("Infinite", np.isinf(values))):
        if bad.any():
            cell = np.argwhere(bad)[0]
            others = f", and in {bad.sum() - 1:,} more cells" if bad.sum() > 1 else ""
            raise MortgpError(
                f"{kind} {name} ({values[tuple(cell)]:g}) at {grid.describe(cell)}{others}. "
                "Correct the value, or leave it empty to mark it missing."
            )
    return values
