"""The WHO reader, on invented numbers in the real layout, and on the real files."""

import io
import zipfile

import numpy as np
import pandas as pd
import pytest
import xlsxwriter

from mortgp import MortgpError, read_hcd, read_who
from mortgp.cli import main
from mortgp.readers import MissingFiles, hmd
from mortgp.readers.decoding import limits
from mortgp.readers.who import file as who_file
from mortgp.readers.who.reader import CREDIT

HEADER = "Country,Admin1,SubDiv,Year,List,Cause,Sex,Frmat,IM_Frmat," + ",".join(
    f"Deaths{i}" for i in range(1, 27)
)
POP_HEADER = "Country,Admin1,SubDiv,Year,Sex,Frmat," + ",".join(f"Pop{i}" for i in range(1, 27)) + ",Lb"
# The filled columns, Deaths2 to Deaths25, of each format.
COLUMNS = {
    0: [*range(2, 26)],
    1: [*range(2, 24)],
    2: [2, 3, *range(7, 24)],
    3: [*range(2, 22)],
    4: [2, 3, *range(7, 22)],
    5: [2, 3, *range(7, 21)],
    6: [2, 3, *range(7, 20)],
    7: [2, 3, *range(7, 22, 2)],
    8: [2, 3, *range(7, 20, 2)],
    9: [],
}
# Deaths in each column: infectious 1, neoplasms 2, circulatory 3, respiratory 4, external 5, other 6.
ICD7 = {"A000": 21, "A043": 1, "A050": 1, "A060": 1, "A070": 1, "A079": 2, "A097": 4, "A138": 5, "A137": 6}
ICD8 = {"A000": 21, "A044": 1, "A051": 1, "A061": 1, "A080": 3, "A089": 4, "A150": 5, "A079": 6}
ICD9 = {"B00": 21, "B01": 1, "B010": 1, "B10": 2, "B101": 1, "162": 1, "B30": 3, "B31": 4, "B56": 5, "B46": 6}
CONDENSED = {
    "1000": 21,
    "1001": 1,
    "1026": 2,
    "1034": 1,
    "1064": 3,
    "1067": 2,
    "1072": 4,
    "1095": 5,
    "1094": 6,
}
ICD10 = {"AAA": 21, "B24": 1, "C34": 1, "D481": 1, "I219": 3, "J189": 4, "X70": 5, "R99": 6}
USSR = {"B00": 21, "CH01": 1, "S019": 1, "CH02": 2, "S08": 1, "B101": 1, "S15": 1, "CH07": 3, "B27": 2}
USSR |= {"CH08": 4, "S310": 1, "S329": 3, "CH17": 5, "S47": 3, "B54": 2, "CH16": 6}
CHINA = {"C001": 21, "C002": 1, "C003": 1, "C021": 2, "C028": 1, "C041": 3, "C052": 4, "C089": 5, "C081": 6}
PORTUGAL = {
    "CH00": 21,
    "CH01": 1,
    "CH02": 2,
    "UE07": 2,
    "UE15": 1,
    "CH09": 3,
    "CH10": 4,
    "CH20": 5,
    "CH17": 6,
}
LISTS = {
    "09N": USSR,
    "09C": CHINA,
    "UE1": PORTUGAL,
    "07A": ICD7,
    "08A": ICD8,
    "09B": ICD9,
    "101": CONDENSED,
    "104": ICD10,
}
MAJOR6 = {"infectious": 1, "neoplasms": 2, "circulatory": 3, "respiratory": 4, "external": 5, "other": 6}


def counts(each, frmat, unknown=0):
    """`each` in all 24 columns, merged as the format merges them."""
    merged = dict(zip(COLUMNS[frmat], np.diff([*COLUMNS[frmat], 26]) * each, strict=True))
    return ",".join(map(str, [24 * each + unknown, *(merged.get(i, "") for i in range(2, 26)), unknown]))


def rows(year=2000, kind="104", causes=None, *, country=2450, sex=1, frmat=2, region="", unknown=0):
    return [
        f"{country},{region},,{year},{kind},{code},{sex},{frmat:02d},01,{counts(each, frmat, unknown * each)}"
        for code, each in (causes or LISTS[kind]).items()
    ]


