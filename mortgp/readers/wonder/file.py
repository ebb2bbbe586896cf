"""One export of CDC WONDER: its rows, and what its footer says of the query."""

import csv
import io
import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mortgp.data.tidy import FIRST_YEAR, LAST_YEAR, age_groups, refuse_rows
from mortgp.errors import MortgpError, listing
from mortgp.readers.decoding.limits import require_table_cells
from mortgp.readers.decoding.locate import Location
from mortgp.readers.decoding.text import Document, cell_table, numbers
from mortgp.readers.wonder.causes import cause_label, filter_label

VALUES = ["deaths", "exposure", "suppressed", "code"]
_HEADER = re.compile(r'^.*?([\t,;|])[ "]*deaths[ "]*(?:\1|$)', re.IGNORECASE | re.MULTILINE)
_FOOTER = re.compile(r'^[ "]*---', re.MULTILINE)
_CAUSE = re.compile(r"\bicd\b|cause|injury|induced")
_AGE = re.compile(r"\bages?\b")
_MEASURE = re.compile(r"notes|deaths|population|.*\brate\b.*|%.*|.*standard error.*")
_WITHHELD = ("suppressed", "not applicable", "missing", "not available", "unreliable")
_UNKNOWN_AGE = ("not stated", "unknown")
_ALL = re.compile(r"(?i)all(?:,.*)?")  # older exports list every parameter, as in `All, 1968 to 1978`
_CITATION = re.compile(r"^Suggested Citation: (.*?)(?:\n---|\Z)", re.MULTILINE | re.DOTALL)
_CREDIT = (
    "Centers for Disease Control and Prevention, National Center for Health Statistics. "
    "CDC WONDER Online Database."
)
_SETTINGS = re.compile(r"title|group by|show .*|calculate .*|rate options|standard population|years?\b.*")


@dataclass(frozen=True)
class Export:
    """`rows` has the factors, `age`, `age_width`, `year`, and the `VALUES`, indexed by line."""

    document: Document
    rows: pd.DataFrame
    cause_filter: str | None  # empty if the query took every cause; None without a footer
    hides_suppressed: bool
    ranked: bool  # whether it holds the leading causes only
    listed: bool  # whether its causes are those of a list, in which some hold others
    credit: str
    notices: list[str]

    @property
    def hides_causes(self) -> bool:
        """Whether it is grouped by cause, and a cause with few deaths would have no row."""
        return self.hides_suppressed and bool((self.rows["code"] != "").any())

    @classmethod
    def read(cls, location: Location) -> "Export":
        document = Document.read(location)
        with document.blamed():
            cells, footer = _split(document)
            query = _query(footer)
            rows, notices = _rows(cells, query)
        cause_filter = "; ".join(value for key, value in query.items() if _CAUSE.search(key))
        hides = "suppressed deaths are hidden" in footer.lower()
        if hides:
            notices.append(
                "Suppressed rows are hidden, so an omitted row holds 0 to 9 deaths, and a rare cause may have no row "
                "at all, which leaves most sums of causes missing. Export again with Show Zero Values and Show "
                "Suppressed Values."
            )
        elif not query:
            notices.append("There is no footer to say whether the query chose some causes or places only.")
        elif query.get("show suppressed", "").lower() == "false" and _may_hide(rows):
            notices.append("Omitted rows count as zero, though the query did not show suppressed values.")
        notices = [f"{document.name}: {notice}" for notice in notices]
        ranked = any(re.search(r"\d+ leading causes", name) for name in cells)
        listed = any("cause list" in name for name in cells)
        credit = " ".join(cited[1].split()) if (cited := _CITATION.search(footer)) else _CREDIT
        return cls(document, rows, cause_filter if query else None, hides, ranked, listed, credit, notices)


def _may_hide(rows: pd.DataFrame) -> bool:
    """Whether rows are omitted, and none is left of the small counts that WONDER suppresses."""
    keys = rows.drop(columns=[*VALUES, "age_width"])
    return len(rows) < keys.nunique().astype(float).prod() and not (rows["deaths"] < 10).any()


def _split(document: Document) -> tuple[pd.DataFrame, str]:
    """The cells under the header, and the footer."""
    if not document.encoding:
        raise MortgpError(
            "An export of CDC WONDER is read as text. Use the file as it came, or save it as CSV."
        )
    text = document.text
    if not (header := _HEADER.search(text)):
        raise MortgpError("This is not an export of CDC WONDER: no header line has a column Deaths.")
    footer = _FOOTER.search(text, header.end())
    end = footer.start() if footer else len(text)
    body, above = text[header.start() : end], text.count("\n", 0, header.start())
    require_table_cells(document.name, body.count(header[1]))
    reader = csv.reader(io.StringIO(body), delimiter=header[1], skipinitialspace=True, strict=True)
    try:
        # A Total row may stop short of the header's width, and holds nothing that the other rows do not.
        rows = ((above + reader.line_num, row) for row in reader if row and row[0].strip().lower() != "total")
        cells = cell_table(rows, ("deaths", "population"))
    except csv.Error as error:
        raise MortgpError(f"Line {above + reader.line_num} has a stray quotation mark: {error}.") from error
    if "notes" in cells:
        cells = cells[cells["notes"].str.lower() != "total"]
    return cells, "\n".join(line.strip(f' "{header[1]}') for line in text[end:].splitlines())


