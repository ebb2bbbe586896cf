"""Invented numbers in WONDER's layout, and the real exports if they are at hand."""

import re

import numpy as np
import pytest

import mortgp as mg
from tests.readers.saving import save

HEADER = ["Notes", "Cause of death", "Cause of death Code", "Year", "Ten-Year Age Groups", "Sex"]
LUNG, STOMACH, HEART = ("Lung", "C34.9"), ("Stomach", "C16.9"), ("Infarction", "I21.9")


def row(cause, deaths, year=2000, age="65-74 years", population=1000, note=""):
    return [note, *cause, year, age, "Male", deaths, population, "Unreliable"]


@pytest.fixture
def export(tmp_path):
    def write(rows, name="a.txt", header=HEADER, footer=(), separator="\t"):
        table = [[*header, "Deaths", "Population", "Crude Rate"], *rows]
        if footer is not None:
            table += [[line] for line in ("---", "Query Parameters:", "Group By: Year", *footer, "---")]
        lines = (separator.join(f'"{x}"' if x and isinstance(x, str) else str(x) for x in r) for r in table)
        (tmp_path / name).write_text("\n".join(lines))
        return tmp_path / name

    return write


def assert_deaths(data, expected):
    np.testing.assert_equal(
        dict(zip(data.grid.column("cause"), data.deaths.data[:, 0], strict=True)), expected
    )


@pytest.mark.parametrize("separator", "\t,;")
def test_suppressed_is_missing_omitted_is_zero_and_totals_do_not_count(export, separator):
    rows = [
        row(LUNG, 30),
        row(LUNG, "Suppressed", 2001),
        row(HEART, 50, 2001),
        row(HEART, 11, age="Not Stated", population="Not Applicable"),
        row(("", ""), 30, note="Total"),
    ]
    data = mg.read_wonder(export(rows, separator=separator))
    assert_deaths(data, {"C34.9": [30, np.nan], "I21.9": [0, 50]})
    assert (data.sum("cause").exposure == 1000).all()
    assert "no stated age" in " ".join(data.provenance.notices)


def test_an_omitted_row_is_missing_if_suppressed_rows_are_hidden(export):
    footer = ["---", "Messages:", "1. Rows with suppressed Deaths are hidden."]
    data = mg.read_wonder(export([row(LUNG, 30), row(HEART, 50, 2001)], footer=footer))
    assert_deaths(data, {"C34.9": [30, np.nan], "I21.9": [np.nan, 50]})


def test_a_cause_is_zero_only_where_a_query_asked_for_it(export):
    first, second = [row(LUNG, 30)], [row(HEART, 50, 2001)]
    files = [export(first), export(second, "b.txt")]
    assert_deaths(mg.read_wonder(files), {"C34.9": [30, 0], "I21.9": [0, 50]})
    for footers in ((["ICD-10 Codes: C34"], ["ICD-10 Codes: I21"]), (None, None)):
        files = [export(first, footer=footers[0]), export(second, "b.txt", footer=footers[1])]
        assert_deaths(mg.read_wonder(files), {"C34.9": [30, np.nan], "I21.9": [np.nan, 50]})


@pytest.mark.parametrize("written", ["3,000", "3.000", "3 000"])
def test_thousands_marks(export, written):
    file = export([row(LUNG, written), row(HEART, 5)])
    file.write_text(file.read_text().replace("\t1000", "\t100000"))
    assert_deaths(mg.read_wonder(file), {"C34.9": [3000], "I21.9": [5]})


def test_nested_causes_count_once(export):
    counts = {
        "#Malignant neoplasms (C00-C97)": 100,
        "Lung (C33-C34)": 30,
        "#Accidents (V01-X59,Y85-Y86)": 25,
        "Transport (V01-V99,Y85)": 10,
        "Nontransport (W00-X59,Y86)": 15,
        "Falls (W00-W19)": 4,
        "#Suicide (*U03,X60-X84,Y87.0)": 7,
        "#Assault (*U01-*U02,X85-Y09,Y87.1)": 3,
        "All other diseases (Residual)": 20,
    }
    path = export([row((title, f"GR113-{i:03}"), n) for i, (title, n) in enumerate(counts.items())])
    assert mg.read_wonder(path).deaths.sum() == 155
    groups = {"lung": "C33-C34", "cancer": ["C00-C32", "C35-C97"], "accidents": "V01-X59"}
    assert_deaths(mg.read_wonder(path, causes=groups), {"lung": [30], "cancer": [70], "accidents": [25]})


