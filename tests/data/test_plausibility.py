"""Rates that cannot be true are refused, and those that are merely extreme pass."""

import numpy as np
import pandas as pd
import pytest

import mortgp as mg


def nation(people=1e5):
    frame = pd.MultiIndex.from_product([range(100), range(2000, 2005)], names=["age", "year"]).to_frame(
        index=False
    )
    rate = 2e-4 + 3e-5 * np.exp(0.095 * frame["age"])
    return frame.assign(exposure=people, deaths=np.random.default_rng(0).poisson(people * rate))


def notices(frame, **options):
    return " ".join(mg.MortalityData.from_frame(frame, **options).provenance.notices)


@pytest.mark.parametrize("years", [range(2000, 2005), [2003]])
def test_a_population_in_thousands(years):
    frame = nation()
    frame.loc[frame["year"].isin(years), "exposure"] /= 1000
    with pytest.raises(mg.MortgpError, match=rf"{years[0]}, more than any population dies at.*thousands"):
        notices(frame)
    assert "more than any population" in notices(frame, check_rates=False)


def test_rates_per_thousand():
    with pytest.raises(mg.MortgpError, match="per 1,000"):
        notices(nation().eval("rate = 1000 * deaths / exposure")[["age", "year", "rate"]])


def test_what_is_odd_but_may_be_so_gets_a_notice():
    frame = nation()
    assert "under a tenth" in notices(frame.assign(deaths=frame["deaths"] / 1000))
    assert "that of a war" in notices(frame.query("10 <= age < 20").assign(exposure=100))
    frame.loc[400, "exposure"] = 100
    assert "age 80, 2000" in notices(frame)


@pytest.mark.parametrize("column", ["deaths", "exposure"])
def test_a_last_age_that_is_open_in_one_column_only(column):
    frame = nation()
    frame.loc[frame["age"] == 99, column] *= 4
    assert "it may be open in one of them" in notices(frame)


@pytest.mark.parametrize("people", [0.3, 3, 1e7])
def test_chance_among_few_lives_is_no_fault(people):
    assert not notices(nation(people))


def test_stated_rates():
    frame = nation().eval("rate = deaths / exposure")
    assert not notices(frame.round({"rate": 3}))
    assert "The counts are used" in notices(frame.assign(rate=1.2 * frame["rate"]))
    for rate in (frame["rate"] / 1000, frame["rate"].mask(frame.index == 400, 0.0007)):
        with pytest.raises(mg.MortgpError, match="times the rate"):
            notices(frame.assign(rate=rate))


def test_the_unit_that_counts_show_serves_the_rows_without_any():
    frame = nation().eval("rate = 1e5 * deaths / exposure")
    data = mg.MortalityData.from_frame(frame.assign(deaths=frame["deaths"].mask(frame["age"] == 70)))
    np.testing.assert_allclose(data.deaths.data.ravel(), frame["deaths"])
    assert "per 100,000" in data.provenance.notices[0]


@pytest.mark.parametrize("country", ["SWE", "LUX", "FRATNP", "BGR"])
def test_real_populations_pass_in_wars_and_at_the_oldest_ages(real_data, country):
    data = mg.read_hmd(real_data / "world/hmd", countries=country)
    rates = data.to_frame().eval("rate = deaths / exposure").replace(np.inf, np.nan)
    assert not data.provenance.notices
    assert mg.MortalityData.from_frame(rates.drop(columns=["deaths", "exposure"])).grid == data.grid
