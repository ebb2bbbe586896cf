"""From the keys under `data` to `MortalityData`."""

from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar, Literal

from pydantic import field_validator

import mortgp
from mortgp.data import MortalityData
from mortgp.data.selection import inclusive_range
from mortgp.errors import MortgpError, listing, unknown
from mortgp.forecast.options import Options
from mortgp.readers import MissingFiles, eurostat, hcd, hmd, who
from mortgp.readers.tabular.advice import ADVICE
from mortgp.readers.tabular.layout import OPTIONS


@dataclass(frozen=True)
class Reader:
    """How the command calls the reader of one source."""

    read: Callable[..., MortalityData]
    keys: tuple[str, ...]  # what it takes beside countries, sexes, ages and years
    available: Callable[[Any], Any] | None = None  # the countries in a folder, for sources under data.root


TABLE_KEYS = (*OPTIONS, "exposure_options", "check_rates")
READERS = {
    "demo": Reader(mortgp.simulate, ("causes", "seed")),
    "hmd": Reader(mortgp.read_hmd, ("path",), hmd.available),
    "hcd": Reader(mortgp.read_hcd, ("path", "causes", "exposures"), hcd.available),
    "who": Reader(mortgp.read_who, ("path", "causes", "exposures"), who.available),
    "eurostat": Reader(mortgp.read_eurostat, ("path", "causes", "exposures"), eurostat.available),
    "wonder": Reader(mortgp.read_wonder, ("path", "causes")),
    "table": Reader(mortgp.read_table, ("path", "causes", "exposures", *TABLE_KEYS)),
}


@contextmanager
def advising(options: Collection[str], setting: str) -> Iterator[None]:
    """Add to an error how the `options` that it advises are typed: as the `setting` of their name and value."""
    try:
        yield
    except MortgpError as error:
        advised = [x for x in ADVICE.findall(str(error)) if x[0] in options]
        if typed := [f'"{setting.format(name=name, value=value)}"' for name, value in advised]:
            error.args = (f"{error}\nIn the command, type {listing(typed)}.",)
        raise


class Source(Options):
    """One source, and what to select from it. The readers check the ranges and the grouping."""

    name: ClassVar[str] = "data.sources"
    source: str | None = None
    path: str | list[str] | None = None
    exposures: str | None = None
    countries: list[str] | None = None
    sexes: list[str] | None = None
    ages: Any = None
    years: Any = None
    causes: Any = None
    exposure_options: dict[str, Any] | None = None
    columns: dict[str, str | int | list[str | int]] | None = None
    ignore: str | int | list[str | int] | None = None
    where: dict[str, Any] | None = None
    labels: dict[str, Any] | None = None
    fixed: dict[str, str | int] | None = None
    measure: str | None = None
    per: float | None = None
    scale: dict[str, float] | None = None
    population: str | None = None
    absent: str | None = None
    add_rows: bool | None = None
    age_starts: bool | None = None
    check_rates: bool | None = None
    decimal: str | None = None
    zero: str | list[str] | None = None
    missing: str | list[str | int] | None = None
    encoding: str | None = None
    sheet: str | int | None = None

    @field_validator("countries", "sexes", mode="before")
    @classmethod
    def _as_names(cls, value: Any) -> Any:
        if value == []:
            raise ValueError("the list is empty")
        return None if value is None else [str(x) for x in (value if isinstance(value, list) else [value])]

    @property
    def reader(self) -> Reader:
        if self.source not in READERS:
            raise unknown("source", self.source, READERS)
        return READERS[self.source]

    def load(self, root: Path, seed: int) -> MortalityData:
        """Read the selection."""
        given = {key: value for key, value in self if value is not None and key in Source.model_fields}
        for key in given.keys() - {"source", "countries", "sexes", "ages", "years", *self.reader.keys}:
            takers = " or ".join(f"data={name}" for name, reader in READERS.items() if key in reader.keys)
            raise MortgpError(f"data={self.source} does not take data.{key}; it goes with {takers}.")
        del given["source"]
        if "path" in self.reader.keys:
            given["path"] = self._location(root)
        if "seed" in self.reader.keys:
            given["seed"] = seed
        if self.exposures:
            given["exposures"] = Path(self.exposures).expanduser()
        with advising(self.reader.keys, "data.{name}={value}"):
            return self.reader.read(**given)

    def load_among(self, wanted: list[str], root: Path, seed: int) -> MortalityData | None:
        """Read those of the wanted countries that this source has; None if it has none."""
        if self.countries or self.reader.available:
            held = self.countries or self._available(root)
            found = [country for country in wanted if country in held]
            return self.with_options(countries=found).load(root, seed) if found else None
        data = self.load(root, seed)
        found = [country for country in wanted if country in data.grid.levels("country")]
        return data.select(country=found) if found else None

    def _available(self, root: Path) -> list[str]:
        try:
            return list(self.reader.available(self._location(root))) if self.reader.available else []
        except MissingFiles:
            return []

    def _location(self, root: Path) -> Path | list[Path]:
        if isinstance(self.path, list):
            if self.reader.available:
                raise MortgpError(f"For data={self.source}, data.path is one folder, not a list.")
            return [Path(path).expanduser() for path in self.path]
        if self.path:
            return Path(self.path).expanduser()
        if not self.reader.available:
            raise MortgpError(f"data={self.source} needs a file: add data.path=FILE.")
        return root / str(self.source)


