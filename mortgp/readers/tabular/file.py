"""One file, of deaths or of exposures alike, as a tidy frame of the selected rows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from mortgp.data.age_labels import age_of
from mortgp.data.tidy import KEYS, require_places, row_codes
from mortgp.errors import MortgpError, listing
from mortgp.readers.decoding.blocks import Sheet
from mortgp.readers.decoding.locate import Location, SeveralTables, table_in
from mortgp.readers.decoding.text import MISSING, Document
from mortgp.readers.tabular import words
from mortgp.readers.tabular.body import long_cells
from mortgp.readers.tabular.factors import added_up, judged
from mortgp.readers.tabular.header import Header, find_header
from mortgp.readers.tabular.keys import (
    ages_of,
    factors_of,
    levels_of,
    only,
    relabelled,
    sexes_of,
    translated,
    without_totals,
    years_of,
)
from mortgp.readers.tabular.layout import Dialect, Layout, Recogniser, Request, Role
from mortgp.readers.tabular.naming import LeftOut
from mortgp.readers.tabular.selection import Selection, place_of
from mortgp.readers.tabular.values import (
    measure_notices,
    measures_of,
    unit_of,
    values_of,
    with_rates,
    without_marks,
)

_DAYS = {"january": "1 January", "december": "31 December"}


@dataclass(frozen=True)
class Table:
    """`frame` has a row a line and cell: factors, `age`, `age_width`, `year` and measures. Age groups may overlap."""

    document: Document
    dialect: Dialect
    layout: Layout
    header: Header
    frame: pd.DataFrame
    notices: list[str]
    day: str | None  # on which its people were counted, if they are no person-years
    lost_causes: bool  # whether the options left any out

    @classmethod
    def read(
        cls,
        file: Location,
        own: Layout,
        role: Role,
        selection: Selection,
        dialects: Sequence[Recogniser],
    ) -> "Table | None":
        """None if no row is selected."""
        layout = own.over(replace(role.hints, columns={}, ignore=(), where={}, sheet=None))
        sheet = _sheet(file, layout, role)
        name = sheet.document.name
        with sheet.document.blamed():
            dialect = next(filter(None, (recognise(sheet, role.holds) for recognise in dialects)), Dialect())
            dialect = replace(dialect, credits=(*dialect.credits, *sheet.credits))
            layout = layout.over(dialect.layout)
            sheet = sheet.without_titles(dialect.titles)
            if role.holds == "exposure":
                layout = replace(layout, measure="exposure", per=None)
            header = find_header(sheet, layout, role, dialect.header_line)
            _require_enough(header, own, role)
            notices = [*dialect.notices, *header.notices, *measure_notices(header, layout, name)]
            day = _count_day(header, layout, name, notices)
            tests = selection.tests(header, layout, role, margin=int(bool(day)))
            asked = replace(layout, where={**role.hints.where, **layout.where})
            request = Request(header.written, asked, selection.countries, selection.years, [])
            cells, said = long_cells(sheet, header, tests, lambda blocks: dialect.sieve(blocks, request))
            notices += [*request.notices, *said]
            if cells.empty:
                selection.passed_over.extend(request.notices)
                return None
            cells, lost_causes = _labelled(cells, header, layout, role)
            cells = without_marks(cells, layout, dialect, name, notices)
            header = header.with_names(
                {i: LeftOut("flags") for key, i in header.keys.items() if key in dialect.flag_columns}
            )
            cells = without_totals(cells, ("0", *MISSING), name, notices)
            cells = _of_sexes(cells, selection, role, notices)
            frame = _placed(cells, layout, role, selection, bool(day), name, notices) if len(cells) else cells
            if frame.empty:
                return None
            frame = frame.assign(**values_of(frame, header, layout, sheet.document.separator))
            del cells
            pa.default_memory_pool().release_unused()  # or Arrow would keep the room of all the text
            frame, header = _with_sound_factors(frame, header, layout, role, name, notices)
            if (frame := dialect.refined(frame, name, notices)).empty:
                return None
            if "probability" in frame:
                frame = with_rates(frame, name, notices)
        return cls(sheet.document, dialect, layout, header, frame, notices, day, lost_causes)

    @property
    def has_unit(self) -> bool:
        """Whether it is known to how many people the rates refer."""
        return "probability" in self.header.names or unit_of(self.header, self.layout) is not None


def _sheet(file: Location, layout: Layout, role: Role) -> Sheet:
    """The other table's sheet serves only where one must be named."""

    def read(name: str | None) -> Sheet:
        location = file if file.member else replace(table_in(file.file, name), label=file.label)
        return Sheet.read(
            location, layout.encoding, None if name == location.member else name, layout.decimal
        )

    try:
        return read(layout.sheet)
    except MortgpError as error:
        if role.holds != "exposure" or not isinstance(error.__cause__ or error, SeveralTables):
            raise
        if role.hints.sheet is None:
            raise MortgpError(
                f"{error} For this file, that is `exposure_options={{'sheet': ...}}`."
            ) from error
        return read(role.hints.sheet)


