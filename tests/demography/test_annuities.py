"""Annuities and books of lives, against closed forms and against lives followed day by day."""

import numpy as np
import pandas as pd
import pytest

import mortgp as mg
from mortgp import demography
from mortgp.data import AgeGroups, Grid
from mortgp.forecast import Forecast, Prediction

AGES, YEARS = np.arange(60, 101), np.arange(2020, 2066)
RULE = {"closed": "constant_hazard"}
SPOT = [0.01, 0.02, 0.035]


def data_of(rate, years=range(2020, 2021)):
    grid = Grid(("sex",), (("female",), ("male",)), AgeGroups.of(AGES, [1] * 40 + [None]), years)
    return mg.MortalityData(grid, rate=np.broadcast_to(rate, grid.shape))


def gompertz(age, year, male):
    return 0.01 * 1.5**male * np.exp(0.1 * (age - 60) - 0.02 * (year - 2020))


def forecast_of(draws, sd=0.0):
    mean = np.log([gompertz(AGES[:, None], YEARS, male) for male in (0, 1)])
    prediction = Prediction(lambda n, rng: mean + sd * rng.standard_normal((n, 1, 1, 1)), np.zeros(()), mean)
    data = data_of(np.exp(mean[..., :1]))
    return Forecast(data, prediction, horizon=len(YEARS) - 1, draws=draws, seed=0, model="invented")


def discount(times):
    return np.where(
        times < 3, np.exp(-np.interp(times, range(4), [0, *np.log1p(SPOT) * [1, 2, 3]])), 1.035**-times
    )


@pytest.mark.parametrize("frequency", [1, 12])
@pytest.mark.parametrize("timing", ["advance", "arrears"])
@pytest.mark.parametrize(("from_age", "to_age"), [(None, None), (70, None), (70, 80), (105, None), (62, 80)])
def test_a_constant_hazard_gives_a_geometric_series(frequency, timing, from_age, to_age):
    terms = {"frequency": frequency, "timing": timing, "from_age": from_age, "to_age": to_age}
    found = demography.annuity(data_of(0.05), 65, interest=0.03, cohort=False, **terms, **RULE)
    year = np.exp(-0.05) / 1.03
    step, wait, term = year ** (1 / frequency), max((from_age or 0) - 65, 0), (to_age or np.inf) - 65
    expected = (year**wait - year**term) / (1 - step) / frequency * (step if timing == "arrears" else 1)
    np.testing.assert_allclose(found["annuity"], expected, rtol=1e-12)


def test_monthly_payments_follow_woolhouse():
    yearly, monthly = (
        demography.annuity_draws(forecast_of(2), 65, interest=0.03, frequency=m) for m in (1, 12)
    )
    np.testing.assert_allclose(monthly, yearly - 11 / 24, atol=0.012)


def test_the_central_value_is_that_of_the_mean_log_rates():
    found = demography.annuity(forecast_of(20, sd=0.3), 65, interest=0.03)
    np.testing.assert_allclose(
        found["annuity_central"], demography.annuity(forecast_of(2), 65, interest=0.03)["annuity"]
    )


@pytest.mark.parametrize(
    "terms",
    [{}, {"frequency": 12, "timing": "arrears", "percent": 80}, {"frequency": 4, "to_age": 90}],
    ids=str,
)
def test_a_book_of_whole_ages_is_a_sum_of_annuities_in_every_draw(terms):
    forecast = forecast_of(5, sd=0.1)
    book = pd.DataFrame({"sex": ["F", "M"], "age": [62, 80], "amount": [100, 7], "from_age": 65})
    each = demography.annuity_draws(forecast, [62, 80], interest=SPOT, from_age=65, years=2023, **terms)
    found = demography.book_value_draws(forecast, book, date="2023-01-01", interest=SPOT, **terms)
    np.testing.assert_allclose(found, 100 * each[:, 0, 0, 0] + 7 * each[:, 1, 1, 0], rtol=1e-8)


BOOK = pd.DataFrame(
    {
        "sex": ["male", "female", "male", "female"],
        "age": [61.5, 73.27, 88.9, 101.3],
        "amount": [900.0, 400.0, 2000.0, 1500.0],
        "from_age": [65, None, None, None],
        "escalation": [0.02, None, 0.0, None],
    }
)
TERMS = {"date": "2021-07-02", "interest": SPOT, "frequency": 12, "escalation": 0.01, **RULE}


