"""The terms of the structural model, and the centres of their priors. They are the same for all data."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from gpytorch.kernels import Kernel

from mortgp.data import Grid
from mortgp.models.gp.inputs import DECADE
from mortgp.models.gp.kernels import CellKernel, TermKernel, stationary
from mortgp.models.gp.layers import Layers, grouping
from mortgp.models.gp.process import Problem
from mortgp.models.gp.structure import kernels
from mortgp.models.gp.structure.sizes import Component, Sizes, Spreads, level_design, normals

IMPROVEMENT_MEMORY = 12.0  # years
TURN = 0.25
SEX_DRIFT_MEMORY = 25.0
SCATTER = 0.01
MOVING = Spreads(term=0.5, layer=0.5, level=0.25, volatility=0.3)
STILL = Spreads(term=0.7, layer=0.7, level=0.0, volatility=0.0)


@dataclass(frozen=True)
class Prior:
    """Standard deviations of the part that all series share, of a factor's part and of a series' own."""

    common: float
    factor: float
    own: float
    lengthscale: float = 0.0  # years
    spreads: Spreads = MOVING


PRIORS = {
    "level": Prior(4.0, 0.5, 0.15, 40, STILL),
    "level_irregular": Prior(0.01, 0.01, 0.01, spreads=STILL),
    "drift": Prior(0.02, 0.005, 0.003, 40, replace(MOVING, level=0.0)),
    "walk": Prior(0.008, 0.008, 0.006, 35),
    "improvement": Prior(0.004, 0.004, 0.003, 40),
    "shock": Prior(0.012, 0.01, 0.008, 30),
    "cohort": Prior(0.02, 0.02, 0.02, 8),
    "cohort_irregular": Prior(0.005, 0.005, 0.003),
}


def default_sharing(grid: Grid) -> list[list[str]]:
    """Each factor; and if there are several besides sex, their combination, which the two sexes then share."""
    varied = [factor for factor in grid.factors if len(grid.levels(factor)) > 1]
    others = [factor for factor in varied if factor != "sex"]
    return [[factor] for factor in varied] + [others] * (len(others) > 1)


def components(problem: Problem, shared: Sequence[Sequence[str]], basis_size: int | None) -> list[TermKernel]:
    grid, inputs = problem.data.grid, problem.inputs
    last = float(inputs.year[np.flatnonzero(problem.data.observed.any(axis=(0, 1)))[-1]])
    layers, basis = Layers.of(grid, [(), *shared]), kernels.age_basis(inputs, basis_size)
    volatility = normals(level_design(grid).shape[1])
    spacing = int(np.median([width or 1 for width in grid.ages.width]))

    def in_age(name: str) -> Kernel:
        kind = kernels.Stretched if name == "level" else kernels.Tilted
        return kind(PRIORS[name].lengthscale / DECADE, inputs.age_origin)

    def by_cohort(kernel: Kernel) -> CellKernel:
        return kernels.ByCohort(kernel, spacing, inputs)

    def component(name: str, cells: CellKernel, used: np.ndarray | bool = True, label: str = "") -> Component:
        prior = PRIORS[name]
        centres = _centres(prior, grid, layers, shared) * used
        return Component(label or name, Sizes(grid, layers, centres, prior.spreads, volatility), cells)

    def moving(name: str, year: Kernel, used: np.ndarray | bool = True, label: str = "") -> Component:
        return component(name, kernels.OnBasis(in_age(name), year, basis), used, label)

    # A lasting difference between the sexes' slopes would make them cross in the end.
    sexes = len(grid.levels("sex")) if "sex" in grid.factors else 1
    by_sex = np.array([sexes > 1 and "sex" in factors for factors in layers.factors])
    found = [
        component("level", kernels.ByAge(in_age("level"))),
        component("level_irregular", kernels.ByAge(kernels.Independent())),
        moving("drift", kernels.Drift(), ~by_sex),
        moving("walk", kernels.Walk()),
        moving("improvement", kernels.Improvement(IMPROVEMENT_MEMORY, last, TURN)),
        moving("shock", kernels.Independent()),
    ]
    if by_sex.any():
        found.append(moving("drift", kernels.FadingDrift(SEX_DRIFT_MEMORY), by_sex, "drift_by_sex"))
    if len(grid.ages) > 1:
        # Left free, this lengthscale grows until cohorts stand in for age times year, and cancel against the drift.
        smooth = stationary("matern32", PRIORS["cohort"].lengthscale / DECADE).requires_grad_(False)
        found.append(component("cohort", by_cohort(smooth)))
        found.append(component("cohort_irregular", by_cohort(kernels.Independent())))
    found[0].series.counts_volatility = True
    return [*found]


def _centres(prior: Prior, grid: Grid, layers: Layers, shared: Sequence[Sequence[str]]) -> np.ndarray:
    """By layer. Parts that these series cannot tell apart add up, and a lone series keeps one factor's part."""
    groupings = [grouping(grid, factors) for factors in layers.factors]
    variance = np.zeros(len(groupings))
    parts = [
        ((), prior.common),
        (grid.factors, prior.own),
        *((factors, prior.factor) for factors in shared or [()]),
    ]
    for factors, sd in parts:
        variance[groupings.index(grouping(grid, factors))] += sd**2
    return np.sqrt(variance)
