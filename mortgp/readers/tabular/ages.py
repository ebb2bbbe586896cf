"""From the labels of ages to age groups."""

import re
from collections.abc import Collection, Iterable
from itertools import pairwise

import numpy as np
import pandas as pd

from mortgp.data.age_labels import age_of
from mortgp.data.grid import Grid
from mortgp.data.tidy import age_groups, row_codes
from mortgp.errors import MortgpError, listing
from mortgp.readers.decoding.notation import in_plain_notation
from mortgp.readers.decoding.text import numbers
from mortgp.readers.tabular import words
from mortgp.readers.tabular.age_sets import span_of
from mortgp.readers.tabular.keys import factors_of, levels_of, mapped
from mortgp.readers.tabular.layout import Layout

Group = tuple[int, float]  # the first age and the width, which is NaN if it is open


def ages_of(
    cells: pd.DataFrame,
    valued: np.ndarray,
    offered: Collection[str],
    layout: Layout,
    grid: Grid | None,
    bounds: tuple[int, int] | None,
) -> dict[str, np.ndarray]:
    """The columns `age` and `age_width`; the age is NaN for a row that belongs to no group.

    A label that is no age is refused, unless the other groups cover all the ages within `bounds`.
    """
    if "age_width" in cells:
        plain = in_plain_notation(cells, ("age", "age_width"), separator=",")
        return {name: numbers(plain, name) for name in ("age", "age_width")}
    labels = [label for label in levels_of(cells["age"]) if not words.is_open(label)]
    groups = _in_context([*{*labels, *offered}])
    groups |= _widened(groups, layout, grid)
    if layout.age_starts and layout.absent != "zero":
        _require_the_same_starts(cells[cells["age"].isin([*groups]).to_numpy()])
    if (unread := [label for label in labels if label not in groups]) and not _cover(
        [groups[x] for x in labels if x in groups], bounds
    ):
        age_groups(
            cells.loc[cells["age"].isin(unread).to_numpy(), ["age"]],
            f"Say what it means, or None to leave it out: `labels={ {'age': dict.fromkeys(unread[:8], '?')} }`.",
        )
    bounded = {label: groups.get(label) or (np.nan, np.nan) for label in cells["age"].cat.categories}
    lower = mapped(cells["age"], lambda label: bounded[label][0], np.float32)
    width = mapped(cells["age"], lambda label: bounded[label][1], np.float32)
    if (above := mapped(cells["age"], words.is_open, bool) & valued).any():
        table, count = row_codes(cells, ["year", *(name for name in factors_of(cells) if name != "cause")])
        ends = np.full(count, np.nan)
        np.fmax.at(ends, table[valued], (lower + width)[valued])
        lower[above] = ends[table[above]]
    return {"age": lower, "age_width": width}


def _in_context(labels: list[str]) -> dict[str, Group]:
    """The groups that can be read, with the two spellings that only their neighbours make clear."""
    groups = {label: group for label in labels if (group := age_of(label))}
    closed = sorted({group for group in groups.values() if group[1] >= 1})
    if len(closed) > 2 and all(
        a + width - 1 == b for (a, width), (b, _) in pairwise(closed)
    ):  # 0-1, 1-5, 5-10
        groups = {label: (first, width - 1) for label, (first, width) in groups.items()}
    end = max((first + width for first, width in groups.values() if width >= 1), default=None)
    return groups | {
        x: (int(end), np.nan) for x in labels if end and re.fullmatch(rf"{end:.0f} ?[-\u2013]", x)
    }


def _widened(groups: dict[str, Group], layout: Layout, grid: Grid | None) -> dict[str, Group]:
    """Groups of which a table gives only the first ages."""
    firsts = sorted({first for first, _ in groups.values()})
    widths = dict(zip(firsts, [*np.diff(firsts), np.nan], strict=False))
    if not layout.age_starts:
        sparse = layout.absent == "zero" and any(age % 5 for age in firsts if age > 1)
        if sparse or any(width > 1 for _, width in groups.values()):
            return {}
        if grid and all(
            age in grid.ages.lower for age in firsts if grid.ages.lower[0] <= age < grid.ages.upper[-1]
        ):
            widths = dict(zip(grid.ages.lower, np.array(grid.ages.width, dtype=float), strict=True))
        elif len(firsts) > 1 and np.median(np.diff(firsts)) > 1:
            raise MortgpError(
                f"The ages {listing(firsts, 4)} look like the starts of age groups. If each runs up to the next, "
                "and the last is open, give `age_starts=True`. Otherwise add a column age_width."
            )
        else:
            return {}
    return {label: (first, widths.get(first, 1)) for label, (first, width) in groups.items() if width == 1}


def _require_the_same_starts(cells: pd.DataFrame) -> None:
    """Where a year lacks an age, either its row is missing or the group before is wider."""
    table, _ = row_codes(cells, ["year", *(name for name in factors_of(cells) if name != "cause")])
    counts = cells["age"].groupby(table).nunique().to_numpy()[table]
    if (short := counts < len(levels_of(cells["age"]))).any():
        raise MortgpError(
            f"With `age_starts`, every year and population must have the same ages, and that of line "
            f"{cells.index[short.argmax()]} lacks some. Select `years` with one set, or add a column age_width."
        )


def _cover(groups: Iterable[Group], bounds: tuple[int, int] | None) -> bool:
    """Whether each age within the bounds is in a group, so that no other label can be a mangled one of them."""
    spans = [*map(span_of, groups)]
    ages = range(bounds[0], min(bounds[1], 200) + 1) if bounds else ()
    return bool(ages) and all(any(first <= age < end for first, end in spans) for age in ages)
