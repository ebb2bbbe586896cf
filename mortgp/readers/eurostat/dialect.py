"""Recognising Eurostat's tables, as TSV or SDMX-CSV, and what their dimensions and flags mean."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from mortgp.errors import MortgpError, listing
from mortgp.readers.decoding.blocks import Block, Sheet
from mortgp.readers.eurostat import causes, datasets, places
from mortgp.readers.tabular.layout import Dialect, Layout, Refiner, Request

_LEGEND = {
    "b": "break in the series", "c": "confidential", "d": "definition differs", "e": "estimated", "f": "forecast",
    "i": "imputed", "m": "cannot exist", "n": "not significant", "p": "provisional", "r": "revised",
    "s": "estimated", "u": "low reliability", "z": "not applicable",
    "C": "confidential", "N": "confidential", "P": "confidential",
}  # fmt: skip
_FLAGS = "[bcdefimnprsuz]{1,5}(?:@[CNP])?|@[CNP]"
_FLAG_COLUMNS = {"obs_flag": "flag", "flag and footnotes": "flag", "conf_status": "confidentiality"}
_OF_THE_FILE = (
    "structure",
    "structure_id",
    "structure_name",
    "action",
    "dataflow",
    "last update",
    "freq",
    "unit",
)
_TITLED = r"^([A-Za-z0-9_-]+):.*$"  # `AT: Austria`
_TIME_ACROSS = re.compile(r"(?i)(.+)\\time(?:_period)?")
_PART_OF_YEAR = re.compile(r"\d{4}-?[WMQ]\d+")
_AGES = {
    f"From {a} to {b} years": f"{a}-{b}"
    for a in (1, *range(0, 100, 5))
    for b in range(a // 5 * 5 + 4, 100, 5)
}
_OF_RESIDENTS = ("TOT_RESID", "All deaths of residents in or outside their home country")
_NOT_RATES = ("LIFEXP", "PROBDEATH", "PROBSURV", "PYLIVED", "SURVIVORS", "TOTPYLIVED")


@dataclass(frozen=True)
class Top:
    """The top of one of Eurostat's tables: its headers without their titles, and the first codes under each."""

    written: Mapping[str, str]  # by lower-case name
    codes: Mapping[str, Sequence[str]]
    dataset: str | None
    titled: bool  # whether the cells add titles to their codes
    title_columns: Sequence[int]  # from 1

    @classmethod
    def of(cls, sheet: Sheet) -> "Top | None":
        """None for a table of another source."""
        for n, (_, row) in enumerate(sheet.top):
            if not any("geo" in cell.lower() for cell in row):
                continue
            rows = [cells for _, cells in sheet.top[n + 1 :]]
            across = any(map(_TIME_ACROSS.fullmatch, row))
            if "," in row[0] and (packed := _TIME_ACROSS.fullmatch(row[0])):
                row = [*packed[1].split(","), *row[1:]]
                rows = [[*cells[0].split(","), *cells[1:]] for cells in rows]
            written = [re.sub(_TITLED, r"\1", cell) for cell in row]
            names = [_TIME_ACROSS.sub(r"\1", cell).lower() for cell in written]
            # Other providers of SDMX-CSV have a REF_AREA.
            if "geo" not in names or not (across or {"obs_value", "flag and footnotes"} & {*names}):
                continue
            cells = {name: [x[i] for x in rows if len(x) > i] for i, name in reversed([*enumerate(names)])}
            flows = [cell for name in ("structure_id", "dataflow") for cell in cells.get(name, [])[:1]]
            if flows and ":" in flows[0] and not flows[0].upper().startswith("ESTAT"):
                return None
            titled = any(":" in cell for cell in cells["geo"])
            return cls(
                dict(zip(names, written, strict=True)),
                {
                    name: [*dict.fromkeys(re.sub(_TITLED, r"\1", x) for x in found)]
                    for name, found in cells.items()
                },
                datasets.named_in(flows[0] if flows else sheet.document.name),
                titled,
                _title_columns(names),
            )
        return None

    @property
    def holds_rates(self) -> bool:
        return self.is_life_table or (
            "icd10" in self.codes and {*self.codes.get("unit", ())} in ({"RT"}, {"Rate"})
        )

    @property
    def is_life_table(self) -> bool:
        return self.dataset == "demo_mlifetable" or "DEATHRATE" in self.codes.get("indic_de", ())


