"""The terms of the structural model.

A `Pooled` kernel's sizes are those of the common part, a factor's and a series' own. Then comes the lengthscale in age.
"""

from collections.abc import Sequence
from functools import partial

from gpytorch.kernels import Kernel

from mortgp.data import Grid
from mortgp.gp import kernels as k

# Prior spreads of a log size: for the term, for a layer, for a level, and for a level in all terms alike.
STILL, STEADY, WIDE = (0.7, 0.7, 0.0, 0.0), (0.5, 0.5, 0.0, 0.3), (0.7, 0.7, 0.5, 0.3)
POPULATIONS = ("country", "sex", "region", "state", "province", "county", "district", "area")
EXPLAINED = 2.0  # the spread for a layer, beside attributes
DRIFT = (0.02, 0.005, 0.003)


def terms(grid: Grid, h: k.Hierarchy, gaps: Sequence[str] | None) -> list[k.Term]:
    """All but the large shocks. The levels of the factors in `gaps` are populations, which have no drift."""
    populations = [x for x in grid.factors if x in POPULATIONS] if gaps is None else list(gaps)
    populations = [x for x in populations if len(grid.levels(x)) > 1]
    found = [*_levels(h, True), *_changes(h, populations, populations, k.Improvement(10), True)]
    swings, ages = k.Pooled(h, 0.012, 0.015, 0.008, WIDE, without=populations), k.Tilted(30, open_group=True)
    found.append(k.Term(swings, ages, _smooth(3), name="swing"))
    if populations:
        swings = k.Pooled(h, 0.0, 0.025, 0.015, WIDE, within=populations)
        gaps = k.Pooled(h, 0.0, 0.004, 0.003, STEADY, within=populations)
        found.append(k.Term(swings, ages, _smooth(8), name="swing_by_population"))
        # A gap that is stationary would return to its mean in the data, and so reopen where it has been closing.
        found.append(k.Term(gaps, k.Tilted(40, open_group=True), k.Improvement(12), name="gap"))
    # On long data the cohorts would take over the trend, which would then be undone by those not yet seen.
    return [*found, *_cohorts(grid, h, min(max((len(grid.years) - 40) / 5, 0), 1))]


def loosen(found: Sequence[Kernel]) -> None:
    """Let the parts of the level and the drift be far smaller than usual, since attributes may explain them."""
    for term in found:
        if term.name in ("level", "drift"):
            whole, _, *levels = term.series.spreads
            term.series.spreads = (whole, EXPLAINED, *levels)


def first_terms(grid: Grid, h: k.Hierarchy) -> list[k.Term]:
    """Those of a fit that was stored in format 1."""
    found = [*_levels(h, False), *_changes(h, ["sex"], [], k.Improvement(12, turn=0.25), False)]
    if "sex" in grid.factors and len(grid.levels("sex")) > 1:
        by_sex = k.Pooled(h, *DRIFT, STEADY, within="sex")
        found.append(k.Term(by_sex, k.Tilted(40), k.Improvement(25), name="drift_by_sex"))
    return [*found, *_cohorts(grid, h)]


def _levels(h: k.Hierarchy, open_group: bool) -> list[k.Term]:
    return [
        k.Term(k.Pooled(h, 4.0, 0.5, 0.15, STILL), k.Stretched(40, open_group=open_group), name="level"),
        k.Term(k.Pooled(h, 0.01, 0.01, 0.01, STILL), k.WhiteNoise(), name="level_irregular"),
    ]


def _changes(
    h: k.Hierarchy, no_drift: list[str], no_improvement: list[str], improvement: Kernel, open_group: bool
) -> list[k.Term]:
    ages = partial(k.Tilted, open_group=open_group)
    improving = k.Pooled(h, 0.004, 0.004, 0.003, without=no_improvement)
    return [
        k.Term(k.Pooled(h, *DRIFT, STEADY, without=no_drift), ages(40), k.Drift(), name="drift"),
        k.Term(k.Pooled(h, 0.008, 0.008, 0.006), ages(35), k.RandomWalk(), name="walk"),
        k.Term(improving, ages(40), improvement, name="improvement"),
        k.Term(k.Pooled(h, 0.012, 0.01, 0.008), ages(30), k.WhiteNoise(), name="shock"),
    ]


def _cohorts(grid: Grid, h: k.Hierarchy, detrend: float = 0.0) -> list[k.Term]:
    if len(grid.ages) == 1:
        return []
    # Left free, this lengthscale grows until cohorts stand in for age times year, and cancel against the drift.
    smooth, rough = k.CohortEffect(_smooth(8), detrend), k.CohortEffect(k.WhiteNoise())
    return [
        k.Term(k.Pooled(h, 0.02, 0.02, 0.02), cells=smooth, name="cohort"),
        k.Term(k.Pooled(h, 0.005, 0.005, 0.003), cells=rough, name="cohort_irregular"),
    ]


def _smooth(years: float) -> Kernel:
    return k.stationary("matern32", years).requires_grad_(False)
