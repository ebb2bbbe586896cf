"""Every route by which data lose a cause, and what a life table then says. The numbers are invented."""

import json
from itertools import product

import numpy as np
import pandas as pd
import pytest

import mortgp as mg
from mortgp.data.causes import GROUPINGS
from mortgp.data.mortality import from_stored, to_stored
from mortgp.data.withheld import settled
from mortgp.demography import life_expectancy

CAUSES = GROUPINGS["major6"].names


def table(empty="year < 0"):
    """Six causes whose rates add up to 0.06 at every age."""
    cells = product("AB", CAUSES, ["60-69", "70-79", "80+"], range(2000, 2006))
    frame = pd.DataFrame(cells, columns=["country", "cause", "age", "year"]).assign(
        deaths=10.0, exposure=1000
    )
    return frame.assign(deaths=frame["deaths"].mask(frame.eval(empty, engine="python")))


def whole(empty="year < 0"):
    return mg.MortalityData.from_frame(table(empty)).with_provenance(all_causes=True)


def years_left(source, **rules):
    return life_expectancy(source, closed="constant_hazard", **rules)["life_expectancy"].to_numpy()


ROUTES = {
    "selected": lambda: whole().select(cause=CAUSES[1:]),
    "taken": lambda: whole().take(np.arange(5)),
    "empty": lambda: whole("cause == 'other'").select(),
    "empty in those years": lambda: whole("cause == 'other' and year < 2005").select(years=(2000, 2004)),
    "empty at those ages": lambda: whole("cause == 'other' and age == '80+'").select(ages=(80, 80)),
    "empty in one country": lambda: whole("cause == 'other' and country == 'A'").select().select(country="A"),
    "in no group": lambda: whole().regroup_causes({"x": CAUSES[1:]}),
    "named like a total": lambda: (
        whole().regroup_causes({"all": CAUSES[1:], "z": CAUSES[0]}).select(cause="all")
    ),
    "beside such a group": lambda: (
        whole().regroup_causes({"total": CAUSES[0], "z": CAUSES[1:]}).select(cause="z")
    ),
    "regrouped after": lambda: whole("cause == 'other'").select().regroup_causes({"x": CAUSES[:-1]}),
    "summed over countries": lambda: whole().select(cause="other").sum("country"),
    "combined": lambda: mg.MortalityData.combine(
        [whole().select(country="A").sum("cause"), whole().select(country="B", cause="other").sum("cause")]
    ),
}


@pytest.mark.parametrize("route", ROUTES)
def test_data_that_lost_a_cause_give_no_life_table(route):
    data = ROUTES[route]()
    for each in (
        data,
        from_stored(to_stored(data)),
        data.sum("cause") if "cause" in data.grid.factors else data,
    ):
        assert each.provenance.all_causes is False
        with pytest.raises(mg.MortgpError, match="only some causes"):
            life_expectancy(each, all_causes=True)


def test_the_populations_that_lost_nothing_can_be_selected(tmp_path):
    table("cause == 'other' and country == 'A'").dropna().to_csv(tmp_path / "a.csv", index=False)
    read = mg.read_table(tmp_path / "a.csv", causes="major6")
    for data in (read, from_stored(to_stored(whole("cause == 'other' and country == 'A'").select()))):
        with pytest.raises(mg.MortgpError, match=r"causes for A\. Select the other"):
            life_expectancy(data)
        assert data.select(country="A").provenance.all_causes is False
        np.testing.assert_allclose(years_left(data.select(country="B")), 1 / 0.06)


def test_a_total_and_its_parts_each_hold_every_death():
    data = mg.MortalityData.combine([whole(), whole().sum("cause").with_factor("cause", "total")])
    for causes, holds in (("total", True), (CAUSES, True), (["total", "other"], False)):
        assert data.select(cause=causes).provenance.all_causes is holds


def by_sex(empty):
    frame = pd.concat([table().assign(sex=sex) for sex in ("female", "male")], ignore_index=True)
    frame["deaths"] = frame["deaths"].mask(frame.eval(empty, engine="python"))
    return mg.MortalityData.from_frame(frame).with_provenance(all_causes=True)


