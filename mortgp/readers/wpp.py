"""The CSV files of the United Nations' World Population Prospects, as the table reader knows them."""

import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import dropwhile

import numpy as np
import pyarrow as pa

from mortgp.errors import MortgpError, listing
from mortgp.readers.decoding.blocks import Block, Sheet
from mortgp.readers.decoding.text import MAX_TITLE_ROWS
from mortgp.readers.tabular.keys import NO_PERIODS
from mortgp.readers.tabular.layout import Dialect, Layout, Request
from mortgp.readers.tabular.words import PERIOD

_OF_PLACES = ("locid", "iso3code", "iso2code", "sdmxcode", "loctypeid", "loctypename", "parentid")
_UNREAD = (
    *_OF_PLACES,
    "sortorder",
    "notes",
    "varid",
    "variant",
    "midperiod",
    "sexid",
    "agegrpstart",
    "agegrpspan",
)
_KEYS = {"location": "country", "agegrp": "age"}
_COUNT = re.compile(r"(deaths?|pop)(male|female|total)")
_FIRST_REGION = 900  # the numbers of countries lie below
_FIRST_YEARLY = 2022  # the first revision with deaths and life tables by single years


def recognise(sheet: Sheet, holds: str) -> Dialect | None:
    """By its columns. The revision shows only in the file's name."""
    headers = ({_bare(cell): cell for cell in row} for _, row in sheet.top[:MAX_TITLE_ROWS])
    header = next((names for names in headers if {"locid", "location", "time"} <= {*names}), {})
    counts = {cell: match for word, cell in header.items() if (match := _COUNT.fullmatch(word))}
    counted = {"exposure" if match[1] == "pop" else "deaths" for match in counts.values()}
    measures = counted | ({"rate"} if "mx" in header else set())
    if not measures:
        return None
    name, first = sheet.document.name, _first_row(sheet, header["locid"])
    _require_readable(name, header, first.get("time", ""), measures, holds)
    revision = int(match[1]) if (match := re.search(r"(?i)WPP[ _]?(20\d\d)", name)) else None
    alone = min(counted) if len(measures) == 1 and counted else None
    layout = Layout(
        columns={key: header[word] for word, key in _KEYS.items() if word in header},
        ignore=[header[word] for word in _UNREAD if word in header],
        labels={"sex": {cell: match[2] for cell, match in counts.items()}} if alone else {},
        measure=alone,
        per=1 if "rate" in measures else None,
        scale=dict.fromkeys(counted, 1000),
        population=_count_day(name, first) if "exposure" in counted else None,
    )
    edition = (
        f" ({revision}). World Population Prospects {revision}"
        if revision
        else ". World Population Prospects"
    )
    credit = (
        f"United Nations, Department of Economic and Social Affairs, Population Division{edition}, Online Edition. "
        "Licensed under CC BY 3.0 IGO."
    )
    notice = (
        "The figures of World Population Prospects are the UN's modelled estimates, and its counts, in thousands, are "
        "rounded to whole people. They can be much smoother than observed deaths, and intervals then too narrow."
    )
    return Dialect(
        layout,
        (credit,),
        all_causes=True,
        notices=(notice,),
        sieve=lambda blocks, request: _Sieve(request, name, revision, holds == "deaths").sifted(blocks),
    )


def _bare(header: str) -> str:
    """The same for `ISO3_code`, `iso3 code` and `Iso3Code`."""
    return re.sub(r"[\W_]", "", header.lower())


def _first_row(sheet: Sheet, known: str) -> dict[str, str]:
    """The first row that has a year, under the header in which one cell is known."""
    header, *below = dropwhile(lambda row: known not in row, (row for _, row in sheet.top))
    rows = (dict(zip(map(_bare, header), row, strict=False)) for row in below)
    return next((row for row in rows if row.get("time", "")[:1].isdigit()), {})


def _require_readable(name: str, header: Collection[str], time: str, measures: set[str], holds: str) -> None:
    if PERIOD.fullmatch(time):
        raise MortgpError(
            f"Its years are periods, such as {time}. {NO_PERIODS} WPP has them since {_FIRST_YEARLY}."
        )
    if not {"agegrp", "agegrpstart", "age"} & {*header}:
        raise MortgpError(
            "It holds WPP's totals over all ages. Use a file by age, such as DeathsBySingleAgeSex."
        )
    if "percentage" in name.lower():
        raise MortgpError(
            "It holds percentages, and no numbers of people. Use PopulationExposureBySingleAgeSex."
        )
    if measures == {"exposure"} and holds == "deaths":
        raise MortgpError(
            "It holds WPP's populations, and no deaths. Name it in `exposures`, beside a table of deaths."
        )
    if "exposure" not in measures and holds == "exposure":
        raise MortgpError(
            "It holds WPP's deaths or rates, and no exposures. Name one of its Population files."
        )


def _count_day(name: str, first: dict[str, str]) -> str:
    """Person-years and mid-year populations are dated 2000.5, and those of 1 January 2000."""
    if match := re.search(r"(?i)Population(1January|Exposure|By)", name):
        return "january" if match[1].lower() == "1january" else "exposure"
    return "january" if first.get("midperiod", "").removesuffix(".0") == first.get("time") else "exposure"


