"""Tables as people save them: CSV, TSV, Excel or Parquet, long or with ages or years across."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from mortgp.data.causes import ICD_RANGE, Cause, Causes, icd_codes
from mortgp.data.mortality import MortalityData
from mortgp.data.request import Names, grouped, selected
from mortgp.data.simulator import COUNTRIES as SIMULATED
from mortgp.errors import MortgpError, listing
from mortgp.files import PathLike
from mortgp.readers.decoding.locate import Location, named_files
from mortgp.readers.decoding.text import Document, credited
from mortgp.readers.tabular.exposures import Exposures
from mortgp.readers.tabular.file import KEYS, tidy_frame
from mortgp.readers.tabular.layout import Layout
from mortgp.readers.tabular.words import is_total


def read_table(
    path: PathLike | Iterable[PathLike],
    *,
    countries: Names | None = None,
    sexes: Names | None = None,
    ages: Sequence[int] | None = None,
    years: Sequence[int] | None = None,
    causes: Causes | None = None,
    exposures: PathLike | None = None,
    columns: Mapping[str, str | int] | None = None,
    ignore: Names = (),
    measure: str | None = None,
    per: float | None = None,
    decimal: str | None = None,
    zero: Names = (),
    missing: Names = (),
    encoding: str | None = None,
    sheet: str | None = None,
) -> MortalityData:
    """Read tables, given as a file, a glob or a list.

    A table gives `age`, `year`, and `deaths` with `exposure`, or `rate`; every other column is a factor.
    What a file leaves ambiguous is refused, and one of these settles it:

    - `exposures`: a second table, that holds the exposures.
    - `columns`: the header, or the position from 1, of each column: `{"deaths": "Count", "year": 1}`.
    - `ignore`: the headers of columns to leave out.
    - `measure`: `deaths` or `rate`, for a table with ages, years or sexes across.
    - `per`: the person-years that rates refer to, such as 100000.
    - `decimal`: the decimal mark, `.` or `,`.
    - `zero`, `missing`: marks, such as `-`, that stand for no deaths and for no value.
    - `encoding`, `sheet`: of a text file, and of a workbook.
    """
    layout = Layout(
        columns={name.lower(): source for name, source in (columns or {}).items()},
        ignore=as_texts(ignore),
        measure=measure,
        per=per,
        decimal=decimal,
        zero=as_texts(zero),
        missing=as_texts(missing),
        encoding=encoding,
        sheet=None if sheet is None else str(sheet),
    )
    second = None if exposures is None else Exposures.read(_one_file(exposures), layout)
    data = MortalityData.combine(
        [_read(file, layout, second, causes is not None) for file in named_files(path)]
    )
    if "country" in data.grid.factors and SIMULATED.keys() & set(data.grid.levels("country")):
        data = data.with_provenance(simulated=True)
    data = selected(data, countries=countries, sexes=sexes, ages=ages, years=years)
    if "cause" not in data.grid.factors:
        if causes is not None:
            raise MortgpError("Cannot group causes: the table has no cause column.")
        return data
    labels = data.grid.levels("cause")
    parts = [label for label in labels if not is_total(label)]
    if parts and parts != labels:
        holds = data.provenance.all_causes
        data = (
            data.take(data.grid.matching({"cause": parts}))
            .with_provenance(all_causes=holds)
            .noting(f"Left out, as the total of the other causes: {listing(sorted({*labels} - {*parts}))}.")
        )
    known = [
        Cause(label, label, icd_codes(label if ICD_RANGE.fullmatch(label) else ""))
        for label in parts or labels
    ]
    _require_disjoint(known)
    return grouped(data, causes, known)


def as_texts(given: Names) -> list[str]:
    return [given] if isinstance(given, str) else [str(text) for text in given]


def _one_file(path: PathLike) -> Path:
    first, *others = named_files(path)
    if others:
        raise MortgpError(f"`exposures` is one file, and {path} matches {len(others) + 1}.")
    return first


def _read(file: Path, layout: Layout, exposures: Exposures | None, regrouped: bool) -> MortalityData:
    document = Document.read(Location(file), encoding=layout.encoding)
    with document.blamed():
        frame, notices = tidy_frame(document, layout)
        if exposures:
            frame, said = exposures.joined_to(frame)
            notices += said
        elif "rate" not in frame and not {"deaths", "exposure"} <= {*frame.columns}:
            raise MortgpError(
                f"The table needs the columns deaths with exposure, or rate. It has {listing(frame.columns)}. "
                "Name a second file in `exposures`, or a column as in `columns={'exposure': 'People'}`."
            )
        data = MortalityData.from_frame(frame)
        if "cause" in frame and not regrouped:
            _require_parts_within_total(frame)
        data = credited(data, document, *([exposures.document] if exposures else []))
        return data.noting(*notices, *_needless_factors(data, document.name))


def _require_parts_within_total(frame: pd.DataFrame) -> None:
    """Causes that add up to more than their total hold subtotals. The slack allows for rounding."""
    total = frame["cause"].isin([label for label in frame["cause"].unique() if is_total(label)]).to_numpy()
    if not total.any():
        return
    measure, slack = ("deaths", 1) if "deaths" in frame else ("rate", 1e-5)
    keys = [
        name for name in frame.columns if name in KEYS or name not in ("cause", "deaths", "exposure", "rate")
    ]
    rows = frame.assign(**{measure: np.where(total, 0, frame[measure])}).reset_index(drop=True)
    parts = rows.groupby(keys, dropna=False)[measure].transform("sum").to_numpy()
    if (excess := total & (parts > 1.05 * frame[measure].to_numpy() + slack)).any():
        row = int(excess.argmax())
        raise MortgpError(
            f"The total in line {frame.index[row]} is {frame[measure].iloc[row]:g}, and its causes add up to "
            f"{parts[row]:g}: subtotals are mixed with their parts. Choose disjoint ones with `causes`."
        )


def _needless_factors(data: MortalityData, name: str) -> list[str]:
    """Notices of columns, such as remarks, that cut series into pieces which share no cell."""
    notices = []
    for factor in data.grid.factors:
        if factor in ("country", "sex", "cause"):
            continue
        left, members = data.grid.without(factor)
        observed = data.observed
        if len(members) < len(data.grid.keys) and all(
            observed[rows].sum(axis=0).max() < 2 for rows in members
        ):
            notices.append(
                f"In {name}, the column {factor} was read as a factor, and cuts {len(left.keys):,} series into "
                f"{len(data.grid.keys):,} that share no cell. If it only holds remarks, leave it out with `ignore`."
            )
    return notices


def _require_disjoint(causes: Sequence[Cause]) -> None:
    seen: dict[str, str] = {}
    for cause in causes:
        for code in sorted(cause.icd):
            if (other := seen.setdefault(code, cause.label)) != cause.label:
                raise MortgpError(f"The causes {other} and {cause.label} both hold {code}. Keep one of them.")