def _require_enough(header: Header, own: Layout, role: Role) -> None:
    found = {*header.names, *["exposure"] * role.apart}
    if role.holds == "exposure":
        if "exposure" not in found:
            raise MortgpError("No column holds exposures. Name it, as in `columns={'exposure': 'People'}`.")
    elif not {"rate", "probability"} & found:
        if not {"deaths", "exposure"} <= found:
            mend = (
                "Name a second file in `exposures`, or a column as in `columns={'exposure': 'People'}`."
                if "deaths" in found
                else "Name the column of deaths, as in `columns={'deaths': 'Count'}`."
            )
            raise MortgpError(
                f"The table needs the columns deaths with exposure, or rate. It has {listing(header.written)}. {mend}"
            )
        if own.per:
            raise MortgpError("`per` is the unit of rates, and the table has none. Leave it out.")


def _count_day(header: Header, layout: Layout, file: str, notices: list[str]) -> str | None:
    """`january` or `december` for people counted at the turn of the year, by the options or by the file's own word."""
    if "exposure" not in header.names or layout.population == "exposure":
        return None
    years = header.column(header.keys["year"]) if "year" in header.keys else []
    years += [labels.get("year", "") for labels in header.across.values()]
    sides = {found[1] for found in map(words.year_of, years) if found}
    said = (header.heading("exposure"), *(" ".join(row) for _, row in header.titles), Path(file).stem)
    days = ("december" * ("end" in sides), *map(words.count_day, said), "january" * bool({"-", "+"} <= sides))
    day = layout.population or next(filter(None, days), None)
    if day:
        notices.append(
            f"{file} counts people on {_DAYS[day]}, so a year's exposure is the mean of the counts at its start and "
            "at its end."
            + ("" if layout.population else " To take them as they are, give `population='exposure'`.")
        )
    return day


def _labelled(cells: pd.DataFrame, header: Header, layout: Layout, role: Role) -> tuple[pd.DataFrame, bool]:
    """The cells under the user's labels, and whether a cause was left out."""
    one = np.zeros(len(cells), dtype=np.int8)
    cells = cells.assign(
        **{name: pd.Categorical.from_codes(one, [label]) for name, label in layout.fixed.items()}
    )
    if (
        role.holds == "deaths"
        and not role.apart
        and (stray := [name for name in layout.labels if name not in cells])
    ):
        raise MortgpError(
            f"`labels` names {stray[0]}, and the table has no such column: {listing(cells.columns)}."
        )
    keys = [name for name in cells if name not in measures_of(cells)]
    for name in keys:
        labels = layout.labels.get(name, {})
        if name == "age":  # a group is known by any of its spellings
            meant = {str(age_of(old)): new for old, new in labels.items() if age_of(old)}
            labels = {x: meant[str(age_of(x))] for x in levels_of(cells[name]) if str(age_of(x)) in meant} | {
                **labels
            }
        cells[name] = relabelled(cells[name], partial(translated, labels=labels))
    where = {**role.hints.where, **layout.where}
    places = [place_of(name, header) for name in where]
    chosen = [header.names[place] if isinstance(place, int) else place for place in places]
    picked = [
        x
        for name, kind in zip(where, chosen, strict=True)
        if "cause" in (kind, words.column_of(name))
        for x in where[name]
    ]
    lost = not all(map(words.is_total, picked)) or ("cause" in cells and cells["cause"].isna().any())
    cells = only(cells, cells[keys].notna().all(axis=1).to_numpy())
    # A column that served only to pick rows says nothing more.
    spent = [
        x
        for x in keys
        if x in chosen and x not in (*KEYS, "country", "sex", "cause") and cells[x].nunique() == 1
    ]
    return cells.drop(columns=spent), bool(lost)