def write(folder, lines, name="Morticd10_part1", countries=(2450,), years=range(1950, 2017)):
    folder.mkdir(exist_ok=True)
    people = [f"{c},,,{y},{s},00,{counts(1000, 0)},9" for c in countries for y in years for s in (1, 2)]
    (folder / "pop").write_text("\n".join([POP_HEADER, *people]))
    (folder / "country_codes").write_text("country,name\n2450,United States of America\n2150,Cuba\n")
    with zipfile.ZipFile(folder / f"{name.lower()}.zip", "w") as archive:
        archive.writestr(name, "\r\n".join([HEADER, *lines, ""]))
    return folder


def at_70(data, year=2000):
    frame = data.to_frame().query(f"age == 70 and year == {year}")
    return dict(zip(frame["cause"], frame["deaths"], strict=True))


def said(data):
    return " ".join(data.provenance.notices)


@pytest.mark.parametrize("kind", LISTS)
def test_every_list_gives_the_chapters_and_counts_nothing_twice(tmp_path, kind):
    write(tmp_path, rows(kind=kind) + rows(kind=kind, region="901") + rows(kind=kind, country=2150))
    data = read_who(tmp_path, countries="USA", sexes="male", causes="major6")
    assert at_70(data) == MAJOR6
    assert data.deaths.sum() == read_who(tmp_path, countries=2450).deaths.sum() == 21 * 24


@pytest.mark.parametrize("kind", LISTS)
def test_a_nested_cause_is_taken_out_of_its_chapter(tmp_path, kind):
    causes = {"lung": "C33-C34", "rest": ["C00-C32", "C35-D48"]}
    data = read_who(write(tmp_path, rows(kind=kind)), sexes="male", causes=causes)
    assert at_70(data) == {"lung": 1, "rest": 1}
    assert data.provenance.all_causes is False


@pytest.mark.parametrize(("frmat", "oldest"), list(enumerate([95, 85, 85, 75, 75, 70, 65, 75, 65])))
def test_every_age_format_beside_the_finest(tmp_path, frmat, oldest):
    data = read_who(write(tmp_path, rows(frmat=frmat) + rows(2001, frmat=0)), sexes="male")
    assert data.grid.ages.labels[-1] == f"{oldest}+"
    assert data.grid.ages.labels[:3] == ["0", "1-4", "5-14" if frmat > 6 else "5-9"]
    np.testing.assert_allclose(data.rate, 21 / 1000)


def test_unknown_ages_are_spread_and_the_total_holds_unknown_sex(tmp_path):
    write(tmp_path, rows(unknown=12) + rows(sex=2) + rows(sex=9))
    male = read_who(tmp_path, sexes="male", causes="major6")
    assert at_70(male) == pytest.approx({cause: 1.5 * each for cause, each in MAJOR6.items()})
    assert "unspecified sex" in said(male)
    total = read_who(tmp_path, sexes="total")
    assert (total.deaths.sum(), total.exposure.sum()) == pytest.approx((21 * 84, 48_000))


def test_what_cannot_be_known_is_missing_with_a_notice(tmp_path):
    short = {code: each for code, each in ICD10.items() if code != "I219"}
    write(
        tmp_path,
        rows(2000) + rows(2001, frmat=9) + rows(2002, causes=short) + rows(2003, "11A", ICD10) + rows(2004),
    )
    data = read_who(tmp_path, sexes="male", causes="major6")
    assert data.observed.any(axis=(0, 1)).tolist() == [True, False, False, False, True]
    assert all(text in said(data) for text in ("not given by age", "2002: the causes miss", "(11A)"))


@pytest.mark.parametrize(("kind", "codes"), [("07A", 150), ("08A", 150), ("09B", 56)])
def test_the_chapters_of_an_older_list_hold_each_code_once(tmp_path, kind, codes):
    pattern = "B{:02d}" if kind == "09B" else "A{:03d}"
    causes = {pattern.format(i): 1 for i in range(1, codes + 1)} | {pattern.format(0): codes}
    data = read_who(write(tmp_path, rows(kind=kind, causes=causes)), sexes="male", causes="major6")
    sizes = {"07A": [43, 17, 9, 11, 13, 57], "08A": [44, 17, 9, 8, 13, 59], "09B": [7, 10, 6, 2, 10, 21]}
    assert at_70(data) == dict(zip(MAJOR6, sizes[kind], strict=True))
    assert "all-cause row" not in said(data)