def recognise(sheet: Sheet, holds: str, by_cause: Refiner = causes.as_written) -> Dialect | None:
    """The conventions of a table, if it is Eurostat's. `by_cause` is what becomes of its causes."""
    if not (top := Top.of(sheet)):
        return None
    times = [*top.written.values(), *top.codes.get("time_period", ()), *top.codes.get("time", ())]
    if any(map(_PART_OF_YEAR.fullmatch, times)):
        raise MortgpError(
            "The file is by week, month or quarter, and only yearly files are read. Use demo_magec, or for regions "
            "demo_r_magec."
        )
    datasets.require_fit(top.dataset, holds)
    residence = _Residence(_residences(top))

    def refined(frame: pd.DataFrame, file: str, notices: list[str]) -> pd.DataFrame:
        if "country" in frame:
            frame = places.on_one_territory(frame, file, notices)
        notices += _open_notices(frame, file)
        if holds == "exposure" or frame.empty:
            return frame
        if top.holds_rates and "rate" not in frame:
            raise MortgpError("What is read from this file are death rates. Leave `measure` out.")
        notices += places.overlap_notices([*frame["country"].unique()], file) if "country" in frame else []
        if others := sorted(residence.kept - {*_OF_RESIDENTS}):
            notices.append(
                f"{file} counts the deaths of {listing(others)}, and populations are of residents. Those are TOT_RESID."
            )
        return by_cause(frame, file, notices) if "cause" in frame else frame

    return Dialect(
        _layout(top, holds),
        credits=datasets.credits(top.dataset),
        flags=_FLAGS,
        flag_columns=("flag", "confidentiality"),
        legend=_LEGEND,
        titles=_TITLED if top.titled else "",
        refined=refined,
        nested_ages=True,
        sieve=residence.sifted,
        all_causes=True if top.dataset in datasets.ALL_CAUSES or top.is_life_table else None,
    )


def _layout(top: Top, holds: str) -> Layout:
    names = {"geo": "country", "icd10": "cause", **_FLAG_COLUMNS}
    options: dict[str, Any] = {
        "columns": {name: top.written[code] for code, name in names.items() if code in top.written},
        "ignore": [*(top.written[name] for name in _OF_THE_FILE if name in top.written), *top.title_columns],
        "labels": {"age": _AGES} if "age" in top.written else {},
        "missing": ":",
        "absent": "missing",
    }
    if holds == "exposure":
        options["population"] = "january"
    elif top.is_life_table:
        rate = next((x for x in top.codes.get("indic_de", ()) if "death rate" in x.lower()), "DEATHRATE")
        options |= {"measure": "rate", "per": 1}
        if "indic_de" in top.written:
            options["where"] = {"indic_de": rate}
            options["labels"] |= {"indic_de": dict.fromkeys(_NOT_RATES)}
    elif top.holds_rates:
        options |= {"measure": "rate", "per": 100_000}
    elif top.dataset in (*datasets.ALL_CAUSES, *datasets.BY_CAUSE):
        options["measure"] = "deaths"
    if residences := _residences(top):
        options["where"] = {"resid": residences}
    return Layout.of(options)


def _open_notices(frame: pd.DataFrame, file: str) -> list[str]:
    """`Y_OPEN` starts where the single ages end, which is untrue of an extract that skips the last of them."""
    closed = frame["age_width"].notna()
    end = frame["age"][closed].max() + 1
    if end < 100 and frame["age_width"].max() == 1 and frame["age"][~closed].max() == end:
        return [
            f"In {file}, the open age group is taken as {end:.0f}+. That is wrong if the download left out single "
            "ages below 100: then select `ages` without it."
        ]
    return []


def _residences(top: Top) -> list[str]:
    """The labels of `resid` that may be read by default: those of residents, and the file's first."""
    return [*_OF_RESIDENTS, top.codes["resid"][0]] if top.codes.get("resid") else []


@dataclass(frozen=True)
class _Residence:
    """Unless `where` chooses, the rows of residents, however far down they start. A file with none gives its others."""

    default: Sequence[str]
    kept: set[str] = field(default_factory=set)

    def sifted(self, blocks: Iterable[Block], request: Request) -> Iterator[Block]:
        names = [name.lower() for name in request.written]
        if "resid" not in names or not self.default:
            yield from blocks
            return
        place, where = names.index("resid"), request.layout.where
        own = [
            x
            for name in where
            if name.lower() == "resid" and where[name] != self.default
            for x in where[name]
        ]
        wanted = {label.casefold() for label in own or self.default}
        for block in blocks if own else _of_residents(blocks, place):
            self.kept.update(x for x in block.columns[place].unique().to_pylist() if x.casefold() in wanted)
            yield block


def _of_residents(blocks: Iterable[Block], place: int) -> Iterator[Block]:
    waiting: list[Block] = []
    found = False
    for block in blocks:
        residents = block.passing(place, _OF_RESIDENTS.__contains__)
        if found := found or bool(residents.any()):
            waiting.clear()
            yield block.only(residents)
        else:
            waiting.append(block)
    yield from waiting


def _title_columns(names: Sequence[str]) -> list[int]:
    """In SDMX-CSV 2.0 with names, a column of titles follows each of codes, as `Age class` does `age`."""
    if not {"time_period", "time"} <= {*names}:
        return []
    return [i + 1 for i, name in enumerate(names) if " " in name or name in ("time", *names[:i])]