def _of_sexes(cells: pd.DataFrame, selection: Selection, role: Role, notices: list[str]) -> pd.DataFrame:
    """The rows of the sexes that were asked for; by default, all but a total beside its parts."""
    if "sex" not in cells or cells.empty:
        return cells
    cells = cells.assign(sex=sexes_of(cells, selection.sexes is not None))
    present = {*levels_of(cells["sex"])}
    selection.seen["sex"] |= present
    wanted = selection.sexes or (present if role.holds == "exposure" else present - {"total"} or present)
    kept = cells["sex"].isin([*wanted]).to_numpy()
    if role.holds == "deaths" and kept.any() and not kept.all():
        others = [name for name in factors_of(cells) if name in ("country", "cause")]
        series, _ = row_codes(cells, others)
        if (lost := ~np.isin(series, np.unique(series[kept]))).any():
            labels = cells.loc[lost, others].drop_duplicates().astype(str).agg("/".join, axis=1)
            notices.append(f"Left out, lacking the selected sexes: {listing(sorted(labels))}.")
    return only(cells, kept)


def _placed(
    cells: pd.DataFrame,
    layout: Layout,
    role: Role,
    selection: Selection,
    counted: bool,
    file: str,
    notices: list[str],
) -> pd.DataFrame:
    """The rows of the selected ages, with their age groups and years as numbers."""
    valued = ~cells[measures_of(cells)].isin(MISSING).all(axis=1).to_numpy()
    ages = ages_of(cells, valued, layout, role.grid, selection.ages)
    lower, width = ages["age"], ages["age_width"]
    kept = ~np.isnan(lower) | ("age_width" in cells)
    if (unread := ~kept & valued).any():
        shown = listing(map(repr, cells["age"][unread].unique()))
        notices.append(
            f"In {file}, the rows of {shown} are of no age group that can be told, and were left out."
        )
    if selection.ages:
        last = selection.ages[1] if role.holds == "deaths" else np.inf
        inside = ~((lower < selection.ages[0]) | (lower + np.nan_to_num(width, nan=1) - 1 > last))
        kept &= (
            inside if (kept & inside).any() else True
        )  # with none inside, the data say which ages they have
    frame = only(cells.assign(**ages), kept)
    frame = frame.assign(**years_of(frame, counted))
    require_places(frame)
    return frame


def _with_sound_factors(
    frame: pd.DataFrame, header: Header, layout: Layout, role: Role, file: str, notices: list[str]
) -> tuple[pd.DataFrame, Header]:
    triangles = [name for name in header.written if words.plain(name) in ("triangle", "lexis triangle")]
    if triangles and words.counts_heads(header.heading("exposure")) and layout.population != "exposure":
        frame = frame.assign(exposure=frame["exposure"] / 2)
        notices.append(
            f"In {file}, the people of a Lexis triangle live half a year in it, so its exposure is half its "
            "population. If the column holds person-years, give `population='exposure'`."
        )
    if layout.add_rows:
        frame = added_up(frame, "cohort" in map(words.plain, header.written))
    headings = {
        name: header.written[header.keys[name]] if name in header.keys else name for name in factors_of(frame)
    }
    named = (*layout.columns, *layout.fixed, *role.hints.columns, *role.factors)
    frame, remarks = judged(frame, headings, named, file, notices)
    gone = {
        i: "remarks" if name in remarks else "it selects rows"
        for name, i in header.keys.items()
        if name not in frame
    }
    return frame, header.with_names({i: LeftOut(why) for i, why in gone.items()})
