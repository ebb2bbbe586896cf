"""The Human Mortality Database: deaths and exposures from all causes."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mortgp.data.grid import Grid
from mortgp.data.joining import realigned
from mortgp.data.mortality import MortalityData
from mortgp.data.request import Names, selected
from mortgp.data.tidy import arrays_from_frame
from mortgp.errors import MortgpError, listing, said_once
from mortgp.files import PathLike
from mortgp.readers.decoding.locate import chosen_countries
from mortgp.readers.decoding.text import Document
from mortgp.readers.hmd.catalogue import PLAIN, POOLED, Catalogue, Recipe
from mortgp.readers.hmd.dialect import recognise
from mortgp.readers.hmd.kinds import LIFE_TABLES, Kind
from mortgp.readers.tabular import file
from mortgp.readers.tabular.layout import OPTIONS, Layout, Role
from mortgp.readers.tabular.reading import Reading
from mortgp.readers.tabular.selection import Selection

_WANTED = (
    "XXX/Deaths_1x1.txt and XXX/Exposures_1x1.txt (or 5x1; also under XXX/STATS/, as XXX.Deaths_1x1.txt or "
    "XXX_Deaths_1x1.txt, or in a zip); else for Population.txt beside the deaths, or for Mx or period life tables"
)
_DIALECTS = (partial(recognise, vouched=True),)
_ONE_COUNTRY = Layout(ignore=["PopName"])
_DEAD = {"deaths": "deaths", "mx": "death rates (Mx)", "ltper": "life tables"}
_LIVING = {
    "exposures": "with exposures, so the deaths are rates times exposures",
    "population": "with populations, so the exposures only approximate HMD's",
    None: "alone, so there are rates only",
}
Files = tuple[tuple[str, Kind], ...]  # keys of a catalogue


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
    """Read HMD, or a sister database, from a folder or a zip.

    Each country gives the best that it has: deaths with exposures; else rates or life tables with exposures; else
    deaths with populations; else rates alone. Single ages are preferred to groups.
    """
    catalogue = Catalogue.of(path)
    found, notices = catalogue.countries(), []
    if not found:
        _refuse_unreadable(catalogue)
    if (
        countries is None
        and (plain := catalogue.countries(PLAIN))
        and (others := found.keys() - plain.keys())
    ):
        found = plain
        notices.append(
            f"Left out, lacking the Deaths and Exposures files that the others have: {listing(sorted(others))}. "
            "To read what they do have, name them in `countries`."
        )
    chosen = chosen_countries(countries, found, source="HMD", path=path, files=_WANTED)
    selection = Selection.of(None, sexes, None, None)
    groups: dict[tuple[Files, Files], list[str]] = defaultdict(list)  # a pooled file is read once
    for country in chosen:
        dead, living = (
            catalogue.files(country, x) if x else [] for x in (found[country].dead, found[country].living)
        )
        groups[_of_sexes(dead, selection.sexes), (*living,)].append(country)
    with said_once():
        parts = [_read(catalogue, *files, group, selection.sexes) for files, group in groups.items()]
    if catalogue.widened:
        notices.append(f"{path} is one folder of HMD's download, so those beside it were searched too.")
    data = MortalityData.combine(parts).with_provenance(all_causes=True)
    data = data.noting(*notices, *_second_best({country: found[country] for country in chosen}))
    return selected(data, sexes=selection.sexes, ages=ages, years=years)


def available(path: PathLike) -> list[str]:
    """The countries whose files give rates; none if there is no such folder."""
    return sorted(Catalogue.of(path).countries())


def read_exposures(path: PathLike, country: str) -> Table:
    """A country's exposures, for a source of deaths that has none of its own."""
    catalogue = Catalogue.of(path)
    found = catalogue.countries([Recipe(Kind("exposures", size), None) for size in ("1x1", "5x1", "lexis")])
    wanted = "XXX/Exposures_1x1.txt or XXX/Exposures_5x1.txt"
    chosen_countries([country], found, source="HMD exposure", path=path, files=wanted)
    [(owner, kind)] = catalogue.files(country, found[country].dead)
    location = catalogue.location(owner, kind)
    layout = Layout() if owner == POOLED else _ONE_COUNTRY
    table = file.Table.read(location, layout, Role("exposure"), Selection([country]), _DIALECTS)
    if table is None:
        raise MortgpError(f"{location.path} has no row for {country}.")
    with table.document.blamed():
        grid, arrays = arrays_from_frame(table.frame.drop(columns="country", errors="ignore"), ["exposure"])
    return Table(
        grid, arrays["exposure"], replace(table.document, notices=(*table.document.notices, *table.notices))
    )


def _of_sexes(files: Sequence[tuple[str, Kind]], sexes: Sequence[str] | None) -> Files:
    """The life tables of the sexes that are wanted, if there are any such; and any other file."""
    wanted = sexes or ("female", "male")
    return tuple([key for key in files if LIFE_TABLES.get(key[1].statistic) in wanted] or files)


def _read(
    catalogue: Catalogue, dead: Files, living: Files, countries: Sequence[str], sexes: Sequence[str] | None
) -> MortalityData:
    own, other = [Layout() if files and files[0][0] == POOLED else _ONE_COUNTRY for files in (dead, living)]
    reading = Reading(_DIALECTS, Selection(countries, sexes), own, other)
    try:
        data = reading.data(*([catalogue.location(*key) for key in files] for files in (dead, living)))
    except MortgpError as error:
        if not any(f"`{option}" in str(error) for option in OPTIONS):
            raise
        raise MortgpError(f"{error} Options are for `read_table`, which reads these files too.") from error
    return data if "country" in data.grid.factors else data.with_factor("country", countries[0])


def _refuse_unreadable(catalogue: Catalogue) -> None:
    """Say why, if all the files are of kinds that are not read."""
    if catalogue.copies and all(kind.refusal for _, kind in catalogue.copies):
        (_, kind), copies = next(iter(catalogue.copies.items()))
        raise MortgpError(f"{copies[0].path}: {kind.refusal}")


def _second_best(recipes: dict[str, Recipe]) -> list[str]:
    """A notice for each way in which countries are read that lack deaths or exposures."""
    ways: dict[str, list[str]] = defaultdict(list)
    for country, recipe in recipes.items():
        if not recipe.is_counted:
            living = recipe.living.statistic if recipe.living else None
            ways[f"{_DEAD[recipe.dead.statistic]} {_LIVING[living]}"].append(country)
    return [
        f"For want of deaths with exposures, {listing(countries)} came from {way}."
        for way, countries in ways.items()
    ]
