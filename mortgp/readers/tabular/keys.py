"""From the text of labels to factors, sexes and years."""

import re
import unicodedata
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from mortgp.data.age_labels import DATE
from mortgp.data.tidy import KEYS, codes_of, refuse_rows, row_codes
from mortgp.errors import MortgpError, listing
from mortgp.labels import unguarded
from mortgp.readers.decoding.notation import texts_of
from mortgp.readers.tabular import words
from mortgp.readers.tabular.layout import MEASURES

SIDE = "/side"  # the column that says on which side of a change of territory people were counted
NO_PERIODS = (
    "Periods of several years are not read, since a forecast steps by one. Use a table by single years."
)


def factors_of(frame: pd.DataFrame) -> list[str]:
    return [name for name in frame.columns if name not in (*KEYS, *MEASURES, SIDE)]


def mapped(column: pd.Series, function: Callable[[str], Any], dtype: type = object) -> np.ndarray:
    """Apply a function once for each distinct text."""
    index, texts = codes_of(column)
    return np.array([function(text) for text in texts], dtype=dtype)[index]


def levels_of(column: pd.Series) -> list[str]:
    """The labels that occur."""
    index, texts = codes_of(column)
    used = np.zeros(len(texts) + 1, dtype=bool)  # the last is that of rows with no label
    used[index] = True
    return [*texts[used[:-1]]]


def relabelled(column: pd.Series, function: Callable[[str], str | None]) -> pd.Categorical:
    """Categories under new labels; missing where the function gives None."""
    return pd.Categorical([function(text) for text in column.cat.categories]).take(
        column.cat.codes.to_numpy()
    )


def label_of(text: str) -> str:
    return unicodedata.normalize("NFC", unguarded(text))


def translated(text: str, labels: Mapping[str, str | None]) -> str | None:
    """A label under the user's mapping, in which None leaves its rows out."""
    return labels.get(label_of(text), label_of(text))


def only(frame: pd.DataFrame, kept: np.ndarray) -> pd.DataFrame:
    return frame if kept.all() else frame[kept]


def require_one_spelling(labels: pd.Series, advice: str = "Use one.") -> None:
    """Refuse labels that differ only in case, width, spacing or a closing stop: they would split a series."""
    seen: dict[str, str] = {}
    for label in levels_of(labels):
        other = seen.setdefault(folded(label), label)
        if (broken := re.search(r"[\x00-\x1f\x7f]", label)) or other != label:
            place = f"The {labels.name} {label!r} in line {(labels == label).idxmax()}"
            if broken:
                raise MortgpError(f"{place} holds a line break or another control character. Remove it.")
            mend = advice.format(name=labels.name, label=label, other=other)
            raise MortgpError(f"{place} is also spelled {other!r}. {mend}")


def folded(label: str) -> str:
    """What is left of a label without the differences that a reader overlooks."""
    text = re.sub("[\u2010-\u2015\u2212]", "-", unicodedata.normalize("NFKC", label).casefold())
    return re.sub(r"[\s\u200b\ufeff]|(?<=\w)[.,;\u3002]+$|(?<=\))\.$", "", text)


def without_totals(cells: pd.DataFrame, file: str, notices: list[str]) -> pd.DataFrame:
    """Leave out totals that stand beside their parts, and unknown ages and sexes. Totals of sexes and causes wait."""
    totals = {
        key: mapped(cells[key], words.sums_ages if key == "age" else words.is_total, bool)
        for key in ("age", "year", *factors_of(cells))
    }
    unplaced = ((cells["age"] == "") | (cells["year"] == "")).to_numpy()
    total = unplaced & np.any(list(totals.values()), axis=0)
    for key, rows in totals.items():
        if key not in ("sex", "cause") and not (rows | unplaced).all():
            total |= rows
    if total.any():
        lines = listing(cells.index[total].unique(), 4)
        notices.append(f"In {file}, totals stand beside their parts in lines {lines}, and were left out.")
    for key, kind in (("age", "ages"), ("sex", "sex")):
        if key in cells and (vague := mapped(cells[key], words.is_unknown, bool) & ~total).any():
            total |= vague
            if "deaths" in cells and len(lost := cells.index[vague][_has_any(cells["deaths"][vague])]):
                where = "at unknown ages" if key == "age" else f"of unknown {kind}"
                notices.append(
                    f"In {file}, deaths {where} were left out: see lines {listing(lost.unique(), 4)}."
                )
    notices += _unknown_shares(cells, totals["age"], file)
    return only(cells, ~total)


