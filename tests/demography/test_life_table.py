"""The life table against HMD's own, closed forms and published rules."""

import numpy as np
import pandas as pd
import pytest

from mortgp.data import AgeGroups
from mortgp.demography.rules import LifeTable
from mortgp.errors import MortgpError

SINGLE = AgeGroups.of(range(101), [1] * 100 + [None])
ABRIDGED = AgeGroups.of([0, 1, *range(5, 90, 5)], [1, 4, *[5] * 16, None])
CLOSED = AgeGroups.of(range(50, 85, 5), [5] * 7)


@pytest.mark.parametrize(
    ("file", "sex", "tolerance"),
    [("fltper_1x1", "female", 0.01), ("mltper_1x1", "male", 0.01), ("mltper_5x1", "male", 0.1)],
)
def test_hmd_tables_follow_from_their_rates(real_data, file, sex, tolerance):
    table = pd.read_csv(real_data / "life_tables" / "AUS" / f"{file}.txt", sep=r"\s+", skiprows=2)
    lower = [int(age.split("-")[0].rstrip("+")) for age in table["Age"].unique()]
    ages = AgeGroups.of(lower, [*np.diff(lower), None])
    rate, q, expectancy = (table[name].to_numpy().reshape(-1, len(ages)) for name in ("mx", "qx", "ex"))
    life = LifeTable(ages, sex)
    assert abs(life.expectancy(rate) - expectancy).max() < tolerance
    assert abs(life.deaths(rate)[:, 0] - q[:, 0]).max() < 1.1e-5  # both columns are rounded to 1e-5


@pytest.mark.parametrize("ages", [SINGLE, ABRIDGED, CLOSED])
def test_a_constant_hazard_gives_the_exponential_distribution(ages):
    life = LifeTable(ages, infant="constant_hazard", closed="constant_hazard")
    rate, since = np.full(len(ages), 0.03), np.array(ages.lower) - ages.lower[0]
    alive = np.exp(-0.03 * np.r_[since, since[-1] + (ages.width[-1] or 1)])
    np.testing.assert_allclose(life.deaths(rate), -np.diff(alive, append=0), rtol=1e-12)
    left = ages.upper[-1] - np.array(ages.lower)
    np.testing.assert_allclose(life.expectancy(rate), -np.expm1(-0.03 * left) / 0.03, rtol=1e-12)


@pytest.mark.parametrize("ages", [SINGLE, ABRIDGED, CLOSED, SINGLE[:1]])
@pytest.mark.parametrize("sex", ["female", "male", None])
@pytest.mark.parametrize("infant", ["andreev_kingkade", "coale_demeny", "constant_hazard"])
def test_deaths_turn_back_into_their_rates(ages, sex, infant):
    rate = np.exp(np.random.default_rng(0).uniform(-14, -0.7, (50, 3, len(ages))))
    rate[0, :, -1] = 3
    rate[..., 0] = np.linspace(0, 0.2, 150).reshape(50, 3)
    life = LifeTable(ages, sex, infant)
    deaths = life.deaths(rate)
    np.testing.assert_allclose(deaths.sum(axis=-1), 1, rtol=1e-13)
    np.testing.assert_allclose(life.rates(1e5 * deaths), rate, rtol=1e-11)
    np.testing.assert_allclose(life.deaths(rate[7, 1]), deaths[7, 1], rtol=1e-13)


@pytest.mark.parametrize(
    ("infant", "sex", "m0", "a0", "a1"),
    [
        ("andreev_kingkade", "male", 0.01, 0.1293355, 1.62284),
        ("andreev_kingkade", "female", 0.05, 0.2407145, 1.4461),
        ("coale_demeny", "female", 0.02, 0.109, 1.49164),
        ("coale_demeny", "male", 0.2, 0.33, 1.352),
        ("coale_demeny", "total", 0.2, 0.34, 1.3565),
    ],
)
def test_childhood_follows_the_published_rules(infant, sex, m0, a0, a1):
    deaths = LifeTable(ABRIDGED[:2], sex, infant).deaths(np.array([m0, 0.01]))
    q0, q1 = m0 / (1 + (1 - a0) * m0), 0.04 / (1 + (4 - a1) * 0.01)
    np.testing.assert_allclose(deaths[:2], [q0, (1 - q0) * q1], rtol=1e-12)


def test_nobody_dies_at_a_rate_of_zero():
    np.testing.assert_array_equal(LifeTable(CLOSED).expectancy(np.zeros(7)), range(35, 0, -5))


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: LifeTable(AgeGroups.of([50, 60], [5, 5])), "between 50-54 and 60-64"),
        (lambda: LifeTable(CLOSED, infant="coale"), "Unknown infant rule"),
        (lambda: LifeTable(CLOSED).deaths(np.ones(3)), "last axis of 7"),
        (lambda: LifeTable(CLOSED).deaths(-np.ones(7)), "negative"),
        (lambda: LifeTable(SINGLE).deaths(np.full(101, 5.0)), "per person-year"),
        (lambda: LifeTable(SINGLE).expectancy(np.zeros(101)), "infinite"),
    ],
)
def test_what_makes_no_table_is_refused(attempt, message):
    with pytest.raises(MortgpError, match=message):
        attempt()