def _query(footer: str) -> dict[str, str]:
    """The query's parameters that choose something, by lower-case name. A long one runs over several lines."""
    query: dict[str, str] = {}
    key = ""
    for line in footer.partition("Query Parameters:")[2].partition("\n---")[0].splitlines():
        if match := re.match(r"([^:;()]+(?:\([^:;]*\))?): (.*)", line):
            key = match[1].lower()
            query[key] = match[2].strip()
        elif key and line:
            query[key] += f" {line}"
    return {key: value for key, value in query.items() if not _ALL.fullmatch(value)}


def _rows(cells: pd.DataFrame, query: dict[str, str]) -> tuple[pd.DataFrame, list[str]]:
    by = [
        name
        for name in cells
        if not _MEASURE.fullmatch(name) and not (name.endswith(" code") and name[:-5] in cells)
    ]
    if multiple := [name for name in by if name.startswith(("mcd", "multiple cause"))]:
        raise MortgpError(f"'{multiple[0]}' counts a death under several causes. Group by underlying cause.")
    found = {
        "age": [name for name in by if _AGE.search(name)],
        "year": [name for name in by if name in ("year", "year code")],
        "sex": [name for name in by if name.removesuffix(" code") in ("sex", "gender")],
        "cause": [name for name in by if _CAUSE.search(name)],
    }
    others = [name for name in by if not any(name in names for names in found.values())]
    keys = pd.DataFrame({re.sub(r"\W+", "_", name): cells[name] for name in others}, index=cells.index)
    codes: pd.Series | str = ""
    for factor, names in found.items():
        if names:
            finest = max(reversed(names), key=lambda name: cells[name].nunique())
            keys[factor] = cells[finest]
            if factor == "cause":
                codes = cells.get(f"{finest} code", cells[finest])
                pairs = list(zip(cells[finest], codes, strict=True))
                labels = {pair: cause_label(*pair) for pair in set(pairs)}
                keys[factor] = [labels[pair] for pair in pairs]
    notices = _add_filters(keys, query, by)
    for name in keys:
        refuse_rows(keys, (keys[name] == "").to_numpy(), f"The {name} is empty, and Notes is not Total,")
    sexes = {"f": "female", "m": "male"} | {sex: sex for sex in ("female", "male", "total")}
    sex = keys["sex"].str.lower().map(sexes)
    refuse_rows(keys[["sex"]], sex.isna().to_numpy(), "The sex is not Female or Male")
    if unfinished := sorted(year for year in set(keys["year"]) if re.search("provisional|partial", year)):
        notices.append(f"Deaths may be incomplete, and so rates too low, in {listing(unfinished)}.")
    year = pd.to_numeric(keys["year"].str.extract(r"^(\d{4})(?:\.0|\s*\(.*\))?$")[0])
    refuse_rows(keys[["year"]], ~year.between(FIRST_YEAR, LAST_YEAR).to_numpy(), "The year is not a year")
    rows = keys.assign(
        sex=sex, year=year, deaths=_counts(cells, "deaths"), exposure=_counts(cells, "population")
    )
    rows = rows.assign(suppressed=cells["deaths"].str.lower() == "suppressed", code=codes)
    if (unknown := rows["age"].str.lower().isin(_UNKNOWN_AGE)).any():
        notices.append(f"Left out, with no stated age: {unknown.sum():,} rows.")
        rows = rows[~unknown]
    if rows["exposure"].isna().all():
        raise MortgpError("No row has a population. WONDER gives none by month, weekday or place of death.")
    plain = {age: re.sub(r"^<\s*1$", "0", re.sub(r"(?i)\s*years?$", "", age)) for age in set(rows["age"])}
    return rows.assign(**age_groups(rows.assign(age=rows["age"].map(plain)))), notices


def _add_filters(keys: pd.DataFrame, query: dict[str, str], by: list[str]) -> list[str]:
    """Take from the query what the export is not grouped by, and name its other restrictions."""
    restrictions = []
    for key, value in query.items():
        single = not re.search("[;,]", value)
        if _CAUSE.search(key):
            if "cause" not in keys and not key.startswith("mcd"):
                keys["cause"] = filter_label(value)
            elif key.startswith("mcd") or not (key in by or key.endswith("codes")):
                restrictions.append(f"{key} {value}")
        elif key in ("sex", "gender") or key.startswith("year") or _AGE.search(key):
            factor = "age" if _AGE.search(key) else "year" if key.startswith("year") else "sex"
            if single and factor not in keys:
                keys[factor] = value
        elif not _SETTINGS.fullmatch(key) and key not in by and key.removesuffix("s") not in by:
            restrictions.append(f"{key} {value}")
    if absent := [name for name in ("age", "year") if name not in keys]:
        raise MortgpError(f"The export is not grouped by {' or '.join(absent)}. Add that under Group By.")
    if "sex" not in keys:
        keys["sex"] = "total"
    return [f"The query is restricted to {listing(restrictions)}."] if restrictions else []


def _counts(cells: pd.DataFrame, column: str) -> np.ndarray:
    text = cells[[column]].mask(cells[[column]].map(str.lower).isin(_WITHHELD), "")
    # Counts are whole, so a mark before three digits parts thousands, unless every cell is like 12.000.
    marked = text[column].str.fullmatch(r"\d{1,3}(?:[,.\s]\d{3})+")
    if not text[column].str.fullmatch(r"(?:\d+[,.]000)?").all():
        text.loc[marked, column] = text.loc[marked, column].str.replace(r"\D", "", regex=True)
    values = numbers(text, column)
    refuse_rows(text, (values < 0) | (values % 1 > 0), f"The {column} is not a count")
    return values
