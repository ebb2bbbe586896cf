"""Tidy CSV tables: one row a series, age group and year."""

import glob
import os
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

import pandas as pd

from mortgp.data.causes import ICD_RANGE, Cause, Causes, icd_codes
from mortgp.data.grid import TOTALS
from mortgp.data.mortality import MortalityData
from mortgp.data.request import SEXES, Names, grouped, selected
from mortgp.data.simulator import COUNTRIES as SIMULATED
from mortgp.data.tidy import VALUES, refuse_rows, require_single_ages
from mortgp.errors import MortgpError, listing
from mortgp.files import PathLike
from mortgp.readers.locate import Location, MissingFiles
from mortgp.readers.text import Document, age_groups, cell_table, credited, numbers

_SEXES = {sex: sex for sex in SEXES} | {"f": "female", "m": "male", "both": "total", "all": "total"}


def read_table(
    path: PathLike | Iterable[PathLike],
    *,
    countries: Names | None = None,
    sexes: Names | None = None,
    ages: Sequence[int] | None = None,
    years: Sequence[int] | None = None,
    causes: Causes | None = None,
) -> MortalityData:
    """Read tidy CSV files, given as a file, a glob or a list.

    The columns are `age`, `year`, and `deaths` with `exposure`, or `rate`; every other one is a factor.
    Ages are labels (`70`, `70-74`, `85+`), or lower bounds beside an `age_width` column.
    """
    data = MortalityData.combine([_read(file) for file in _files(path)])
    if "country" in data.grid.factors and SIMULATED.keys() & set(data.grid.levels("country")):
        data = data.with_provenance(simulated=True)
    data = selected(data, countries=countries, sexes=sexes, ages=ages, years=years)
    if "cause" not in data.grid.factors:
        if causes is not None:
            raise MortgpError("Cannot group causes: the table has no cause column.")
        return data
    labels = data.grid.levels("cause")
    parts = [label for label in labels if label.lower() not in TOTALS]
    if parts and parts != labels:
        data = data.take(data.grid.matching({"cause": parts})).noting(
            f"Left out, as the total of the other causes: {listing(sorted({*labels} - {*parts}))}."
        )
    known = [
        Cause(label, label, icd_codes(label if ICD_RANGE.fullmatch(label) else ""))
        for label in parts or labels
    ]
    _require_disjoint(known)
    return grouped(data, causes, known)


def _files(path: PathLike | Iterable[PathLike]) -> list[Path]:
    files: list[Path] = []
    for item in [path] if isinstance(path, str | os.PathLike) else path:
        file = Path(item).expanduser()
        if file.is_dir():
            raise MortgpError(f"{file} is a folder. Name a file, or a pattern such as {file / '*.csv'}.")
        # Path.glob takes no absolute pattern.
        matches = [file] if file.exists() else sorted(map(Path, glob.glob(str(file), recursive=True)))  # noqa: PTH207
        if not matches:
            raise MissingFiles(f"There is no file {file.absolute()}.")
        files += [match.resolve() for match in matches]
    if not files:
        raise MissingFiles("No table was named. Give a CSV file, a pattern or a list of them.")
    return list(dict.fromkeys(files))


def _read(file: Path) -> MortalityData:
    document = Document.read(Location(file))
    with document.blamed():
        cells = cell_table(document.csv_rows(), ("age", "year"))
        numeric = [name for name in cells.columns if name in ("year", "age_width", *VALUES)]
        frame = cells.mask(cells == "").assign(**{name: numbers(cells, name) for name in numeric})
        if "age_width" in numeric:
            frame["age"] = numbers(cells, "age")
        else:
            frame = frame.assign(**age_groups(cells))
            if not (frame["age_width"] > 1).any():
                require_single_ages(sorted(set(frame["age"].astype(int))))
        if "sex" in cells.columns:
            frame["sex"] = cells["sex"].str.lower().map(_SEXES)
            refuse_rows(cells, frame["sex"].isna().to_numpy(), "The sex is not female, male or total")
        for factor in frame.columns.difference([*numeric, "age", "age_width"]):
            _require_one_spelling(frame[factor].dropna())
        data = credited(MortalityData.from_frame(frame), document)
        return data.noting(*_needless_factors(data, document.name))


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
                f"{len(data.grid.keys):,} that share no cell. Remove it if it only holds remarks."
            )
    return notices


def _require_disjoint(causes: Sequence[Cause]) -> None:
    seen: dict[str, str] = {}
    for cause in causes:
        for code in sorted(cause.icd):
            if (other := seen.setdefault(code, cause.label)) != cause.label:
                raise MortgpError(f"The causes {other} and {cause.label} both hold {code}. Keep one of them.")


def _require_one_spelling(labels: pd.Series) -> None:
    """Refuse labels that differ only in case, spacing or unseen characters: they would split a series."""
    seen: dict[str, str] = {}
    for line, label in labels.drop_duplicates().items():
        if re.search(r"[\x00-\x1f\x7f]", label):
            raise MortgpError(
                f"The {labels.name} {label!r} in line {line} holds a line break or another control character. "
                "Remove it."
            )
        if (other := seen.setdefault("".join(label.casefold().split()), label)) != label:
            raise MortgpError(
                f"The {labels.name} '{label}' in line {line} is also spelled '{other}'. Use one."
            )
