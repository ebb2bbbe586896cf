"""From WHO's rows to counts by group and age: age formats, nested causes and unknown ages."""

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from mortgp.data.ages import AgeGroups
from mortgp.readers.who.file import COUNTS
from mortgp.readers.who.lists import TOTAL, Recipe

COLUMN_AGES = (0, 1, 2, 3, 4, *range(5, 100, 5))
# The ages at which groups start, by `Frmat`. Merged ages sit in the first column of their group.
FORMATS = {
    0: COLUMN_AGES,
    1: (0, 1, 2, 3, 4, *range(5, 90, 5)),
    2: (0, 1, *range(5, 90, 5)),
    3: (0, 1, 2, 3, 4, *range(5, 80, 5)),
    4: (0, 1, *range(5, 80, 5)),
    5: (0, 1, *range(5, 75, 5)),
    6: (0, 1, *range(5, 70, 5)),
    7: (0, 1, *range(5, 80, 10)),
    8: (0, 1, *range(5, 70, 10)),
}
MAX_UNLISTED = (
    0.02  # the share of deaths by which causes may miss the total, if an absent row is to mean zero
)
LARGE_CHAPTER = 500  # among so many deaths, a common cause without a row was not reported


def shared_groups(formats: Iterable[int]) -> AgeGroups:
    """The finest groups that every format gives, with ages 1-4 as one."""
    starts = sorted(set(COLUMN_AGES).difference((2, 3, 4)).intersection(*(FORMATS[x] for x in formats)))
    return AgeGroups.of(starts, [*np.diff(starts), None])


def by_age(rows: pd.DataFrame, groups: AgeGroups, *, blank_may_be_zero: bool) -> np.ndarray:
    """(row, age group), with unknown ages as one more group. A blank is zero only if the row adds up without it."""
    counts = rows[COUNTS].to_numpy(dtype=float)
    used = np.array([np.isin(COLUMN_AGES, FORMATS[x]) for x in sorted(FORMATS)])[rows["frmat"].to_numpy()]
    blank = np.isnan(counts[:, 1:-1]) & used
    if blank_may_be_zero:
        blank &= (np.nansum(counts[:, 1:], axis=1) != counts[:, 0])[:, None]
    values = np.nan_to_num(counts[:, 1:])
    values[:, :-1][blank] = np.nan
    return np.add.reduceat(values, [*map(COLUMN_AGES.index, groups.lower), len(COLUMN_AGES)], axis=1)


def spread(counts: np.ndarray, fallback: np.ndarray) -> np.ndarray:
    """Share out the last column, unknown ages, as the others are; where those are all 0, as `fallback` is."""
    known, unknown = counts[..., :-1], counts[..., -1:]
    shape = np.where(known.sum(axis=-1, keepdims=True) == 0, fallback, known)
    total = shape.sum(axis=-1, keepdims=True)
    shares = np.divide(shape, total, out=np.full(known.shape, np.nan), where=total > 0)
    return known + np.where(unknown > 0, unknown * shares, 0)


@dataclass
class Tally:
    """Turns one country's rows into deaths, and keeps the years of everything worth a notice."""

    groups: AgeGroups
    rest: str | None
    remarks: dict[str, set[int]] = field(default_factory=dict)

    def remark(self, text: str, *years: int) -> None:
        self.remarks.setdefault(text, set()).update(years)

    def deaths(self, rows: pd.DataFrame, recipe: Recipe, year: int) -> np.ndarray:
        """(group, age) from the rows of one year, sex and list."""
        parts = recipe.weights.columns
        position = parts.get_indexer(recipe.parts_of(rows["cause"]))
        rows, position = rows[position >= 0], position[position >= 0]
        values = by_age(rows, self.groups, blank_may_be_zero=True)
        if (np.abs(values.sum(axis=1) - rows["n1"].to_numpy()) > 0.5).any():
            self.remark("the ages of some rows do not add up to Deaths1, and were taken as they are", year)
        if np.isnan(values).any():
            self.remark("some ages are blank in rows that do not add up without them, and are missing", year)
        sums = np.zeros((len(parts), values.shape[1]))
        np.add.at(sums, position, values)
        size = np.bincount(position, rows["n1"].fillna(0), len(parts))
        given = np.bincount(position, minlength=len(parts)) > 0
        for i in np.flatnonzero(~given & recipe.nested):
            if size[parts.get_loc(parts[i].partition("/")[0])] >= LARGE_CHAPTER:
                sums[i] = np.nan
                if recipe.weights.iloc[:, i].any():
                    self.remark(
                        f"{parts[i].partition('/')[2]} is not reported, so its groups are missing", year
                    )

        total, chapters = parts.get_loc(TOTAL), ~recipe.nested & (parts != TOTAL)
        weights = recipe.weights.copy()
        if not given[total]:
            sums[total] = sums[chapters].sum(axis=0)
            self.remark("there is no all-cause row to show that no cause is lacking", year)
        elif not weights[TOTAL].any() and (gap := abs(size[total] - size[chapters].sum())):
            if gap > MAX_UNLISTED * size[total]:
                self.remark(
                    f"the causes miss the all-cause row by over {MAX_UNLISTED:.0%}, and are missing", year
                )
                return np.full((len(weights), len(self.groups)), np.nan)
            fate = f"; the difference is under {self.rest}" if self.rest else ""
            self.remark(f"the causes miss the all-cause row by under {MAX_UNLISTED:.0%}{fate}", year)
            if self.rest:
                weights.loc[self.rest] += (parts == TOTAL) * 1.0 - chapters
        counts = np.stack([row[row != 0] @ sums[row != 0] for row in weights.to_numpy()])
        if (counts < 0).any():
            self.remark("some causes exceed the row that holds them, so what remains of it is missing", year)
            counts[:, :-1][counts[:, :-1] < 0] = np.nan
            counts[counts[:, -1] < 0] = np.nan
        if (counts[:, -1] > 0).any():
            self.remark("deaths at unknown ages were spread in proportion", year)
        return spread(counts, sums[total, :-1])
