"""Which populations hold every death. One that loses a cause, by any route, no longer does."""

from collections import Counter
from collections.abc import Iterable, Mapping
from functools import lru_cache
from typing import Any

from mortgp.data.grid import TOTALS, Grid

Coverage = dict[str, bool | None]  # by population: whether it holds every death; None if unknown
LEFT_OUT = "Left out, having no data there: "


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


def lost_in_record(record: Mapping[str, Any], grid: Grid) -> bool:
    """Whether stored data lost a cause that only their notices tell of, as in files without `intact`."""
    if "intact" in record or not record["all_causes"] or not grid.factors:
        return False
    starts = tuple(f"{name}/" if name else "" for name in set(populations(grid)))
    notices = [notice.removeprefix(LEFT_OUT) for notice in record["notices"] if notice.startswith(LEFT_OUT)]
    return any(label.startswith(starts) for notice in notices for label in notice.split(", "))


def _count_causes(grid: Grid) -> Counter[str]:
    pairs = zip(populations(grid), grid.keys, strict=True)
    return Counter(name for name, key in pairs if key[-1].lower() not in TOTALS)


_count_before = lru_cache(maxsize=1)(_count_causes)  # models take one series after another from the same data
