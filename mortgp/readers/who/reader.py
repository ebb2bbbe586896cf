"""The WHO Mortality Database: raw deaths by cause under ICD-7 to ICD-10, and populations."""

import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import groupby, product
from pathlib import Path

import numpy as np
import pandas as pd

from mortgp.data.causes import Causes, Grouping, names_in
from mortgp.data.grid import Grid
from mortgp.data.mortality import MortalityData
from mortgp.data.request import SEXES, Names, chosen_names, chosen_sexes, selected
from mortgp.data.selection import inclusive_range
from mortgp.data.tidy import FIRST_YEAR, LAST_YEAR
from mortgp.data.withheld import settled
from mortgp.errors import MissingFiles, MortgpError, listing
from mortgp.files import PathLike
from mortgp.readers import hmd
from mortgp.readers.decoding.locate import Location, files_under, the_one
from mortgp.readers.decoding.text import credited
from mortgp.readers.who.countries import HMD_CODES, label, number_of
from mortgp.readers.who.counts import FORMATS, Tally, by_age, shared_groups, spread
from mortgp.readers.who.file import CHINA, COUNTS, KEYS, POPULATION, country_names, extract
from mortgp.readers.who.lists import LISTS
from mortgp.readers.who.recipes import Recipe

_SUFFIX = r"(\.(csv|txt|tsv|xlsx?|xlsb|ods))?"
_DEATHS = re.compile(rf"[^.]*icd_?\d[^.]*{_SUFFIX}", re.IGNORECASE)
_SUPPLEMENT = re.compile(r"(germany|norway)\.(xlsx|csv)", re.IGNORECASE)  # the members of morticd10_add.zip
_POPULATIONS = re.compile(rf"(mort_)?pop{_SUFFIX}", re.IGNORECASE)
_NAMES = re.compile(rf"(mort_)?country_codes{_SUFFIX}", re.IGNORECASE)
_SEX_CODES = {"male": [1], "female": [2], "total": [1, 2, 9]}
_FETCH = "`mortgp task=download data=who` fetches WHO's files; it needs no registration."
CREDIT = (
    "Source of data: World Health Organization, WHO Mortality Database. The analyses, interpretations and "
    "conclusions are the author's and not WHO's, which is responsible only for the provision of the original "
    "information. WHO's data are not for commercial use."
)
MAX_UNNAMED = 10  # countries read when none is named


def read_who(
    path: PathLike,
    *,
    countries: Names | int | Iterable[int] | None = None,
    sexes: Names | None = None,
    ages: Sequence[int] | None = None,
    years: Sequence[int] | None = None,
    causes: Causes | None = None,
    exposures: PathLike | None = None,
) -> MortalityData:
    """Read WHO's raw files, zipped or not, from a folder, or one file of deaths.

    A country is given by WHO's number or name, or by its HMD code. Without `causes`, deaths are from all
    causes. Exposures come from the HMD folder `exposures`. By default they are WHO's populations, unless
    the `hmd` beside the WHO folder covers more of a country's years.
    """
    grouping = None if causes is None else Grouping.of(causes)
    first, last = (FIRST_YEAR, LAST_YEAR) if years is None else inclusive_range("years", years)
    sexes = chosen_sexes(SEXES, sexes)
    root = Path(path).expanduser().absolute()
    files, populations, names = _catalogue(root)
    numbers = _chosen_numbers(countries, files, names)
    extracts = {location: extract(location, numbers) for location in (*files, *populations)}
    present = frozenset().union(*(each.present for each in extracts.values()))
    if absent := [label(number, names) for number in numbers if number not in present]:
        raise MissingFiles(
            f"The WHO files in {root} have no deaths for {listing(absent)}. {_FETCH}\n"
            f"Countries there: {listing(sorted(label(x, names) for x in present), 60) or 'none'}."
        )
    rows = _without_copies(pd.concat([x.rows.assign(file=str(at.path)) for at, x in extracts.items()]))
    beside = (root.parent if root.is_file() else root).parent / "hmd"
    parts, notices = [], []
    for number in numbers:
        name, own = label(number, names), rows[rows["country"] == number]
        covered = _spans(own.loc[own["list"] != POPULATION, "year"])
        own = own[own["year"].between(first, last) & own["sex"].isin([*_codes(sexes), 9])]
        deaths, said = _usable(own[own["list"] != POPULATION], name, sexes)
        notices += said
        if deaths.empty:
            notices.append(
                f"Left out {name}, with no deaths by age in the selection; it has rows for {covered}."
            )
            continue
        recipes, said = _recipes(name, deaths, grouping)
        deaths = deaths[deaths["list"].isin(recipes)]
        notices += said
        if number == CHINA:
            notices.append(
                f"{name}: the data are of selected urban and rural areas, with under 10% of all deaths."
            )
        population = own[(own["list"] == POPULATION) & own["frmat"].isin(FORMATS) & (own["sex"] != 9)]
        population = population[population["year"].isin(deaths["year"])]
        source, said = _exposure_source(number, name, deaths, population, exposures, beside)
        parts.append(_assembled(name, deaths, source, sexes, recipes, grouping).noting(*said))
    if not parts:
        raise MortgpError(" ".join(notices))
    data = MortalityData.combine(parts)
    digests = {at.file.name: x.sha256 for at, x in extracts.items() if len(x.rows)}
    data = data.with_provenance(
        sources={**digests, **data.provenance.sources}, credits=(CREDIT, *data.provenance.credits)
    ).noting(*notices)
    if not data.observed.any():
        raise MortgpError(f"No cell of the selection has a rate. {' '.join(data.provenance.notices)}")
    data = selected(data, sexes=sexes, ages=ages, years=years)
    return data.with_provenance(all_causes=False) if grouping and not grouping.rest else data


