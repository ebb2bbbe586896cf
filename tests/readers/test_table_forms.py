"""Each way of saving a table gives the clean file's data, or a message that names the cause."""

import datetime

import pandas as pd
import pytest
import xlsxwriter
from numpy.testing import assert_allclose, assert_array_equal

from mortgp import MortgpError, read_table
from mortgp.cli.sources import DataConfig
from mortgp.data.age_labels import age_of
from tests.readers.saving import as_csv, save

HEADER = ["sex", "age", "year", "deaths", "exposure"]
AGES = ["80-84", "85+"]
ROWS = [
    [sex, age, year, 1000 + 100 * s + 10 * a + y, 20000.5 + 1000 * s + 100 * a + y]
    for s, sex in enumerate(["female", "male"])
    for a, age in enumerate(AGES)
    for y, year in enumerate([2000, 2001])
]
CLEAN = as_csv([HEADER, *ROWS])
FRAME = pd.DataFrame(ROWS, columns=HEADER)


@pytest.fixture
def people(tmp_path):
    FRAME.drop(columns="deaths").to_csv(tmp_path / "people.csv", index=False)
    return tmp_path / "people.csv"


def assert_clean(data):
    assert (data.grid.labels, data.grid.ages.labels) == (["female", "male"], AGES)
    assert data.grid.years == range(2000, 2002)
    assert_allclose(data.deaths.data.ravel(), FRAME["deaths"], rtol=1e-14)
    assert_array_equal(data.exposure.data.ravel(), FRAME["exposure"])


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16-le", "cp1252"])
@pytest.mark.parametrize(("separator", "decimal"), [",.", ",,", ";,", ";.", "\t,", "|."])
def test_encodings_separators_and_decimal_marks(read, encoding, separator, decimal):
    rows = [["Décès, par âge"], [], HEADER, *ROWS[:3], [""] * 5, *ROWS[3:], [], ["Source: simulated", "2020"]]
    data = read(as_csv(rows, separator, decimal).encode(encoding))
    assert_clean(data)
    assert "from 14 on were taken for a footer" in data.provenance.notices[-1]


@pytest.mark.parametrize(
    "text",
    [
        CLEAN.replace(",", "   "),
        "sep=;\n" + as_csv([HEADER, *ROWS], ";", ","),
        as_csv([["Gender", "AGE_GROUP", "Calendar Year", "Number of deaths", "Person-years"], *ROWS]),
        as_csv([HEADER, *ROWS[:4], HEADER, *ROWS[4:]]),
        as_csv([["", "", *row] for row in [HEADER, *ROWS]]),
        CLEAN.replace("female", "F").replace("male", "Men"),
        CLEAN.replace("80-84", "80 - 84 years").replace("85+", "85 and over"),
        FRAME.to_csv(),
        FRAME.assign(notes="").to_csv(index=False),
        as_csv([HEADER, *([*row[:3], f"{row[3]:,}", f"{row[4]:,}"] for row in ROWS)]),
        as_csv([HEADER, *([*row[:3], f"{row[3]:_}", f"{row[4]:_}"] for row in ROWS)]).replace("_", "\u202f"),
    ],
)
def test_other_spellings(read, text):
    assert_clean(read(text))


@pytest.mark.parametrize(
    ("labels", "group"),
    [
        (
            ["50-54", "50 - 54 years", "50\u201354", "Aged 50 to 54", "Y50-54", "50 bis unter 55 Jahre"],
            (50, 5),
        ),
        (["0", "<1", "< 1 year", "Under 1", "Y_LT1", "unter 1 Jahr", "0.0"], (0, 1)),
        (
            ["85+", "85 and over", "85 years or older", ">=85", "Y_GE85", "85 Jahre und mehr"],
            (85, float("nan")),
        ),
    ],
)
def test_age_labels(labels, group):
    assert_array_equal([age_of(label) for label in labels], [group] * len(labels))


@pytest.mark.parametrize("label", [">85", "85-", "54-50", "5 9", "1.5", "<0", "6 months", "-1", ""])
def test_unclear_ages_are_not_read(label):
    assert age_of(label) is None


def test_workbooks_and_parquet(tmp_path):
    assert_clean(read_table(save(tmp_path / "t.xlsx", [["Title"], [], HEADER, *ROWS, ["Note"]])))
    FRAME.set_index("year").to_parquet(tmp_path / "t.parquet")
    assert_clean(read_table(tmp_path / "t.parquet"))
    stored = save(tmp_path / "r.xlsx", [["age", "year", "rate per 1,000"], [70, 2000, 1.234]])
    assert read_table(stored).rate.item() == 1.234 / 1000


