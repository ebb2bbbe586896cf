"""Pointing out the years that look like passing shocks."""

from collections.abc import Sequence

import numpy as np
import torch

from mortgp.errors import listing
from mortgp.gp import Process
from mortgp.gp.stand_in import StandIn

MIN_EXCESS = 0.05
MIN_SCORE = 3.0  # in robust standard deviations over the years
MIN_YEARS = 10


@torch.no_grad()
def likely_shocks(process: Process) -> dict[int, float]:
    """Years whose rates stand well above what the other years imply, and by what share.

    A year's rise is the generalised least-squares coefficient of its indicator. Years join the regression one by one,
    the most marked first. Give the process at its priors, since a fit would have widened to take the shocks in.
    """
    data = process.data
    years = np.flatnonzero(data.observed.any(axis=(0, 1)))
    if len(years) < MIN_YEARS:
        return {}
    score, information = _year_effects(process, years)
    scale = max(1.0, 1.4826 * np.median(np.abs(score) / np.sqrt(information.diagonal())))

    def rises(chosen: list[int]) -> tuple[np.ndarray, np.ndarray]:
        covariance = np.linalg.inv(information[np.ix_(chosen, chosen)])
        rise = covariance @ score[chosen]
        return np.expm1(rise), rise / np.sqrt(covariance.diagonal()) / scale

    found: list[int] = []
    while len(found) < len(years) // 4:
        tried = {year: rises([*found, year]) for year in range(len(years)) if year not in found}
        marked = {
            year: z[-1] for year, (rise, z) in tried.items() if rise[-1] > MIN_EXCESS and z[-1] > MIN_SCORE
        }
        if not marked:
            break
        found.append(max(marked, key=marked.__getitem__))
    return dict(
        sorted(zip((data.grid.years[years[at]] for at in found), rises(found)[0].tolist(), strict=True))
    )


def _year_effects(process: Process, years: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`X'K^-1 y` and `X'K^-1 X` for the years' indicators X: on the stand-in, if the process has one."""
    indicators = process.inputs.year.new_ones(process.inputs.shape[2]).diag()[years.tolist(), None, None]
    indicators = indicators.expand(-1, -1, process.inputs.shape[1], -1)
    if process.layering:
        stand_in = StandIn(process)
        y, indicators, products = (
            stand_in.y,
            stand_in.project(indicators),
            stand_in.factorised().inner_products,
        )
    else:
        fit = process.conditioned()
        y, products = fit.y, fit.solver.inner_products
    found = products(torch.cat([y[None], indicators.expand(-1, *y.shape)])).cpu().numpy()
    return found[0, 1:], found[1:, 1:]


def shock_notice(likely: dict[int, float], named: Sequence[int]) -> tuple[str, ...]:
    if not likely:
        return ()
    years = ",".join(map(str, sorted({*named, *likely})))
    return (
        f"Mortality stands out in {listing(f'{year} ({rise:+.0%})' for year, rise in likely.items())}. "
        f"If that was a passing shock, set shock_years=[{years}], so that it bends neither trend nor bands.",
    )
