"""From a folder of Eurostat's files, or one file of deaths, to data."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path

from mortgp.data.causes import Causes, Grouping
from mortgp.data.mortality import MortalityData
from mortgp.data.request import Names, chosen_names, selected
from mortgp.errors import MissingFiles, MortgpError, listing, unknown
from mortgp.files import PathLike
from mortgp.readers.decoding.blocks import Sheet
from mortgp.readers.decoding.locate import Location, files_under, table_in
from mortgp.readers.eurostat import datasets, places
from mortgp.readers.eurostat.causes import TOTALS, in_groups
from mortgp.readers.eurostat.dialect import Top, recognise
from mortgp.readers.tabular.file import Table
from mortgp.readers.tabular.layout import Layout, Role
from mortgp.readers.tabular.reading import Reading
from mortgp.readers.tabular.selection import Selection

_NO_TABLES = (".xlsx", ".xml", ".json", ".pdf")  # what else the data browser hands out


@dataclass(frozen=True)
class _File:
    location: Location
    holds: str = "deaths"

    @cached_property
    def top(self) -> Top:
        if top := Top.of(Sheet.read(self.location, None, None, None)):
            return top
        raise MortgpError(
            f"{self.location.path} is in none of Eurostat's layouts that are read. Download it as TSV or SDMX-CSV, "
            "and not as a spreadsheet. A table of your own goes to `read_table` or `data=table`."
        )

    @property
    def layout(self) -> Layout:
        return Layout(measure="rate" if self.top.holds_rates else self.holds)

    @cached_property
    def places(self) -> set[str]:
        """What is in its `geo`, from a pass that selects no row."""
        nowhere = Selection(countries=[""])  # an empty label matches no place
        Table.read(
            self.location, self.layout, Role(self.holds, apart=self.holds == "deaths"), nowhere, [recognise]
        )
        return nowhere.seen["country"]


def read_eurostat(
    path: PathLike,
    *,
    countries: Names | None = None,
    sexes: Names | None = None,
    ages: Sequence[int] | None = None,
    years: Sequence[int] | None = None,
    causes: Causes | None = None,
    exposures: PathLike | None = None,
) -> MortalityData:
    """Read Eurostat's TSV or SDMX-CSV files from a folder, or one file of deaths with the populations beside it.

    A country is given by Eurostat's code or name, or by its HMD code, and a region by its NUTS code; `SE??` is every
    NUTS 2 region of Sweden. Without `causes`, deaths are from all causes. `exposures` is a file or folder of
    Eurostat's populations, in place of those beside the deaths.
    """
    root = Path(path).expanduser().absolute()
    grouping = None if causes is None else Grouping.of(causes)
    asked = None if countries is None else chosen_names("countries", countries)
    files = _deaths(root, asked, grouping is not None)
    offered = _places_in(files)
    chosen, notices = _chosen(asked, offered)
    people: list[_File] = []
    if not files[0].top.holds_rates:
        beside = root.parent if root.is_file() else root
        people = _people(
            beside if exposures is None else Path(exposures).expanduser().absolute(), chosen, root
        )
    elif exposures is not None:
        raise MortgpError(f"{files[0].location.path} holds rates, which take no `exposures`. Leave it out.")
    labels = {place: places.label_of(place) for place in offered | _places_in(people)}
    selection = Selection.of([labels[place] for place in chosen], sexes, ages, years)
    reading = Reading(
        [partial(recognise, by_cause=partial(in_groups, grouping))],
        selection,
        Layout(labels={"country": labels}, measure=files[0].layout.measure),
        regrouped=True,
    )
    data = reading.data([file.location for file in files], [file.location for file in people])
    if grouping:
        whole = bool(grouping.rest) or any(
            item in TOTALS for items in grouping.groups.values() for item in items
        )
    else:
        whole = "cause" not in data.grid.factors
    data = data.with_provenance(
        all_causes=whole, summed=whole and not grouping and "icd10" in files[0].top.codes
    )
    if absent := sorted({labels[place] for place in chosen} - {*data.grid.levels("country")}):
        notices.append(f"Left out, with no deaths by age in the selection: {listing(absent)}.")
    return selected(data.noting(*notices), sexes=selection.sexes, ages=selection.ages, years=selection.years)


def available(path: PathLike) -> list[str]:
    """The labels of the places that have deaths in the files."""
    root = Path(path).expanduser().absolute()
    files = (
        _deaths(root, None, False) if root.is_file() else _files(files_under(root), datasets.DEATHS, "deaths")
    )
    return sorted({*map(places.label_of, _places_in(files))})


def _files(found: Sequence[Location], wanted: Sequence[str], holds: str) -> list[_File]:
    """The files of some datasets, told by their names. One that was unpacked stands for its archive."""
    names = {location.path for location in found}
    return [
        _File(location, holds)
        for location in found
        if datasets.named_in(location.path.name) in wanted and location.path.suffix.lower() not in _NO_TABLES
        if not (location.path.suffix == ".gz" and location.path.with_suffix("") in names)
    ]


def _places_in(files: Sequence[_File]) -> set[str]:
    return {place for file in files for place in file.places}


def _deaths(root: Path, asked: Sequence[str] | None, by_cause: bool) -> list[_File]:
    """The files of the first dataset that has every place asked for. Two datasets by cause continue each other."""
    if root.is_file():
        file = _File(table_in(root, None))
        if by_cause and "icd10" not in file.top.codes:
            raise MortgpError(
                f"Cannot group causes: {root} has none. Use hlth_cd_aro, or leave `causes` out."
            )
        return [file]
    order = [datasets.BY_CAUSE, ("hlth_cd_acdr2",)]
    order = order if by_cause else [*((name,) for name in datasets.ALL_CAUSES), *order, ("demo_mlifetable",)]
    found = files_under(root)
    sets = [files for wanted in order if (files := _files(found, wanted, "deaths"))]
    for files in sets:
        if all(places.matches(name, _places_in(files)) for name in asked or ()):
            return files
    offered = _places_in([file for files in sets for file in files])
    absent = [name for name in asked or () if not places.matches(name, offered)]
    level = max(map(places.level_of, absent if sets else asked or ()), default=0)
    needed = _needed(level, by_cause)
    if sets and (not absent or _files(found, needed[:1], "deaths")):
        return _files(found, needed[:1], "deaths") or sets[0]  # which then says what it lacks
    if sets and not level and places.code_of(absent[0]) == absent[0]:
        return sets[0]
    raise MissingFiles(
        f"No Eurostat file in {root}{'' if root.exists() else ', which does not exist,'} has deaths"
        f"{' by cause' * by_cause}{f' for {listing(absent)}' if absent else ''}. Files are told by name.\n"
        + datasets.how_to_fetch(needed, root)
    )


def _needed(level: int, by_cause: bool) -> tuple[str, ...]:
    """The datasets for places down to a level of the NUTS. That of populations is the last."""
    if by_cause:
        return ("hlth_cd_acdr2",) if level else (*datasets.BY_CAUSE, "demo_pjan")
    if level == 3:
        return "demo_r_magec3", "demo_r_pjangrp3"
    return ("demo_r_magec", "demo_r_d2jan") if level else datasets.FILES


def _people(path: Path, chosen: Sequence[str], deaths: Path) -> list[_File]:
    """The file that is named, or the files of the dataset that has most of the places."""
    if path.is_file():
        return [_File(table_in(path, None), "exposure")]
    if path == deaths.parent:
        found = [Location(file) for file in sorted(path.iterdir()) if file.is_file()]
    else:
        found = files_under(path)
    best: tuple[int, list[_File]] = (0, [])
    for dataset in datasets.POPULATIONS:
        files = _files(found, [dataset], "exposure")
        count = len({*map(places.code_of, chosen)} & {*map(places.code_of, _places_in(files))})
        best = max(best, (count, files), key=lambda pair: pair[0])
        if count == len(chosen):
            break
    if not best[1]:
        needed = _needed(max(map(places.level_of, chosen)), False)[-1:]
        raise MissingFiles(
            f"No Eurostat file in {path} has the population of {listing(chosen, 4)}. Name one in `exposures`, or get "
            f"one.\n{datasets.how_to_fetch(needed, path)}"
        )
    return best[1]


def _chosen(asked: Sequence[str] | None, offered: set[str]) -> tuple[list[str], list[str]]:
    """The places as the files write them, and notices."""
    if asked is None:
        chosen = places.countries_among(offered)
        others = sorted(offered - {*chosen})
        notices = [
            f"Left out, as they overlap the countries, unless named in `countries`: {listing(others)}."
        ]
        notices *= bool(others)
    else:
        if absent := [name for name in asked if not places.matches(name, offered)]:
            raise unknown("place in Eurostat's deaths:", absent[0], sorted(map(places.label_of, offered)))
        chosen = sorted({place for name in asked for place in places.matches(name, offered)})
        others = places.unplaced(chosen, offered)
        notices = [f"Deaths of an unknown region, in {listing(others)}, are in none of the selected ones."]
        notices *= bool(others)
    if "FR" in map(places.code_of, chosen):
        notices.append("Eurostat's France includes the overseas departments. Metropolitan France is FX.")
    return chosen, notices
