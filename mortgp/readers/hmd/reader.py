"""The Human Mortality Database: deaths and exposures from all causes."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from mortgp.data.age_labels import DATE
from mortgp.data.grid import Grid
from mortgp.data.joining import realigned
from mortgp.data.mortality import MortalityData
from mortgp.data.request import SEXES, Names, selected
from mortgp.data.tidy import age_groups, arrays_from_frame
from mortgp.errors import MortgpError
from mortgp.files import PathLike
from mortgp.readers.decoding.locate import Location, chosen_countries, files_under, the_one
from mortgp.readers.decoding.notation import in_plain_notation
from mortgp.readers.decoding.text import Document, cell_table, credited, numbers

CREDIT = (
    "HMD. Human Mortality Database. Max Planck Institute for Demographic Research (Germany), University of "
    "California, Berkeley (USA), and French Institute for Demographic Studies (France). "
    "Available at www.mortality.org."
)
_FILE = re.compile(
    r"(?:([A-Z_]+)[._])?(Deaths|Exposures)_([15]x1)(?:\.txt)?\.(?:txt|csv|tsv|xlsx?)", re.IGNORECASE
)
_WANTED = (
    "XXX/Deaths_1x1.txt and XXX/Exposures_1x1.txt (or 5x1; also under XXX/STATS/, "
    "as XXX.Deaths_1x1.txt or XXX_Deaths_1x1.txt, or in a zip)"
)


@dataclass(frozen=True)
class Table:
    """One file's values on (sex, age, year)."""

    grid: Grid
    values: np.ndarray
    document: Document

    def on(self, grid: Grid) -> np.ndarray:
        """The values added up into the age groups of a grid of sexes."""
        with self.document.blamed():
            groups, members = self.grid.ages.merged(grid.ages.lower)
        merged = np.stack([self.values[:, member].sum(axis=1) for member in members], axis=1)
        return realigned(merged, replace(self.grid, ages=groups), grid)


def read_hmd(
    path: PathLike,
    *,
    countries: Names | None = None,
    sexes: Names | None = None,
    ages: Sequence[int] | None = None,
    years: Sequence[int] | None = None,
) -> MortalityData:
    """Read HMD deaths and exposures from a folder or a zip: the 1x1 files, else the 5x1 files."""
    found = _catalogue(path, ("Deaths", "Exposures"))
    parts = []
    for country in chosen_countries(countries, found, source="HMD", path=path, files=_WANTED):
        deaths, exposure = (_table(country, copies) for copies in found[country])
        if deaths.grid.ages != exposure.grid.ages:
            raise MortgpError(
                f"{deaths.document.location.path} and {exposure.document.location.path} "
                "have different age groups. Download both again."
            )
        data = MortalityData(
            deaths.grid, deaths=deaths.values, exposure=realigned(exposure.values, exposure.grid, deaths.grid)
        )
        if deaths.grid.years != exposure.grid.years:
            data = data.noting(
                f"{country}'s deaths and exposures cover different years; only the common ones have rates."
            )
        data = data.with_factor("country", country)
        parts.append(credited(data, deaths.document, exposure.document, credits=[CREDIT]))
    data = MortalityData.combine(parts).with_provenance(all_causes=True)
    return selected(data, sexes=sexes, ages=ages, years=years)


def available(path: PathLike) -> list[str]:
    """The countries that have both deaths and exposures; none if there is no such folder."""
    return sorted(_catalogue(path, ("Deaths", "Exposures")))


def read_exposures(path: PathLike, country: str) -> Table:
    """A country's exposures, for a source of deaths that has none of its own."""
    found = _catalogue(path, ("Exposures",))
    wanted = "XXX/Exposures_1x1.txt or XXX/Exposures_5x1.txt"
    chosen_countries([country], found, source="HMD exposure", path=path, files=wanted)
    return _table(country, found[country][0])


def _catalogue(path: PathLike, kinds: Sequence[str]) -> dict[str, list[list[Location]]]:
    """For each country that has every kind of file, the copies of each kind at the finest common ages."""
    copies: dict[tuple[str, str, str], list[Location]] = {}
    for location in files_under(path):
        if match := _FILE.fullmatch(location.path.name):
            folder = next(parent for parent in location.path.parents if parent.name.upper() != "STATS")
            key = (match[1] or folder.stem).upper(), match[2].title(), match[3].lower()
            copies.setdefault(key, []).append(location)
    return {
        country: [copies[country, kind, size] for kind in kinds]
        for size in ("5x1", "1x1")
        for country, _, _ in copies
        if all((country, kind, size) in copies for kind in kinds)
    }


def _fields(row: list[str]) -> list[str]:
    """A spreadsheet may keep a whole line in one cell."""
    filled = [cell for cell in row if cell.strip()]
    return filled[0].split() if len(filled) == 1 else row


def _ages_behind_dates(ages: list[str]) -> dict[str, str]:
    """The groups that a spreadsheet takes for dates, known by their place between 0 and 15-19."""
    dates = ages[1:4]
    if ages[:5:4] != ["0", "15-19"] or len({*dates}) < 3 or not any(map(DATE.fullmatch, dates)):
        return {}
    groups = zip(dates, ("1-4", "5-9", "10-14"), strict=True)
    return {date: group for date, group in groups if DATE.fullmatch(date)}


def _table(country: str, copies: Sequence[Location]) -> Table:
    location = the_one(copies)
    name = re.sub(r"(?i)^.*(?=deaths_|exposures_)", "", location.path.name)
    document = Document.read(location, f"{country}/{name}")
    with document.blamed():
        rows = document.rows()
        if document.binary or document.separator != " ":
            rows = ((line, _fields(row)) for line, row in rows)
        cells = cell_table(rows, ("year", "age", *SEXES))
        # HMD's own layout has decimal points, as a comma-separated file has.
        separator = "," if document.separator == " " else document.separator
        cells = in_plain_notation(cells, SEXES, separator=separator)
        if restored := _ages_behind_dates(list(cells["age"].iloc[:5])):
            cells["age"] = cells["age"].replace(restored)
            notice = f"In {document.name}, the ages 1-4, 5-9 and 10-14 had become dates, and were restored."
            document = replace(document, notices=(*document.notices, notice))
        columns = {name: numbers(cells, name) for name in ("year", *SEXES)}
        grid, arrays = arrays_from_frame(pd.DataFrame(columns | age_groups(cells), cells.index), SEXES)
    grid = replace(grid, factors=("sex",), keys=tuple((sex,) for sex in SEXES))
    return Table(grid, np.concatenate([arrays[sex] for sex in SEXES]), document)
