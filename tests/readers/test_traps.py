"""Tables and options that invite a wrong number."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from mortgp import MortgpError, read_table
from mortgp.readers.decoding import text as decoding

DEATHS = "age,year,deaths\n70,2000,3\n"
PEOPLE = "age,2000,2001,2002\n" + "".join(f"{age},100,100,100\n" for age in range(100))


def said(data):
    return " ".join(data.provenance.notices)


def lines(header, rows):
    return "\n".join([header, *(",".join(map(str, row)) for row in rows)])


def test_rates_far_down_a_file_are_not_added_to_deaths(read):
    rows = [
        (kind, age, year, 3)
        for kind in ("Number", "Rate")
        for age in range(100)
        for year in range(2000, 2004)
    ]
    with pytest.raises(MortgpError, match="different measures"):
        read(lines("metric,age,year,deaths", rows), PEOPLE, ignore="metric", add_rows=True)


def test_a_shared_population_is_not_added_up_though_one_is_missing(read):
    rows = [(cause, age, 2000, 3, people) for cause in "ab" for age, people in ((70, 100), (71, ""))]
    with pytest.raises(MortgpError, match="repeat one exposure"):
        read(lines("cause,age,year,deaths,pop", rows), ignore="cause", add_rows=True)


def test_a_year_that_lacks_months_is_left_out(read):
    rows = [(month, 70, year, 1) for year in (2000, 2001) for month in range(1, 13)][:18]
    data = read(lines("month,age,year,deaths", rows), PEOPLE, ignore="month", add_rows=True)
    assert data.rate.item() == 0.12 and "months: 2001" in said(data)


def test_a_negative_count_does_not_vanish_in_a_sum(read):
    with pytest.raises(MortgpError, match="Negative deaths in line 3"):
        read(DEATHS + "70,2000,-1\n", PEOPLE, add_rows=True)


def test_m_is_not_taken_for_male_beside_a_label_that_may_be(read):
    with pytest.raises(MortgpError, match="'H'"):
        read("sexo,age,year,rate\nH,70,2000,0.03\nM,70,2000,0.02\n", sexes="male")


@pytest.mark.parametrize(
    ("deaths", "options", "notice"),
    [
        ("sex,age,year,deaths\nM,70,2000,3", {}, "Both are taken to be of males"),
        (
            "region,age,year,deaths\nN,70,2000,3\nS,70,2000,4",
            {"where": {"region": "N"}},
            "of the same people",
        ),
    ],
)
def test_exposures_that_may_be_of_other_people(read, deaths, options, notice):
    assert notice in said(read(deaths, PEOPLE, **options))


def test_exposures_that_are_of_other_people(read):
    with pytest.raises(MortgpError, match="its smoking is never"):
        read("smoking,age,year,deaths\nsmoker,70,2000,3", "smoking,age,2000\nnever,70,100")


def test_the_decimal_mark_is_that_of_the_whole_file(read):
    text = 'age,year,deaths,exposure\n70,2000,1.234,99.000\n70,2001,"1,5",100\n'
    assert read(text, years=(2000, 2000)).deaths.item() == 1234


def test_absent_zeros_do_not_depend_on_the_selection_or_the_files(read, tmp_path):
    rows = [("common", age, year, 5) for age in (70, 71, 72) for year in (2000, 2001, 2002)] + [
        ("rare", 71, 2001, 2)
    ]
    text, options = lines("cause,age,year,deaths", rows), {"absent": "zero"}
    whole = read(text, PEOPLE, **options)
    rare = read(text, PEOPLE, where={"cause": "rare"}, **options)
    assert rare.deaths.equals(whole.select(cause="rare").deaths) and rare.exposure.sum() == 900
    assert read(text, PEOPLE, years=(2000, 2000), **options).deaths.equals(
        whole.select(years=(2000, 2000)).deaths
    )
    for year in (2000, 2001, 2002):
        (tmp_path / f"{year}.txt").write_text(
            lines("cause,age,year,deaths", (x for x in rows if x[2] == year))
        )
    assert read_table(tmp_path / "*.txt", exposures=tmp_path / "e.csv", **options).deaths.equals(whole.deaths)


def test_a_country_that_the_years_remove_is_named(read):
    data = read(
        "country,age,year,rate\nA,70,2000,0.1\nB,70,2001,0.1\n", countries=["A", "B"], years=(2000, 2000)
    )
    assert "having no data there: B" in said(data)
    data = read("cause,age,year,rate\na,70,2000,0.1\nb,70,2001,0.1\n", years=(2000, 2000))
    assert data.provenance.all_causes is False


@pytest.mark.parametrize(
    "title",
    [
        "Deaths and population from 1 January to 31 December",
        "Table 1.1: Deaths and population by age",
        "Deaths in the year ended 31 December and population at 30 June",
        "Deaths and population with boundaries as of 1 January",
    ],
)
def test_a_date_in_a_title_need_not_be_that_of_the_count(read, title):
    data = read(f"{title}\nage,year,deaths,population\n70,2000,3,100\n70,2001,3,300\n")
    assert data.exposure.data.ravel().tolist() == [100, 300]


def test_causes_across_with_a_total_and_one_that_starts_late(read):
    rows = [
        (age, year, 2, 3, *((4, 9) if year == 2003 else ("", 5)), 900)
        for year in range(2000, 2004)
        for age in range(100)
    ]
    data = read(lines("age,year,heart,cancer,covid,total_deaths,pyears", rows), measure="deaths")
    assert data.grid.labels == ["cancer", "covid", "heart"] and data.deaths.sum() == 2400


def test_the_start_that_is_left_out_still_closes_the_group_before(read):
    text = "age,year,rate\n80,2000,0.1\n85,2000,0.2\n90,2000,0.3\n"
    for options in ({"labels": {"age": {90: None}}}, {"where": {"age": [80, 85]}}, {"ages": (80, 89)}):
        assert read(text, age_starts=True, **options).grid.ages.labels == ["80-84", "85-89"]


@pytest.mark.parametrize(
    ("header", "cells", "rate"),
    [
        ('deaths,"Person-years (100,000s)"', "30,2", 30 / 2e5),
        ('deaths,"Population in 10,000"', "30,2", 30 / 2e4),
        ("Deaths per 100 thousand", "30", 30 / 1e5),
        ("qx (%)", "2", -np.log(0.98)),
        ("tx,rate", "a,0.1", 0.1),
    ],
)
def test_units_and_symbols_in_headers(read, header, cells, rate):
    assert read(f"age,year,{header}\n70,2000,{cells}\n").rate.item() == pytest.approx(rate)


@pytest.mark.parametrize("people", ["ex", "Lx"])
def test_dx_are_deaths_beside_a_column_that_is_named_the_exposure(read, people):
    assert read(f"age,year,dx,{people}\n70,2000,3,100\n", columns={"exposure": people}).rate.item() == 0.03


@pytest.mark.parametrize(
    "labels", [("TX", "CA"), ("Ex-smoker", "Never"), ("Cancer survivors", "General population")]
)
def test_ordinary_labels_are_no_metrics(read, labels):
    text = lines("kind,age,year,rate", [(label, 70, 2000, 0.1) for label in labels])
    assert len(read(text).grid.keys) == 2 and read(text, where={"kind": labels[0]}).rate.item() == 0.1


def test_a_cause_under_any_header_is_not_all_causes(read):
    text = "diagnosis,age,year,deaths\nCancer,70,2000,3\nAll causes,70,2000,9\n"
    assert read(text, PEOPLE, where={"diagnosis": "Cancer"}).provenance.all_causes is False


def test_closing_rows_of_zero_marks_are_no_footer(read):
    text = "year,sex,70,71\n2000,F,1,2\n,M,1,2\n2001,F,1,2\n,M,-,-\n"
    people = "sex,age,2000,2001\n" + "".join(f"{sex},{age},9,9\n" for sex in "FM" for age in (70, 71))
    assert_array_equal(read(text, people, measure="deaths", zero="-").deaths[1, :, 1], [0, 0])


def test_a_broken_quote_far_down_is_refused(read, monkeypatch):
    monkeypatch.setattr(decoding, "_PIECE", 500)
    rows = [(age, year, 0.1) for age in range(100) for year in range(2000, 2005)]
    with pytest.raises(MortgpError, match="Line 502 is not valid CSV"):
        read(lines("age,year,rate", [*rows, (70, 2005, '"0."2')]))


def test_a_pivot_of_two_measures_from_pandas(read):
    text = ",deaths,deaths,exposure,exposure\nyear,2000,2001,2000,2001\nage,,,,\n70,1,2,100,100\n"
    assert read(text).rate.data.ravel().tolist() == [0.01, 0.02]


@pytest.mark.parametrize(
    ("deaths", "people", "options", "message"),
    [
        (
            "age,year,deaths,pop\n70,2000,3,9",
            None,
            {"population": "january", "years": (2001, 2002)},
            "no data",
        ),
        (DEATHS, "age,year,pop\n70,2000,", {}, "all its cells are empty"),
        (DEATHS, PEOPLE, {"columns": {"deaths": None}}, "headers and positions"),
        ("age,year,deaths,exposure\n70,2000-12-31,3,9", None, {}, "is a date"),
        ("age,year,rate\nUN,2000,0.1", None, {}, "age is not written"),
    ],
)
def test_plain_errors(read, deaths, people, options, message):
    with pytest.raises(MortgpError, match=message):
        read(deaths, people, **options)


@pytest.mark.parametrize("title", ["Population in Denmark on 1 January", "1 January population"])
def test_titles_that_give_the_day_of_the_count(read, title):
    assert read(DEATHS, f"{title}\nage,2000,2001\n70,100,300").exposure.item() == 200


def test_the_starts_of_other_years_do_not_narrow_the_groups(read):
    text = lines(
        "age,year,rate", [(60, 2000, 0.1), (70, 2000, 0.1), *((age, 2001, 0.1) for age in (60, 65, 70))]
    )
    assert read(text, age_starts=True, years=(2000, 2000)).grid.ages.labels == ["60-69", "70+"]


def test_a_total_replaces_its_own_parts_only(read):
    rows = [("W", 2000, 1), ("B", 2000, 2), ("W", 2001, 1), ("B", 2001, 3), ("Total", 2001, 5)]
    data = read(lines("race,year,deaths", rows), PEOPLE, fixed={"age": 70}, ignore="race", add_rows=True)
    assert data.deaths.data.ravel().tolist() == [3, 5]


def test_months_are_counted_for_each_country(read):
    rows = [(country, month, 70, 2000, 1) for country in "AB" for month in range(1, 13)][:18]
    people, options = "country,age,2000\nA,70,100\nB,70,100", {"ignore": "month", "add_rows": True}
    assert read(lines("country,month,age,year,deaths", rows), people, **options).grid.labels == ["A"]
    with pytest.raises(MortgpError, match="`absent='zero'`"):
        read(text := lines("country,month,age,year,deaths", rows[12:]), people, **options)
    assert read(text, people, absent="zero", **options).deaths.item() == 6


def test_a_cause_of_other_ages_or_of_the_other_sex_is_not_lost(read):
    text = "cause,sex,age,year,rate\nheart,M,70,2000,0.1\novary,F,70,2000,0.1\nperinatal,M,69,2000,0.1\n"
    assert read(text, sexes="male", ages=(70, 70), years=(2000, 2000)).provenance.all_causes is None


def test_zeros_are_filled_for_the_selected_countries_and_ages_alone(read):
    text = "country,age,year,deaths\nA,60,2000,1\nA,61,2000,1\nA,64,2000,1\nB,60,2000,1\nB,62,2000,1\n"
    people = "country,age,2000\n" + "".join(
        f"{country},{age},100\n" for country in "AB" for age in range(60, 66)
    )
    assert read(text, people, absent="zero", countries="B").grid.ages.labels == ["60", "61", "62"]
    assert "lacks" not in said(read(text, people, absent="zero", ages=(61, 62)))