def test_a_sheet_of_notes_is_passed_over(tmp_path):
    with pd.ExcelWriter(tmp_path / "t.xlsx", engine="xlsxwriter") as book:
        pd.DataFrame({"About": ["Simulated"]}).to_excel(book, sheet_name="About", index=False)
        FRAME.to_excel(book, sheet_name="Data", index=False)
    assert_clean(read_table(tmp_path / "t.xlsx"))


def test_one_of_several_sheets_must_be_named(tmp_path):
    with xlsxwriter.Workbook(tmp_path / "t.xlsx") as book:
        book.add_worksheet("About").write(0, 0, "Simulated")
        book.add_worksheet("Older").write(0, 0, 1999)
        sheet = book.add_worksheet("Data")
        for i, row in enumerate([HEADER, *ROWS]):
            sheet.write_row(i, 0, row)
    with pytest.raises(MortgpError, match=r"t\.xlsx: .*About, Older, Data.*`sheet`"):
        read_table(tmp_path / "t.xlsx")
    assert_clean(read_table(tmp_path / "t.xlsx", sheet="Data"))


@pytest.mark.parametrize("suffix", ["xlsx", "parquet"])
def test_a_truncated_file_is_refused(tmp_path, read, suffix):
    file = tmp_path / f"t.{suffix}"
    save(file, ROWS) if suffix == "xlsx" else FRAME.to_parquet(file)
    with pytest.raises(MortgpError, match="does not open"):
        read(file.read_bytes()[:500])


@pytest.mark.parametrize("across", ["age", "year", "sex", ["sex", "age"], ["year", "age"]])
def test_values_across_the_columns(read, people, across):
    wide = FRAME.set_index(HEADER[:3])["deaths"].unstack(across).sort_index(axis=1)
    keys, labels = list(wide.index.names), wide.columns.to_frame().T.to_numpy().tolist()
    merged = [[""] * len(keys) + [x if i % 2 == 0 else "" for i, x in enumerate(row)] for row in labels[:-1]]
    text = as_csv([*merged, keys + labels[-1], *wide.reset_index().to_numpy().tolist()])
    assert_clean(read(text, measure="deaths", exposures=people))
    with pytest.raises(MortgpError, match="Give `measure`"):
        read(text, exposures=people)


@pytest.mark.parametrize(("label", "message"), [("05-Sep", "is a date"), ("older", "names no age")])
def test_a_stray_column_among_the_ages(read, label, message):
    with pytest.raises(MortgpError, match=f"'{label}' in line 1.*{message}"):
        read(f"year,0,1-4,{label}\n2000,1,2,3\n", per=1000)
    with pytest.raises(MortgpError, match="'babies' in line 1 holds numbers"):
        read("year,babies,1-4\n2000,1,2\n", per=1000)


def test_rates_in_a_stated_unit(read):
    rates = FRAME.assign(deaths=1e5 * FRAME["deaths"] / FRAME["exposure"])
    assert_clean(read(rates.rename(columns={"deaths": "Deaths per 100,000"}).to_csv(index=False)))
    text = rates.rename(columns={"deaths": "rate"}).to_csv(index=False)
    assert_clean(read(text, per=100_000))
    with pytest.raises(MortgpError, match=r"per=100000.* line 2"):
        read(text)
    with pytest.raises(MortgpError, match="header gives rates per 1,000"):
        read(text.replace("rate", "rate per 1000"), per=100)


def test_finer_exposures_are_added_up_and_lacking_ones_named(read, tmp_path):
    ages = {"80-82": 100, "83-84": 20, "85-89": 3}
    save(tmp_path / "e.xlsx", [["age", 2000], *ages.items()])
    data = read("age,year,deaths\n80-84,2000,6\n85+,2000,1\n80-84,2001,1\n", exposures=tmp_path / "e.xlsx")
    assert_array_equal(data.exposure[0, :, 0], [120, float("nan")])
    assert "lacks the exposures of 2 cells, in lines 3, 4" in data.provenance.notices[0]
    assert set(data.provenance.sources) == {"t.csv", "e.xlsx"}
    with pytest.raises(MortgpError, match=r"by sex, and e\.xlsx has no such column"):
        read(FRAME.drop(columns="exposure").to_csv(index=False), exposures=tmp_path / "e.xlsx")


