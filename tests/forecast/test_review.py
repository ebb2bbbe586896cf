import numpy as np
import pytest

import mortgp as mg
from tests.forecast.toys import falling, given, table

YEARS = range(1980, 2020)


def old(age, year):
    return np.log(0.2) + 0.08 * (age - 90) - 0.003 * (year - 1980)


@pytest.mark.parametrize(
    ("change", "notice"),
    [
        (lambda age, year: 0, None),
        (lambda age, year: 0.03, None),
        (lambda age, year: 0.07, "fitted deaths miss the observed ones in 1 of 1 series"),
        (lambda age, year: 0.15 * (year >= 2019), " in 2019"),
        (lambda age, year: -0.13 * (year >= 2020) * (age == 95), "jumps in its first year, at 1 of 10"),
        (lambda age, year: 0.13 * (year >= 2020), "jumps in its first year, at 10 of 10"),
        (lambda age, year: -0.005 * np.maximum(year - 2019, 0), None),
        (lambda age, year: -0.015 * np.maximum(year - 2019, 0), "by -1.8% a year"),
    ],
)
def test_a_forecast_that_misses_jumps_or_runs_away_is_pointed_out(change, notice, caplog):
    given(table(range(90, 100), YEARS, old), lambda age, year: old(age, year) + change(age, year)).forecast(
        40
    )
    assert len(caplog.messages) == (notice is not None) and (notice or "") in caplog.text


@pytest.mark.parametrize(
    ("past", "ahead", "told"), [(-0.02, 0.01, True), (-0.02, 0.004, False), (0.01, 0.01, False)]
)
def test_improvements_that_are_undone_are_pointed_out(past, ahead, told, caplog):
    def bent(age, year):
        return np.log(0.02) + 0.1 * (age - 60) + np.where(year < 2020, past, ahead) * (year - 2019)

    given(table(range(60, 62), YEARS, bent), bent).forecast(41)
    assert len(caplog.messages) == told == ("by 49% until 2060" in caplog.text)


def test_chance_named_years_and_a_passing_shock_are_no_miss(caplog):
    given(table(range(60, 62), YEARS, falling, exposure=60), lambda *x: falling(*x) + 0.2).forecast(3)
    shocked = table(range(60, 62), YEARS, lambda age, year: falling(age, year) + 0.2 * (year == 2019))
    given(shocked, falling, shock_years=[2019]).forecast(3)
    given(shocked, lambda age, year: falling(age, year) + 0.2 * (year == 2019)).forecast(3)
    members = [{"name": name, "shock_years": [2019]} for name in ("lee_carter", "random_walk")]
    stack = mg.models.Stack(models=members, folds=1).fit(shocked)
    assert not [x for x in caplog.messages if "miss" in x or "jumps" in x]
    caplog.clear()
    stack.forecast(3)
    assert not caplog.messages


def test_the_published_icm_is_told_off_at_old_ages_and_the_moving_one_goes_on(real_data, caplog):
    data = mg.read_hmd(real_data / "hmd", countries="GBR_NP", ages=(60, 100), years=(1977, 2016))
    moving = mg.models.ICM(rank=2, dynamics="moving").fit(data).forecast(60)
    assert np.exp(moving.log_rate[1].sel(age=100, year=2017)) == pytest.approx(0.46, abs=0.015)
    assert not caplog.messages
    mg.models.ICM(rank=2, restarts=0).fit(data).forecast(60)
    assert "jumps in its first year" in caplog.text and "implausible at the oldest ages" in caplog.text
