"""The layouts in which offices and researchers publish. The files hold invented numbers, added up here by hand."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from mortgp import MortgpError, read_table

PEOPLE = {"measure": "deaths", "exposures": "population.csv"}
COUNTS = {"exposures": "counted_population.csv"}
LIFE_TABLE = {"exposures": "life_table_exposures.csv"}
BY_CASE = {"columns": {"age": "x", "deaths": "d(x)", "exposure": "L(x)"}}
ONS = {"columns": {"deaths": "ndths", "cause": "icd_1"}, "exposures": "ons_population.csv"}
DESTATIS = {"columns": {"sex": 1, "age": 2}, "measure": "deaths", "zero": "-"}


@pytest.fixture(autouse=True)
def among_the_files(monkeypatch):
    monkeypatch.chdir(Path(__file__).parent / "files")


@pytest.mark.parametrize(
    ("file", "options", "deaths", "exposure"),
    [
        ("life_table.csv", LIFE_TABLE, 513.66, 6000),
        ("life_table.csv", LIFE_TABLE | {"ignore": ["qx", "ax", "lx", "Tx", "ex"]}, 513.66, 6000),
        ("zero_rows_omitted.csv", {"exposures": "zero_rows_population.csv", "absent": "zero"}, 8, 160_000),
        ("january_deaths.csv", {"exposures": "january_population.csv"}, 60, 300),
        ("Dxt.csv", {"measure": "deaths", "columns": {"age": 1}, "exposures": "Ext.csv"}, 75, 5963),
        ("ons_deaths.csv", ONS | {"labels": {"sex": {1: "male", 2: "female"}}}, 40, 72_000),
        ("destatis_single_ages.csv", DESTATIS | {"exposures": "destatis_exposures.csv"}, 3744, 800_000),
        ("policies.csv", {"ignore": "policy_id", "add_rows": True}, 4, 10),
        ("amounts.csv", {}, 16, 1600),
        ("Dxt.csv", {"measure": "deaths", "exposures": "Ext.csv"}, 75, 5963),
        ("destatis_single_ages.csv", {"exposures": "destatis_exposures.csv"}, 3744, 800_000),
        ("causes_across.csv", {"measure": "deaths"}, 20, 80_000),
        ("causes_across.csv", {"columns": {"deaths": ["poisonings", "suicides"]}}, 20, 80_000),
        ("causes_across.csv", {"columns": {"deaths": "suicides"}, "ignore": "poisonings"}, 8, 40_000),
        ("total_only.csv", {"causes": {"all": ["Total"]}}, 400, 40_000),
        ("headers_differ_by_case.csv", BY_CASE, 8200, 312_900),
        ("headers_differ_by_case.csv", BY_CASE | {"ignore": "D(x)"}, 8200, 312_900),
        ("lexis_triangles.csv", {"ignore": "Cohort"}, 200, 4000),
        ("lexis_triangles.csv", {"ignore": ["Cohort", "Triangle"], "add_rows": True}, 200, 4000),
        ("counted_deaths.csv", COUNTS | {"columns": {"deaths": "count", "exposure": "count"}}, 60, 3630),
        ("counted_deaths.csv", COUNTS | {"columns": {"exposure": "count", "deaths": 4}}, 60, 3630),
        ("counted_deaths.csv", COUNTS | {"measure": "deaths"}, 60, 3630),
        (
            "counted_deaths.xlsx",
            {"exposures": "counted_population.xlsx", "measure": "deaths", "sheet": "Sheet 1"},
            60,
            3630,
        ),
        ("spaces_and_quotes.txt", PEOPLE, 150, 12_000),
        ("label_given_once.csv", PEOPLE | {"columns": {"sex": 1, "age": 2}}, 150, 12_000),
        ("long_footer.csv", PEOPLE, 150, 12_000),
        ("prefixed_years.csv", PEOPLE, 150, 12_000),
        ("open_ended_class.csv", PEOPLE, 150, 12_000),
        ("deaths_with_population.csv", {"exposures": "population.csv"}, 144, 12_000),
        ("deaths_with_population.csv", {"exposures": "population.csv", "ignore": "population"}, 144, 12_000),
    ],
)
def test_counts(file, options, deaths, exposure):
    data = read_table(file, **options)
    assert data.observed.all()
    assert_allclose([data.deaths.sum(), data.exposure.sum()], [deaths, exposure])


@pytest.mark.parametrize(
    ("file", "options", "rates"),
    [
        ("life_table.csv", {}, [0.05, 0.06, 0.14683]),
        ("qx_matrix.csv", {"measure": "probability"}, [0.22314, 0.28768, 0.35667]),
        ("qx_long.csv", {}, [0.22314, 0.28768, 0.35667]),
        ("qx_long.csv", {"columns": {"rate": "qx"}}, [0.22314, 0.28768, 0.35667]),
        (
            "metric_rows.csv",
            {"columns": {"rate": "val"}, "per": 1e5, "where": {"metric": "Rate"}},
            [0.02, 0.04],
        ),
        ("bracketed_ages.csv", {}, [0.001, 0.002, 0.004]),
        ("extra_age_groups.csv", {"ages": (70, 79)}, [0.02, 0.04]),
        ("standardised_row.csv", {"ages": (70, 79)}, [0.02, 0.04]),
    ],
)
def test_rates(file, options, rates):
    data = read_table(file, **options)
    assert_allclose(data.rate.data.T, [np.transpose([rates])] * 2, rtol=1e-4)
    assert data.deaths.isnull().all()


@pytest.mark.parametrize(
    ("file", "options", "notice"),
    [
        (
            "zero_rows_omitted.csv",
            {"exposures": "zero_rows_population.csv"},
            "no zeros, and no row for 8 of 16",
        ),
        ("qx_matrix.csv", {"measure": "rate"}, "speaks of probabilities"),
        ("january_deaths.csv", {"exposures": "january_population.csv"}, "counts people on 1 January"),
        (
            "amounts.csv",
            {"columns": {"deaths": "death_amount", "exposure": "exposure_amount"}},
            "too little noise",
        ),
        ("bounds_as_factors.csv", {"columns": {"rate": "val"}, "per": 1e5}, "left out: upper, lower"),
        ("amounts.csv", {}, "left out: death_amount, exposure_amount"),
        ("total_only.csv", {}, "add up to 50%"),
        ("long_footer.csv", PEOPLE, "from 8 on were taken for a footer"),
        ("label_given_once.csv", PEOPLE | {"columns": {"sex": 1, "age": 2}}, "holds for the rows below"),
    ],
)
def test_what_is_done_to_a_table_is_said(file, options, notice):
    assert notice in " ".join(read_table(file, **options).provenance.notices)


@pytest.mark.parametrize(
    ("file", "options", "message"),
    [
        ("periods.txt", {"measure": "rate"}, "Periods of several years are not read"),
        ("weekly.csv", {"measure": "deaths"}, "weekly files are not read"),
        ("life_table.csv", LIFE_TABLE | {"columns": {"deaths": "dx"}}, "59 times the rate"),
        (
            "headers_differ_by_case.csv",
            {"columns": {"age": "x", "deaths": "D(X)"}},
            r"column 3 \(d\(x\)\) or 5",
        ),
        (
            "metric_rows.csv",
            {"columns": {"rate": "val"}, "where": {"metric": "Rates"}},
            "Did you mean 'Rate'",
        ),
        (
            "metric_rows.csv",
            {"columns": {"rate": "val"}, "where": {"unit": "Rate"}},
            "Unknown column in `where`",
        ),
    ],
)
def test_refusals(file, options, message):
    with pytest.raises(MortgpError, match=message):
        read_table(file, **options)


def test_a_table_that_lost_a_cause_is_not_of_all_causes():
    def holds(**options):
        return read_table("total_only.csv", **options).provenance.all_causes

    assert holds(causes={"all": ["Total"]}) is holds(where={"cause": "Total"}) is True
    assert holds() is holds(where={"cause": "Neoplasms"}) is False
    assert holds(where={"cause": "Neoplasms"}, ignore="cause") is False
    assert holds(labels={"cause": {"Total": None, "Lung cancer": None}}) is False


def test_the_reading_of_each_column_is_kept():
    data = read_table("deaths_with_population.csv", exposures="population.csv")
    assert data.provenance.columns["deaths_with_population.csv"] == {
        "sex": "factor sex",
        "age": "age",
        "year": "year",
        "deaths": "deaths",
        "population": "left out (`exposures` gives them)",
    }


@pytest.mark.parametrize(
    "top",
    [
        "age,2000,,2001,\n,Men,Women,Men,Women",
        ",2000,,2001,\nage,Men,Women,Men,Women",
        "age,Males 2000,Females 2000,Males 2001,Females 2001",
        "age,deaths_m_2000,deaths_f_2000,deaths_m_2001,deaths_f_2001",
    ],
)
def test_two_labels_across(read, top):
    people = "sex,age,2000,2001\nM,70,100,100\nF,70,100,100\n"
    assert_array_equal(read(f"{top}\n70,1,2,3,4\n", people, measure="deaths").deaths[:, 0], [[2, 4], [1, 3]])


@pytest.mark.parametrize(
    "top",
    [
        "year,age,DeathsMale,DeathsFemale,PopMale,PopFemale",
        ",,Deaths,,Population,\nyear,age,Male,Female,Male,Female",
    ],
)
def test_measures_across(read, top):
    assert_array_equal(read(f"{top}\n2000,70,1,2,100,400\n").rate.data.ravel(), [0.005, 0.01])


def test_what_r_writes_with_no_header_over_its_row_names(read):
    data = read('"2000" "2001"\n"60" 0.01 0.02\n"61" 0.03 0.04\n', measure="rate", columns={"age": 1})
    assert (data.grid.ages.labels, data.rate.data.ravel().tolist()) == (
        ["60", "61"],
        [0.01, 0.02, 0.03, 0.04],
    )


def test_probabilities_of_age_groups_and_of_the_last_age(read):
    data = read("age,year,nqx\n80-84,2000,0.5\n85+,2000,1\n")
    assert_allclose(data.rate.data.ravel(), [np.log(2) / 5, np.nan])
    assert "gives no rate" in data.provenance.notices[-1]


@pytest.mark.parametrize(
    ("people", "options", "exposure"),
    [
        ("age,year,population\n70,1999,60\n70,2000,100\n70,2001,300", {}, 100),
        ("age,year,population\n70,1999,60\n70,2000,100\n70,2001,300", {"population": "january"}, 200),
        ("age,year,population\n70,1999,60\n70,2000,100\n70,2001,300", {"population": "december"}, 80),
        ("age,year,Population on 1 January\n70,2000,100\n70,2001,300", {"years": (2000, 2000)}, 200),
        ("Bevölkerung am 31. Dezember\nage,1999,2000\n70,60,100", {}, 80),
        ("age,31.12.1999,31.12.2000\n70,60,100", {}, 80),
        ("age,year,pop\n70,2000-,1\n70,2000+,100\n70,2001-,300\n70,2001+,9000", {}, 200),
        ("Population, last modified 1 January 2024\nage,2000,2001\n70,100,300", {}, 100),
        ("Average population, 1 January to 31 December\nage,2000,2001\n70,100,300", {}, 100),
        ("age,year,Population (thousands)\n70,2000,0.1", {}, 100),
    ],
)
def test_the_day_and_the_unit_of_a_population(read, people, options, exposure):
    assert read("age,year,deaths\n70,2000,3\n", people, **options).exposure.item() == pytest.approx(exposure)


def test_a_tables_own_january_populations(read):
    text = "cause,age,year,deaths,pop\n" + "".join(
        f"{c},70,{y},3,{n}\n" for c in "ab" for y, n in [(2000, 100), (2001, 300)]
    )
    assert read(text, population="january").exposure.data.ravel().tolist() == [200, 200]


def test_deaths_and_people_in_the_rows_of_one_file(read, tmp_path):
    text = "measure,age,year,value\nDeaths,70,2000,3\nPopulation,70,2000,100\n"
    second = {"exposures": tmp_path / "t.csv", "exposure_options": {"where": {"measure": "Population"}}}
    assert read(text, measure="deaths", where={"measure": "Deaths"}, **second).rate.item() == 0.03


def test_age_groups_that_differ_between_years_are_merged(read):
    rows = {
        2000: {"70-79": 30, "80+": 50},
        2001: {"70-74": 10, "75-79": 21, "70-79": 31, "80-84": 30, "85+": 22},
    }
    text = "year,age,deaths,exposure\n"
    text += "".join(f"{year},{age},{n},{20 * n}\n" for year, ages in rows.items() for age, n in ages.items())
    data = read(text)
    assert (data.grid.ages.labels, data.deaths[0].data.tolist()) == (["70-79", "80+"], [[30, 31], [50, 52]])
    assert_allclose(data.rate, 0.05)
    assert read(text, years=(2001, 2001)).grid.ages.labels == ["70-74", "75-79", "80-84", "85+"]
    assert_array_equal(read(text, ages=(70, 84)).deaths[0, 1], [np.nan, 30])
    with pytest.raises(MortgpError, match=r"70-79 and 70-74 overlap"):
        read(text.replace("70-79,31", "70-79,61"))


def test_absent_rows_are_zero_only_where_the_population_was_covered(read):
    deaths = "country,cause,age,year,deaths\nA,x,70,2000,50\nA,y,72,2002,50\nB,x,70,2000,1\nB,x,70,2002,1\n"
    people = "country,age,2000,2001,2002\n" + "".join(
        f"{c},{a},900,900,900\n" for c in "AB" for a in range(69, 74)
    )
    data = read(deaths, people, absent="zero")
    assert data.grid.shape == (4, 3, 3) and data.deaths.sum() == 102
    assert_array_equal(data.observed.all(axis=1), [[1, 0, 1], [1, 0, 1], [1, 1, 1], [1, 1, 1]])


def test_rows_are_selected_before_they_are_judged(read):
    good = "country,sex,kind,age,year,rate\nA,F,x,70,2000,0.01\n"
    bad = "B,F,x,70,2000,?\nA,?,x,70,2000,?\nA,M,x,70,2000,?\nA,F,y,70,2000,?\nA,F,x,69,2000,?\nA,F,x,70,1999,?\n"
    chosen = {
        "countries": "A",
        "sexes": "female",
        "where": {"kind": "x"},
        "ages": (70, 70),
        "years": (2000, 2000),
    }
    assert read(good + bad, **chosen).rate.item() == 0.01
    for name in chosen:
        with pytest.raises(MortgpError):
            read(good + bad, **chosen | {name: None})


def test_a_label_that_may_be_a_selected_age_is_not_passed_over(read):
    text = "age,year,rate\n0-4,2000,0.001\n05-Sep,2000,0.001\n10-14,2000,0.001\n"
    assert "'05-Sep'" in read(text, ages=(10, 14)).provenance.notices[0]
    with pytest.raises(MortgpError, match="into a date"):
        read(text, ages=(0, 14))


def test_numbers_that_tell_rows_apart_are_a_factor_and_sparse_remarks_are_none(read):
    rows = "".join(
        f"{n},{'revised' * (year == 2001)},70,{year},0.01\n" for n in (1, 2) for year in (2000, 2001)
    )
    data = read("decile,note,age,year,rate\n" + rows)
    assert data.grid.labels == ["1", "2"] and "being remarks on some rows" in data.provenance.notices[0]


@pytest.mark.parametrize(
    "text",
    [
        "Periode;Kjonn;Alderstrinn;deaths\n2000*;menn;70 år;1\n2000*;kvinner;70 år;2\n",
        "Deaths\n,70 years\nMales,\n2000,1\nFemales,\n2000,2\n",
        "Deaths\nMales\nage,2000\n70,1\nFemales\nage,2000\n70,2\n",
        "Gestorbene\n;;Geschlecht;Geschlecht\n;;männlich;weiblich\n2000;70-Jährige;1;2\n",
        "Males,,,,Females,,\nyear,age,deaths,,year,age,deaths\n2000,70,1,,2000,70,2\n",
        "rownames,year,sex code,sex,age,ndths\n1,2000,S1,M,70,1\n2,2000,S2,F,70,2\n",
    ],
)
def test_columns_and_headings_that_only_their_labels_explain(read, text):
    data = read(text, "sex,age,2000\nM,70,100\nF,70,100\n")
    assert dict(zip(data.grid.column("sex"), data.rate.data.ravel(), strict=True)) == {
        "male": 0.01,
        "female": 0.02,
    }
    assert data.grid.ages.labels == ["70"]


@pytest.mark.parametrize(
    "text",
    [
        '"","2000","2001"\n"1",0.1,0.1\n"2",0.1,0.1\n',
        "cohort,age,rate\n1930,70,0.1\n",
        "n,year,rate\n70,2000,0.1\n",
    ],
)
def test_what_may_be_something_else_is_not_taken_for_an_age_or_a_year(read, text):
    with pytest.raises(MortgpError, match="line 1 lacks the columns"):
        read(text, measure="rate")


@pytest.mark.parametrize(
    "labels",
    [
        ("0-1", "1-5", "5-10", "10+"),
        ("&lt;1", "[1,5)", "[5,10)", "[10,Inf)"),
        ("0", "1 - 4", "5 - 9", "10 -"),
    ],
)
def test_ages_that_their_neighbours_explain(read, labels):
    data = read("age;year;rate\n" + "".join(f'"{label}";2000;0.01\n' for label in labels))
    assert data.grid.ages.labels == ["0", "1-4", "5-9", "10+"]


def test_deaths_are_added_up_to_the_exposures_wider_groups(read):
    data = read("age,year,deaths\n84,2000,1\n85,2000,2\n86+,2000,3\n", "age,2000\n84,10\n85+,20\n")
    assert (data.grid.ages.labels, data.rate.data.ravel().tolist()) == (["84", "85+"], [0.1, 0.25])


def test_a_commutation_column_is_no_rate(read):
    data = read("Year,x,q(x),l(x),d(x),M(x),N(x)\n2000,70,0.5,100,50,17.5,300\n")
    assert data.rate.item() == pytest.approx(np.log(2))


@pytest.mark.parametrize(
    ("label", "options", "message"),
    [
        ("Death rate per 1,000", {"measure": "deaths"}, "values are rate, and they are read as the deaths"),
        ("Number of deaths between x and x+1 (dx)", {"measure": "deaths"}, "a life table's own"),
        ("Probability of dying", {"measure": "rate"}, "`measure='probability'`"),
        ("Percent", {"measure": "rate"}, "a share"),
    ],
)
def test_rows_are_not_read_as_what_their_label_denies(read, label, options, message):
    text = f'kind,age,year,value\n"{label}",70,2000,0.5\nDeaths,70,2000,3\n'
    with pytest.raises(MortgpError, match=message):
        read(text, "age,2000\n70,100\n", where={"kind": label}, **options)
    with pytest.raises(MortgpError, match="different measures"):
        read(text, "age,2000\n70,100\n", measure="deaths", ignore="kind", add_rows=True)
