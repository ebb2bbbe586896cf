"""Simulated cancer mortality, for trying mortgp without real data."""

from collections.abc import Sequence
from itertools import product

import numpy as np

from mortgp.data.ages import AgeGroups
from mortgp.data.causes import GROUPINGS, Cause, Causes, icd_codes
from mortgp.data.grid import Grid
from mortgp.data.mortality import MortalityData, Provenance
from mortgp.data.request import Names, grouped, selected

# Person-years of one sex at ages 50-54.
COUNTRIES = {"SIM_EAST": 1_300_000, "SIM_NORTH": 350_000, "SIM_WEST": 2_900_000}
# Male deaths per 100,000 at 65-69, female-to-male ratio, slope and curvature a decade of age,
# and the yearly change of the male and the female log rate.
_CAUSES = {
    "lung": (330, 0.30, 0.58, -0.17, -0.024, 0.014),
    "colorectal": (140, 0.52, 0.84, -0.09, -0.014, -0.022),
    "pancreas": (68, 0.66, 0.68, -0.10, 0.002, 0.005),
    "stomach": (58, 0.42, 0.76, -0.06, -0.036, -0.038),
    "other_cancer": (480, 0.74, 0.72, -0.05, -0.012, -0.013),
}


def simulate(
    *,
    countries: Names | None = None,
    sexes: Names | None = None,
    ages: Sequence[int] | None = None,
    years: Sequence[int] | None = None,
    causes: Causes | None = None,
    seed: int = 0,
) -> MortalityData:
    """Simulated deaths from five cancers: three invented countries, both sexes, ages 50-84, 1998-2016.

    A log rate is a concave curve in age, plus a trend, plus smooth random surfaces shared by all series,
    by a country, by a cause, and by none. Deaths are Poisson. The seed fixes the whole data set,
    and the other arguments select from it.
    """
    rng = np.random.default_rng(seed)
    keys = tuple(product(COUNTRIES, ("female", "male"), _CAUSES))
    grid = Grid(("country", "sex", "cause"), keys, AgeGroups.of(range(50, 85, 5), [5] * 7), range(1998, 2017))
    age, year = (grid.ages.centres[:, None] - 67) / 10, np.array(grid.years) - 2007.0
    age_root, year_root = _smooth_root(age[:, 0], 1.8), _smooth_root(year, 8.0)

    def surface(sd: float) -> np.ndarray:
        return sd * age_root @ rng.standard_normal(grid.shape[1:]) @ year_root.T

    common = surface(0.04)
    shared = {name: surface(0.05) for name in (*COUNTRIES, *_CAUSES)}
    log_rate, exposure = np.empty(grid.shape), np.empty(grid.shape)
    for i, (country, sex, cause) in enumerate(keys):
        male_level, ratio, slope, curvature, male_trend, female_trend = _CAUSES[cause]
        level, trend, thinning = (
            (float(male_level), male_trend, 0.12)
            if sex == "male"
            else (male_level * ratio, female_trend, 0.07)
        )
        log_rate[i] = (
            np.log(level / 1e5) + rng.normal(0, 0.1) + slope * age + curvature * age**2 + trend * year
        )
        log_rate[i] += common + shared[country] + shared[cause] + surface(0.02)
        older = age + 1.5
        exposure[i] = np.round(
            COUNTRIES[country] * np.exp(-thinning * older * (older + 1) + 0.008 * older * year)
        )
    deaths = rng.poisson(exposure * np.exp(log_rate))
    data = MortalityData(
        grid, deaths=deaths, exposure=exposure, provenance=Provenance(simulated=True, all_causes=False)
    )
    known = [Cause(name, name, icd_codes(",".join(icd))) for name, icd in GROUPINGS["cancer5"].groups.items()]
    return grouped(selected(data, countries=countries, sexes=sexes, ages=ages, years=years), causes, known)


def _smooth_root(points: np.ndarray, lengthscale: float) -> np.ndarray:
    """The Cholesky factor of a squared-exponential correlation."""
    correlation = np.exp(-0.5 * ((points[:, None] - points) / lengthscale) ** 2)
    return np.linalg.cholesky(correlation + 1e-8 * np.eye(len(points)))
