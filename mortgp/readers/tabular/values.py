"""From the text of values to deaths, person-years and central rates."""

import re
from collections import Counter, defaultdict
from collections.abc import Mapping

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from mortgp.data.tidy import KEYS, refuse_rows
from mortgp.errors import MortgpError, listing
from mortgp.readers.decoding.notation import as_column, in_plain_notation, is_number, texts_of
from mortgp.readers.decoding.text import MISSING, numbers
from mortgp.readers.tabular import words
from mortgp.readers.tabular.header import Header
from mortgp.readers.tabular.layout import MEASURES, Dialect, Layout
from mortgp.readers.tabular.metrics import metric_in

_MARK_ADVICE = " If it marks a zero or a missing value, list it in `zero` or `missing`."


def measures_of(frame: pd.DataFrame) -> list[str]:
    return [name for name in frame.columns if name in MEASURES]


def without_marks(
    cells: pd.DataFrame, layout: Layout, dialect: Dialect, file: str, notices: list[str]
) -> pd.DataFrame:
    """The values without the flags that follow them, and with the marks for zero and for none replaced."""
    apart = [name for name in dialect.flag_columns if name in cells]
    flags = [pd.Series(cells[name].array, cells["year"]) for name in apart]
    flags = [each[~each.isin(MISSING)].astype(str) for each in flags]
    for name in measures_of(cells) if dialect.flags or layout.zero or layout.missing else ():
        texts = texts_of(cells[name])
        if dialect.flags:
            parts = pc.extract_regex(texts, rf"^(?P<value>.*[\d:])\s*(?P<flag>{dialect.flags})$")
            found = pc.struct_field(parts, "flag")
            flags.append(pd.Series(found.drop_null().to_numpy(), cells["year"][np.asarray(found.is_valid())]))
            texts = pc.coalesce(pc.struct_field(parts, "value"), texts)
        for marks, text in ((layout.zero, "0"), (layout.missing, "")):
            texts = pc.if_else(pc.is_in(texts, pa.array(marks, pa.string())), text, texts)
        cells = cells.assign(**{name: as_column(texts)})
    if flags := [each for each in flags if len(each)]:
        notices.append(_flag_notice(pd.concat(flags), dialect.legend, file))
    return cells.drop(columns=apart)


def _flag_notice(flags: pd.Series, legend: Mapping[str, str], file: str) -> str:
    """`flags` are indexed by their years."""
    years: dict[str, Counter[str]] = defaultdict(Counter)
    for (year, flag), count in Counter(zip(flags.index, flags, strict=True)).items():
        letters = flag.replace("@", "")
        for meaning in {legend[x] for x in letters} if {*letters} <= {*legend} else [flag]:
            years[meaning][year] += count
    shown = (f"{meaning}, {x.total():,} in {listing(sorted(x), 5)}" for meaning, x in sorted(years.items()))
    return (
        f"In {file}, flagged values are taken as they are, and withheld ones are missing: {'; '.join(shown)}."
    )


def values_of(cells: pd.DataFrame, header: Header, layout: Layout, separator: str) -> dict[str, np.ndarray]:
    """The measures as numbers, in the units that the options or the headers state."""
    names = measures_of(cells)
    cells = in_plain_notation(
        cells[names], names, separator=separator, decimal=layout.decimal, advice="Give `decimal`: '.' or ','."
    )
    try:
        values = {name: numbers(cells, name) for name in names}
    except MortgpError as error:
        raise MortgpError(f"{error}{_MARK_ADVICE}") from error
    for name in {"deaths", "exposure"} & {*names}:
        refuse_rows(cells[[name]], values[name] < 0, f"Negative {name}")
        values[name] *= layout.scale.get(name) or words.scale_of(header.heading(name)) or 1
    for name in {"rate", "probability"} & {*names}:
        values[name] /= unit_of(header, layout) or 1
    return values