def _has_any(counts: pd.Series) -> np.ndarray:
    return np.asarray(pc.match_substring_regex(texts_of(counts), "[1-9]"))


def _unknown_shares(cells: pd.DataFrame, all_ages: np.ndarray, file: str) -> list[str]:
    """A notice where unknown ages are enough of their total to bend the rates."""
    name = next((name for name in ("deaths", "exposure") if name in cells), None)
    if not (name and all_ages.any() and (vague := mapped(cells["age"], words.is_unknown, bool)).any()):
        return []
    rows = cells[vague | all_ages]
    table, count = row_codes(rows, ["year", *factors_of(rows)])
    values = np.nan_to_num(pd.to_numeric(rows[name].astype(object), errors="coerce").to_numpy(float))
    lost, whole = (
        np.bincount(table, values * of[vague | all_ages], count)[table] for of in (vague, all_ages)
    )
    share = np.where((whole >= 100) & (lost < whole), lost / np.maximum(whole, 1), 0)
    if share.max() < 0.01:
        return []
    years = listing(sorted({*rows["year"][share >= 0.01]}), 6)
    where = "/".join(rows[[*factors_of(rows), "year"]].iloc[share.argmax()])
    return [
        f"In {file}, unknown ages hold up to {share.max():.0%} of the {name}, as in {where}. They are left out, so "
        f"rates are too {'low' if name == 'deaths' else 'high'} in {years}."
    ]


def years_of(cells: pd.DataFrame, counted: bool) -> dict[str, Any]:
    """The column `year`, and for people who were `counted` on one day, the side of a change of territory."""
    column = cells[["year"]]

    def year(label: str) -> float:
        found = words.year_of(label)
        return (
            found[0] if found and (counted or not found[1]) else int(label) if label.isdecimal() else np.nan
        )

    years = mapped(cells["year"], year, np.float32)
    if np.isnan(years).any():
        unread = column[np.isnan(years)]
        _refuse(unread, "year", lambda text: text == "", "The year is empty")
        _refuse(unread, "year", DATE.fullmatch, "The year is a date, and must be a plain number,")
        labels = levels_of(unread["year"])[:8]
        advice = f"Leave such rows out with `labels={ {'year': dict.fromkeys(labels)} }`."
        _refuse(
            unread,
            "year",
            words.PERIOD.fullmatch,
            "The year is a period",
            NO_PERIODS if np.isnan(years).all() else advice,
        )
        advice = f"Say which year it is, or None to leave it out: `labels={ {'year': dict.fromkeys(labels, '?')} }`."
        _refuse(unread, "year", bool, "The year is not a number", advice)
    if not counted:
        return {"year": years}
    return {"year": years, SIDE: relabelled(cells["year"], lambda text: (words.year_of(text) or (0, ""))[1])}


def sexes_of(cells: pd.DataFrame, asked: bool) -> pd.Categorical:
    """Female, male or total. If sexes were `asked` for and both are known, any other label is merely not selected."""
    sexes = relabelled(cells["sex"], words.sex_of)
    if not (asked and {"female", "male"} <= {*sexes.categories}):
        unread = [label for label in levels_of(cells["sex"]) if not words.sex_of(label)]
        advice = f"Say which each label is in this file: `labels={ {'sex': dict.fromkeys(sorted(unread)[:8], '?')} }`."
        refuse_rows(cells, sexes.isna(), "The sex is not female, male or total, in words or letters,", advice)
    return sexes


def _refuse(
    cells: pd.DataFrame, name: str, test: Callable[[str], object], problem: str, advice: str = ""
) -> None:
    refuse_rows(cells, mapped(cells[name], lambda text: bool(test(text)), bool), problem, advice)
