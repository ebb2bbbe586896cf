import pytest
from numpy.testing import assert_array_equal

from mortgp import MortgpError, read_table, simulate
from mortgp.readers import MissingFiles

TABLE = """country,sex,cause,age,year,deaths,exposure
Åland,male,C16,80-84,2000,3,100
Åland,male,C16,85+,2000,4,50
Åland,male,C33-C34,80-84,2000,5,100
Åland,male,C33-C34,85+,2000,,50
"""


def test_a_runs_data_read_back_exactly(read):
    frame = simulate().to_frame()
    frame["exposure"] /= 7
    data = read(frame.to_csv(index=False), causes="cancer5")
    assert data.to_frame().equals(frame)
    assert (data.provenance.simulated, data.provenance.all_causes) == (True, False)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_age_labels_and_encodings(read, encoding):
    data = read(TABLE.replace("\n", "\r\n").encode(encoding))
    assert (data.grid.labels[0], data.grid.ages.width) == ("Åland/male/C16", (5, None))
    assert_array_equal(data.deaths[..., 0], [[3, 4], [5, float("nan")]])
    assert bool(data.provenance.notices) == (encoding == "cp1252")


def test_globs_and_lists(tmp_path):
    for year in ("2000", "2001"):
        (tmp_path / f"{year}.csv").write_text(TABLE.replace("2000", year), "utf-8")
    for path in (tmp_path / "*.csv", list(tmp_path.iterdir())):
        data = read_table(path)
        assert (data.grid.years, set(data.provenance.sources)) == (
            range(2000, 2002),
            {"2000.csv", "2001.csv"},
        )
    with pytest.raises(MissingFiles, match="no file"):
        read_table(tmp_path / "*.txt")


def test_totals_never_stand_beside_their_parts(read):
    data = read(TABLE + "Åland,total,C16,85+,2000,9,99\nÅland,male,All causes,85+,2000,20,50\n")
    assert data.grid.labels == ["Åland/male/C16", "Åland/male/C33-C34"]
    assert read(TABLE.replace("male", "total")).grid.levels("sex") == ["total"]


def test_causes_labelled_by_icd_codes_are_grouped(read):
    data = read(TABLE, causes={"cancer": ["C00-C97"]})
    assert_array_equal(data.rate.squeeze(), [0.08, float("nan")])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("4,50", "4,-50", r"t\.csv: Negative exposure in line 3"),
        ("4,50", "four,50", r"t\.csv: The deaths is not a number in line 3"),
        ("4,50", "4", "Line 3 has 6 fields"),
        ("4,50", "4,1,050", "Line 3 has 8 fields"),
        ("85+", "80-84", "Duplicate rows.* lines 2, 3"),
        ("85+", "old", "age is not written like .* line 3"),
        ("85+", "82+", "overlap"),
        ("2000", "20000", "year is outside .* line 2"),
        ("male", "1", "sex is not .* line 2"),
        ("Åland", "åland", "also spelled"),
        ("C16", "C00-C97", "both hold C16"),
        ("exposure", "people", "needs the columns"),
    ],
)
def test_bad_tables(read, old, new, message):
    with pytest.raises(MortgpError, match=message):
        read(TABLE.replace(old, new, 1))


def test_group_starts_are_not_taken_for_single_ages(read):
    with pytest.raises(MortgpError, match="starts of age groups"):
        read("age,year,rate\n" + "".join(f"{age},2000,0.1\n" for age in (0, 1, 5, 10, "15+")))


def test_the_real_table_of_five_causes(real_data):
    data = read_table(real_data / "tables/nld_bel_fra_causes.csv", causes="lyu5")
    assert (data.grid.shape, data.provenance.all_causes) == ((30, 13, 24), True)


@pytest.mark.parametrize(
    ("label", "encoding"), [("Россия", "cp1251"), ("中国", "gbk"), ("ドイツ連邦", "cp932")]
)
def test_another_script_is_not_read_as_western(read, label, encoding):
    with pytest.raises(MortgpError, match="Line 2 is not UTF-8"):
        read(f"country,age,year,rate\n{label},70,2000,0.1\n".encode(encoding))


def test_mixed_encodings_are_refused(tmp_path):
    rows = "country,age,year,rate\nÅland,70,2000,0.1\n".encode() + "Åland,70,2001,0.1\n".encode("cp1252")
    (tmp_path / "t.csv").write_bytes(rows)
    with pytest.raises(MortgpError, match="Line 3 is not UTF-8"):
        read_table(tmp_path / "t.csv")


def test_what_would_split_a_series_unseen_is_named(read):
    with pytest.raises(MortgpError, match="control character"):
        read("country,age,year,rate\nA,70,2000,0.1\n\x1b[32mA,70,2001,0.1\n")
    table = "note,age,year,rate\nfinal,70,2000,0.1\ndraft,70,{},0.1\n"
    assert "column note was read as a factor" in read(table.format(2001)).provenance.notices[0]
    assert not read(table.format(2000)).provenance.notices