def unit_of(header: Header, layout: Layout) -> float | None:
    """The number of people to which rates or probabilities refer, if it is stated."""
    stated = words.unit_of(header.heading("rate") or header.heading("probability"))
    if stated and layout.per and stated != layout.per:
        raise MortgpError(
            f"The header gives rates per {stated:,.0f}, and `per` is {layout.per:,.0f}. Leave `per` out."
        )
    return stated or layout.per


def require_evident_unit(frame: pd.DataFrame) -> None:
    """Refuse rates of no stated unit that are too high to be per person-year. Among the very old, one can pass 1."""
    high = frame["rate"].to_numpy() > np.where(frame["age"] < 85, 1, 12)
    if {"deaths", "exposure"} <= {*frame.columns}:
        high &= ~np.isclose(frame["rate"] * frame["exposure"], frame["deaths"], rtol=0.01)
    refuse_rows(frame, high, "The unit needs stating, as in `per=100000` or `per=1`: a rate is above 1")


def with_rates(frame: pd.DataFrame, file: str, notices: list[str]) -> pd.DataFrame:
    """Death probabilities as central rates, under a constant hazard within each age group."""
    q, width = frame["probability"].to_numpy(), frame["age_width"].to_numpy()
    refuse_rows(
        frame,
        (q < 0) | (q > 1),
        "A probability is outside 0-1",
        "State its unit: `per=1000`, or `per=100` for percent.",
    )
    notices.append(
        f"In {file}, death probabilities were turned into rates, at a constant hazard within each age."
    )
    if (width > 1).any():
        notices.append(
            f"In {file}, each probability is taken as that of its whole age group, not of one year."
        )
    if (final := (q == 1) | (np.isnan(width) & ~np.isnan(q))).any():
        notices.append(
            f"In {file}, a probability of 1, or of an open age group, gives no rate. "
            f"Such cells are missing, at ages {listing(np.unique(frame['age'][final]).astype(int), 6)}."
        )
    return frame.drop(columns="probability").assign(rate=-np.log1p(-np.where(final, np.nan, q)) / width)


def lone_cause(header: Header) -> str | None:
    """The header of the deaths, if it does not speak of deaths and stands among unknown columns of numbers."""
    heading = header.heading("deaths")
    if (
        header.across
        or "cause" in header.names
        or len(heading) < 5
        or metric_in(heading)
        or words.is_total(heading)
    ):
        return None
    place = header.names.index("deaths")
    beside = [
        i
        for i in (place - 1, place + 1)
        if 0 <= i < len(header.names) and header.names[i] not in (*KEYS, *MEASURES)
    ]
    counts = [
        i for i in beside if all(map(is_number, header.column(i))) and not words.column_of(header.written[i])
    ]
    return heading if counts and "value" not in words.plain(heading) else None


def measure_notices(header: Header, layout: Layout, file: str) -> list[str]:
    """Of values that may not be what they are read as."""
    notices = []
    for name in ("deaths", "exposure"):
        if name not in layout.scale and (scale := words.scale_of(header.heading(name))):
            notices.append(f"In {file}, each unit of {header.heading(name)} is taken for {scale:,.0f}.")
    if amounts := [x for x in map(header.heading, ("deaths", "exposure")) if "amount" in words.plain(x)]:
        notices.append(
            f"In {file}, {listing(amounts)} are read as counts of lives. Amounts give a rate, but far too little "
            "noise, and so intervals that are too narrow. For experience by amounts, see read_policies."
        )
    if one := lone_cause(header):
        notices.append(
            f"In {file}, the deaths are those of the column {one}, beside other columns of numbers. If it is one "
            f"cause, say so with `columns={ {'deaths': [one]} }`: a life table needs all."
        )
    said = " ".join([file, *(cell for _, row in header.titles for cell in row)])
    if (
        "rate" in header.names
        and header.across
        and re.search(r"\bn?qx\b|probabilit|wahrscheinl", words.plain(said))
    ):
        notices.append(
            f"The name or title of {file} speaks of probabilities, and its cells are read as central rates. "
            "If they are q, give `measure='probability'`."
        )
    return notices