def test_a_site_that_a_country_does_not_report_is_not_zero(tmp_path):
    write(
        tmp_path,
        rows(2000, "09A", {"B00": 50, "B10": 50}) + rows(2001, "09A", {"B00": 5, "B10": 5, "B101": 4}),
    )
    assert read_who(tmp_path, sexes="male", causes={"lung": "C33-C34"}).grid.years == range(2001, 2002)
    assert at_70(read_who(tmp_path, sexes="male", causes="major6"))["neoplasms"] == 50


def test_exposures_come_from_hmd_where_who_has_too_few(tmp_path):
    folder = write(tmp_path / "who", rows(2000) + rows(2001), years=[2000])
    assert "2001: exposures are lacking" in said(read_who(folder, sexes="male"))
    lines = [f"{y} {a}{'+' * (a == 110)} 500 700 1200" for y in (2000, 2001) for a in range(111)]
    (tmp_path / "hmd/USA").mkdir(parents=True)
    (tmp_path / "hmd/USA/Exposures_1x1.txt").write_text("\n".join(["Year Age Female Male Total", *lines]))
    for data in (read_who(folder, sexes="male"), read_who(folder, sexes="male", exposures=tmp_path / "hmd")):
        assert data.exposure.sel(age=70).values.tolist() == [[3500, 3500]]
        assert data.provenance.credits == (CREDIT, hmd.CREDIT)
    assert read_who(folder, sexes="male", years=(2000, 2000)).provenance.credits == (CREDIT,)


def test_countries_by_number_name_or_code(tmp_path):
    write(tmp_path, rows() + rows(country=2150), countries=(2150, 2450))
    data = read_who(tmp_path, countries=["cuba", 2450, "United States of America", "usa"])
    assert list(data.grid.levels("country")) == ["Cuba", "USA"]
    with pytest.raises(MortgpError, match="Did you mean 'Cuba'"):
        read_who(tmp_path, countries="Cubba")
    with pytest.raises(MissingFiles, match=r"no deaths for NLD.*task=download"):
        read_who(tmp_path, countries="NLD")


def test_a_csv_saved_by_excel_agrees_with_its_zip_and_another_vintage_is_refused(tmp_path):
    before = read_who(write(tmp_path, rows()), causes="major6").to_frame()
    saved = "\n".join([HEADER, *rows()]).replace(",02,01,", ",2,1,").replace(",2000,", ",01.01.2000,")
    (tmp_path / "Morticd10_part1.csv").write_text(saved.replace(",", ";"), encoding="utf-8-sig")
    assert read_who(tmp_path, causes="major6").to_frame().equals(before)
    (tmp_path / "any name.csv").write_text(saved)
    assert read_who(tmp_path / "any name.csv", causes="major6").to_frame().equals(before)
    (tmp_path / "Morticd10_part1").write_text("\n".join([HEADER, *rows(unknown=1)]))
    with pytest.raises(MortgpError, match="Two rows differ"):
        read_who(tmp_path)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (",2000,", ",20120,", "year is not a whole number from 1500 to 2500 in line 2"),
        (",504,", ",x,", "deaths1 is not a number in line 2"),
        (",504,", ",-504,", "negative in line 2"),
        (",504,", ",", "Line 2 has 34 fields"),
    ],
)
def test_a_bad_row_is_named(tmp_path, old, new, message):
    with pytest.raises(MortgpError, match=f"Morticd10_part1: .*{message}"):
        read_who(write(tmp_path, [line.replace(old, new) for line in rows()]), countries="USA")


def test_a_file_with_no_rows_is_named(tmp_path):
    with pytest.raises(MortgpError, match=r"no rows of deaths in .*Morticd10_part1"):
        read_who(write(tmp_path, []))


def test_a_grouping_too_fine_for_a_list_and_a_zip_too_large_are_refused(tmp_path, monkeypatch):
    with pytest.raises(MortgpError, match=r"list 07A in 2000.*pancreas"):
        read_who(write(tmp_path, rows(kind="07A")), causes="cancer5")
    monkeypatch.setattr(limits, "MAX_UNZIPPED_BYTES", 100)
    with pytest.raises(MortgpError, match="unpacks to"):
        read_who(write(tmp_path, rows(1999)))


