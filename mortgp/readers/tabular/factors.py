"""Whether the columns that would become factors deserve to, judged before any array is made."""

import re
from collections.abc import Collection

import numpy as np
import pandas as pd

from mortgp.data.tidy import first_rows, refuse_rows, row_codes
from mortgp.errors import MortgpError, listing
from mortgp.readers.decoding.notation import is_number
from mortgp.readers.decoding.text import MISSING
from mortgp.readers.tabular import words
from mortgp.readers.tabular.header import part_of_year
from mortgp.readers.tabular.keys import SIDE, factors_of, require_one_spelling
from mortgp.readers.tabular.values import measures_of

_STANDARD = ("country", "sex", "cause")
_OF_METRICS = re.compile(
    r"(?:metric|measure|indicator|statistics?|variable|element|unit|uom|heading)s?(?: name)?"
)
_METRIC = re.compile(
    r"\b(?:number|count|percent(?:age)?|share|rate|ratio|population|exposure|deaths|dalys|ylls)\b"
)
_MIN_LIVES = 10
_ONE_SPELLING = "Use one, or join them with `labels={{'{name}': {{'{label}': '{other}'}}}}`."


def place_columns(frame: pd.DataFrame) -> list[str]:
    """The columns that tell a row's age group and year."""
    return [name for name in ("age", "age_width", "year", SIDE) if name in frame]


def added_up(frame: pd.DataFrame, by_cohort: bool) -> pd.DataFrame:
    """One row a cell, with the deaths and exposures of all its rows. A sum is missing if a part is.

    Rows `by_cohort` are Lexis triangles, which hold different people even where they hold as many.
    """
    if "rate" in frame or "probability" in frame:
        raise MortgpError(
            "`add_rows` adds deaths and exposures, not rates. Leave the rates out with `ignore`."
        )
    cell, count = row_codes(frame, [*factors_of(frame), *place_columns(frame)])
    first = frame.iloc[first_rows(cell)]
    if "exposure" in frame and count < len(frame) and not by_cohort:
        each = first["exposure"].to_numpy()[cell]
        if (frame["exposure"] == each).all() and np.median(each) > 1:
            raise MortgpError(
                "The rows of each cell repeat one exposure, as the causes of one population do, and adding them "
                "would count its people many times. Keep the column that tells them apart, or name this same file "
                "in `exposures` with one of its labels in `exposure_options={'where': ...}`."
            )
    return first.assign(**{name: np.bincount(cell, frame[name], count) for name in measures_of(frame)})


def judged(
    frame: pd.DataFrame, headings: dict[str, str], named: Collection[str], file: str, notices: list[str]
) -> tuple[pd.DataFrame, list[str]]:
    """The frame without columns of remarks, and the names of these. The factors `named` by the user pass."""
    own = [name for name in factors_of(frame) if name not in (*_STANDARD, *named)]
    levels = {name: [*frame[name].unique()] for name in own}
    own = [name for name in own if len(levels[name]) > 1]
    numeric = [name for name in own if all(is_number(x) or x in MISSING for x in levels[name])]
    numeric, texts = _needless(frame, numeric), [name for name in own if name not in numeric]
    rest = frame.drop(columns=numeric)
    if figures := [name for name in numeric if not _is_label(rest, frame[name])]:
        shown = [headings[name] for name in figures]
        raise MortgpError(
            f"The columns {listing(shown)} hold numbers that vary from row to row, and are no factors. "
            f"Leave them out with `ignore={shown}`, or say in `columns` what they are."
        )
    remarks = _needless(frame, [name for name in texts if "" in levels[name]])
    remarks += [name for name in factors_of(frame) if name not in _STANDARD and levels.get(name) == [""]]
    if shown := [headings[name] for name in remarks if levels[name] != [""]]:
        notices.append(
            f"In {file}, the columns {listing(shown)} hold remarks on some rows, and were left out."
        )
    frame, own = frame.drop(columns=remarks), [name for name in own if name not in remarks]
    for name in factors_of(frame):
        advice = f"Give it a label, as in `labels={{'{name}': {{'': 'none'}}}}`."
        refuse_rows(frame, (frame[name] == "").to_numpy(), f"The {name} is empty", advice)
        require_one_spelling(frame[name], _ONE_SPELLING)
    _require_no_single_lives(frame, own, headings)
    for name in own:
        notices += _doubts(frame, name, levels[name], file)
    return frame, remarks