def by_brute_force(life):
    """The chance of living to each monthly payment, from hazards in steps of under a day, and the payment's worth."""
    start, times = 2021 + 182 / 365, (np.arange(600 * 80) + 0.5) / 600
    times = np.minimum(times, max(100 - life.age, 0) + 1e-9)  # the open group's rate stays as it was on entry
    hazard = gompertz(np.floor(life.age + times).clip(max=100), np.floor(start + times), life.sex == "male")
    alive, due = np.exp(-np.r_[0, hazard.cumsum() / 600][:-1:50]), np.arange(12 * 80) / 12
    rise = 0.01 if np.isnan(life.escalation) else life.escalation
    paid = ~(life.age + due < life.from_age) * life.amount / 12 * (1 + rise) ** np.floor(due)
    return alive, paid * discount(due)


def test_a_book_in_mid_year_agrees_with_brute_force():
    table = demography.book_value(forecast_of(2), BOOK, **TERMS)
    values = np.array([np.dot(*by_brute_force(life)) for life in BOOK.itertuples()])
    np.testing.assert_allclose(
        table["value"], [values.sum(), values[1::2].sum(), values[::2].sum()], rtol=1e-4
    )
    assert table[["sex", "lives", "amount"]].iloc[0].tolist() == ["total", 4, 4800]


def test_luck_has_the_law_of_lives_that_die_one_by_one():
    rng, total = np.random.default_rng(0), 0
    for life in BOOK.itertuples():
        alive, worth = by_brute_force(life)
        total += np.r_[0, worth.cumsum()][np.searchsorted(-alive, -rng.random(200_000))]
    found = demography.book_value_draws(forecast_of(3000), BOOK, luck=True, **TERMS).to_numpy()
    distance = abs(
        np.searchsorted(np.sort(total), np.sort(found)) / len(total) - np.arange(3000) / 3000
    ).max()
    assert distance < 1.63 / np.sqrt(3000)  # Kolmogorov's test at 1%
    assert found.std() == pytest.approx(total.std(), rel=0.04)


def test_the_dead_and_those_who_left_or_join_later_are_not_valued(caplog):
    book = pd.DataFrame(
        {
            "sex": "male",
            "birth": "1951-01-01",
            "entry": ["2010-01-01"] * 4 + ["2021-01-02"],
            "exit": [None, None, "2020-12-31", None, None],
            "death": [None, "2020-12-31", None, "2021-01-01", None],
            "amount": [1, 10, 100, 1000, 10000],
        }
    )
    table = demography.book_value(data_of(0.05), book, date="2021-01-01", interest=0, **RULE)
    assert table["value"].item() == pytest.approx(1001 / -np.expm1(-0.05))
    assert "1 dead, 1 left, 1 not yet entered" in caplog.text


def test_a_book_of_one_sex_is_told_what_closing_assumed(caplog):
    young = data_of(gompertz(AGES[:, None], 2020, 0)).select(ages=(60, 70))
    demography.book_value(young, BOOK[:1], date="2021-01-01", interest=0.03, kannisto=True)
    assert "assumed, not observed" in caplog.text


@pytest.mark.parametrize(
    ("change", "terms", "message"),
    [
        ({"age": 59.9}, {}, "rates begin at age 60"),
        ({}, {"date": "2030-01-01"}, "horizon=48"),
        ({}, {"date": "2019-12-31"}, "before the rates begin"),
        ({}, {"date": "01/02/2021"}, "year first"),
        ({"amount": [1, None, 2, 3]}, {}, "amount is empty"),
        ({"escalation": 3}, {}, "Write 3% as"),
        ({}, {"escalation": 0.4}, "finite value"),
        ({}, {"frequency": 0}, "frequency"),
    ],
)
def test_a_book_that_cannot_be_valued_is_refused(change, terms, message):
    with pytest.raises(mg.MortgpError, match=message):
        demography.book_value(forecast_of(2), BOOK.assign(**change), **TERMS | terms)
