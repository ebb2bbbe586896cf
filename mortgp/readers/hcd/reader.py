"""The Human Cause-of-Death Database: deaths or rates by cause, in five-year age groups."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path

import numpy as np

from mortgp.data.ages import AgeGroups
from mortgp.data.causes import GROUPINGS, Cause, Causes, Grouping, own_causes
from mortgp.data.coverage import false_totals
from mortgp.data.grid import Grid
from mortgp.data.mortality import MortalityData
from mortgp.data.request import Names, chosen_sexes, selected
from mortgp.data.selection import ages_within, inclusive_range
from mortgp.data.tidy import FIRST_YEAR, LAST_YEAR
from mortgp.errors import MissingFiles, MortgpError, listing
from mortgp.files import PathLike
from mortgp.readers import hmd
from mortgp.readers.decoding.locate import Location, chosen_countries, files_under, the_one
from mortgp.readers.decoding.text import credited
from mortgp.readers.hcd.file import HcdFile, age_format
from mortgp.readers.hcd.lists import cause_list
from mortgp.readers.hcd.totals import group_sums

CREDIT = (
    "Human Cause-of-Death Database. French Institute for Demographic Studies (France) and Max Planck "
    "Institute for Demographic Research (Germany). Available at www.mortality.org."
)
_FILE = re.compile(r"([A-Z_]+)_([dm])_(short|interm|full)_(idr|orig)\.(?:csv|xlsx?)", re.IGNORECASE)
_PREFERRED = list(product(("d", "m"), ("idr", "orig"), ("interm", "short", "full")))
_WANTED = "XXX_d_interm_idr.csv (or with short or full for interm, orig for idr, m for d)"
_ROUNDING = {"d": 0.005, "m": 0.5}  # deaths have two decimals, and rates per million none


@dataclass(frozen=True)
class _Country:
    """A country's selected rows, and the causes behind each series to be made from them."""

    code: str
    file: HcdFile
    exposure: HcdFile | hmd.Table | None
    causes: Sequence[Cause]
    total: str  # the code of the all-cause row
    members: dict[str, list[str]]
    notices: list[str]


def read_hcd(
    path: PathLike,
    *,
    countries: Names | None = None,
    sexes: Names | None = None,
    ages: Sequence[int] | None = None,
    years: Sequence[int] | None = None,
    causes: Causes | None = None,
    exposures: PathLike | None = None,
) -> MortalityData:
    """Read HCD files from a folder or a zip, or one such file.

    Of a country's files, deaths are preferred to rates, `idr` to `orig`, and the intermediate list to
    the short one. Exposures come from `XXX_e.csv`, else from the HMD folder `exposures`, which by default
    is the `hmd` beside the HCD folder.
    """
    grouping = None if causes is None else Grouping.of(causes)
    span = (FIRST_YEAR, LAST_YEAR) if years is None else inclusive_range("years", years)
    root, found = Path(path).expanduser().absolute(), _catalogue(path)
    folder = root.parent if _FILE.fullmatch(root.name) else root
    sexes = sexes if sexes is None or isinstance(sexes, str) else list(sexes)
    parts, notices, covered = [], [], {}
    for code in chosen_countries(countries, found, source="HCD", path=path, files=_WANTED):
        (kind, _, size), copies = min(found[code].items(), key=lambda item: _PREFERRED.index(item[0]))
        whole = HcdFile.read(the_one(copies), code, kind)
        with whole.document.blamed():
            file = whole.within(chosen_sexes(whole.keys["sex"], sexes), *span)
            known, total, said = _causes_of(whole, size)
        if file.keys.empty:
            covered[code] = f"{code} covers {whole.keys['year'].min()}-{whole.keys['year'].max()}"
            continue
        try:
            with whole.document.blamed():
                members, derived = _members(grouping, known)
        except MortgpError as error:
            if countries is not None or len(found) == 1:
                raise
            notices.append(f"Left out {code}. {error}")
            continue
        exposure = _exposure_source(file, code, folder, exposures)
        parts.append(
            _Country(code, file, exposure, known, total, members, [*said * bool(grouping), *derived])
        )
    if not parts:
        raise MortgpError(
            notices[0]
            if notices
            else f"There are no data in the years {span[0]}-{span[1]}: {listing(covered.values())}."
        )
    notices += [f"Left out, having no data in {span[0]}-{span[1]}: {text}." for text in covered.values()]
    notices += _compare_lists(parts, grouping)

    files = [file for part in parts for file in (part.file, part.exposure) if isinstance(file, HcdFile)]
    formats = {int(agf) for file in files for agf in file.keys["agf"].unique()}
    groups = age_format(min(formats))
    data = MortalityData.combine([_assembled(part, groups, ages) for part in parts])
    if len(formats) > 1 and data.grid.ages.width[-1] is None:
        notices.append(
            f"The oldest age groups differ between years or countries; all share {groups.labels[-1]}."
        )
    return selected(data.noting(*notices), sexes=sexes, ages=ages, years=years)