def test_the_cache_is_used_but_never_stale_nor_needed(tmp_path, monkeypatch):
    def total():
        return read_who(tmp_path / "who", countries="USA").deaths.sum()

    monkeypatch.setenv("MORTGP_CACHE", str(tmp_path / "cache"))
    write(tmp_path / "who", rows())
    assert total() == 504
    with monkeypatch.context() as patch:
        patch.delattr(who_file, "_parsed")
        assert total() == 504
    write(tmp_path / "who", rows(causes={"AAA": 1}))
    assert total() == 24
    for entry in (tmp_path / "cache").rglob("*.npz"):
        entry.write_bytes(entry.read_bytes()[:90])
    assert total() == 24
    monkeypatch.setenv(
        "MORTGP_CACHE", str(tmp_path / "who/pop")
    )  # a file, so nothing can be written under it
    assert total() == 24


def inspected(root, preset):
    assert main(["task=inspect", f"data={preset}", f"data.root={root}", f"out={root / 'run'}"]) == 0
    return pd.read_csv(root / "run/data.csv")


def test_the_us_male_preset_bridges_four_revisions(tmp_path):
    eras = {"07A": (1950, 1968), "08A": (1968, 1979), "09B": (1979, 1999), "104": (1999, 2010)}
    for scale, (kind, years) in enumerate(eras.items(), start=1):
        causes = {code: scale * each for code, each in LISTS[kind].items()}
        write(
            tmp_path / "who",
            [x for year in range(*years) for x in rows(year, kind, causes)],
            f"Morticd{kind}",
        )
    frame = inspected(tmp_path, "who_us_male")
    assert len(frame) == 6 * 19 * 58
    np.testing.assert_allclose(frame["deaths"] / frame["exposure"], frame["cause"].map(MAJOR6) * 4 / 1000)


def test_the_cancer_preset(tmp_path):
    causes = {"AAA": 21, "C349": 1, "C20": 2, "C250": 3, "C16": 4, "C61": 5, "D48": 6}
    places = [
        (country, year, sex) for country in (4045, 4085) for year in (1997, 1998, 1999) for sex in (1, 2)
    ]
    lines = [x for c, year, sex in places for x in rows(year, "104", causes, country=c, sex=sex)]
    write(tmp_path / "who", lines, countries=(4045, 4085))
    frame = inspected(tmp_path, "who_cancer")
    assert (len(frame), set(frame["country"])) == (2 * 2 * 5 * 7 * 2, {"CZE", "DEUTNP"})
    expected = {"lung": 1, "colorectal": 2, "pancreas": 3, "stomach": 4, "other_cancer": 5}
    assert (frame["deaths"] == frame["cause"].map(expected)).all()


def male(folder, causes, **more):
    return read_who(folder, sexes="male", causes=causes, **more)


def test_aids_is_infectious_in_icd9_where_it_has_a_row(tmp_path):
    plain = {"B00": 9, "B01": 1, "B18": 8, "B181": 2, "B189": 6}
    write(tmp_path, rows(2000, "09B", plain | {"B184": 4, "B185": 1, "B189": 1}) + rows(2001, "09A", plain))
    data = male(tmp_path, "major6")
    assert [(x["infectious"], x["other"]) for x in (at_70(data), at_70(data, 2001))] == [(6, 3), (1, 8)]
    assert "2001: AIDS (B184) has no row" in said(data)
    assert male(tmp_path, {"hiv": "B20-B24"}).grid.years == range(2000, 2001)


@pytest.mark.parametrize(
    ("kind", "causes", "suicide"),
    [
        ("08A", {"A000": 9, "A083": 4, "S47": 3, "A147": 2}, 2),
        ("07A", {"A000": 9, "A081": 4, "A138": 1, "S47": 2, "A139": 0, "A148": 2}, 2),
        ("09A", {"B00": 9, "B27": 4, "CH17": 0, "B47": 3, "B54": 2}, 2),
        ("09A", {"B00": 9, "B270": 3, "B279": 1, "CH17": 5, "B47": 3, "B54": 2}, 2),
        ("09A", {"B00": 9, "B27": 4, "CH17": 5}, None),
        ("08A", {"A000": 9, "A083": 4, "CH17": 5, "A138": 0, "A147": 0}, None),
        ("07B", {"B000": 9, "B026": 4, "B048": 3, "B049": 2}, 2),
        ("08B", {"B000": 9, "B028": 4, "B048": 3, "B049": 2}, 2),
        ("104", {"AAA": 9, "I219": 4, "W19": 3, "X70": 2, "S720": 3, "T71": 2}, 2),
        ("103", {"AAA": 9, "I21": 4, "S72": 3, "T71": 2}, None),
        ("104", {"AAA": 9, "I219": 4, "Y349": 5}, None),
    ],
)
def test_external_causes_however_they_are_reported(tmp_path, kind, causes, suicide):
    data = male(write(tmp_path, rows(kind=kind, causes=causes)), "major6")
    assert at_70(data) == dict.fromkeys(MAJOR6, 0) | {"circulatory": 4, "external": 5}
    assert data.provenance.all_causes
    chosen = at_70(male(tmp_path, {"ihd": "I20-I25", "suicide": "X60-X84"}))
    assert (chosen["ihd"], chosen.get("suicide")) == (4, suicide)


