"""Invented numbers in WONDER's layout, and the real exports if they are at hand."""

import numpy as np
import pytest

import mortgp as mg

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
    assert_deaths(
        mg.read_wonder(export([row(LUNG, written), row(HEART, 5)])), {"C34.9": [3000], "I21.9": [5]}
    )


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


def test_real_exports(real_data):
    path = real_data / "wonder" / "*65-74.txt"
    data = mg.read_wonder(path, sexes="male", years=(2016, 2016)).sum("race")
    total = data.sum("cause")
    assert (total.deaths.item(), total.exposure.item()) == (292_742, 13_391_109)
    assert data.select(cause="I20-I25").deaths.item() == 47_923
    assert mg.read_wonder(path, sexes="male", years=(2016, 2016), causes="major6").deaths.sum() == 292_742
    with pytest.raises(mg.MortgpError, match="Cannot derive cancer5"):
        mg.read_wonder(path, causes="cancer5")