def available(path: PathLike) -> list[str]:
    """The countries that have a file of deaths or rates; none if there is no such folder."""
    return sorted(_catalogue(path))


def _catalogue(path: PathLike) -> dict[str, dict[tuple[str, str, str], list[Location]]]:
    found: dict[str, dict[tuple[str, str, str], list[Location]]] = {}
    for location in files_under(path):
        if match := _FILE.fullmatch(location.path.name):
            variant = match[2].lower(), match[4].lower(), match[3].lower()
            found.setdefault(match[1].upper(), {}).setdefault(variant, []).append(location)
    return found


def _causes_of(file: HcdFile, size: str) -> tuple[Sequence[Cause], str, list[str]]:
    """The file's causes, the code of its all-cause row, and what to say when they are grouped."""
    codes = set(file.keys["cause"])
    total = next((code for code in sorted(codes) if re.fullmatch("[A-Z]?0+", code)), "0")
    if not codes - {total}:
        raise MortgpError("The file holds the all-cause row only.")
    if size == "interm" and "104" in codes:
        blocks = file.keys.groupby(["year", "sex"])["cause"].agg(set)
        if short := [year for (year, _), block in blocks.items() if block == codes - {"104"}]:
            raise MortgpError(
                f"The year {short[0]} has 103 causes and others have 104. The two lists differ."
            )
    known, notices = cause_list(size, codes - {total})
    return known, total, notices


def _members(grouping: Grouping | None, known: Sequence[Cause]) -> tuple[dict[str, list[str]], list[str]]:
    if grouping is None:
        return {cause.label: [cause.label] for cause in known}, []
    if grouping.name == "lyu5":
        members, notices = grouping.without("unexplained").derive(known)
        return members, [
            "HCD redistributes ill-defined deaths, so lyu5 has four causes here and no 'unexplained'; "
            "maternal and perinatal deaths are under other_diseases.",
            *notices,
        ]
    members, notices = grouping.derive(known)
    left = [cause.label for cause in known if not any(cause.label in part for part in members.values())]
    if left and grouping.name not in GROUPINGS:
        notices.append(f"In no group, so left out: {listing(left, 4)}.")
    return members, notices


def _compare_lists(parts: Sequence[_Country], grouping: Grouping | None) -> list[str]:
    """Refuse a code that means different causes in different countries, and note lists that differ."""
    if grouping is None:
        if len({tuple(part.members) for part in parts}) == 1:
            return []
        sizes = listing(f"{part.code} {len(part.members)}" for part in parts)
        return [f"The countries have different cause lists ({sizes} causes). A grouping makes them agree."]
    for item in (item for items in grouping.groups.values() for item in items):
        meanings = {}
        for part in parts:
            if labels := own_causes(item, part.causes):
                icd = frozenset().union(*(cause.icd for cause in part.causes if cause.label in labels))
                meanings[icd] = f"{listing(labels, 2)} in {part.code}"
        if len(meanings) > 1:
            raise MortgpError(f"The cause {item} is {' but '.join(meanings.values())}. Use ICD-10 ranges.")
    return []


