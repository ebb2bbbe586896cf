"""From WHO's rows to counts by group and age: age formats, withheld cells and unknown ages."""

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from mortgp.data.ages import AgeGroups
from mortgp.data.causes import icd_codes
from mortgp.errors import listing
from mortgp.readers.who.file import COUNTS, NON_STANDARD
from mortgp.readers.who.recipes import NO_GROUP, Plan, Recipe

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
    NON_STANDARD: (0, *range(15, 100, 5)),
}
_USED = {frmat: np.isin(COLUMN_AGES, starts) for frmat, starts in FORMATS.items()}
MAX_UNLISTED = 0.02  # the share by which causes may miss the total, if an absent row is to mean zero
UNBOUNDED = 1e12  # finite, so that a weight of zero removes it
# A count is four numbers: the deaths that are known, and the least, most and likely number of those withheld.
KNOWN, LEAST, MOST, LIKELY = range(4)
_COMMON_CHAPTERS = ("A00-B99", "C00-D48", "I00-I99", "J00-J99", "V01-Y89")


def shared_groups(formats: Iterable[int]) -> AgeGroups:
    """The finest groups that every format gives, with ages 1-4 as one."""
    starts = sorted(set(COLUMN_AGES).difference((2, 3, 4)).intersection(*(FORMATS[x] for x in formats)))
    return AgeGroups.of(starts, [*np.diff(starts), None])


def by_age(rows: pd.DataFrame, groups: AgeGroups) -> np.ndarray:
    """(row, age group), with unknown ages as one more group. A blank makes its group missing."""
    values = np.nan_to_num(rows[COUNTS[1:]].to_numpy(dtype=float))
    values[_blanks(rows)] = np.nan
    return _merged(values, groups)


def spread(counts: np.ndarray, fallback: np.ndarray) -> np.ndarray:
    """Share out the last column, unknown ages, as the others are; where those are all 0, as `fallback` is."""
    known, unknown = counts[..., :-1], counts[..., -1:]
    shape = np.where(known.sum(axis=-1, keepdims=True) == 0, fallback, known)
    total = shape.sum(axis=-1, keepdims=True)
    shares = np.divide(shape, total, out=np.full(known.shape, np.nan), where=total > 0)
    return known + np.where(unknown > 0, unknown * shares, 0)


def _merged(columns: np.ndarray, groups: AgeGroups) -> np.ndarray:
    return np.add.reduceat(columns, [*map(COLUMN_AGES.index, groups.lower), len(COLUMN_AGES)], axis=-1)


def _blanks(rows: pd.DataFrame) -> np.ndarray:
    """(row, column): the cells that are empty though the row's format has their ages."""
    used = np.array([_USED[x] for x in rows["frmat"].tolist()], dtype=bool).reshape(-1, len(COLUMN_AGES))
    return rows[COUNTS[1:]].isna().to_numpy() & np.pad(used, ((0, 0), (0, 1)))


def _counts(rows: pd.DataFrame, room: np.ndarray | None) -> np.ndarray:
    """(4, row, column). A row's blanks hold what it lacks of Deaths1, and a column's at most its `room`."""
    cells = rows[COUNTS[1:]].to_numpy(dtype=float)
    counts = np.zeros((4, *cells.shape))
    counts[KNOWN] = np.nan_to_num(cells)
    lacking = (rows["n1"].to_numpy() - counts[KNOWN].sum(axis=1))[:, None]
    blank = _blanks(rows) & (lacking != 0)
    if not blank.any():
        return counts
    number, stated = blank.sum(axis=1, keepdims=True), lacking > 0
    most = np.where(stated, lacking, UNBOUNDED)
    # Counts are withheld below a threshold, so they are under the smallest one shown, if the row allows it.
    small = cells[:, :-1][cells[:, :-1] > 0].min(initial=UNBOUNDED) - 1
    fits = (stated & (lacking <= small * number)) | (np.isnan(lacking) & (small > 0))
    # Where a row shows its zeros, each blank hides a death at least.
    least = (lacking >= number) & (cells[:, :-1] == 0).any(axis=1, keepdims=True)
    most = most - least * (number - 1)
    counts[LEAST], counts[MOST] = blank & least, blank * np.where(fits, np.minimum(most, small), most)
    likely = blank * 1.0
    for _ in range(10):  # proportional fitting to both margins
        if room is not None:
            likely *= np.where(room < UNBOUNDED, room / np.maximum(likely.sum(axis=0), 1e-12), 1)
        likely *= np.where(stated, lacking / np.maximum(likely.sum(axis=1, keepdims=True), 1e-12), 1)
    counts[LIKELY] = np.clip(likely, counts[LEAST], counts[MOST])
    return counts