def test_the_command_takes_the_options(tmp_path):
    file = save(tmp_path / "t.csv", [["", "Band", "When", "N", "E", "Note"], *([*r, r[3]] for r in ROWS)])
    columns = {"sex": 1, "age": "band", "year": "When", "deaths": "N", "exposure": "E"}
    assert_clean(DataConfig(source="table", path=str(file), columns=columns, ignore="note").read(0))


@pytest.mark.parametrize(
    ("text", "whole"),
    [
        ('age,year,deaths,exposure\n70,2000,1,"1,234"', "."),
        ("age;year;deaths;exposure\n70;2000;1;1.234", ","),
    ],
)
def test_an_ambiguous_number_is_settled_by_the_decimal_mark(read, text, whole):
    with pytest.raises(MortgpError, match=r"t\.csv: The exposure '1.234' in line 2 is ambiguous.*`decimal`"):
        read(text)
    for mark in ".,":
        assert read(text, decimal=mark).exposure.item() == (1234 if mark == whole else 1.234)


@pytest.mark.parametrize("cells", ["1,5;2.5", "1.5;2,5", "1,5;12,34,5", "1;1_000", "1;50%"])
def test_mixed_or_broken_numbers_are_refused(read, cells):
    with pytest.raises(MortgpError, match="exposure is not a number in line 2"):
        read(f"age;year;deaths;exposure\n70;2000;{cells}\n")


@pytest.mark.parametrize(
    "date", ["05-Sep", "Oct-14", "05. Sep", "9/5/2024", 45540, datetime.date(2024, 9, 5)]
)
def test_an_age_group_that_became_a_date(tmp_path, date):
    file = save(tmp_path / "t.xlsx", [HEADER, ROWS[0], ["male", date, 2000, 1, 10]])
    with pytest.raises(MortgpError, match=r"t\.xlsx: .*into a date.* line 3"):
        read_table(file)


def test_marks_for_zero_and_missing(read):
    text = "age,year,deaths,exposure\n70,2000,-,10\n71,2000,x,10\n"
    with pytest.raises(MortgpError, match=r"line 2.*`zero` or `missing`"):
        read(text)
    assert_array_equal(read(text, zero="-", missing="x").deaths.data.ravel(), [0, float("nan")])


def test_totals_and_unknown_ages_are_left_out_aloud(read):
    data = read(CLEAN + "male,All ages,2000,9,99\nmale,Unknown,2000,2,\nTotal,,,9,99\n")
    assert_clean(data)
    assert "t.csv, totals stand beside their parts in lines 10, 12" in data.provenance.notices[0]
    assert "unknown ages were left out: see lines 11" in data.provenance.notices[1]


def test_subtotals_among_the_causes_are_refused(read):
    deaths = {"cancer": 40, "lung": 30, "other": 60, "Total": 100}
    text = "cause,age,year,deaths,exposure\n" + "".join(f"{c},70,2000,{n},900\n" for c, n in deaths.items())
    with pytest.raises(MortgpError, match=r"total in line 5 is 100.* 130.*`causes`"):
        read(text)
    assert read(text, causes={"lung": ["lung"], "rest": ["other"]}).deaths.sum() == 90


def test_a_named_encoding(read):
    text = "country,age,year,rate\n{},70,2000,0.1\n".format("Россия").encode("cp1251")
    assert read(text, encoding="cp1251").grid.labels == ["Россия"]


def test_a_mapped_column_replaces_the_usual_one_and_must_exist(read):
    text = "age,year,deaths,revised,exposure\n70,2000,1,2,10\n"
    assert read(text, columns={"deaths": "Revised"}).deaths.item() == 2
    with pytest.raises(MortgpError, match="no column 'revized'"):
        read(text, columns={"deaths": "revized"})


def test_two_synonyms_of_one_column_are_refused(read):
    with pytest.raises(MortgpError, match="exposure twice: 'Population', 'Person-years'"):
        read("age,year,deaths,Population,Person-years\n70,2000,1,10,11\n")


def test_the_destatis_table(real_data):
    data = read_table(
        real_data / "tables/destatis_23211-0004.csv",
        columns={"year": 1, "cause": 2},
        measure="deaths",
        zero="-",
        exposures=real_data / "hmd/DEUTNP/Exposures_1x1.txt",
        causes={"lung": ["BN der Bronchien und der Lunge"]},
    )
    assert data.select(sex="male", ages=(70, 74), years=(2016, 2016)).deaths.item() == 4735
    tidy = read_table(real_data / "tables/germany_cancer.csv").select(cause="lung")
    assert_allclose(
        data.select(ages=(30, 84), years=(1998, 2016)).rate, tidy.select(ages=(30, 84)).rate, rtol=1e-6
    )