def test_the_query_gives_what_the_export_is_not_grouped_by(export):
    footer = [
        "Gender: Female",
        "Age Group: < 1 year",
        "ICD-10 Codes: C33 (Trachea); C34 (Bronchus",
        "and lung)",
    ]
    path = export([["", 2000, 12, 900, 1.3]], header=["Notes", "Year"], footer=[*footer, "States: Ohio (39)"])
    data = mg.read_wonder(path)
    assert (data.grid.labels, data.grid.ages.labels) == (["USA/female/C33,C34"], ["0"])
    assert data.provenance.all_causes is False
    assert "Ohio" in data.provenance.notices[0]


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([row(LUNG, 3), row(LUNG, 3)], "a.txt line 2 and a.txt line 3"),
        ([row(LUNG, 3), row(STOMACH, 3, population=999)], "999 in one row and 1,000"),
        ([row(LUNG, "about 4")], "line 2"),
        ([row(LUNG, "1.5")], "line 2"),
        ([row(LUNG, 3, 20120)], "year is not a year in line 2"),
        ([row(LUNG, 3, age="5-Jan")], "line 2"),
        ([row(LUNG, 3), row(("", ""), 3)], "empty.*line 3"),
        ([row(LUNG, 3, population="Not Applicable")], "No row has a population"),
        ([row(LUNG, 9), row(("Cancer", "C00-C97"), 3)], "fewer deaths"),
        ([row(("a", "C00-C50"), 9), row(("b", "C40-C97"), 3)], "overlap in part"),
    ],
)
def test_bad_exports_are_refused(export, rows, message):
    with pytest.raises(mg.MortgpError, match=message):
        mg.read_wonder(export(rows))


OLD_FOOTER = ["Title:", "Age Group: All", "ICD-8 Codes: All", "States: All", "Year: All, 1968 to 1978"]
GROUPS = {"cancer": "C00-C97", "heart": "I00-I99"}


def test_a_parameter_set_to_all_restricts_nothing(export):
    rows = [["", 1970, "85+ years", 200, 1000, 1]]
    footer = [
        *OLD_FOOTER,
        "Gender: Female, Male",
        "---",
        "Suggested Citation: A long",
        "name.",
        "---",
        "Caveats:",
    ]
    data = mg.read_wonder(export(rows, header=["Notes", "Year", "Age Group"], footer=footer))
    assert (data.grid.labels, data.provenance.notices) == (["USA/total"], ())
    assert data.provenance.credits == ("A long name.",)
    assert mg.demography.life_expectancy(data)["life_expectancy"].item() == pytest.approx(5)


def test_without_a_footer_nothing_says_that_the_deaths_are_of_all_causes(export, caplog):
    rows = [["", 1970, "85+ years", 200, 1000, 1]]
    mg.demography.life_expectancy(
        mg.read_wonder(export(rows, header=["Notes", "Year", "Age Group"], footer=None))
    )
    assert "no footer" in caplog.text
    assert "all_causes=True" in caplog.text


def test_older_codes_that_share_a_title_and_rows_with_no_population(export):
    rows = [
        row(("Trachea", "162.0"), 0, 1970, population=0),
        row(("Unspecified", "157.9"), 14, 1970),
        row(("Unspecified", "038.9"), 3, 1970),
        row(("Bronchus and lung", "162.1"), 50, 1970),
    ]
    path = export(rows, footer=OLD_FOOTER)
    data = mg.read_wonder(path)
    assert_deaths(
        data,
        {"Trachea": [0], "Unspecified (157.9)": [14], "Unspecified (038.9)": [3], "Bronchus and lung": [50]},
    )
    assert (data.exposure == 1000).all()
    assert_deaths(mg.read_wonder(path, causes={"cancer": "157.9-162.1"}), {"cancer": [64]})