def test_sums_and_further_factors_keep_track_of_the_populations_that_lost_nothing():
    data = by_sex("cause == 'other' and country == 'A'").select()
    for each in (data.sum("sex"), data.with_factor("basis", "x"), data.with_factor("zone", "x").sum("sex")):
        np.testing.assert_allclose(years_left(each.select(country="B")), 1 / 0.06)
        assert each.select(country="A").provenance.all_causes is False


def test_a_group_under_another_name_than_a_totals_is_one_of_all_causes():
    np.testing.assert_allclose(
        years_left(whole().regroup_causes({"most": CAUSES[1:], "z": CAUSES[0]})), 1 / 0.06
    )


@pytest.mark.parametrize(
    ("empty", "steps", "holds", "doubt"),
    [
        ("cause == 'other' and country == 'A'", lambda x: x.select().select(country="A"), False, False),
        ("cause == 'other' and country == 'A'", lambda x: x.select().select(country="B"), True, False),
        ("cause == 'other'", lambda x: x.select().sum("country"), False, False),
        ("cause == 'other'", lambda x: x.select().sum("sex"), False, False),
        ("cause == 'other'", lambda x: x.select().sum("cause"), False, False),
        ("cause == 'other'", lambda x: x.select().sum(["cause", "country", "sex"]), True, True),
        ("sex == 'male'", lambda x: x.sum("cause").select().sum("sex"), True, False),
        ("sex == 'male'", lambda x: x.select().sum("sex"), True, False),
    ],
)
def test_a_loss_that_a_stored_fit_has_only_in_its_notices(caplog, empty, steps, holds, doubt):
    stored = to_stored(steps(by_sex(empty)))
    record = json.loads(stored.attrs["record"]) | {"all_causes": True}
    del record["intact"], record["summed"]
    assert from_stored(stored.assign_attrs(record=json.dumps(record))).provenance.all_causes is holds
    assert ("cost them a cause" in caplog.text) is doubt


def test_a_sum_of_causes_that_nobody_vouched_for_is_noticed(caplog):
    data = mg.MortalityData.from_frame(table()).sum("cause")
    np.testing.assert_allclose(years_left(data, all_causes=True), 1 / 0.06)
    assert not caplog.text
    years_left(data)
    assert "causes that were added up" in caplog.text


def test_ages_with_no_data_are_named_if_the_table_uses_them(caplog):
    data = whole("cause == 'other' and country == 'B' and age == '70-79'")
    years_left(data, age=80)
    years_left(data, to_age=70)
    assert "no data" not in caplog.text
    years_left(data)
    assert "no data in any year: 70-79, in B/other. Its rates there are missing" in caplog.text
    flat = mg.forecast.Prediction(lambda n, rng: np.full((n, 12, 3, 7), np.log(0.01)), np.zeros(()))
    years_left(mg.Forecast(data, flat, horizon=1, draws=2, seed=0, model="flat"))
    assert "70-79, in B/other. Its rates there are the model's guess" in caplog.text


@pytest.mark.parametrize(
    ("rate", "words"), [(0.005, "of 200.0 years.*some causes only"), (0.5, "of 2.0 years.*in thousands")]
)
def test_a_life_expectancy_that_no_humans_have_is_noticed(caplog, rate, words):
    cells = pd.DataFrame(product(["20-59", "60+"], [2000, 2001]), columns=["age", "year"]).assign(rate=0.02)
    data = mg.MortalityData.from_frame(cells.assign(rate=cells["rate"].mask(cells["year"] == 2001, rate)))
    years_left(data, years=2000)
    years_left(data, to_age=60)
    assert not caplog.text
    years_left(data)
    assert pd.Series(caplog.messages).str.contains(f"age 20 {words}").tolist() == [True]
    assert "in 2001" in caplog.text


def test_withheld_deaths_are_kept_only_where_no_count_could_matter():
    known, most = np.array([100, 99, 0, np.nan]), np.array([10, 10, 0, 10])
    deaths, notices = settled(known, np.zeros(4), most)
    np.testing.assert_equal(deaths, [105, np.nan, 0, np.nan])
    assert "5 of their 105 deaths" in notices[0]
    np.testing.assert_equal(
        settled(known, np.zeros(4), most, likely=np.zeros(4))[0], [np.nan, np.nan, 0, np.nan]
    )
