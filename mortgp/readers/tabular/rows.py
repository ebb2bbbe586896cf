"""The rows of a table under the user's labels, and those of them that are of the selected sexes and ages."""

from collections.abc import Collection, Mapping, Sequence
from functools import partial

import numpy as np
import pandas as pd

from mortgp.data.age_labels import age_of
from mortgp.data.tidy import KEYS, require_places, row_codes
from mortgp.errors import MortgpError, listing
from mortgp.readers.decoding.text import MISSING
from mortgp.readers.tabular import words
from mortgp.readers.tabular.ages import ages_of
from mortgp.readers.tabular.body import Body
from mortgp.readers.tabular.header import Header
from mortgp.readers.tabular.keys import (
    factors_of,
    levels_of,
    only,
    relabelled,
    sexes_of,
    translated,
    years_of,
)
from mortgp.readers.tabular.layout import MEASURES, Layout, Role
from mortgp.readers.tabular.metrics import require_one_metric
from mortgp.readers.tabular.selection import Selection, place_of
from mortgp.readers.tabular.values import measures_of


def labelled(cells: pd.DataFrame, layout: Layout, role: Role) -> tuple[pd.DataFrame, bool]:
    """The cells under `fixed` and `labels`, and whether these left a cause out."""
    one = np.zeros(len(cells), dtype=np.int8)
    cells = cells.assign(**{name: pd.Categorical.from_codes(one, [x]) for name, x in layout.fixed.items()})
    stray = [name for name in layout.labels if name not in cells]
    if stray and role.holds == "deaths" and not role.apart:
        raise MortgpError(
            f"`labels` names {stray[0]}, and the table has no such column: {listing(cells.columns)}."
        )
    keys = [name for name in cells if name not in measures_of(cells)]
    for name in keys:
        labels = {**layout.labels.get(name, {})}
        if name == "age":  # a group is known by any of its spellings
            meant = {str(age_of(old)): new for old, new in labels.items() if age_of(old)}
            spelled = {label: str(age_of(label)) for label in levels_of(cells[name])}
            labels = {label: meant[group] for label, group in spelled.items() if group in meant} | labels
        cells[name] = relabelled(cells[name], partial(translated, labels=labels))
    lost = "cause" in cells and bool(cells["cause"].isna().any())
    return only(cells, cells[keys].notna().all(axis=1).to_numpy()), lost


def offered_labels(body: Body, layout: Layout) -> dict[str, set[str]]:
    """The labels that the file had, selected or not. They are the user's, and no totals.

    `starts` are the ages with those that `labels` leaves out, which still close the group before.
    """
    found = {
        name: {translated(x, layout.labels.get(name, {})) for x in labels}
        for name, labels in body.offered.items()
    }
    found["starts"] = {*found.get("age", ()), *(x for x in body.offered.get("age", ()) if x.isdecimal())}
    return {name: {x for x in labels if x and not words.is_total(x)} for name, labels in found.items()}


def without_ignored(
    cells: pd.DataFrame, header: Header, layout: Layout, file: str, notices: list[str]
) -> pd.DataFrame:
    """Before rows are added up over the columns that are ignored, see that they are parts, and of one measure."""
    measure, *others = measures_of(cells)
    for name in [name for name in cells if name.startswith("/")]:
        labels, heading = levels_of(cells[name]), header.title(header.keys[name])
        if not others and not words.names_causes(heading):
            require_one_metric(heading, labels, measure)
        sexes = words.column_of(heading) == "sex" or {"female", "male"} <= {
            words.sex_of(x) for x in labels if x[1:]
        }
        totals = [x for x in labels if words.is_total(x) or (sexes and words.sex_of(x) == "total")]
        if totals and len(labels) > 1:  # its parts may hold subtotals
            notices.append(
                f"In {file}, the {heading} '{totals[0]}' is the sum of the others, and is taken alone."
            )
            cell, _ = row_codes(cells, [x for x in cells if x not in MEASURES and not x.startswith("/")])
            total = (cells[name] == totals[0]).to_numpy()
            cells = cells[total | (np.bincount(cell, total) == 0)[cell]]
        elif part := words.part_of_year(heading):
            cells = _whole_years(cells, name, part, header, layout, notices)
        cells = cells.drop(columns=name)
    return cells