def test_a_cause_is_not_zero_in_the_years_of_another_revision(export):
    older = export([row(("Bronchus", "162.9"), 20, 1998), row(("Acute", "410"), 40, 1998)], "b.txt")
    files = [older, export([row(LUNG, 30, 1999), row(HEART, 50, 1999)])]
    data = mg.read_wonder(files)
    np.testing.assert_equal(data.deaths.sel(series="USA/male/C34.9").data, [[np.nan, 30]])
    assert "ICD-9, ICD-10" in " ".join(data.provenance.notices)
    joined = mg.read_wonder(files, causes={"lung": ["162.9", "C34"], "heart": "I21"})
    assert_deaths(joined, {"lung": [20, 30], "heart": [np.nan, 50]})
    assert mg.read_wonder(files, years=(1999, 1999)).provenance.all_causes is True


@pytest.mark.parametrize(
    ("chosen", "label"),
    [
        ("ICD-10 Codes: C33 (Trachea), C34 (Bronchus (main), lung)", "C33,C34"),
        ("ICD-10 113 Cause List: Colon, rectum (C18-C21), #Diabetes (E10-E14)", "C18-C21,E10-E14"),
        ("ICD-10 113 Cause List: #Suicide (self-harm) (*U03,X60-X84)", "Suicide (self-harm) (*U03,X60-X84)"),
    ],
)
def test_the_label_holds_every_chosen_cause(export, chosen, label):
    path = export([["", 2000, "85+", 12, 900, 1]], header=["Notes", "Year", "Age Group"], footer=[chosen])
    assert mg.read_wonder(path).grid.levels("cause") == [label]


@pytest.mark.parametrize(
    ("column", "title", "holds"),
    [("15 Leading Causes of Death", "#Heart (I00-I09)", False), ("ICD-9 Cause List", "Heart", None)],
)
def test_lists_that_may_not_hold_each_death_once(export, column, title, holds):
    path = export([row((title, "GR-1"), 30)], header=["Notes", column, f"{column} Code", *HEADER[3:]])
    assert mg.read_wonder(path).provenance.all_causes is holds


@pytest.fixture
def by_race(export):
    counts = {"A": [900, "Suppressed", 700], "B": [20, "Suppressed", 30]}
    rows = [
        [*row(cause, deaths, year, "85+ years", 10_000)[:6], race, deaths, 10_000, ""]
        for race, column in counts.items()
        for cause, deaths in zip((LUNG, STOMACH, HEART), column, strict=True)
        for year in range(2000, 2006)
    ]
    return export(rows, header=[*HEADER, "Race"])


def test_a_group_or_sum_is_kept_where_its_suppressed_deaths_are_negligible(by_race):
    data = mg.read_wonder(by_race, causes=GROUPS, years=(2000, 2000))
    assert data.grid.labels == ["USA/A/male/cancer", "USA/A/male/heart", "USA/B/male/heart"]
    assert data.deaths.data.ravel().tolist() == [903, 700, 30]
    assert data.provenance.all_causes is False
    assert "Wider groups" in " ".join(data.provenance.notices)
    for summed in (data.sum("race"), data.select(sex="male").sum("race")):
        assert_deaths(summed, {"cancer": [926], "heart": [730]})
        assert summed.provenance.all_causes is True
        assert [notice[:15] for notice in summed.provenance.notices] == ["1 cells are kep"]
    assert mg.read_wonder(by_race).sum(["race", "cause"]).deaths[0, 0, 0] == 1656
    assert data.select(cause="heart").sum("race").provenance.all_causes is False


def test_a_forecast_does_not_regain_the_causes_that_its_model_never_saw(by_race):
    data = mg.read_wonder(by_race).select(race="A")
    assert data.sum("cause").provenance.all_causes is True
    forecast = mg.models.RandomWalk().fit(data).forecast(1, draws=4)
    with pytest.raises(mg.MortgpError, match="only some causes"):
        mg.demography.life_expectancy(forecast.sum("cause"))


