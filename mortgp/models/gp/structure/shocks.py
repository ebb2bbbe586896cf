"""Shock years: leaving named ones out, pointing out likely ones, and setting their deaths beside those expected."""

from collections.abc import Sequence

import numpy as np
import torch
import xarray as xr

from mortgp.data import MortalityData
from mortgp.errors import listing
from mortgp.models.gp.noise import Noise
from mortgp.models.gp.posterior import Posterior
from mortgp.models.gp.process import Process

MIN_EXCESS = 0.05
MIN_SCORE = 3.0  # in robust standard deviations over the years
MIN_YEARS = 10
DRAWS = 1000


def without_years(data: MortalityData, years: Sequence[int]) -> MortalityData:
    hidden = np.isin(data.grid.years, years)
    deaths, rate = (np.where(hidden, np.nan, x.to_numpy()) for x in (data.deaths, data.rate))
    return MortalityData(
        data.grid, deaths=deaths, exposure=data.exposure.to_numpy(), rate=rate, provenance=data.provenance
    )


@torch.no_grad()
def likely_shocks(data: MortalityData, process: Process) -> dict[int, float]:
    """Years whose rates stand well above what the other years imply, and by what share.

    A year's rise is the generalised least-squares coefficient of its indicator. Years join the regression one by one,
    the most marked first. Give the process at its priors, since a fit would have widened to take the shocks in.
    """
    years = np.flatnonzero(data.observed.any(axis=(0, 1)))
    if len(years) < MIN_YEARS:
        return {}
    fit = process.conditioned()
    indicators = torch.ones_like(fit.y[0, 0]).diag()[years.tolist(), None, None].expand(-1, *fit.y.shape)
    solved = fit.solver.solve(torch.cat([fit.y[None], indicators]))[0].sum(dim=(1, 2)).cpu().numpy()[:, years]
    score, information = solved[0], solved[1:]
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


def shock_notice(likely: dict[int, float], named: Sequence[int]) -> tuple[str, ...]:
    years = ",".join(map(str, sorted({*named, *likely})))
    return (
        f"Mortality stands out in {listing(f'{year} ({rise:+.0%})' for year, rise in likely.items())}. "
        f"If that was a passing shock, set shock_years=[{years}], so that it bends neither trend nor bands.",
    ) * bool(likely)


def expected_deaths(
    data: MortalityData, years: Sequence[int], usual: Posterior, noise: Noise, seed: int
) -> xr.Dataset:
    """By series and shock year, over the ages observed. The interval is of the deaths that a usual year would show."""
    at, rng = [data.grid.years.index(year) for year in years], np.random.default_rng(seed)
    seen = data.observed[..., at]
    deaths, exposure = (np.where(seen, x.to_numpy()[..., at], 0) for x in (data.deaths, data.exposure))
    cells = exposure * np.exp(usual.sample(DRAWS, rng)[..., at])
    draws, mean = cells.sum(axis=2), np.maximum(cells.mean(axis=0), 1e-12)
    sd = np.sqrt((mean**2 * noise.variance(usual.y.new_tensor(mean)).cpu().numpy()).sum(axis=1))
    lower, upper = np.maximum(np.quantile(rng.normal(draws, sd), [0.025, 0.975], axis=0), 0)
    columns = {
        "observed_deaths": deaths.sum(axis=1),
        "expected_deaths": draws.mean(axis=0),
        "expected_deaths_lower": lower,
        "expected_deaths_upper": upper,
    }
    return xr.Dataset(
        {
            name: (("series", "shock_year"), np.where(seen.any(axis=1), x, np.nan))
            for name, x in columns.items()
        },
        {"series": data.grid.labels, "shock_year": list(years)},
    )