def _distinct(frame: pd.DataFrame, factors: Collection[str], places: bool = True) -> int:
    return row_codes(frame, [*factors, *(place_columns(frame) if places else ())])[1]


def _needless(frame: pd.DataFrame, names: list[str]) -> list[str]:
    """Those of the columns without which as many rows can be told apart. Those of most levels go first."""
    kept = factors_of(frame)
    cells = _distinct(frame, kept) if names else 0
    for name in sorted(names, key=lambda name: -frame[name].nunique()):
        if _distinct(frame, others := [other for other in kept if other != name]) == cells:
            kept = others
    return [name for name in names if name not in kept]


def _is_label(others: pd.DataFrame, column: pd.Series) -> bool:
    """Whether a column of numbers merely names the series again, or cuts each into a few long pieces."""
    factors = factors_of(others)
    series = _distinct(others, factors, False)
    pieces = _distinct(others.assign(**{"/own": column}), [*factors, "/own"], False)
    return pieces == series or (pieces <= 4 * series and 4 * pieces <= len(others))


def _require_no_single_lives(frame: pd.DataFrame, own: list[str], headings: dict[str, str]) -> None:
    """A life is at one or two ages in a year, where a population is at all."""
    if not own or not {"deaths", "exposure"} & {*frame.columns}:
        return
    series = _distinct(frame, factors_of(frame), False)
    years = _distinct(frame, [*factors_of(frame), "year"], False)
    ages = frame["age"].nunique()
    personal = "exposure" in frame and frame["exposure"].max() <= 1.01
    if series >= _MIN_LIVES and (
        personal or (ages > 10 and len(frame) <= 2 * years and 4 * series > len(frame) / 25)
    ):
        shown = [headings[name] for name in own if 2 * frame[name].nunique() > series**0.5 * 2] or [
            headings[own[0]]
        ]
        raise MortgpError(
            f"The rows look like those of single lives: {listing(shown)} would make {series:,} series of them. "
            f"To add them up, give `ignore={shown}` and `add_rows=True`."
        )


def _doubts(frame: pd.DataFrame, name: str, levels: list[str], file: str) -> list[str]:
    """Notices of a factor that may be none. Rows of several metrics in one column of values are refused."""
    metrics = {tuple(_METRIC.findall(words.plain(level))) for level in levels}
    if len(measures_of(frame)) == 1:
        choose = f"Keep those of one, as in `where={{'{name}': '{levels[-1]}'}}`."
        if len(metrics - {()}) > 1:
            raise MortgpError(
                f"The rows hold different measures, by their {name}: {listing(levels)}. {choose}"
            )
        if _OF_METRICS.fullmatch(words.plain(name)):
            return [
                f"In {file}, each {name} is a series: {listing(levels)}. If they are different measures: {choose}"
            ]
    if part := part_of_year(name):
        return [
            f"In {file}, each {part} is a series of its own, whose rates are right only if its exposures are "
            f"the person-years of that {part}. To add them up by year, give `ignore='{name}'` and `add_rows=True`."
        ]
    others = [other for other in factors_of(frame) if other != name]
    left, series = _distinct(frame, others, False), _distinct(frame, factors_of(frame), False)
    filled = frame[frame[measures_of(frame)].notna().any(axis=1)] if left < series else frame
    if left < series and _needless(filled, [name]):
        return [
            f"In {file}, the column {name} was read as a factor, and cuts {left:,} series into {series:,} that "
            "share no cell. If it only holds remarks, leave it out with `ignore`."
        ]
    return []