def _whole_years(
    cells: pd.DataFrame, name: str, part: str, header: Header, layout: Layout, notices: list[str]
) -> pd.DataFrame:
    """Without person-years beside them, the deaths of part of a year would be set against a whole year's people."""
    if "exposure" in cells:
        if words.counts_heads(header.heading("exposure")) and layout.population != "exposure":
            raise MortgpError(
                f"Adding up the population of each {part} would count its people many times. If it holds the "
                f"person-years of each {part}, give `population='exposure'`. "
                "Otherwise name a yearly table in `exposures`."
            )
        return cells
    keys = [key for key in ("country", "year") if key in cells]
    parts = cells[name].groupby(table := row_codes(cells, keys)[0]).nunique().to_numpy()[table]
    if not (short := parts < {"week": 52, "month": 12, "quarter": 4}[part]).any():
        return cells
    shown = listing(cells.loc[short, keys].drop_duplicates().astype(str).agg(" ".join, axis=1), 6)
    if layout.absent == "zero":
        notices.append(
            f"Some {part}s have no row in {shown}. If a year is incomplete, leave it out with `years`."
        )
        return cells
    if short.all():
        raise MortgpError(f"No year has every {part}. If the others had no deaths, give `absent='zero'`.")
    notices.append(f"Left out, lacking some of their {part}s: {shown}.")
    return cells[~short]


def chosen_by(header: Header, where: Mapping[str, Sequence[str]]) -> tuple[list[str], bool]:
    """The columns by which `where` chose the rows, and whether it left a cause out."""
    places = {name: place_of(name, header) for name in where}
    kinds = {name: header.names[place] if isinstance(place, int) else place for name, place in places.items()}
    causes = [x for name in where if kinds[name] == "cause" or words.names_causes(name) for x in where[name]]
    return [kind for kind in kinds.values() if kind], not all(map(words.is_total, causes))


def without_spent(cells: pd.DataFrame, chosen: Sequence[str]) -> pd.DataFrame:
    """A column that served only to pick rows says nothing more."""
    own = [name for name in chosen if name in cells and name not in (*KEYS, "country", "sex", "cause")]
    return cells.drop(columns=[name for name in own if len(levels_of(cells[name])) == 1])


def of_sexes(cells: pd.DataFrame, selection: Selection, role: Role, notices: list[str]) -> pd.DataFrame:
    """The rows of the sexes that were asked for; by default, all but a total beside its parts."""
    if "sex" not in cells or cells.empty:
        return cells
    cells = cells.assign(sex=sexes_of(cells, selection.sexes is not None))
    present = {*levels_of(cells["sex"])}
    selection.seen["sex"] |= present
    wanted = selection.sexes or (present if role.holds == "exposure" else present - {"total"} or present)
    kept = cells["sex"].isin([*wanted]).to_numpy()
    if role.holds == "deaths" and kept.any() and not kept.all():
        selection.narrowed.update(["sex"] * (selection.sexes in (["female"], ["male"])))
        others = [name for name in factors_of(cells) if name in ("country", "cause")]
        series, _ = row_codes(cells, others)
        if (lost := ~np.isin(series, np.unique(series[kept]))).any():
            labels = cells.loc[lost, others].drop_duplicates().astype(str).agg("/".join, axis=1)
            notices.append(f"Left out, lacking the selected sexes: {listing(sorted(labels))}.")
    return only(cells, kept)


def placed(
    cells: pd.DataFrame,
    layout: Layout,
    role: Role,
    selection: Selection,
    offered: Collection[str],
    counted: bool,
    file: str,
    notices: list[str],
) -> pd.DataFrame:
    """The rows of the selected ages, with their age groups and years as numbers.

    The ages that were `offered` include those of rows that are left out already.
    """
    valued = ~cells[measures_of(cells)].isin(MISSING).all(axis=1).to_numpy()
    ages = ages_of(cells, valued, offered, layout, role.grid, selection.ages)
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
        if (kept & inside).any():  # with none inside, the data will say which ages they have
            kept &= inside
    frame = only(cells.assign(**ages), kept)
    frame = frame.assign(**years_of(frame, counted))
    require_places(frame)
    return frame
