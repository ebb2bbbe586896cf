"""The second estimate of a period index, which gives each year its observed deaths or life expectancy."""

from collections.abc import Callable
from dataclasses import replace
from typing import Literal

import numpy as np

from mortgp.data import MortalityData
from mortgp.demography.rules import LifeTable
from mortgp.errors import MortgpError, listing
from mortgp.models.classical.death_fit import Counts
from mortgp.models.classical.factors import Factors, root_mean_square

Adjustment = Literal["none", "deaths", "life_expectancy"]
_LARGEST_MOVE = 2.0  # of any log rate


def adjusted(
    target: Adjustment,
    factors: Factors,
    table: np.ndarray,
    counts: Counts | None,
    data: MortalityData,
    weights: np.ndarray,
) -> tuple[Factors, tuple[str, ...]]:
    """The factors with their first index estimated again, and a notice of the years in which it could not be.

    `deaths` is Lee and Carter (1992), and `life_expectancy` Lee and Miller (2001). `table` holds the log rates that
    were fitted, and `counts` those behind them. The level stays as it is, so the index no longer sums to zero.
    """
    if target == "none":
        return factors, ()
    if target == "life_expectancy" and ("cause" in data.grid.factors or data.provenance.all_causes is False):
        raise MortgpError(
            "adjust_index=life_expectancy needs the rates of all causes together, and these data are by cause or hold "
            "only some. Use adjust_index=deaths, or fit all-cause data."
        )
    known = np.isfinite(factors.indices[0])
    fitted, loading = factors.fitted[:, known], factors.loadings[:, :1]
    if target == "deaths":
        assert counts is not None
        exposure, wanted = counts.exposure[:, known], counts.deaths[:, known].sum(axis=0)

        def measure(log_rate: np.ndarray) -> np.ndarray:
            return (exposure * np.exp(log_rate)).sum(axis=0)
    else:
        sexes = data.grid.levels("sex") if "sex" in data.grid.factors else []
        life = LifeTable(data.grid.ages, sexes[0] if len(sexes) == 1 else None)

        def measure(log_rate: np.ndarray) -> np.ndarray:
            return life.expectancy(np.exp(log_rate).T)[:, 0]

        observed = np.where(np.isnan(table[:, known]), fitted, table[:, known])
        if counts is not None:  # zeros count as zeros, but for an open group, in which nobody would ever die
            empty = ((counts.deaths == 0) & (counts.exposure > 0))[:, known]
            closed = np.isfinite(data.grid.ages.upper)[:, None]
            observed = np.where(empty, np.where(closed, np.log(1e-12), fitted), observed)
        wanted = measure(observed)
    unit = np.abs(loading).max()
    move, found = _root(lambda x: measure(fitted + loading / unit * x), wanted)
    indices = factors.indices.copy()
    indices[0, known] += move * found / unit
    # The move is taken as unrelated to the first residuals, so their squares add.
    noise = np.hypot(factors.residual_sd, root_mean_square(loading * (indices - factors.indices)[0], weights))
    years = listing(np.array(data.grid.years)[known][~found], 6)
    notice = f"No index gives the observed {target.replace('_', ' ')} in {years}, where the first estimate is kept."
    return replace(factors, indices=indices, residual_sd=noise), () if found.all() else (notice,)


def _root(measure: Callable[[np.ndarray], np.ndarray], wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Newton's method from zero in every year at once, and whether it arrived."""
    x = np.zeros(len(wanted))
    for _ in range(50):
        value = measure(x)
        if (found := np.abs(value - wanted) <= 1e-10 * wanted).all():
            break
        slope = (measure(x + 1e-6) - value) / 1e-6
        step = np.divide(wanted - value, slope, out=np.zeros(len(x)), where=slope != 0)
        x = (x + step.clip(-0.25, 0.25)).clip(-_LARGEST_MOVE, _LARGEST_MOVE)
    return x, found
