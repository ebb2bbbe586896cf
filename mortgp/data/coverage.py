"""Which populations hold every death. One that loses a cause, by any route, no longer does."""

from collections import Counter
from collections.abc import Iterable, Mapping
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


def as_fields(coverage: Coverage) -> dict[str, Any]:
    """`all_causes`, and the populations that are `intact` where that is false."""
    overall = jointly(coverage.values())
    intact = {name: holds for name, holds in coverage.items() if holds is not False}
    return {"all_causes": overall, "intact": intact if overall is False else {}}


def after_taking(coverage: Coverage, old: Grid, new: Grid) -> Coverage:
    """What holds when only some series are kept. A total and its parts can each stand for the other."""
    if "cause" not in old.factors:
        return {name: coverage[name] for name in populations(new)}
    before, after = (Counter(zip(populations(grid), _totals(grid), strict=True)) for grid in (old, new))
    return {
        name: coverage[name] if after[name, False] in (0, before[name, False]) else False for name, _ in after
    }


def lost_in_record(record: Mapping[str, Any], grid: Grid) -> bool:
    """Whether stored data lost a cause that only their notices tell of, as in files without `intact`."""
    if "intact" in record or not record["all_causes"] or not grid.factors:
        return False
    starts = tuple(f"{name}/" if name else "" for name in set(populations(grid)))
    notices = [notice.removeprefix(LEFT_OUT) for notice in record["notices"] if notice.startswith(LEFT_OUT)]
    return any(label.startswith(starts) for notice in notices for label in notice.split(", "))


def _totals(grid: Grid) -> list[bool]:
    return [key[-1].lower() in TOTALS for key in grid.keys]
