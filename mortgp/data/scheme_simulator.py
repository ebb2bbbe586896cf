"""A simulated nation and a pension scheme within it, for trying a valuation without real data."""

import numpy as np
import pandas as pd

from mortgp.data.ages import AgeGroups
from mortgp.data.grid import Grid
from mortgp.data.lexis import new_year
from mortgp.data.mortality import MortalityData, Provenance
from mortgp.errors import require_whole

_SEXES = ("female", "male")
_AGES, _OPEN_AGE = np.arange(50, 121), 100
_YEARS, _FITTED, _RECORDED = range(1990, 2025), range(1990, 2023), 2015
_TYPICAL_PENSION, _PENSION_AGE, _YEAR_DAYS = 8000, 65, 365.2425


def simulate_scheme(lives: int = 8000, *, seed: int = 0) -> tuple[MortalityData, pd.DataFrame]:
    """A simulated nation (all causes, both sexes, ages 50-100+, 1990-2022), and a scheme's policy records.

    The records hold every death from 2015 to 2024. At age 60, a member with a pension of 8,000 has 80% of the
    nation's mortality, and each doubling of the pension takes off 13% more. The gap closes by age 110.
    """
    require_whole("lives", lives, 1, 10_000_000)
    rng = np.random.default_rng(seed)
    age = _AGES[:, None] + 0.5
    index = np.cumsum(rng.normal(-0.018, 0.014, len(_YEARS)))
    logit = np.array([-4.45, -3.9])[:, None, None] + np.array([0.115, 0.105])[:, None, None] * (age - 65)
    rate = 1 / (1 + np.exp(-logit - index * np.interp(age, [65, 110], [1, 0.1])))
    return _nation(rate[..., : len(_FITTED)], rng), _records(rate, lives, rng)


def _nation(rate: np.ndarray, rng: np.random.Generator) -> MortalityData:
    exposure = np.round(300_000 * np.exp(rate / 2 - rate.cumsum(axis=1)), 2)
    ages = AgeGroups.of(_AGES, [*[1] * (len(_AGES) - 1), None])
    grid = Grid(("country", "sex"), tuple(("SIM_WEST", sex) for sex in _SEXES), ages, _FITTED)
    provenance = Provenance(simulated=True, all_causes=True)
    data = MortalityData(grid, deaths=rng.poisson(exposure * rate), exposure=exposure, provenance=provenance)
    return data.regroup_ages(range(_AGES[0], _OPEN_AGE + 1))


def _records(rate: np.ndarray, lives: int, rng: np.random.Generator) -> pd.DataFrame:
    """Two in three are there when the records begin, and the others join later. Deaths are drawn month by month."""
    sex = (rng.random(lives) < 0.6).astype(int)
    amount = np.round(_TYPICAL_PENSION * np.exp(rng.normal(0.3 * (sex - 0.6), 0.7)))
    first, end = new_year(_RECORDED), new_year(_YEARS.stop)
    later = rng.random(lives) < 1 / 3
    entry = first + np.where(later, rng.integers(0, (end - first).astype(int), lives), 0)
    age = np.where(later, rng.uniform(55, 66, lives), rng.triangular(55, 66, 98, lives))
    birth = entry - (age * _YEAR_DAYS).astype(int)
    gap = np.log(0.8) - 0.2 * np.log(amount / _TYPICAL_PENSION)
    left, death = rng.exponential(size=lives), np.full(lives, "NaT", "datetime64[D]")
    for month in np.arange(first, end, dtype="datetime64[M]"):
        start, stop = np.maximum(entry, month.astype("datetime64[D]")), (month + 1).astype("datetime64[D]")
        length = (stop - start).astype(int).clip(0)
        age = ((start - birth).astype(int) + length / 2) / _YEAR_DAYS
        daily = rate[sex, age.astype(int) - _AGES[0], month.astype(object).year - _YEARS.start] / _YEAR_DAYS
        daily *= np.exp(gap * np.interp(age, [60, 110], [1, 0]))
        dies = np.isnat(death) & (left < daily * length)
        death[dies] = start[dies] + (left[dies] / daily[dies]).astype(int)
        left -= daily * length
    columns = {"id": [f"SIM{number:06}" for number in range(1, lives + 1)], "sex": np.array(_SEXES)[sex]}
    return pd.DataFrame(
        columns | {"birth": birth, "entry": entry, "death": death, "amount": amount, "from_age": _PENSION_AGE}
    )