class DataConfig(Source):
    """The keys under `data`: one source, or several in `sources` under one selection."""

    name: ClassVar[str] = "data"
    root: str | None = None
    sources: list[dict[str, Any]] | None = None
    countries_if_present: list[str] | None = None  # a preset's; `countries` replaces them
    age_groups: list[int] | None = None  # the first ages of wider groups
    sum_over: str | list[str] | None = None  # factors to add up, such as race
    icd_changes: Any = None  # the first years of new revisions; the job bridges them after `read`
    covariates: str | list[str] | None = None  # files of attributes and paths
    scenario: str | None = None  # a file of the paths' values after the data
    covariate_options: dict[Literal["sheet", "decimal", "encoding"], str] | None = None
    new_series: bool = False  # forecast the series that only the first file of covariates has

    def read(self, seed: int) -> MortalityData:
        """Read every source, join them, and add up factors and age groups if asked to."""
        data = self._joined(seed)
        data = data.sum(self.sum_over) if self.sum_over else data
        return self._with_covariates(data if self.age_groups is None else data.regroup_ages(self.age_groups))

    def _with_covariates(self, data: MortalityData) -> MortalityData:
        files = [self.covariates] if isinstance(self.covariates, str) else self.covariates or []
        if not files and (self.scenario or self.new_series or self.covariate_options):
            raise MortgpError(
                "data.scenario, data.new_series and data.covariate_options need data.covariates=FILE."
            )
        options = {str(name): value for name, value in (self.covariate_options or {}).items()}
        with advising(("decimal",), "data.covariate_options={{{name}: {value}}}"):
            for number, file in enumerate(files):
                table = mortgp.read_covariates(file, **options)
                data = data.with_covariates(table, new_series=self.new_series and not number)
            return data._under(mortgp.read_covariates(self.scenario, **options))[0] if self.scenario else data

    def _joined(self, seed: int) -> MortalityData:
        root = Path(self.root or "data").expanduser()
        wanted = self.countries or self.countries_if_present
        if self.sources is None and (self.countries or not wanted):
            return self.load(root, seed)
        sources = [self] if self.sources is None else self._listed_sources()
        parts = [s.load_among(wanted, root, seed) if wanted else s.load(root, seed) for s in sources]
        found = [part for part in parts if part is not None]
        if not found:
            # Asked outright, the first reader says which files it lacks and where to get them.
            sources[0].with_options(countries=wanted).load(root, seed)
            raise MortgpError(f"No source selects any of {listing(wanted or [])}.")
        data = found[0] if len(found) == 1 else MortalityData.combine(found)
        for number, (source, part) in enumerate(zip(sources, parts, strict=True), start=1):
            if part is None:
                data = data.noting(f"Source {number} ({source.source}) has none of the selected countries.")
        return self._accounting_for(wanted, data, root) if wanted else data

    def _listed_sources(self) -> list[Source]:
        if not self.sources or self.path or self.exposures:
            raise MortgpError(
                "data.sources lists every source with its own path, "
                "such as [{source:hcd},{source:table,path:deaths.csv}]."
            )
        return [self._under_selection(Source(**entry)) for entry in self.sources]

    def _under_selection(self, source: Source) -> Source:
        """A source's own sexes and ranges narrow the shared ones; its own grouping replaces the shared."""
        shared = {key: getattr(self, key) for key in ("sexes", "ages", "years", "causes")}
        for key, value in shared.items():
            own = getattr(source, key)
            if own is None:
                continue
            if value is None or key == "causes":
                shared[key] = own
                continue
            shared[key] = (
                [sex for sex in own if sex in value] if key == "sexes" else _overlap(key, own, value)
            )
            if not shared[key]:
                raise MortgpError(f"Source {source.source} selects {key} {own}, outside data.{key}={value}.")
        return source.with_options(**shared)

    def _accounting_for(self, wanted: list[str], data: MortalityData, root: Path) -> MortalityData:
        present = data.grid.levels("country")
        absent = listing(country for country in wanted if country not in present)
        if not absent:
            return data
        if self.countries:
            raise MortgpError(f"No source gives data for {absent}. They give {listing(present)}.")
        where = "any source" if self.sources else self._location(root)
        return data.noting(f"Absent: {absent}, with no data in {where}. The run uses {listing(present)}.")


def _overlap(key: str, one: Any, other: Any) -> list[int]:
    firsts, lasts = zip(inclusive_range(key, one), inclusive_range(key, other), strict=True)
    return [max(firsts), min(lasts)] if max(firsts) <= min(lasts) else []
