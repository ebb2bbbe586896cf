"""Exports of the years of ICD-8 and ICD-9, alone or beside those of another revision."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mortgp.data.causes import Cause, Causes, Grouping
from mortgp.data.selection import inclusive_range
from mortgp.errors import listing

_CHANGES = (1979, 1999)


def needed(rows: pd.DataFrame, years: Sequence[int] | None) -> pd.DataFrame:
    """The rows of the revisions that the selected years use, so that the others' causes do not count as lost."""
    if years is None:
        return rows
    first, last = _revision(inclusive_range("years", years))
    used = pd.Series(_revision(rows["year"])).between(first, last).to_numpy()
    return rows[used] if used.any() else rows


def told_apart(rows: pd.DataFrame) -> pd.DataFrame:
    """Before ICD-10 many codes share a title, such as `Unspecified`. Those get their code after it."""
    revision = _revision(rows["year"])
    shared = (rows.groupby([rows["cause"], revision])["code"].transform("nunique") > 1) & (revision < 10)
    return rows.assign(cause=rows["cause"].mask(shared, rows["cause"] + " (" + rows["code"] + ")"))


def aligned(
    known: Sequence[Cause], deaths: np.ndarray, rows: pd.DataFrame, years: range, causes: Causes | None
) -> tuple[list[Cause], np.ndarray, list[str]]:
    """The causes with their older codes and in the order of those, their deaths, and notices.

    In the years of a revision that lacks it a cause is missing, or zero if another of its group stands for it.
    """
    revision = _revision(rows["year"])
    older = rows[(revision < 10) & (rows["code"] != "")]
    codes = dict(zip(older["cause"], older["code"], strict=True))
    order = sorted(range(len(known)), key=lambda i: codes.get(known[i].label, ""))
    coded = [replace(known[i], code=codes.get(known[i].label, known[i].code)) for i in order]
    deaths, labels = deaths[order], pd.Index([cause.label for cause in coded])
    if len(used := np.unique(revision)) == 1:
        return coded, deaths, []
    groups = [] if causes is None else Grouping.of(causes).derive(coded)[0].values()
    for number in used:
        own = labels.str.removeprefix("rest of ").isin(rows["cause"][revision == number])
        stood_for = [label for group in groups if own[labels.isin(group)].any() for label in group]
        within = _revision(years) == number
        for cause in np.flatnonzero(~own):
            deaths[cause, ..., within] = 0 if labels[cause] in stood_for else np.nan
    notice = (
        f"The exports span {listing(f'ICD-{number}' for number in used)}. A cause has no rates in the years of "
        "another revision; to join them, list each revision's causes in one group of `causes`."
    )
    return coded, deaths, [notice]


def _revision(years: ArrayLike) -> np.ndarray:
    return 8 + np.searchsorted(_CHANGES, np.asarray(years), side="right")