def _weighted(weights: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Sums of rows. What is withheld from a row that is taken out lowers the sum."""
    sums = np.maximum(weights, 0) @ counts
    known, least, most, likely = np.maximum(-weights, 0) @ counts
    return sums + np.stack([-known - most, np.zeros_like(least), most - least, most - likely])


@dataclass
class Tally:
    """Turns one country's rows into deaths, and keeps the years of everything worth a notice."""

    groups: AgeGroups
    rest: str | None
    remarks: dict[str, set[int]] = field(default_factory=dict)
    all_causes: bool | None = True  # whether the rows hold every death

    def remark(self, text: str, *years: int) -> None:
        self.remarks.setdefault(text, set()).update(years)

    def deaths(self, rows: pd.DataFrame, recipe: Recipe) -> np.ndarray:
        """(4, group, age) from the rows of one year, sex and list."""
        year, sex = int(rows["year"].iloc[0]), int(rows["sex"].iloc[0])
        is_total = (rows["cause"] == recipe.causes.total).to_numpy()
        total_row, rows = rows[is_total], rows[~is_total]
        total = _counts(total_row, None).sum(axis=1)
        if recipe.names == [""] and is_total.any():
            self._check_sums(total_row, year)
            if sex != 9 and rows["n1"].max() > total_row["n1"].item():
                self.remark("a cause has more deaths than the all-cause row, which is missing", year)
                total[KNOWN] = np.nan
            return self._finished(_merged(total[:, None], self.groups), total, year)

        cells = rows[COUNTS[1:]].fillna(0).to_numpy()
        sizes = np.where(rows["n1"].isna(), cells.sum(axis=1), rows["n1"])
        stated = total_row["n1"].fillna(total[KNOWN].sum()).sum() if is_total.any() else np.nan
        plan = recipe.plan(rows["cause"].tolist(), sizes, sex, stated)
        for text in plan.remarks:
            self.remark(text, year)
        self._check_sums(rows[plan.top | plan.weights.any(axis=0)], year)
        room = None
        if is_total.any() and not recipe.causes.tree:  # disjoint rows share what the all-cause row leaves
            room = total[KNOWN] + total[MOST] - cells[plan.top].sum(axis=0)
            room[room < 0] = UNBOUNDED
        counts = _counts(rows, room)
        sums = _weighted(plan.weights, counts)
        if room is not None:
            sums[LEAST:] = np.minimum(sums[LEAST:], room)
        sums = _merged(sums, self.groups)
        self._add_mixed(sums, plan, _merged(counts, self.groups), recipe, sex, year)
        listed = (counts[KNOWN] + counts[LIKELY])[plan.top].sum(axis=0)
        if not is_total.any():
            total[KNOWN] = listed
            if sex != 9:
                self._without_total(sums, plan, rows["cause"][plan.top], recipe, year)
        elif gap := abs(stated - sizes[plan.top].sum()):
            gap = min(gap, abs(stated - listed.sum())) if rows["n1"].isna().any() else gap
            unlisted = _merged(total[KNOWN] + total[LIKELY] - listed, self.groups)
            self._add_unlisted(sums, plan, unlisted, gap > MAX_UNLISTED * stated, recipe, sex, year)
        return self._finished(sums, total, year)

    def _check_sums(self, rows: pd.DataFrame, year: int) -> None:
        off = (rows[COUNTS[1:]].sum(axis=1) - rows["n1"]).abs().to_numpy() > 0.5
        blank = _blanks(rows).any(axis=1)
        if (blank & (off | rows["n1"].isna())).any():
            self.remark(
                "some cells are withheld, and were estimated from the totals where that is close", year
            )
        if (off & ~blank).any():
            self.remark("the ages of some rows do not add up to Deaths1, and were taken as they are", year)

    def _add_mixed(
        self, sums: np.ndarray, plan: Plan, counts: np.ndarray, recipe: Recipe, sex: int, year: int
    ) -> None:
        """Deaths that may be any of several groups' count as withheld from each."""
        for mixed in plan.mixed:
            known, _, most, likely = _weighted(mixed.weights, counts)
            if not (bound := np.maximum(abs(known), abs(known + most))).any():
                continue
            groups = sorted(set(mixed.groups) - {NO_GROUP})
            sums[MOST, groups] += bound
            if sex != 9:  # a group that it dwarfs would otherwise keep just the ages at which nobody died
                sums[KNOWN, [i for i in groups if sums[KNOWN, i].sum() < bound.sum()]] = np.nan
            if mixed.groups[0] != NO_GROUP:
                sums[LIKELY, mixed.groups[0]] += np.maximum(known + likely, 0)
            self.remark(
                f"the rows do not say how many deaths of {mixed.code} belong to "
                f"{listing(recipe.names[i] for i in groups)}, so these are missing unless that matters little",
                year,
            )

    def _add_unlisted(
        self,
        sums: np.ndarray,
        plan: Plan,
        unlisted: np.ndarray,
        large: bool,
        recipe: Recipe,
        sex: int,
        year: int,
    ) -> None:
        """Deal with the deaths that the all-cause row has beyond the causes, or lacks."""
        rest = [recipe.names.index(self.rest)] if self.rest else []
        if sex == 9:  # so few that they need not blank the total of the sexes
            sums[MOST] += abs(unlisted)
            sums[LIKELY, rest] += np.maximum(unlisted, 0)
        elif large:
            lost = (
                {*plan.incomplete, *rest}
                if plan.incomplete and unlisted.sum() > 0
                else {*range(sums.shape[1])}
            )
            sums[KNOWN, sorted(lost)] = np.nan
            which = (
                "and"
                if len(lost) == sums.shape[1]
                else f"so {listing(recipe.names[i] for i in sorted(lost))}"
            )
            self.remark(
                f"the causes miss the all-cause row by over {MAX_UNLISTED:.0%}, {which} are missing", year
            )
        else:
            sums[KNOWN, rest] += unlisted
            sums[MOST, [group for group in plan.absent if group not in rest]] += np.maximum(unlisted, 0)
            fate = f"; the difference is under {self.rest}" if self.rest else ""
            self.remark(f"the causes miss the all-cause row by under {MAX_UNLISTED:.0%}{fate}", year)

    def _without_total(
        self, sums: np.ndarray, plan: Plan, codes: pd.Series, recipe: Recipe, year: int
    ) -> None:
        """An extract of some causes must not pass for all of them."""
        causes = recipe.causes
        names = [causes.rows.get(x if causes.tree else x[:3]) or causes.scopes[x] for x in codes]
        covered = frozenset[str]().union(*(causes.categories[x] for held in names for x in held))
        if all(covered & icd_codes(chapter) for chapter in _COMMON_CHAPTERS):
            self.all_causes = self.all_causes and None
            self.remark("there is no all-cause row to show that no cause is lacking", year)
        else:
            self.all_causes = False if len(codes) else self.all_causes
            sums[KNOWN, ~plan.weights.any(axis=1)] = np.nan
            self.remark(
                "there is no all-cause row, and whole chapters have no row, so groups with none are missing",
                year,
            )

    def _finished(self, sums: np.ndarray, total: np.ndarray, year: int) -> np.ndarray:
        """Without negative counts, and with unknown ages spread."""
        if (negative := sums[KNOWN] + sums[MOST] < -0.5).any():
            self.remark("some causes exceed the row that holds them, so what remains of it is missing", year)
            sums[KNOWN, negative | negative[:, -1:]] = np.nan
        best = np.maximum(sums[KNOWN] + sums[LIKELY], 0)
        if (best[:, -1] > 0).any():
            self.remark("deaths at unknown ages were spread in proportion", year)
        fallback = _merged(total[KNOWN], self.groups)[:-1]
        sums = sums[..., :-1]
        sums[KNOWN] += spread(best, fallback) - best[:, :-1]
        return sums
