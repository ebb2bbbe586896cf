"""Tables that leave out the rows with no deaths."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from mortgp.data.grid import require_cells
from mortgp.data.tidy import first_rows, row_codes
from mortgp.errors import MortgpError
from mortgp.readers.tabular.age_sets import Span, Spans
from mortgp.readers.tabular.keys import factors_of

_FEW = 10  # deaths; beside counts under this, zeros are to be expected
_TOO_MANY_FOR_NONE = 20  # deaths a year, in a population of which a year has no row at all


def omission_notices(frame: pd.DataFrame, file: str) -> list[str]:
    """A table of small counts that has gaps and no zeros has probably lost its zeros, and overstates every rate."""
    if "deaths" not in frame or not 0 < frame["deaths"].min() < _FEW:
        return []
    cells = row_codes(frame, factors_of(frame))[1] * len(Spans.of(frame)) * frame["year"].nunique()
    if cells <= len(frame):
        return []
    return [
        f"{file} has no zeros, and no row for {cells - len(frame):,} of {cells:,} cells. They are missing. If rows "
        "with no deaths were left out, rates come out too high: give `absent='zero'`."
    ]


def with_zeros(frame: pd.DataFrame, further: Sequence[Span], file: str, notices: list[str]) -> pd.DataFrame:
    """A row with no deaths for each population, cause, age and year that has none, within the table's own span.

    `further` are the exposures' age groups, which show the ages that have no row at all.
    """
    if "deaths" not in frame:
        raise MortgpError("`absent='zero'` is for a table of deaths, and this one has none. Leave it out.")
    own = Spans.of(frame)
    spans = [*own, *((a, b) for a, b in further if not ((own.lower < b) & (own.upper > a)).any())]
    people = [name for name in factors_of(frame) if name != "cause"]
    population, populations = row_codes(frame, people)
    cause, causes = row_codes(frame, [name for name in frame if name == "cause"])
    first = int(frame["year"].min())
    year = frame["year"].to_numpy(dtype=int) - first
    require_cells(populations * causes, len(spans), year.max() + 1)
    absent = np.ones((populations, causes, len(spans), year.max() + 1), dtype=bool)
    absent[population, cause, own.of_row, year] = False
    unreported = absent.all(axis=(1, 2))
    usual = np.bincount(population, frame["deaths"].fillna(0)) / (~unreported).sum(axis=1)
    unreported &= usual[:, None] > _TOO_MANY_FOR_NONE
    if unreported.any():
        notices.append(
            f"In {file}, {unreported.sum():,} whole years of a population have no row, and stay missing."
        )
    p, c, a, y = np.nonzero(absent & ~unreported[:, None, None])
    lower, upper = np.array(spans).T
    rows = frame.iloc[first_rows(population)[p]][people].assign(
        age=lower[a],
        age_width=np.where(np.isinf(upper), np.nan, upper - lower)[a],
        year=y + float(first),
        deaths=0.0,
    )
    if "cause" in frame:
        rows["cause"] = frame["cause"].array.take(first_rows(cause)[c])
    if "exposure" in frame:  # causes share it
        exposure = np.full((populations, *absent.shape[2:]), np.nan)
        np.fmax.at(exposure, (population, own.of_row, year), frame["exposure"].to_numpy())
        rows["exposure"] = exposure[p, a, y]
    notices.append(f"In {file}, {len(rows):,} cells have no row, and count as no deaths.")
    return pd.concat([frame, rows.set_axis(pd.Index(np.zeros(len(rows), dtype=int), name="line"))])
