"""How much each cell counts in a Poisson likelihood."""

from collections.abc import Sequence

import numpy as np
from pydantic import NonNegativeFloat, field_validator

from mortgp.data import MortalityData
from mortgp.errors import listing
from mortgp.forecast.options import Options
from mortgp.models.classical.cohorts import birth_years


class CellWeight(Options):
    """A weight on the cells inside every inclusive range given. An age group goes by its lower bound."""

    weight: NonNegativeFloat
    ages: tuple[int, int] | None = None
    years: tuple[int, int] | None = None
    cohorts: tuple[int, int] | None = None

    @field_validator("ages", "years", "cohorts")
    @classmethod
    def _rising(cls, bounds: tuple[int, int] | None) -> tuple[int, int] | None:
        if bounds and bounds[0] > bounds[1]:
            raise ValueError("a range is [first, last]")
        return bounds


def relative(weights: np.ndarray) -> np.ndarray:
    """Weights as a time series takes them, from 0 to 1. A year or a cohort counts as its heaviest cell does."""
    return np.minimum(weights / min(weights.max(), 1), 1)


def cell_weights(
    data: MortalityData, rules: Sequence[CellWeight], clip: int, min_cells: int
) -> tuple[np.ndarray, list[str]]:
    """The weights (age, year) of one series, and notices. A year with fewer than `min_cells` cells becomes a gap."""
    grid, weights, notices = data.grid, data.observed[0].astype(float), []
    born = birth_years(grid)
    axes = {"ages": np.array(grid.ages.lower)[:, None], "years": np.array(grid.years), "cohorts": born}
    for rule in rules:
        inside = data.observed[0]
        for name, values in axes.items():
            if bounds := getattr(rule, name):
                inside = inside & (values >= bounds[0]) & (values <= bounds[1])
        weights[inside] *= rule.weight
        if not inside.any():
            notices.append(f"The weight {rule.model_dump(mode='json', exclude_none=True)} meets no data.")
    if weights.any():
        seen = born[weights > 0]
        weights[(born < seen.min() + clip) | (born > seen.max() - clip)] = 0
    thin = weights.any(axis=0) & ((weights > 0).sum(axis=0) < min_cells)
    if thin.any():
        weights[:, thin] = 0
        years = listing(axes["years"][thin])
        notices.append(f"Treated as gaps, having data at fewer than {min_cells} ages: {years}.")
    return weights, notices
