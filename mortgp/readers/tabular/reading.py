"""From tables of deaths, and perhaps of exposures, to data."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import pandas as pd

from mortgp.data.coverage import LEFT_OUT
from mortgp.data.grid import Grid
from mortgp.data.mortality import MortalityData
from mortgp.data.plausibility import agreeing
from mortgp.data.tidy import arrays_from_frame
from mortgp.errors import MortgpError, listing, said_once
from mortgp.readers.decoding.locate import Location
from mortgp.readers.decoding.text import credited
from mortgp.readers.tabular import words
from mortgp.readers.tabular.absent import Offered, omission_notices, with_zeros
from mortgp.readers.tabular.advice import of_second_table
from mortgp.readers.tabular.age_sets import disjoint
from mortgp.readers.tabular.exposures import Exposures
from mortgp.readers.tabular.factors import place_columns
from mortgp.readers.tabular.file import Table
from mortgp.readers.tabular.keys import SIDE, factors_of, folded, only
from mortgp.readers.tabular.layout import Layout, Recogniser, Role
from mortgp.readers.tabular.metrics import metric_in
from mortgp.readers.tabular.selection import Selection, place_of
from mortgp.readers.tabular.totals import holds_all_causes
from mortgp.readers.tabular.values import lone_cause, require_evident_unit


@dataclass(frozen=True)
class Reading:
    """How tables are to be read: the options for those of deaths, and for those of exposures."""

    dialects: Sequence[Recogniser]
    selection: Selection = field(default_factory=Selection)
    layout: Layout = field(default_factory=Layout)
    exposure_layout: Layout = field(default_factory=Layout)
    regrouped: bool = False  # whether the user picks among the causes

    def data(self, files: Sequence[Location], exposure_files: Sequence[Location] = ()) -> MortalityData:
        """The selected rows of all the files. The selection is yet to be trimmed, and the rates to be judged."""
        layout, role = self.layout, Role(apart=bool(exposure_files))
        if exposure_files:
            layout = replace(
                layout, columns={x: layout.columns[x] for x in layout.columns if x != "exposure"}
            )
        found = (Table.read(file, layout, role, self.selection, self.dialects) for file in files)
        tables = [table for table in found if table]
        self.selection.require_offered(self.layout.where)
        if not tables:
            raise self.selection.nothing_left()
        with of_second_table():
            people = self._people(exposure_files, files)
        with said_once():
            parts = [self._data_of(table, people) for table in _sharing_causes(tables)]
        data = parts[0] if len(parts) == 1 else MortalityData.combine(parts)
        for factor in data.grid.factors if len(parts) > 1 else ():
            spellings = pd.Series(data.grid.levels(factor))
            if (twins := spellings[spellings.map(folded).duplicated(keep=False)]).any():
                raise MortgpError(
                    f"The files spell one {factor} in several ways: {listing(map(repr, twins))}. Join them with "
                    f"`labels={ {factor: {twins.iloc[0]: twins.iloc[1]}} }`."
                )
        for factor, labels in self.selection.emptied.items():
            if gone := sorted(labels - {*(data.grid.levels(factor) if factor in data.grid.factors else ())}):
                data = data.noting(f"{LEFT_OUT}{listing(gone)}.")
        if self.selection.outdated - {*(data.grid.levels("cause") if "cause" in data.grid.factors else ())}:
            data = data.with_provenance(all_causes=False)
        return data.noting(*self.selection.passed_over)

    def exposures_on(self, file: Location, grid: Grid) -> tuple[pd.DataFrame, list[str]]:
        """The exposures that a table gives for the cells of a grid, as a tidy frame; and notices."""
        table = Table.read(
            file, self.exposure_layout, Role("exposure", grid=grid), self.selection, self.dialects
        )
        if table is None:
            raise MortgpError(f"{file.path} has no row of an age group.")
        with table.document.blamed():
            frame = (
                table.frame.drop(columns="cause", errors="ignore").dropna(subset="exposure").drop_duplicates()
            )
            cells = grid.frame({}).drop(columns="cause", errors="ignore").drop_duplicates()
            cells = cells.astype({"age": float, "age_width": float, "year": float})
            found = Exposures.of(frame, table.day, table.document.name).joined_to(cells, [])
        return found.dropna(subset="exposure"), [*table.document.notices, *table.notices]

    def _people(
        self, files: Sequence[Location], of_deaths: Sequence[Location]
    ) -> tuple[Exposures, list[Table]] | None:
        if not files:
            return None
        hints = self.layout.for_exposures()
        if {*files} & {*of_deaths}:  # its sheet and rows of deaths are not those of the exposures
            hints = replace(hints, sheet=None)
        selection = self.selection.anew()
        role = Role("exposure", hints=hints)
        found = (Table.read(file, self.exposure_layout, role, selection, self.dialects) for file in files)
        tables = [table for table in found if table]
        name = listing((file.path.name for file in files), 3)
        if not tables:
            offered = "; ".join(
                f"{key}: {listing(sorted(labels), 6)}" for key, labels in selection.seen.items()
            )
            said = " ".join(selection.passed_over) or f"It offers {offered}."
            try:
                selection.require_offered({})
            except MortgpError as error:
                said = str(error)  # with the nearest match
            raise MortgpError(
                f"{name} has no exposures for the selection. {said} Where its labels differ, give "
                "it `where` or `labels` of its own in `exposure_options`."
            )
        if len({(table.day, *sorted(factors_of(table.frame))) for table in tables}) > 1:
            raise MortgpError(
                f"The exposures in {name} have different columns, or are counted on different days."
            )
        with tables[-1].document.blamed():
            frame = tables[0].frame if len(tables) == 1 else pd.concat([table.frame for table in tables])
            return Exposures.of(frame, tables[0].day, name), tables

    def _undivided(self, table: Table, others: Sequence[Table]) -> list[str]:
        """A notice where `where` chose some of the people among the deaths, and could not among the exposures."""
        names = [
            name
            for name, labels in self.layout.where.items()
            if name in self.selection.narrowed
            and all(place_of(name, other.header) is None for other in others)
            if not (
                words.column_of(name)
                or words.names_causes(name)
                or table.layout.columns.get("cause") == name
                or any(map(metric_in, labels))
            )
        ]
        if not names or any(other.layout.where for other in others):
            return []
        return [
            f"The deaths were chosen by {listing(names)}, and the exposures have no such column. They are taken to be "
            "of the same people."
        ]

    def _data_of(self, table: Table, people: tuple[Exposures, list[Table]] | None) -> MortalityData:
        exposures, others = people or (None, [])
        frame, name = table.frame, table.document.name
        notices = [*(notice for other in others for notice in other.notices), *table.notices]
        with table.document.blamed():
            if table.day:
                exposures, frame = _own_exposures(table, self.selection)
            elif exposures:
                exposures.require_divided(self.selection.narrowed, frame)
                notices += self._undivided(table, others)
            zeros = table.layout.absent == "zero"
            nested = any(each.dialect.nested_ages for each in (table, *others))
            frame = disjoint(
                frame,
                nested=table.dialect.nested_ages,
                absent_is_zero=zeros and "deaths" in frame,
                further=exposures.finest(frame, not nested)
                if exposures and (nested or "deaths" in frame)
                else (),
                last_age=self.selection.ages[1] if self.selection.ages else None,
                file=name,
                notices=notices,
            )
            if zeros:
                frame = with_zeros(
                    frame,
                    Offered.of(table.offered, self.selection),
                    exposures.finest(frame) if exposures else (),
                    name,
                    notices,
                )
            if exposures:
                frame = exposures.joined_to(frame, notices)
            if table.layout.absent is None:
                notices += omission_notices(frame, name)
            frame, said = agreeing(frame, table.has_unit)
            if "rate" in frame and not table.has_unit:
                require_evident_unit(frame)
            all_causes = holds_all_causes(frame, self.regrouped, name, notices) if "cause" in frame else None
            if table.lost_causes and not all_causes:
                all_causes = False
            grid, arrays = arrays_from_frame(frame)
        tables = (table, *others)
        data = credited(
            MortalityData(grid, **arrays, provenance=None, covariates=None),
            *(each.document for each in tables),
            credits=[credit for each in tables for credit in each.dialect.credits],
        )
        return data.with_provenance(
            all_causes=table.dialect.all_causes if all_causes is None else all_causes,
            summed="cause" not in frame
            and any([lone_cause(table.header), *map(words.names_causes, table.header.written)]),
            columns={each.document.name: each.header.reading() for each in reversed(tables)},
        ).noting(*notices, *said)


def _sharing_causes(tables: list[Table]) -> list[Table]:
    """With a file for each year, a cause that is absent from one is on offer there too."""
    years = [table.offered.get("year", set()) for table in tables]
    if {*map(len, years)} != {1} or len(set().union(*years)) != len(tables):
        return tables
    causes = set().union(*(table.offered.get("cause", ()) for table in tables))
    return [replace(table, offered=table.offered | {"cause": causes}) for table in tables]


def _own_exposures(table: Table, selection: Selection) -> tuple[Exposures, pd.DataFrame]:
    """A table's own counts of people, apart from its deaths, so that the years can be averaged."""
    frame = table.frame
    keys = [*(name for name in factors_of(frame) if name != "cause"), *place_columns(frame)]
    people = frame[[*keys, "exposure"]].dropna(subset="exposure").drop_duplicates()
    first, last = selection.years or (0, 9999)
    deaths = only(frame, frame["year"].between(first, last).to_numpy()).drop(columns=["exposure", SIDE])
    if deaths.empty:
        raise selection.nothing_left()
    return Exposures.of(people, table.day, table.document.name), deaths
