"""Which of HMD's files a folder or a zip holds, and which of them serve each country best."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from pathlib import Path

from mortgp.files import PathLike
from mortgp.readers.decoding.blocks import Sheet
from mortgp.readers.decoding.locate import Location, files_under, the_one
from mortgp.readers.hmd.kinds import LIFE_TABLES, NAME, Kind

POOLED = ""  # in place of a country, for a file that holds them all
_FILE = re.compile(
    rf"(?i)(?:(?P<country>[A-Z\d_]+)[._])?(?P<name>{NAME.pattern.removeprefix('(?i)')}"
    r"(?:\.txt)?\.(?:txt|csv|tsv|xlsx?))"
)
_OF_STATISTIC = re.compile(r"(?i)deaths|exposures|death_rates|population|lt_(?:female|male|both)")
_SIZES = ("1x1", "5x1")


@dataclass(frozen=True)
class Recipe:
    """The files that give a country's rates: a statistic of the dead, and perhaps one of the living."""

    dead: Kind
    living: Kind | None

    @property
    def is_counted(self) -> bool:
        """Whether it gives HMD's own deaths and exposures."""
        return self.dead.statistic == "deaths" and bool(self.living and self.living.statistic == "exposures")


def _recipes(dead: str, living: str | None, sizes: Sequence[str] = _SIZES) -> list[Recipe]:
    """Fine groups before wide ones. The living are in groups at least as fine as the dead."""
    pairs = [(own, other) for own, other in product(sizes, sizes) if own == "5x1" or other != "5x1"]
    pairs.sort(key=lambda pair: (pair[0] == "5x1", pair[0] != pair[1]))
    return [Recipe(Kind(dead, own), Kind(living, other) if living else None) for own, other in pairs]


PLAIN = [Recipe(Kind("deaths", size), Kind("exposures", size)) for size in _SIZES]
RECIPES = [
    *PLAIN,
    *_recipes("deaths", "exposures", (*_SIZES, "lexis")),
    *_recipes("mx", "exposures", (*_SIZES, "lexis")),
    *_recipes("ltper", "exposures", (*_SIZES, "lexis")),
    *_recipes("deaths", "population", (*_SIZES, "lexis")),
    *_recipes("mx", "population"),
    *_recipes("ltper", "population"),
    *_recipes("mx", None),
    *_recipes("ltper", None),
]


@dataclass(frozen=True)
class Catalogue:
    """The copies of each country's files of each kind."""

    copies: dict[tuple[str, Kind], list[Location]]
    widened: bool = False  # whether it reaches into the folders beside the one that was named

    @classmethod
    def of(cls, path: PathLike) -> "Catalogue":
        """Of a folder or a zip. One folder of the download by statistic is completed from those beside it."""
        own = cls(_copies(files_under(path)) or _copies(files_under(path, depth=4)))
        folder = Path(path).expanduser().absolute()
        if not _is_of_statistic(folder) or own.countries(PLAIN):
            return own
        root = next(parent for parent in folder.parents if not _is_of_statistic(parent))
        beside = [x for x in root.iterdir() if _is_of_statistic(x)] if root.is_dir() else [root]
        named = [key for key in own.copies if not key[1].refusal]
        countries, grouped = {country for country, _ in named}, all(kind.size == "5x1" for _, kind in named)
        others = {
            (country, kind): files
            for (country, kind), files in _copies(file for x in beside for file in files_under(x)).items()
            if countries & {country, POOLED} or (countries and country == POOLED)
            if not grouped or kind.size == "5x1" or kind.measure == "exposure"
        }
        return cls(others | own.copies, widened=bool(others.keys() - own.copies.keys()))

    @cached_property
    def pooled_countries(self) -> set[str]:
        """The files of one download all pool the same countries, so one of them is asked."""
        kinds = [kind for country, kind in self.copies if country == POOLED and not kind.refusal]
        if not kinds:
            return set()
        kind = min(kinds, key=lambda kind: (kind.statistic != "deaths", kind.size != "5x1"))
        sheet = Sheet.read(self.copies[POOLED, kind][0], None, None, None)
        found: set[str] = set()
        with sheet.document.blamed():
            for line, row, place in _pooled_header(sheet):
                for block in sheet.blocks(len(row), line):
                    found.update(block.columns[place].unique().to_pylist())
                found -= {"", row[place]}
        return found

    def countries(self, recipes: Sequence[Recipe] = RECIPES) -> dict[str, Recipe]:
        """Each country that one of the recipes serves, with the first that does."""
        present = {country for country, _ in self.copies} - {POOLED} | self.pooled_countries
        return {
            country: recipe
            for country in sorted(present)
            for recipe in reversed(recipes)
            if all(self.files(country, kind) for kind in (recipe.dead, recipe.living) if kind)
        }

    def files(self, country: str, kind: Kind) -> list[tuple[str, Kind]]:
        """Where a country has a kind, in files of its own or else pooled. Life tables come in a file a sex."""
        kinds = [Kind(name, kind.size) for name in LIFE_TABLES] if kind.statistic == "ltper" else [kind]
        for owner in (country, *[POOLED] * (country in self.pooled_countries)):
            if found := [(owner, each) for each in kinds if (owner, each) in self.copies]:
                return found
        return []

    def location(self, owner: str, kind: Kind) -> Location:
        """The one file, labelled such as `DNK/Deaths_1x1.txt`. Of a life table in several formats, the text."""
        copies = self.copies[owner, kind]
        texts = [x for x in copies if x.path.suffix.lower() == ".txt" and kind.statistic in LIFE_TABLES]
        found = the_one(texts or copies)
        name = _FILE.sub(r"\g<name>", found.path.name)
        return replace(found, label=f"{owner}/{name}" if owner else name)


def _is_of_statistic(path: Path) -> bool:
    """Whether it is such as `deaths`, `deaths/Deaths_1x1` or `deaths.zip`."""
    name = path.name.removesuffix(".zip")
    return bool(_OF_STATISTIC.fullmatch(name) or NAME.fullmatch(name))


def _copies(files: Iterable[Location]) -> dict[tuple[str, Kind], list[Location]]:
    copies: dict[tuple[str, Kind], list[Location]] = {}
    for location in files:
        if (match := _FILE.fullmatch(location.path.name)) and (kind := Kind.named(match["name"])):
            folder = next(parent for parent in location.path.parents if parent.name.upper() != "STATS")
            # Only a file that nothing else gives a country is opened, since a download has thousands.
            nameless = not match["country"] and folder == location.path.parent
            pooled = nameless and b"popname" in location.head().replace(b"\0", b"").lower()
            country = POOLED if pooled else (match["country"] or folder.stem).upper()
            copies.setdefault((country, kind), []).append(location)
    return copies


def _pooled_header(sheet: Sheet) -> list[tuple[int, list[str], int]]:
    """The line and the cells of the header, and the place of the countries in it; or nothing."""
    found = (
        (line, row, i) for line, row in sheet.top for i, cell in enumerate(row) if cell.lower() == "popname"
    )
    return [*found][:1]
