"""Policy records, a row a life: as deaths and exposures, or as a book to value."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from mortgp.data.ages import OLDEST
from mortgp.data.causes import names_in
from mortgp.data.lexis import ONE_DAY, AmountData, Day, days, exact_age, period_of, split
from mortgp.data.mortality import MortalityData, plausible
from mortgp.data.request import Names
from mortgp.data.tidy import refuse_rows
from mortgp.errors import MortgpError, listing, log, unknown
from mortgp.files import PathLike
from mortgp.readers.decoding.locate import Location, named_files
from mortgp.readers.decoding.text import Document, credited
from mortgp.readers.policies.file import COLUMNS, file_cells, frame_cells
from mortgp.readers.policies.records import NEVER, aged_notices, checked, unused_notices
from mortgp.readers.tabular.layout import Layout, as_texts

Records: TypeAlias = PathLike | pd.DataFrame
OPTIONS = ("columns", "ignore", "dates", "dead", "decimal", "missing", "encoding", "sheet")


def read_policies(
    records: Records, *, period: Sequence[int | Day], factors: Names | None = None, **options: Any
) -> MortalityData:
    """Deaths and central exposures by age last birthday and calendar year, from a file or table of lives.

    `period` is the first and the last year, or date, for which the records hold every death. A life is at risk from
    its day of entry to its day of exit or death, both included. `factors` are the columns that make series, by
    default `sex`. The `options` are those of `read_book`. Amounts, if given, go along for `actual_expected` and
    `scheme_basis`.
    """
    first, end = period_of(period)
    with _opened(records, options) as (lives, documents, notices):
        names = _factors(lives, factors)
        notices += unused_notices(lives, names)
        if absent := [name for name in ("birth", "entry", "death") if name not in lives]:
            raise MortgpError(
                "Experience needs the dates of birth, of entry, and of death (or of exit, with a status). There is "
                f"none of {listing(absent)} among {listing(lives.columns)}. "
                f"Name it, as in `columns={{'{absent[0]}': 3}}`."
            )
        entry, left, death = (days(lives, name) for name in ("entry", "exit", "death"))
        refuse_rows(lives, np.isnat(entry), "The entry is empty")
        start, stop = np.maximum(entry, first), np.fmin(np.fmin(left, death) + ONE_DAY, end)
        seen, died = start < stop, death + ONE_DAY == stop
        if not seen.any():
            raise MortgpError(f"No life is at risk from {first} to {end - ONE_DAY}. Check `period`.")
        reached = np.where(seen, exact_age(days(lives, "birth"), stop - ONE_DAY), 0)
        refuse_rows(lives, reached >= OLDEST, f"A life reaches age {OLDEST}")
        notices += aged_notices(lives, reached)
    for count, what in (
        ((~seen).sum(), "Records with no time at risk in the period, left out"),
        (
            (seen & (death >= end) & (death < NEVER)).sum(),
            "Deaths after the period, not counted",
        ),
        ((seen & (death > left) & (death < end)).sum(), "Deaths after the life's exit, not counted"),
    ):
        notices += [f"{what}: {count:,}."] if count else []
    lives, died = lives[seen], died[seen]
    if "amount" in lives and (lacking := lives["amount"].isna() | (died & (lives["amount"] == 0))).any():
        notices.append(
            f"There is no experience by amounts, since the amount is empty, or 0 for a death, in "
            f"{lives.index.name or 'row'}s {listing(lives.index[lacking], 4)}."
        )
        lives = lives.drop(columns="amount")
    data, amounts = split(lives, names, start[seen], stop[seen], died)
    data = plausible(credited(data, *documents), refuse=False).noting(
        *notices, *_quiet_ends(data, death[seen][died], first, end)
    )
    return AmountData(data, amounts) if "amount" in lives else data


def read_book(records: Records, **options: Any) -> pd.DataFrame:
    """Policy records, checked, under their standard column names: what `book_value` and `read_policies` take.

    What a file leaves ambiguous is refused, and one of these settles it:

    - `dates`: `dmy` or `mdy`, where no date shows whether the day or the month comes first.
    - `dead`: the statuses that mean a death, where they are not plain words.
    - `columns`, `ignore`, `decimal`, `missing`, `encoding`, `sheet`: as for `read_table`.
    """
    with _opened(records, options) as (lives, documents, notices):
        for notice in (*(text for document in documents for text in document.notices), *notices):
            log.warning(notice)
        return lives


@contextmanager
def pointing_to_read_book(keywords: Iterable[str]) -> Iterator[None]:
    """Around a function that takes a book, but none of the options that errors in reading it advise."""

    def advice(option: str) -> str:
        return (
            f"`{option}` is an option of read_book: give mortgp.read_book(records, {option}=...) as the book."
        )

    if misplaced := [name for name in keywords if name in OPTIONS]:
        raise MortgpError(advice(misplaced[0]))
    try:
        yield
    except MortgpError as error:
        if "read_book" not in str(error) and (named := re.search(f"`({'|'.join(OPTIONS)})[`=]", str(error))):
            error.args = (f"{error} {advice(named[1])}",)
        raise


@contextmanager
def _opened(
    records: Records, options: Mapping[str, Any]
) -> Iterator[tuple[pd.DataFrame, list[Document], list[str]]]:
    """The checked records, their file if any, and notices. An error inside names the file."""
    if stray := [name for name in options if name not in OPTIONS]:
        raise unknown("option for policy records:", stray[0], OPTIONS)
    given = {name: value for name, value in options.items() if value is not None}
    layout = Layout.of({name: value for name, value in given.items() if name not in ("dates", "dead")})
    dates, dead = given.get("dates"), as_texts(given.get("dead", ()))
    if isinstance(records, pd.DataFrame):
        lives, notices = checked(frame_cells(records, layout), layout, ",", dates, dead)
        yield lives, [], notices
        return
    file, *others = named_files(records)
    if others:
        raise MortgpError(f"Policy records are one file, and {records} matches {len(others) + 1}.")
    document = Document.read(Location(file), encoding=layout.encoding)
    with document.blamed():
        cells, notices = file_cells(document, layout)
        lives, further = checked(cells, layout, document.separator, dates, dead)
        yield lives, [document], notices + further


def _factors(lives: pd.DataFrame, asked: Names | None) -> list[str]:
    labels = [name for name in lives if name == "sex" or name not in COLUMNS]
    if asked is None:
        return [name for name in labels if name == "sex"]
    names = list(dict.fromkeys(name.lower() for name in names_in(asked)))
    if stray := [name for name in names if name not in labels]:
        raise unknown("column of labels", stray[0], labels)
    return names


def _quiet_ends(
    data: MortalityData, deaths: np.ndarray, first: np.datetime64, end: np.datetime64
) -> list[str]:
    """Notices of a period that seems to begin before deaths were recorded, or to end after the file was made."""
    if not len(deaths):
        return []
    by_year = data.exposure.to_numpy().sum(axis=(0, 1))
    opens = np.array([f"{year}-01-01" for year in (*data.grid.years, data.grid.years.stop)], "datetime64[D]")
    edges = np.clip(opens, first, end).astype(int)
    before, until = np.interp(
        [deaths.min().astype(int), deaths.max().astype(int) + 1], edges, np.r_[0, by_year.cumsum()]
    )
    gaps = {f"before {deaths.min()}": before, f"after {deaths.max()}": by_year.sum() - until}
    due = {when: gap * len(deaths) / max(until - before, by_year.sum() / 10) for when, gap in gaps.items()}
    return [
        f"No death is recorded {when}, where the rest of the period suggests about {count:,.0f}. "
        "If the records do not cover that time, shorten `period`: mortality comes out too low."
        for when, count in due.items()
        if count > 15
    ]