@dataclass(frozen=True)
class _Sieve:
    """By default, the estimates for countries. Regions and projections are given when they are asked for."""

    request: Request
    file: str
    revision: int | None
    of_deaths: bool
    numbers: dict[str, set[str]] = field(
        default_factory=lambda: defaultdict(set)
    )  # of each name that is asked for
    regions: set[str] = field(default_factory=set)
    projected: set[int] = field(default_factory=set)
    variants: set[str] = field(default_factory=set)

    def sifted(self, blocks: Iterable[Block]) -> Iterator[Block]:
        for block in blocks:
            block = self._of_years(self._of_places(block))
            self._require_one_variant(block)
            yield block
        if self.regions:
            self.request.notices.append(
                f"WPP's regions and groups of countries were left out: {listing(sorted(self.regions), 3)}. "
                "To read one, name it in `countries`."
            )
        if self.projected:
            self.request.notices.append(self._of_projections())

    @cached_property
    def _place(self) -> dict[str, int]:
        return {_bare(cell): i for i, cell in enumerate(self.request.written)}

    def _wanted(self, *headers: str) -> list[str]:
        """The labels that `where` asks of any of these columns."""
        return [
            x for name, labels in self.request.layout.where.items() if _bare(name) in headers for x in labels
        ]

    def _of_places(self, block: Block) -> Block:
        """A place that is asked for by a code bears that code."""
        number, name, iso = self._place["locid"], self._place["location"], self._place.get("iso3code")
        asked = {
            label.casefold(): label for label in (*(self.request.countries or ()), *self._wanted("location"))
        }
        chosen = bool(self.request.countries or self._wanted("location", "country", *_OF_PLACES))
        index = np.asarray(block.columns[number].dictionary_encode().indices)
        labels, kept = [], []
        for row in map(block.row, np.unique(index, return_index=True)[1]):
            codes = [row[number]] if iso is None else [row[iso], row[number]]
            label = next((asked[x.casefold()] for x in codes if x.casefold() in asked), row[name])
            if label.casefold() in asked and not self._wanted(*_OF_PLACES):
                self._require_one_place(label, row[number])
            is_region = not any(codes[:-1]) and row[number].isdecimal() and int(row[number]) >= _FIRST_REGION
            if is_region and not chosen:
                self.regions.add(label)
            labels.append(label)
            kept.append(chosen or not is_region)
        columns = [*block.columns]
        columns[name] = pa.array(labels, pa.string()).take(index)
        return replace(block, columns=columns).only(np.array(kept, dtype=bool)[index])

    def _require_one_place(self, label: str, number: str) -> None:
        self.numbers[label].add(number)
        if len(numbers := sorted(self.numbers[label])) > 1:
            raise MortgpError(
                f"Several places are named {label}, with the LocID {listing(numbers)}. Ask for one by its number, as "
                f"in `countries='{numbers[0]}'`."
            )

    @property
    def _years_were_chosen(self) -> bool:
        return bool(self.request.years or self._wanted("time", "year"))

    def _of_years(self, block: Block) -> Block:
        """Exposures keep every year, since the last count of 1 January lies in the first projected one."""
        first, last = self.request.years or (0, 9999)
        wanted = self._wanted("time", "year")

        def is_kept(text: str) -> bool:
            if not self.of_deaths or not text.isdecimal() or int(text) < (self.revision or _FIRST_YEARLY):
                return True
            if first <= int(text) <= last and (not wanted or text in wanted):
                self.projected.add(int(text))
            return self._years_were_chosen

        return block.only(block.passing(self._place["time"], is_kept))

    def _of_projections(self) -> str:
        first, last = min(self.projected), max(self.projected)
        said = f"In {self.file}, the years {first}-{last} are the UN's projections"
        if not self.revision:
            said += f" if it is of the {_FIRST_YEARLY} revision, which its name does not tell"
        if self._years_were_chosen:
            return f"{said}. A model fitted to them learns the UN's forecast, and nothing that was observed."
        return f"{said}. They were left out. To read them, give `years` that reach them."

    def _require_one_variant(self, block: Block) -> None:
        place, wanted = self._place.get("variant"), [x.casefold() for x in self._wanted("variant")]
        sources = [str(source).lower() for source in self.request.layout.columns.values()]
        if place is None or "variant" in sources or len(self._wanted("variant", "varid")) == 1:
            return
        first, last = self.request.years or (0, 9999)
        rows = block.passing(self._place["time"], lambda x: not x.isdecimal() or first <= int(x) <= last)
        found = block.columns[place].filter(pa.array(rows)).unique().to_pylist()
        self.variants.update(
            x for x in found if x.casefold() in wanted or not (wanted or x in ("", "Estimates"))
        )
        if len(variants := sorted(self.variants)) > 1:
            raise MortgpError(
                f"It holds several variants, such as {listing(variants)}. Choose one, as in "
                f"`where={{'Variant': '{variants[0]}'}}`, or keep them apart with `columns={{'variant': 'Variant'}}`."
            )
