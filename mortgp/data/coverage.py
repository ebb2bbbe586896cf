"""Which populations hold every death. One that loses a cause, by any route, no longer does."""

import re
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from functools import lru_cache
from typing import Any

from mortgp.data.grid import TOTALS, Grid
from mortgp.errors import listing

Coverage = dict[str, bool | None]  # by population: whether it holds every death; None if unknown
LEFT_OUT = "Left out, having no data there: "
_SEXES = ("female", "male", "total")


def populations(grid: Grid) -> list[str]:
    """Each series' label without its cause, which is the last factor of data."""
    end = -1 if "cause" in grid.factors else None
    return ["/".join(key[:end]) for key in grid.keys]


def jointly(values: Iterable[bool | None]) -> bool | None:
    """What can be said of several populations, or of several parts of one."""
    found = set(values)
    return False if False in found else None if None in found else True


def as_fields(coverage: Mapping[str, bool | None]) -> dict[str, Any]:
    """`all_causes`, and the populations that are `intact` where that is false."""
    overall = jointly(coverage.values())
    intact = {name: holds for name, holds in coverage.items() if holds is not False}
    return {"all_causes": overall, "intact": intact if overall is False else {}}


def having_lost(old: Grid, new: Grid) -> set[str]:
    """The populations of `new` with fewer causes than in `old`. A total and its parts each stand for the other."""
    if "cause" not in old.factors:
        return set()
    before = _count_before(old)
    return {name for name, count in _count_causes(new).items() if count < before[name]}


def carried(coverage: Coverage, old: Grid, new: Grid, origins: Iterable[Iterable[int]]) -> Coverage:
    """The coverage of `new`, each series of which was made of the series `origins` of `old`."""
    held = [coverage[name] for name in populations(old)]
    return {
        name: jointly(held[i] for i in rows) for name, rows in zip(populations(new), origins, strict=True)
    }


def false_totals(groups: Mapping[str, Collection[str]]) -> list[str]:
    """A notice for each of several disjoint groups that is named like a total, and would pass for all of them."""
    return [
        f"The group '{name}' is named like a total and is none, so the data do not count as all causes. Rename it."
        for name, causes in groups.items()
        if len(groups) > 1 and name.lower() in TOTALS and not any(str(x).lower() in TOTALS for x in causes)
    ]


def lost_in_record(record: Mapping[str, Any], grid: Grid) -> tuple[set[str], list[str]]:
    """For files without `intact`: the populations whose notices show a lost cause, and a notice of any doubt."""
    if "intact" in record or not record["all_causes"]:
        return set(), []
    lists = [
        notice.removeprefix(LEFT_OUT)[:-1] for notice in record["notices"] if notice.startswith(LEFT_OUT)
    ]
    labels = [label for text in lists for label in re.sub(r" and \d+ more$", "", text).split(", ")]
    by_cause = "cause" in grid.factors
    causes: dict[tuple[str, ...], set[str]] = defaultdict(set)
    for key in grid.keys:
        causes[key[:-1] if by_cause else key].update(key[-1:])
    lost, doubtful = set(), set()
    for label in labels:
        *start, last = label.split("/")
        for key, held in causes.items():
            if last in _SEXES or (by_cause and last in held) or not _came_from(key, start):
                continue
            # Only a cause follows the sex. After a further sum, the label may be of a population that is no part.
            if by_cause or (key and [*key] == start and key[-1] in _SEXES):
                lost.add("/".join(key))
            else:
                doubtful.add(label)
    notice = (
        f"These stored data left out {listing(sorted(doubtful), 4)}, and do not say whether that cost them a cause. "
        "If it did, they do not hold every death, and a life table of them is wrong."
    )
    return lost, [notice] if doubtful else []


def _came_from(key: Sequence[str], levels: Sequence[str]) -> bool:
    """Whether a population has these levels, but for factors that were summed over."""
    rest = iter(levels)
    return all(level in rest for level in key)


def _count_causes(grid: Grid) -> Counter[str]:
    pairs = zip(populations(grid), grid.keys, strict=True)
    return Counter(name for name, key in pairs if key[-1].lower() not in TOTALS)


_count_before = lru_cache(maxsize=1)(_count_causes)  # models take one series after another from the same data