def available(path: PathLike) -> list[str]:
    """The countries that have deaths in the files."""
    files, _, names = _catalogue(Path(path).expanduser().absolute())
    return sorted(label(number, names) for number in _chosen_from(files))


def _catalogue(root: Path) -> tuple[list[Location], list[Location], dict[int, str]]:
    """The files of deaths and of populations, and the countries' names. A lone file has the others beside it."""
    found = files_under(root)
    deaths = [at for at in found if _holds_deaths(at)]
    if root.is_file():
        deaths = deaths or list(found)
        near = [
            x for x in sorted(root.parent.iterdir()) if _POPULATIONS.match(x.name) or _NAMES.match(x.name)
        ]
        found += [at for file in near if file.is_file() for at in files_under(file)]
    if not deaths:
        raise MissingFiles(
            f"No WHO files in {root}{'' if root.exists() else ', which does not exist'}.\n"
            f"Looked for morticd10_part1.zip and its like, zipped or not.\n{_FETCH}"
        )
    names = [at for at in found if _NAMES.fullmatch(at.path.name)]
    populations = [at for at in found if _POPULATIONS.fullmatch(at.path.name)]
    return deaths, populations, country_names(the_one(names)) if names else {}


def _holds_deaths(at: Location) -> bool:
    name = at.path.name
    if at.path.parent.stem.lower() == "morticd10_add" and at.path.suffix.lower() == ".xlsx":
        return not name.startswith(("~$", "."))
    return bool(_DEATHS.fullmatch(name) or _SUPPLEMENT.fullmatch(name)) and not name.startswith("~$")


def _chosen_from(files: Sequence[Location]) -> list[int]:
    return sorted(frozenset().union(*(extract(location, []).present for location in files)))


def _chosen_numbers(asked: object, files: Sequence[Location], names: dict[int, str]) -> list[int]:
    if asked is not None:
        return list(dict.fromkeys(number_of(x, names) for x in chosen_names("countries", names_in(asked))))
    present = _chosen_from(files)
    if not present:
        raise MortgpError(f"There are no rows of deaths in {listing(str(at.path) for at in files)}.")
    if len(present) > MAX_UNNAMED:
        raise MortgpError(
            f"The WHO files hold {len(present)} countries. Choose among them, as in data.countries=[NLD,Japan]: "
            f"{listing(sorted(label(number, names) for number in present), 250)}."
        )
    return present


