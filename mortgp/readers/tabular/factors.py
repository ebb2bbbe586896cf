"""Whether the columns that would become factors deserve to, judged before any array is made."""

from collections.abc import Collection

import numpy as np
import pandas as pd

from mortgp.data.tidy import first_rows, refuse_rows, row_codes
from mortgp.errors import MortgpError, listing
from mortgp.readers.decoding.notation import is_number
from mortgp.readers.decoding.text import MISSING
from mortgp.readers.tabular import words
from mortgp.readers.tabular.keys import SIDE, factors_of, levels_of, require_one_spelling
from mortgp.readers.tabular.values import measures_of

STANDARD = ("country", "sex", "cause")
_MIN_LIVES = 10
_ONE_SPELLING = "Use one, or join them with `labels={{{name!r}: {{{label!r}: {other!r}}}}}`."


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
        exposure = frame["exposure"].to_numpy()
        shared = (np.bincount(cell) > 1)[cell] & (np.bincount(cell, np.isnan(exposure)) == 0)[cell]
        each = first["exposure"].to_numpy()[cell][shared]
        if len(each) and (exposure[shared] == each).all() and np.median(each) > 1:
            raise MortgpError(
                "The rows of each cell repeat one exposure, as the causes of one population do, and adding them "
                "would count its people many times. Keep the column that tells them apart, and name it the cause "
                "in `columns`."
            )
    return first.assign(**{name: np.bincount(cell, frame[name], count) for name in measures_of(frame)})


def judged(
    frame: pd.DataFrame, headings: dict[str, str], named: Collection[str], file: str, notices: list[str]
) -> tuple[pd.DataFrame, dict[str, str]]:
    """The frame without the columns that are no factors, and why each is none. Those `named` by the user pass."""
    levels = {name: levels_of(frame[name]) for name in factors_of(frame) if name not in (*STANDARD, *named)}
    varied = [name for name, labels in levels.items() if len(labels) > 1]
    needless = _needless(frame, varied)
    rest = frame.drop(columns=needless)
    reasons = {name: why for name in needless if (why := _why_none(rest, frame[name], levels[name]))}
    _require_no_single_lives(
        frame.drop(columns=[*reasons]),
        [headings[x] for x in varied if len(levels[x]) >= _MIN_LIVES or x in reasons],
    )
    for why in dict.fromkeys(reasons.values()):
        shown = listing(headings[name] for name in reasons if reasons[name] == why)
        notices.append(f"In {file}, these columns are no factors, being {why}, and were left out: {shown}.")
    reasons |= {name: "empty" for name, labels in levels.items() if labels == [""]}
    frame = frame.drop(columns=[*reasons])
    for name in factors_of(frame):
        advice = f"Give it a label, as in `labels={ {name: {'': 'none'}} }`."
        refuse_rows(frame, (frame[name] == "").to_numpy(), f"The {name} is empty", advice)
        require_one_spelling(frame[name], _ONE_SPELLING)
    for name in (name for name in varied if name not in reasons):
        notices += _doubts(frame, name, headings[name], file)
    if len(constant := [headings[name] for name in levels if name not in (*varied, *reasons)]) > 2:
        notices.append(
            f"In {file}, some factors have one label only. For shorter names, give `ignore={constant}`."
        )
    return frame, reasons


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


def _why_none(others: pd.DataFrame, column: pd.Series, labels: list[str]) -> str | None:
    """Why a column that tells no rows apart is no factor. One that names each series again, or its parts, may stay."""
    factors, both = factors_of(others), others.assign(**{"/own": column})
    series, pieces = _distinct(others, factors, False), _distinct(both, [*factors, "/own"], False)
    if all(is_number(label) or label in MISSING for label in labels):
        few = pieces == series or (pieces <= 4 * series and 4 * pieces <= len(others))
        return None if few and "" not in labels else "numbers that vary from row to row"
    if "" in labels:
        return "remarks on some rows"
    if pieces > 2 * series and pieces == _distinct(both, [*factors, "/own", "age"], False):
        return "codes of single ages or rows"
    return None


def _require_no_single_lives(frame: pd.DataFrame, suspects: list[str]) -> None:
    """A life has at most a year's exposure in a cell, and is at one or two ages in a year."""
    if not suspects or not {"deaths", "exposure"} & {*frame.columns}:
        return
    series = _distinct(frame, factors_of(frame), False)
    if "exposure" in frame:
        personal = frame["exposure"].max() <= 1.01 and 2 * len(frame) <= series * _distinct(frame, [])
    else:
        personal = frame["deaths"].max() <= 1 and len(frame) <= 2 * series
    scattered = frame["age"].nunique() > _MIN_LIVES and len(frame) <= 2 * series
    if series >= _MIN_LIVES and (personal or scattered):
        raise MortgpError(
            f"The rows look like those of single lives or policies: {listing(suspects)} would make {series:,} series "
            f"of them. To add them up, give `ignore={suspects}` and `add_rows=True`."
        )


def _doubts(frame: pd.DataFrame, name: str, heading: str, file: str) -> list[str]:
    """Notices of a factor that may be something else."""
    if part := words.part_of_year(name):
        return [
            f"In {file}, each {part} is a series of its own, whose rates are right only if its exposures are "
            f"the person-years of that {part}. To add them up by year, give `ignore={heading!r}` and `add_rows=True`."
        ]
    if "sex" not in frame and all(map(words.sex_of, levels_of(frame[name]))):
        return [
            f"In {file}, {heading} is a factor like any other. If it is the sex, give `columns={ {'sex': heading} }`."
        ]
    others = [other for other in factors_of(frame) if other != name]
    left, series = _distinct(frame, others, False), _distinct(frame, factors_of(frame), False)
    filled = frame[frame[measures_of(frame)].notna().any(axis=1)] if left < series else frame
    if left < series and _needless(filled, [name]):
        return [
            f"In {file}, the column {name} was read as a factor, and cuts {left:,} series into {series:,} that "
            f"share no cell. If it only holds remarks, leave it out with `ignore={heading!r}`."
        ]
    return []