def test_list_b_gives_the_groups_that_its_residual_does_not_touch(tmp_path):
    causes = {"B000": 21, "B017": 1, "B018": 2, "B026": 3, "B031": 4, "B047": 5, "B046": 6}
    write(tmp_path, rows(kind="07B", causes=causes))
    assert male(tmp_path, None).deaths.sum() == 21 * 24
    data = male(tmp_path, "major6")
    assert at_70(data) == {"infectious": 1, "neoplasms": 2, "external": 5}
    assert "deaths of B046 belong to circulatory, respiratory, other" in said(data)
    assert data.provenance.all_causes is False


def test_one_countrys_gap_leaves_the_others_whole(tmp_path):
    causes = {"B000": 21, "B017": 1, "B018": 2, "B026": 3, "B031": 4, "B047": 5, "B046": 6}
    write(tmp_path, rows(kind="07A") + rows(kind="07B", causes=causes, country=2150), countries=(2450, 2150))
    data = male(tmp_path, "major6")
    assert [data.select(country=x).provenance.all_causes for x in ("USA", "Cuba")] == [True, False]


def test_own_ranges_in_an_older_list_get_one_notice(tmp_path):
    write(tmp_path, rows(1970, "08A") + rows(1990, "09B") + rows(2000))
    lung = {"lung": "C33-C34"}
    found = (
        male(tmp_path, lung),
        male(tmp_path, "major6"),
        read_who(tmp_path, causes=lung, years=(2000, 2000)),
    )
    assert [said(data).count("Before ICD-10, your ranges") for data in found] == [1, 0, 0]


def test_a_sex_has_no_deaths_from_the_other_sexs_organs(tmp_path):
    causes = {"B00": 9, "B11": 5, "B113": 3, "B12": 4, "B120": 1}
    data = read_who(write(tmp_path, rows(2000, "09A", causes, sex=2)), causes={"b": "C50", "p": "C61"})
    assert at_70(data) == {"b": 3, "p": 0}


def test_an_omitted_row_is_zero_where_the_rest_shows_it(tmp_path):
    causes = {"B00": 5, "B09": 5, "B091": 3, "B099": 2}
    write(tmp_path, rows(2000, "09B", causes) + rows(2001, "09A", causes))
    assert male(tmp_path, {"pancreas": "C25"}).deaths.sel(age=70).values.tolist() == [[0]]


def test_detailed_codes_give_finer_groups_and_a_list_too_coarse_is_left_out(tmp_path):
    detailed = ICD8 | {"A000": 24, "A058": 3, "157": 2, "155": 1}
    write(tmp_path, rows(1999, "07A") + rows(2000, "08A", detailed))
    data = male(tmp_path, "cancer5")
    assert at_70(data) == {"lung": 1, "pancreas": 2, "other_cancer": 1, "stomach": 0, "colorectal": 0}
    assert "list 07A in 1999. Cannot derive cancer5" in said(data)
    assert data.grid.years == range(2000, 2001)


def test_an_all_cause_row_below_one_of_its_causes_is_missing(tmp_path):
    data = male(write(tmp_path, rows(2000) + rows(2001, causes={"AAA": 1, "I21": 5})), None)
    assert data.grid.years == range(2000, 2001)
    assert "more deaths than the all-cause row" in said(data)


def test_an_extract_of_causes_is_not_all_causes(tmp_path):
    write(tmp_path, rows(causes={"C34": 1}))
    assert [male(tmp_path, x).provenance.all_causes for x in (None, "major6")] == [False, False]
    assert at_70(male(tmp_path, "major6")) == {"neoplasms": 1}
    write(tmp_path, rows()[1:])
    assert male(tmp_path, "major6").provenance.all_causes is None