def _exposure_source(
    file: HcdFile, code: str, folder: Path, exposures: PathLike | None
) -> HcdFile | hmd.Table | None:
    """The country's own exposure file, else HMD's. Rates can do without."""
    names = [f"{code}_E.{suffix}" for suffix in ("CSV", "XLSX", "XLS")]
    if own := [place for place in files_under(folder) if place.path.name.upper() in names]:
        years = file.keys["year"]
        return HcdFile.read(the_one(own), code, "e").within(
            file.keys["sex"].unique(), years.min(), years.max()
        )
    try:
        return hmd.read_exposures(folder.parent / "hmd" if exposures is None else exposures, code)
    except MissingFiles as error:
        if file.kind == "m":
            return None
        raise MissingFiles(
            f"{code}'s deaths need exposures, and {folder} has no {code}_e.csv.\n{error}"
        ) from error


def _assembled(part: _Country, groups: AgeGroups, ages: Sequence[int] | None) -> MortalityData:
    file, source, notices = part.file, part.exposure, list(part.notices)
    sexes, years = sorted(set(file.keys["sex"])), file.keys["year"]
    full = Grid(("sex",), tuple((sex,) for sex in sexes), groups, range(years.min(), years.max() + 1))
    values = file.array(full, [part.total, *(cause.code for cause in part.causes)])
    total, values = values[0], values[1:]
    kept = ages_within(groups, ages)[0]
    found = group_sums(
        values[:, :, kept], total[:, kept], part.causes, part.members, full.years, _ROUNDING[file.kind]
    )
    sums = found.sums
    notices += [f"{part.code}: {notice}" for notice in found.notices]
    if (negative := sums < 0).any():
        notices.append(
            f"{part.code}: {negative.sum():,} negative cells, left by the redistribution of ill-defined "
            f"deaths, were set to 0 (the lowest was {np.nanmin(sums):g})."
        )
    exposure = _exposure_on(full, source)[:, kept]
    if source is not None:
        lacking = (np.isnan(exposure) & ~np.isnan(sums).all(axis=0)).any(axis=(0, 1))
        if lacking.all() and file.kind == "d" and np.isnan(exposure).all():
            raise MortgpError(
                f"{source.document.location.path} has no exposures for {years.min()}-{years.max()}."
            )
        if lacking.any():
            notices.append(
                f"{source.document.name} lacks exposures in {listing(np.array(full.years)[lacking], 6)}."
            )
    if file.kind == "m":
        counts = "there are no counts" if source is None else "deaths are rates times exposures"
        notices.append(f"{file.document.name} holds rates, rounded to one in a million; {counts}.")

    keys = tuple(product([part.code], part.members, sexes))
    grid = replace(full, factors=("country", "cause", "sex"), keys=keys, ages=groups[kept])
    sums = np.maximum(sums, 0).reshape(grid.shape)
    data = MortalityData(
        grid,
        deaths=sums if file.kind == "d" else None,
        rate=sums / 1e6 if file.kind == "m" else None,
        exposure=np.tile(exposure, (len(part.members), 1, 1)),
    )
    misnamed = false_totals(part.members) if found.all_causes else []
    data = data.with_provenance(all_causes=False if misnamed else found.all_causes).noting(*misnamed)
    documents = [file.document, *([source.document] if source else [])]
    credits = [CREDIT, *[hmd.CREDIT] * isinstance(source, hmd.Table)]
    return credited(data, *documents, credits=credits).noting(*notices)


def _exposure_on(grid: Grid, source: HcdFile | hmd.Table | None) -> np.ndarray:
    if source is None:
        return np.full(grid.shape, np.nan)
    if isinstance(source, HcdFile):
        return source.array(grid)[0]
    return source.on(grid)