def _without_copies(rows: pd.DataFrame) -> pd.DataFrame:
    """A file may be there both zipped and unzipped. Rows that disagree are refused."""
    rows = rows.drop_duplicates(rows.columns.drop("file"), ignore_index=True)
    if (twice := rows.duplicated(KEYS, keep=False)).any():
        key = rows.loc[twice, KEYS].iloc[0]
        files = rows.loc[(rows[KEYS] == key).all(axis=1), "file"].unique()
        raise MortgpError(
            f"Two rows differ for {listing(f'{name} {key[name]}' for name in KEYS)}, in {listing(files)}. "
            "Keep one vintage of each file, with its columns Admin1 and SubDiv."
        )
    return rows


def _usable(deaths: pd.DataFrame, name: str, sexes: list[str]) -> tuple[pd.DataFrame, list[str]]:
    """The rows of the selected sexes that have ages, in one known list a year."""
    notices = []

    def without(bad: pd.Series, reason: str) -> pd.DataFrame:
        if bad.any():
            notices.append(f"{name}, {_spans(deaths.loc[bad, 'year'])}: left out, {reason}.")
        return deaths[~bad]

    deaths = deaths[(deaths["sex"] != 9) | (deaths["n1"] != 0)]
    deaths = without(~deaths["sex"].isin(_codes(sexes)), "the deaths of unspecified sex")
    strange = ~deaths["list"].isin(LISTS)
    deaths = without(
        strange, f"the rows in a list that is not read ({listing(deaths['list'][strange].unique())})"
    )
    # A row with no ages, under an all-cause row that has them, is a row whose ages are withheld.
    ageless, blocks = ~deaths["frmat"].isin(FORMATS), [deaths[key] for key in ("year", "sex", "list")]
    is_total = deaths["cause"] == deaths["list"].map({kind: x.total for kind, x in LISTS.items()})
    frmat = deaths["frmat"].where(is_total & ~ageless).groupby(blocks).transform("max")
    deaths = deaths.assign(frmat=deaths["frmat"].mask(ageless & frmat.notna(), frmat).astype(int))
    deaths.loc[ageless, COUNTS[1:]] = np.nan
    lost = (ageless & frmat.isna()).groupby(blocks).transform("any")
    deaths = without(lost.astype(bool), "the deaths that are not given by age")
    rank = deaths["list"].map(list(LISTS).index)
    return without(
        rank < rank.groupby(deaths["year"]).transform("max"), "the older of two cause lists"
    ), notices


def _recipes(
    name: str, deaths: pd.DataFrame, grouping: Grouping | None
) -> tuple[dict[str, Recipe], list[str]]:
    """The recipe for each of a country's lists that can give the grouping, of which there must be one."""
    recipes, notices, refusals = {}, [], []
    for kind in sorted(set(deaths["list"])):
        rows = deaths[deaths["list"] == kind]
        try:
            recipes[kind] = (
                Recipe.of(kind, grouping, set(rows["cause"])) if grouping else Recipe.of_all_causes(kind)
            )
            notices += recipes[kind].notices
        except MortgpError as error:
            refusals.append(f"{name} has WHO's list {kind} in {_spans(rows['year'])}. {error}")
    if not recipes:
        raise MortgpError("\n".join(refusals))
    return recipes, [*notices, *(f"{text} These years are left out." for text in refusals)]


def _exposure_source(
    number: int,
    name: str,
    deaths: pd.DataFrame,
    population: pd.DataFrame,
    folder: PathLike | None,
    beside: Path,
) -> tuple[pd.DataFrame | hmd.Table, list[str]]:
    """One source for all of a country's years, since a change of source would look like a change of rates."""
    years, own = set(deaths["year"]), set(population["year"])
    if folder is not None:
        if number not in HMD_CODES:
            raise MortgpError(
                f"HMD has no exposures for {name}. Leave exposures out, to use WHO's populations."
            )
        return hmd.read_exposures(folder, name), []
    if own != years and number in HMD_CODES:
        with suppress(MissingFiles):
            table = hmd.read_exposures(beside, name)
            if len(years.intersection(table.grid.years)) > len(own):
                return table, [
                    f"{name}: WHO has no population for {_spans(years - own)}, so all exposures are HMD's."
                ]
    if not own:
        raise MissingFiles(
            f"{name}'s deaths of {_spans(years)} need exposures, and neither WHO's populations "
            f"(mort_pop.zip) nor the HMD folder {beside} gives any for those years."
        )
    return population, []


