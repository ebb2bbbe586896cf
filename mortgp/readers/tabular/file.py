"""One file, of deaths or of exposures alike, as a tidy frame of the selected rows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import pandas as pd
import pyarrow as pa

from mortgp.errors import MortgpError, listing
from mortgp.readers.decoding.blocks import Sheet
from mortgp.readers.decoding.locate import Location, SeveralTables, table_in
from mortgp.readers.decoding.notation import is_number
from mortgp.readers.decoding.text import Document
from mortgp.readers.tabular import words
from mortgp.readers.tabular.body import Body
from mortgp.readers.tabular.factors import STANDARD, added_up, judged
from mortgp.readers.tabular.finding import find_header
from mortgp.readers.tabular.header import Header
from mortgp.readers.tabular.keys import factors_of, levels_of, translated, without_totals
from mortgp.readers.tabular.layout import Dialect, Layout, Recogniser, Request, Role
from mortgp.readers.tabular.metrics import check_metrics
from mortgp.readers.tabular.naming import IGNORED, LeftOut
from mortgp.readers.tabular.rows import (
    chosen_by,
    labelled,
    of_sexes,
    offered_labels,
    placed,
    without_ignored,
    without_spent,
)
from mortgp.readers.tabular.selection import Selection
from mortgp.readers.tabular.values import (
    measure_notices,
    unit_of,
    values_of,
    with_rates,
    without_marks,
)

_FEW_LABELS = 60  # numbers, such as months or weeks, among which a total may stand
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
    offered: dict[str, set[str]]  # the labels of the file, with those of rows that were not selected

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
        with sheet.document.blamed():
            dialect = next(filter(None, (recognise(sheet, role.holds) for recognise in dialects)), Dialect())
            dialect = replace(dialect, credits=(*dialect.credits, *sheet.credits))
            # Whoever names the columns of a table gets its other columns as factors, whatever its source.
            described = role.holds == "deaths" and (own.columns or own.ignore) and not selection.countries
            layout = layout.over(dialect.layout.with_factors_as_written() if described else dialect.layout)
            if role.holds == "exposure":
                layout = replace(layout, measure="exposure", per=None)
            sheet = sheet.without_titles(dialect.titles)
            header = find_header(sheet, layout, role, dialect.header_line)
            _require_enough(header, own, role)
            return cls._under(header, sheet, dialect, layout, role, selection)

    @classmethod
    def _under(
        cls, header: Header, sheet: Sheet, dialect: Dialect, layout: Layout, role: Role, selection: Selection
    ) -> "Table | None":
        name = sheet.document.name
        notices = [*dialect.notices, *header.notices, *measure_notices(header, layout, name)]
        day = _count_day(header, layout, name, notices)
        asked = replace(layout, where={**role.hints.where, **layout.where})
        read = _with_ignored(header) if layout.add_rows else header
        tests = selection.tests(read, layout, role, margin=int(bool(day)))
        request = Request(header.written, asked, selection.countries, selection.years, [])
        body = Body.read(sheet, read, layout, tests, lambda blocks: dialect.sieve(blocks, request))
        notices += [*request.notices, *body.notices]
        layout = replace(layout, decimal=body.decimal)
        cells, offered = body.cells, offered_labels(body, layout)
        del body
        _note_offered(cells, offered, layout, selection)
        if cells.empty:
            selection.passed_over.extend(request.notices)
            return None
        cells, unlabelled = labelled(cells, layout, role)
        chosen, unchosen = chosen_by(header, asked.where)
        cells = without_marks(cells, layout, dialect, name, notices)
        cells = without_ignored(cells, read, layout, name, notices)
        named = (*layout.columns, *layout.fixed, *role.hints.columns, *role.factors)
        own = {x: _heading(header, x) for x in factors_of(cells) if x not in (*named, *STANDARD)}
        notices += check_metrics(cells, own, chosen, name)
        cells = without_totals(without_spent(cells, chosen), name, notices)
        cells = of_sexes(cells, selection, role, notices)
        if not cells.empty:
            cells = placed(cells, layout, role, selection, offered["starts"], bool(day), name, notices)
        if cells.empty:
            return None
        for factor in {*selection.emptied} & {*cells}:
            selection.emptied[factor] -= {*levels_of(cells[factor])}
        cells = cells.assign(**values_of(cells, header, layout, sheet.document.separator))
        pa.default_memory_pool().release_unused()  # or Arrow would keep the room of all the text
        frame = _in_person_years(cells, header, layout, name, notices)
        if layout.add_rows:
            frame = added_up(frame, "cohort" in map(words.plain, header.written))
        frame, reasons = judged(
            frame, {x: _heading(header, x) for x in factors_of(frame)}, named, name, notices
        )
        reasons |= dict.fromkeys(chosen, "it selects rows") | dict.fromkeys(dialect.flag_columns, "flags")
        header = header.with_names({i: LeftOut(reasons[x]) for x, i in header.keys.items() if x not in frame})
        if (frame := dialect.refined(frame, name, notices)).empty:
            return None
        frame = with_rates(frame, name, notices) if "probability" in frame else frame
        return cls(
            sheet.document, dialect, layout, header, frame, notices, day, unlabelled or unchosen, offered
        )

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
                f"{error} For this file, that is `exposure_options={{'sheet': '?'}}`."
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
    heading = header.heading("exposure")
    days = [words.count_day(heading), "january" * ({"-", "+"} <= sides)]
    if (
        words.counts_heads(heading) or words.column_of(heading) != "exposure"
    ):  # person-years are so, whatever else
        days += ["december" * ("end" in sides and "deaths" not in header.names)]
        days += map(words.count_day, (*(" ".join(row) for _, row in header.titles), Path(file).stem))
    day = layout.population or next(filter(None, days), None)
    if day:
        notices.append(
            f"{file} counts people on {_DAYS[day]}, so a year's exposure is the mean of the counts at its start and "
            "at its end."
            + ("" if layout.population else " To take them as they are, give `population='exposure'`.")
        )
    return day


def _note_offered(
    cells: pd.DataFrame, offered: dict[str, set[str]], layout: Layout, selection: Selection
) -> None:
    """Keep the countries and causes of which the selected years or ages may leave no row."""
    if selection.years or selection.ages:
        for factor in {"country", "cause"} & {*offered}:
            selection.emptied[factor] |= offered[factor]
    causes = levels_of(cells["cause"]) if "cause" in cells else []
    current = {translated(cause, layout.labels.get("cause", {})) for cause in causes}
    selection.outdated.update(offered.get("cause", set()) - current)


def _heading(header: Header, factor: str) -> str:
    return (header.written[header.keys[factor]] if factor in header.keys else "") or factor


def _with_ignored(header: Header) -> Header:
    """The header under which the ignored columns of text are read too, each as `/` and its position."""
    texts = [i for i in range(len(header.names)) if not all(map(is_number, filter(None, header.column(i))))]
    ignored = [i for i, name in enumerate(header.names) if name == IGNORED]
    return header.with_names(
        {i: f"/{i}" for i in ignored if i in texts or len({*header.column(i)}) <= _FEW_LABELS}
    )


def _in_person_years(
    frame: pd.DataFrame, header: Header, layout: Layout, file: str, notices: list[str]
) -> pd.DataFrame:
    by_triangle = {"triangle", "lexis triangle"} & {*map(words.plain, header.written)}
    if (
        not by_triangle
        or not words.counts_heads(header.heading("exposure"))
        or layout.population == "exposure"
    ):
        return frame
    notices.append(
        f"In {file}, the people of a Lexis triangle live half a year in it, so its exposure is half its "
        "population. If the column holds person-years, give `population='exposure'`."
    )
    return frame.assign(exposure=frame["exposure"] / 2)
