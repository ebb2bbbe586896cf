"""Tables that leave out the rows with no deaths."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mortgp.data.age_labels import age_of
from mortgp.data.grid import require_cells
from mortgp.data.tidy import first_rows, row_codes
from mortgp.errors import MortgpError
from mortgp.readers.tabular.age_sets import Span, Spans, span_of
from mortgp.readers.tabular.keys import factors_of, levels_of
from mortgp.readers.tabular.selection import Selection
from mortgp.readers.tabular.words import year_of

_FEW = 10  # deaths; beside counts under this, zeros are to be expected
_TOO_MANY_FOR_NONE = 20  # deaths a year, in a population of which a year has no row at all


@dataclass(frozen=True)
class Offered:
    """The ages, years and causes that a table covers within the selection, though no selected row may be of them."""

    ages: list[Span]
    years: list[int]
    causes: set[str]

    @classmethod
    def of(cls, labels: Mapping[str, set[str]], selection: Selection) -> "Offered":
        groups = [group for group in map(age_of, labels.get("age", ())) if group]
        ages = sorted(map(span_of, groups))
        if selection.ages:
            ages = [
                (a, b)
                for a, b in ages
                if selection.ages[0] <= a and (a if np.isinf(b) else b - 1) <= selection.ages[1]
            ]
        years = [found[0] for found in map(year_of, labels.get("year", ())) if found]
        if selection.years and years:
            years = [max(min(years), selection.years[0]), min(max(years), selection.years[1])]
        return cls([*ages], years, labels.get("cause", set()))


def omission_notices(frame: pd.DataFrame, file: str) -> list[str]:
    """A table of small counts that has gaps and no zeros has probably lost its zeros, and overstates every rate."""
    if "deaths" not in frame or not 0 < frame["deaths"].min() < _FEW:
        return []
    cells = row_codes(frame, factors_of(frame))[1] * len(Spans.of(frame)) * frame["year"].nunique()
    empty = int(frame["deaths"].isna().sum())
    if (empty := empty * (empty > 2)) + cells - len(frame) <= 0:  # one or two are likelier unknown
        return []
    gaps, mend = (
        (f"no value in {empty:,}", "zero=''")
        if empty
        else (f"no row for {cells - len(frame):,}", "absent='zero'")
    )
    return [
        f"{file} has no zeros, and {gaps} of {cells:,} cells. They are missing. If those are the cells with no "
        f"deaths, rates come out too high: give `{mend}`."
    ]


def with_zeros(
    frame: pd.DataFrame, offered: Offered, further: Sequence[Span], file: str, notices: list[str]
) -> pd.DataFrame:
    """A row with no deaths for each population, cause, age and year that has none, within what the table `offered`.

    `further` are the exposures' age groups, which show the ages that have no row at all.
    """
    if "deaths" not in frame:
        raise MortgpError("`absent='zero'` is for a table of deaths, and this one has none. Leave it out.")
    own = Spans.of(frame)
    spans = [*own]
    first, last = (
        min(span[0] for span in (*spans, *offered.ages)),
        max(span[1] for span in (*spans, *offered.ages)),
    )
    for start, end in (*offered.ages, *further):
        if first <= start and end <= last and not any(a < end and b > start for a, b in spans):
            spans.append((start, end))
    people = [name for name in factors_of(frame) if name != "cause"]
    population, populations = row_codes(frame, people)
    causes = pd.Index(sorted({*levels_of(frame["cause"]), *offered.causes}) if "cause" in frame else [""])
    cause = causes.get_indexer(frame["cause"].astype(object)) if "cause" in frame else 0
    known = [int(frame["year"].min()), int(frame["year"].max()), *offered.years]
    years = range(min(known), max(known) + 1)
    year = frame["year"].to_numpy(dtype=int) - years.start
    require_cells(populations * len(causes), len(spans), len(years))
    absent = np.ones((populations, len(causes), len(spans), len(years)), dtype=bool)
    absent[population, cause, own.of_row, year] = False
    unreported = absent.all(axis=(1, 2))
    usual = np.bincount(population, frame["deaths"].fillna(0)) / (~unreported).sum(axis=1)
    unreported &= usual[:, None] > _TOO_MANY_FOR_NONE
    if unreported.any():
        notices.append(
            f"In {file}, {unreported.sum():,} whole years of a population have no row, and stay missing."
        )
    p, c, a, y = np.nonzero(absent & ~unreported[:, None, None])
    if not len(p):
        return frame
    lower, upper = np.array(spans).T
    rows = frame.iloc[first_rows(population)[p]][people].assign(
        age=lower[a],
        age_width=np.where(np.isinf(upper), np.nan, upper - lower)[a],
        year=y + float(years.start),
        deaths=0.0,
    )
    if "cause" in frame:
        rows["cause"] = causes[c]
    if "exposure" in frame:  # causes share it
        exposure = np.full((populations, *absent.shape[2:]), np.nan)
        np.fmax.at(exposure, (population, own.of_row, year), frame["exposure"].to_numpy())
        rows["exposure"] = exposure[p, a, y]
    notices.append(f"In {file}, {len(rows):,} cells have no row, and count as no deaths.")
    return pd.concat([frame, rows.set_axis(pd.Index(np.zeros(len(rows), dtype=int), name="line"))])
