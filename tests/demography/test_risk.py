import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import mortgp as mg
from mortgp.demography import annuity, book_value, value_at_risk
from mortgp.forecast.draws import Draws
from tests.forecast.toys import given, table, walk_of, walking

TERMS = {"interest": 0.03, "to_age": 76}


@pytest.fixture(scope="module")
def fitted():
    return walk_of(walking())


def test_a_constant_hazard_has_closed_forms():
    """A log rate that is normal, and the same in every cell, has its annuity's quantile at its own."""

    def flat(age, year):
        return np.log(0.05) + 0 * age

    def geometric(q):
        return (((1 - q) / 1.03) ** np.arange(6)).sum()

    def q_at(z):
        return -np.expm1(-0.05 * np.exp(0.1 * z))

    forecast = given(table(range(70, 76), range(2010, 2020), flat), flat).forecast(6)
    z = norm.ppf((np.arange(4000) + 0.5) / 4000)
    moved = forecast.with_draws(Draws.of(forecast.log_rate.to_numpy() + 0.1 * z[:, None, None, None]))
    found = value_at_risk(moved, 70, one_year=False, closed="constant_hazard", **TERMS).set_index("measure")
    best, tail = geometric(q_at(0)), norm.ppf(0.005)
    assert list(found.index) == ["run_off", "solvency_ii"]
    np.testing.assert_allclose(found["best_estimate"], best)
    assert found.loc["solvency_ii", "value"] == pytest.approx(geometric(0.8 * q_at(0)))
    assert found.loc["run_off", "capital"] == pytest.approx(geometric(q_at(tail)) / best - 1, rel=0.004)
    sd = np.sqrt(0.005 * 0.995 / 4000) / norm.pdf(tail)  # of a sample's quantile of z
    error = (geometric(q_at(tail - sd)) - geometric(q_at(tail + sd))) / 2 / best
    assert found.loc["run_off", "capital_se"] == pytest.approx(error, rel=0.03)


def test_the_one_year_capital_is_that_of_brute_force_refits(fitted, caplog):
    forecast = fitted.forecast(6, draws=15)
    quick, brute = (
        value_at_risk(forecast, 70, level=0.9, refit=refit, **TERMS).set_index("measure")
        for refit in (False, True)
    )
    assert quick.loc["one_year", "capital"] == pytest.approx(brute.loc["one_year", "capital"], rel=0.03)
    assert quick["capital_se"].isna().all() and "Ask for 50 draws or more" in caplog.text


def test_one_year_is_a_part_of_the_run_off(fitted):
    forecast = fitted.forecast(6)
    found = value_at_risk(forecast, [70, 72], percent=90, **TERMS).set_index(["measure", "age"])
    assert (found["capital"]["one_year"] > 0).all()
    assert (found["capital"]["one_year"] < found["capital"]["run_off"]).all()
    usual, light = (annuity(forecast, [70, 72], percent=x, **TERMS) for x in (90, 72))
    np.testing.assert_allclose(found["value"]["run_off"], usual["annuity_q995"])
    np.testing.assert_allclose(found["value"]["solvency_ii"], light["annuity_central"])


def test_a_book_of_one_age_has_the_capital_of_its_annuity(fitted):
    forecast, book = fitted.forecast(7), pd.DataFrame({"age": 70.0, "amount": [100.0, 250.0, 50.0]})
    found = value_at_risk(forecast, book=book, date="2020-01-01", luck=True, **TERMS).set_index("measure")
    alike = value_at_risk(forecast, 70, **TERMS).set_index("measure")
    np.testing.assert_allclose(found["value"][alike.index], 400 * alike["value"])
    lucky = book_value(forecast, book, date="2020-01-01", luck=True, **TERMS)["value_q995"].item()
    assert found.loc["run_off_with_luck", "value"] == pytest.approx(lucky)
    assert lucky > found.loc["run_off", "value"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"level": 99.5}, "such as 0.995"),
        ({"luck": True}, "needs a book"),
        ({"book": pd.DataFrame()}, "not both"),
    ],
)
def test_bad_requests_are_refused(fitted, options, message):
    with pytest.raises(mg.MortgpError, match=message):
        value_at_risk(fitted.forecast(6), 70, **options, **TERMS)