def test_hidden_rows_and_suppressed_inner_causes_are_bounded(export):
    footer = ["---", "Messages:", "1. Rows with suppressed Deaths are hidden."]
    path = export([row(LUNG, 300), row(STOMACH, 10), row(LUNG, 400, 2001)], footer=footer)
    assert_deaths(mg.read_wonder(path, causes={"cancer": ["C16.9", "C34.9"]}), {"cancer": [310, 401]})
    path = export([row(("Cancer", "C00-C97"), 500), row(LUNG, 100), row(STOMACH, "Suppressed")])
    assert_deaths(mg.read_wonder(path), {"C34.9": [100], "rest of C00-C97": [397]})
    assert mg.read_wonder(path).sum("cause").deaths.item() == 500


def test_a_cause_that_has_no_row_is_bounded_too(export):
    footer = ["---", "Messages:", "1. Rows with suppressed Deaths are hidden."]
    cancer, heart = ("Cancer", "C00-C97"), ("Heart", "I00-I89")
    counts = {2000: 100, 2001: 1_000_000}
    rows = [row(x, n, year, population=10**8) for x in (cancer, heart) for year, n in counts.items()]
    path = export(rows, footer=footer)
    # I90 to I99 could hold 90 deaths.
    assert_deaths(mg.read_wonder(path, causes=GROUPS), {"cancer": [100, 10**6], "heart": [np.nan, 10**6]})
    data = mg.read_wonder(path)
    assert (data.grid.levels("cause"), data.provenance.all_causes) == (["C00-C97", "I00-I89"], False)
    assert data.sum("cause").to_frame()[["year", "deaths"]].to_numpy().tolist() == [[2001, 2 * 10**6]]
    with pytest.raises(mg.MortgpError, match="No cell is left"):
        data.select(years=(2000, 2000)).sum("cause")
    assert mg.read_wonder(export(rows)).sum("cause").deaths.data.ravel().tolist() == [200, 2 * 10**6]


def test_iterators_select_from_bounded_data(by_race):
    data = mg.read_wonder(by_race).select(cause=iter(["C16.9", "C34.9"]), years=(2000, 2000))
    assert data.sum(iter(["race", "cause"])).deaths.item() == 926


def test_real_counts_are_recovered_after_suppression(real_data, tmp_path):
    real = next((real_data / "wonder").glob("*65-74.txt"))
    text, count = re.subn(r"\t\d(\t\d+\t)", r"\tSuppressed\1", real.read_text(encoding="latin-1"))
    (tmp_path / "a.txt").write_text(text)
    true, kept = (mg.read_wonder(x, causes="major6").sum("race") for x in (real, tmp_path / "a.txt"))
    assert count > 5000
    np.testing.assert_allclose(kept.deaths, true.deaths, rtol=0.01)


def test_real_exports(real_data):
    path = real_data / "wonder" / "*65-74.txt"
    data = mg.read_wonder(path, sexes="male", years=(2016, 2016)).sum("race")
    total = data.sum("cause")
    assert (total.deaths.item(), total.exposure.item()) == (292_742, 13_391_109)
    assert data.select(cause="I20-I25").deaths.item() == 47_923
    assert mg.read_wonder(path, sexes="male", years=(2016, 2016), causes="major6").deaths.sum() == 292_742
    with pytest.raises(mg.MortgpError, match="Cannot derive cancer5"):
        mg.read_wonder(path, causes="cancer5")


def test_an_export_whose_rows_of_a_chapter_were_deleted_is_not_of_all_causes(export):
    rows = [row(cause, 20_000, population=10**6) for cause in (LUNG, HEART)]
    assert mg.read_wonder(export(rows)).provenance.all_causes is True
    assert mg.read_wonder(export(rows[:1])).provenance.all_causes is False


def test_an_export_that_became_a_workbook(tmp_path):
    rows = [[*HEADER, "Deaths", "Population", "Crude Rate"], row(LUNG, 30)]
    with pytest.raises(mg.MortgpError, match="save it as CSV"):
        mg.read_wonder(save(tmp_path / "t.xlsx", rows))
    assert mg.read_wonder(save(tmp_path / "t.csv", rows)).deaths.item() == 30
