"""One table file as a tidy frame of numbers and labels."""

import re
import unicodedata
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from mortgp.data.age_labels import DATE
from mortgp.data.tidy import VALUES, age_groups, refuse_rows, require_single_ages
from mortgp.errors import MortgpError, listing
from mortgp.labels import unguarded
from mortgp.readers.decoding.notation import in_plain_notation
from mortgp.readers.decoding.text import Document, numbers
from mortgp.readers.tabular import words
from mortgp.readers.tabular.layout import Layout, long_cells

KEYS = ("age", "age_width", "year")
_MARK_ADVICE = " If it marks a zero or a missing value, list it in `zero` or `missing`."


def tidy_frame(document: Document, layout: Layout) -> tuple[pd.DataFrame, list[str]]:
    """The frame that `MortalityData.from_frame` takes, indexed by line, and notices."""
    cells, header, notices = long_cells(document, layout)
    measured = [name for name in cells.columns if name in VALUES]
    marks = dict.fromkeys(layout.zero, "0") | dict.fromkeys(layout.missing, "")
    for name in measured if marks else ():
        cells[name] = mapped(cells[name], lambda text: marks.get(text, text))
    cells = in_plain_notation(
        cells,
        measured,
        separator=document.separator,
        decimal=layout.decimal,
        advice="Give `decimal`: '.' or ','.",
    )
    try:
        values = {name: numbers(cells, name) for name in measured}
    except MortgpError as error:
        raise MortgpError(f"{error}{_MARK_ADVICE}") from error
    unused = [name for name in cells.columns if not words.column_of(name) and (cells[name] == "").all()]
    cells = cells.drop(columns=unused)
    factors = [name for name in cells.columns if name not in (*KEYS, *VALUES)]
    cells = cells.assign(**values, **{name: mapped(cells[name], label_of) for name in factors})
    cells = _without_totals(cells, factors, document.name, notices)
    frame = cells.assign(**_keys(cells), **{name: cells[name].mask(cells[name] == "") for name in factors})
    if "sex" in factors:
        frame["sex"] = mapped(cells["sex"], words.sex_of)
        refuse_rows(
            cells,
            frame["sex"].isna().to_numpy(),
            "The sex is not female, male or total, in words or letters,",
        )
    for factor in factors:
        require_one_spelling(frame[factor].dropna())
    if "rate" in measured:
        frame["rate"] /= _unit(frame, header.unit, layout.per)
    elif layout.per:
        raise MortgpError("`per` is the unit of rates, and the table has none. Leave it out.")
    return frame, notices


def mapped(column: pd.Series, function: Callable[[str], Any]) -> np.ndarray:
    """Apply a function once for each distinct text."""
    index, texts = pd.factorize(column)
    return np.array([function(text) for text in texts], dtype=object)[index]


def label_of(text: str) -> str:
    return unicodedata.normalize("NFC", unguarded(text))


def _keys(cells: pd.DataFrame) -> dict[str, np.ndarray]:
    years = mapped(cells["year"], lambda text: match[1] if (match := words.YEAR.fullmatch(text)) else text)
    dates = mapped(cells["year"], lambda text: not text.isdigit() and bool(DATE.fullmatch(text)))
    refuse_rows(cells[["year"]], dates.astype(bool), "The year is a date, and must be a plain number,")
    keys = {"year": numbers(cells[["year"]].assign(year=years), "year")}
    if "age_width" in cells:
        bounds = in_plain_notation(cells, ("age", "age_width"), separator=",")
        return keys | {name: numbers(bounds, name) for name in ("age", "age_width")}
    keys |= age_groups(cells)
    if not (keys["age_width"] > 1).any():
        require_single_ages(np.unique(keys["age"]).astype(int).tolist())
    return keys


def _without_totals(cells: pd.DataFrame, factors: list[str], name: str, notices: list[str]) -> pd.DataFrame:
    """Leave out totals that stand beside their parts, and unknown ages. Those of sexes and causes wait."""
    totals = {key: mapped(cells[key], words.is_total).astype(bool) for key in ("age", "year", *factors)}
    unplaced = ((cells["age"] == "") | (cells["year"] == "")).to_numpy()
    total = unplaced & np.any(list(totals.values()), axis=0)
    for key, rows in totals.items():
        if key not in ("sex", "cause") and not (rows | unplaced).all():
            total |= rows
    if total.any():
        lines = listing(cells.index[total].unique(), 4)
        notices.append(f"In {name}, totals stand beside their parts in lines {lines}, and were left out.")
    ageless = mapped(cells["age"], words.is_unknown).astype(bool) & ~total
    if "deaths" in cells and (lost := ageless & (cells["deaths"] > 0).to_numpy()).any():
        lines = listing(cells.index[lost].unique(), 4)
        notices.append(f"In {name}, deaths at unknown ages were left out: see lines {lines}.")
    return cells[~total & ~ageless]


def _unit(frame: pd.DataFrame, stated: float | None, per: float | None) -> float:
    if stated and per and stated != per:
        raise MortgpError(
            f"The header gives rates per {stated:,.0f}, and `per` is {per:,.0f}. Leave `per` out."
        )
    if unit := stated or per:
        return unit
    high = (frame["rate"] > 1).to_numpy()
    if {"deaths", "exposure"} <= {*frame.columns}:
        high = high & ~np.isclose(frame["rate"] * frame["exposure"], frame["deaths"], rtol=0.01)
    # Among the very old, a true rate can pass 1.
    suspect = high & ((frame["age"] < 95) | (frame["rate"] > 12)).to_numpy()
    refuse_rows(frame, suspect, "The unit needs stating, as in `per=100000` or `per=1`: a rate is above 1")
    return 1


def require_one_spelling(labels: pd.Series) -> None:
    """Refuse labels that differ only in case, spacing or unseen characters: they would split a series."""
    seen: dict[str, str] = {}
    for line, label in labels.drop_duplicates().items():
        if re.search(r"[\x00-\x1f\x7f]", label):
            raise MortgpError(
                f"The {labels.name} {label!r} in line {line} holds a line break or another control character. "
                "Remove it."
            )
        if (other := seen.setdefault(re.sub(r"[\s\u200b\ufeff]", "", label.casefold()), label)) != label:
            raise MortgpError(
                f"The {labels.name} '{label}' in line {line} is also spelled '{other}'. Use one."
            )
