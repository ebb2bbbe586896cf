"""What a valuation says of doubtful input and of results that cannot be used. All numbers are invented."""

import logging
from collections import Counter

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, logit

import mortgp as mg
from mortgp import demography
from mortgp.data import AgeGroups, Grid
from mortgp.demography.tally import Assumed, Tally
from mortgp.forecast import Forecast, Prediction

AGES = np.arange(60, 101)
GRID = Grid((), ((),), AgeGroups.of(AGES, [1] * 40 + [None]), range(2020, 2025))
RATE = np.broadcast_to(0.008 * np.exp(0.1 * (AGES[:, None] - 60)), GRID.shape)
TERMS = {"date": "2025-01-01", "interest": 0.03}
LIFE = pd.DataFrame({"age": [65.5], "amount": 100})


def forecast(sd=0.0, draws=400):
    mean = np.log(RATE[..., [0] * 50])
    prediction = Prediction(lambda n, rng: mean + sd * rng.standard_normal((n, 1, 1, 1)), np.zeros(()), mean)
    data = mg.MortalityData(GRID, deaths=1e5 * RATE, exposure=np.full(GRID.shape, 1e5))
    return Forecast(data, prediction, horizon=45, draws=draws, seed=0, model="invented")


def members(*statuses):
    rows = {"id": range(len(statuses)), "birth": "1950-03-01", "entry": "2020-01-01", "amount": 100}
    exits = ["2022-06-30" if status == "Deceased" else None for status in statuses]
    return pd.DataFrame(rows | {"status": statuses, "exit": exits})


@pytest.mark.parametrize(
    "value",
    [
        lambda source: demography.annuity(source, 65, interest=0.03),
        lambda source: demography.book_value(source, LIFE, **TERMS),
        lambda source: demography.value_at_risk(source, 65, interest=0.03, one_year=False),
        lambda source: demography.value_at_risk(source, book=LIFE, one_year=False, **TERMS),
    ],
)
def test_wild_draws_are_called_unusable_and_a_central_path_is_not_called_rough(value, caplog):
    value(forecast(0.2).central())
    assert not caplog.messages
    value(forecast(0.2))
    assert "too uncertain" not in caplog.text
    value(forecast(2.5, draws=2000))
    assert "too uncertain to value on" in caplog.text


def test_the_luck_of_one_life_is_no_wild_forecast(caplog):
    demography.book_value(forecast(draws=20), LIFE, luck=True, **TERMS)
    assert "too uncertain" not in caplog.text


@pytest.mark.parametrize("status", ["Transferred out", "Refunded", "Trivial commutation", "Died in service"])
def test_a_usual_word_for_an_end_needs_its_date(status):
    with pytest.raises(mg.MortgpError, match="has no date"):
        mg.read_book(members("Deceased", "Pensioner", status), dead=["Deceased"])


def test_unknown_statuses_are_counted_or_refused(caplog):
    with pytest.raises(mg.MortgpError, match="speak of a death"):
        mg.read_book(members("Deceased", "Death (notified)"), dead=["Deceased"])
    records, said = members("Deceased", "Suspended", "Suspended"), "IN FORCE, having no exit: 'Suspended' (2)"
    mg.read_book(records, dead=["Deceased"])
    assert said in caplog.text
    assert said in " ".join(
        mg.read_policies(records, period=[2020, 2024], dead="Deceased").provenance.notices
    )


def test_a_stand_in_date_of_birth_is_noticed(caplog):
    records = members("Pensioner").assign(birth="1900-01-01")
    demography.book_value(forecast(draws=2), records, **TERMS)
    assert "1, up to age 125" in caplog.text
    assert "up to age 124" in " ".join(mg.read_policies(records, period=[2020, 2024]).provenance.notices)


@pytest.mark.parametrize(
    "value", [demography.book_value, demography.book_value_draws, demography.value_at_risk]
)
def test_advice_on_reading_a_book_names_read_book(value):
    for book, options in (
        (members("D"), {}),
        (members("D"), {"dead": ["D"]}),
        (members("Pensioner").assign(birth="01/02/1950"), {}),
        (LIFE.rename(columns={"amount": "p.a."}), {}),
    ):
        with pytest.raises(mg.MortgpError, match="read_book") as caught:
            value(forecast(draws=2), book=book, **TERMS, **options)
        assert str(caught.value).count("is an option of") == 1


def test_tranches_are_not_to_be_added_up():
    with pytest.raises(mg.MortgpError, match="an id of its own"):
        mg.read_book(members("Pensioner", "Pensioner").assign(id=7, escalation=[0, 0.03]))


@pytest.mark.parametrize("percent", [0.8, 1, 1.2])
def test_a_fraction_is_no_percent(percent):
    with pytest.raises(mg.MortgpError, match=f"give {100 * percent:g}"):
        demography.annuity(forecast(draws=2), 65, interest=0.03, percent=percent)


def test_ages_to_84_are_closed_like_ages_to_83_unless_the_fit_is_named(caplog):
    ages = np.arange(60, 85)
    grid = Grid((), ((),), AgeGroups.of(ages, [1] * len(ages)), range(2020, 2021))
    data = mg.MortalityData(grid, rate=expit(logit(0.3) + 0.1 * (ages - 100))[None, :, None])
    for kannisto, at_100, notice in ((True, 0.5, "are assumed"), ([70, 84], 0.3, "too flat")):
        caplog.clear()
        table = demography.life_table(data, kannisto=kannisto).set_index("age")
        assert table.loc[100, "rate"] == pytest.approx(at_100)
        assert notice in caplog.text


@pytest.mark.parametrize(("count", "verdict"), [(1, "negligible."), (50, "50 leaned."), (580, "58% of one")])
def test_a_count_of_mended_tables_says_how_much_it_matters(count, verdict, caplog):
    tally = Tally(2, "", drawn=True)
    with caplog.at_level(logging.WARNING):
        tally.add(0, 1000, Counter())
        tally.add(1, 1000, Counter({Assumed("leaned"): count}))
    assert verdict in caplog.text
    assert ("negligible" in caplog.text, "drives" in caplog.text) == (count == 1, count == 580)