def _assembled(
    name: str,
    deaths: pd.DataFrame,
    source: pd.DataFrame | hmd.Table,
    sexes: list[str],
    recipes: dict[str, Recipe],
    grouping: Grouping | None,
) -> MortalityData:
    aged = deaths if isinstance(source, hmd.Table) else pd.concat([deaths, source])
    tally = Tally(shared_groups(aged["frmat"].unique()), grouping.rest if grouping else None)
    sizes = aged.groupby("year")["frmat"].unique().map(lambda formats: len(shared_groups(formats)))
    if sizes.max() > len(tally.groups):
        coarse = f"{len(tally.groups)} age groups up to {tally.groups.labels[-1]}"
        tally.remark(
            f"ages are at their coarsest, so all years share {coarse}", *sizes.index[sizes == sizes.min()]
        )
    years = range(deaths["year"].min(), deaths["year"].max() + 1)
    grid = Grid(("sex",), tuple((sex,) for sex in sexes), tally.groups, years)
    causes = grouping.names if grouping else [""]
    counts = {sex: np.full((4, len(causes), *grid.shape[1:]), np.nan) for sex in (1, 2)}
    counts[9] = np.zeros_like(counts[1])
    for (year, sex, kind), rows in deaths.groupby(["year", "sex", "list"]):
        counts[sex][..., year - years.start] = tally.deaths(rows, recipes[kind])
    bounded = np.stack([sum(counts[code] for code in _SEX_CODES[sex]) for sex in sexes], axis=2)
    values, withheld = settled(*bounded)

    exposure = source.on(grid) if isinstance(source, hmd.Table) else _populations(source, grid, tally)
    lacking = (np.isnan(exposure) & ~np.isnan(values).all(axis=0)).any(axis=(0, 1))
    if np.isnan(exposure).all():
        raise MortgpError(f"The exposures of {name} cover none of {_spans(deaths['year'])}.")
    tally.remark("exposures are lacking", *np.array(years)[lacking])
    tally.remark("WHO has no deaths by age", *set(years).difference(deaths["year"]))
    notices = [f"{name}, {_spans(when)}: {text}." for text, when in tally.remarks.items() if when]
    notices += [f"{name}: {text}" for text in withheld]
    revisions = deaths.groupby("year")["list"].first().map(lambda kind: LISTS[kind].revision)
    if grouping and (changes := revisions[revisions.diff().fillna(0) != 0]).size:
        starts = listing(f"ICD-{revision} in {year}" for year, revision in changes.items())
        notices.append(f"{name} changes to {starts}. Causes may break there; data.icd_changes bridges them.")

    grid = replace(grid, factors=("cause", "sex"), keys=tuple(product(causes, sexes))) if grouping else grid
    data = MortalityData(
        grid, deaths=values.reshape(grid.shape), exposure=np.tile(exposure, (len(causes), 1, 1))
    )
    data = credited(data, source.document, credits=[hmd.CREDIT]) if isinstance(source, hmd.Table) else data
    return data.with_factor("country", name).with_provenance(all_causes=tally.all_causes).noting(*notices)


def _populations(rows: pd.DataFrame, grid: Grid, tally: Tally) -> np.ndarray:
    counts = by_age(rows, grid.ages)
    tally.remark("people of unknown age were spread in proportion", *rows["year"][counts[:, -1] > 0])
    by_sex = np.full((2, *grid.shape[1:]), np.nan)
    by_sex[rows["sex"] - 1, :, rows["year"] - grid.years.start] = spread(counts, counts[:, :-1])
    return np.stack([sum(by_sex[code - 1] for code in _SEX_CODES[sex][:2]) for (sex,) in grid.keys])


def _codes(sexes: list[str]) -> list[int]:
    return [code for sex in sexes for code in _SEX_CODES[sex]]


def _spans(years: Iterable[int]) -> str:
    """`1950-1967, 1970`."""
    runs = [list(run) for _, run in groupby(enumerate(sorted(set(years))), lambda item: item[1] - item[0])]
    return listing(f"{run[0][1]}-{run[-1][1]}" if run[1:] else run[0][1] for run in runs) or "no year"