def test_an_unreported_chapter_leaves_the_reported_ones(tmp_path):
    causes = {f"B{i:02d}": 1 for i in range(1, 47)} | {"B00": 56}
    data = male(write(tmp_path, rows(kind="09A", causes=causes)), "major6")
    assert at_70(data) == {"infectious": 7, "neoplasms": 10, "circulatory": 6, "respiratory": 2}
    assert data.provenance.all_causes is False


def test_china_is_read_from_its_selected_areas(tmp_path):
    lines = [
        x.replace(",,,", f",,{part},", 1) for part in ("A35", "A41") for x in rows(2000, "09C", country=3068)
    ]
    data = male(write(tmp_path, lines, countries=[3068]), "major6")
    assert at_70(data) == MAJOR6
    assert "selected urban and rural areas" in said(data)


def test_the_supplement_has_a_workbook_a_country_and_its_own_age_format(tmp_path):
    write(tmp_path, [], countries=[4220])
    line = "4220,,,2000,104,AAA,1,NS,09,175,5,,,,,,," + "10," * 17 + "0"
    content = io.BytesIO()
    with xlsxwriter.Workbook(content, {"strings_to_numbers": True}) as book:
        book.add_worksheet("Notes").write_row(0, 0, ["Frmat", "NS is not a standard format"])
        sheet = book.add_worksheet("mortICD_NOR")
        for number, text in enumerate([HEADER, line]):
            sheet.write_row(number, 0, text.split(","))
    with zipfile.ZipFile(tmp_path / "morticd10_add.zip", "w") as archive:
        archive.writestr("Norway.xlsx", content.getvalue())
    data = male(tmp_path, None)
    assert data.grid.ages.labels[:2] == ["0-14", "15-19"]
    assert (data.deaths.sum(), data.deaths[0, 0, 0], data.exposure[0, 0, 0]) == (175, 5, 7000)


@pytest.mark.parametrize(("total", "frmat"), [("2", "00"), ("", "00"), ("2", "09")])
def test_withheld_cells_blank_only_the_groups_in_which_they_matter(tmp_path, total, frmat):
    cells = ["100"] * 17 + ["101"] * 2 + ["100"] * 5
    lines = [
        f"2450,,,2000,104,AAA,1,00,09,2402,{','.join(cells)},0",
        *rows(causes={"C349": 100}, frmat=0),
        f"2450,,,2000,104,C33,1,{frmat},09,{total}{',' * 25}",
    ]
    lung = male(write(tmp_path, lines), {"lung": "C33-C34"})
    assert lung.deaths.sum() == pytest.approx(2402)
    assert "2 cells are kept" in said(lung)
    trachea = male(tmp_path, {"trachea": "C33"})
    assert np.isnan(trachea.deaths.sel(age=[65, 70])).all()
    assert (trachea.deaths.sum(), trachea.observed.sum()) == (0, 19)
    assert "2 cells are missing" in said(trachea)


def test_real_dutch_males(real_data):
    selection = {"countries": "Netherlands", "sexes": "male", "years": (2022, 2022)}
    for causes in (None, "major6"):
        assert read_who(real_data / "who", causes=causes, **selection).deaths.sum() == 83_749
    lung = read_who(real_data / "who", causes={"lung": "C33-C34"}, **selection)
    assert lung.deaths.sum() == 5_576
    assert (lung.deaths.sel(age=70).item(), lung.exposure.sel(age=70).item()) == (1_092, 455_924)


def test_real_icd9_rows_after_excel(real_data):
    path = real_data / "tables/who_icd9_saved_from_excel.xlsx"
    for causes in (None, "major6"):
        data = read_who(path, countries="USA", sexes="male", years=(1995, 1995), causes=causes)
        assert data.deaths.sum().item() == pytest.approx(1_172_959, abs=1e-6)
    assert "miss the all-cause row" not in said(data)


def test_real_icd9_causes_agree_with_hcd(real_data):
    path = real_data / "tables/who_icd9_saved_from_excel.xlsx"
    causes = {"infectious": "A00-B99", "ihd": "I20-I25", "suicide": "X60-X84", "prostate": "C61"}
    selection = {"countries": "USA", "sexes": "male", "years": (1995, 1995), "causes": causes}
    who, hcd = (
        data.deaths.sum(["age", "year"]).values
        for data in (read_who(path, **selection), read_hcd(real_data / "hcd", **selection))
    )
    np.testing.assert_allclose(who, hcd, rtol=0.15)  # HCD recodes to ICD-10 and spreads ill-defined deaths
    assert who[-1] == pytest.approx(25_369)
