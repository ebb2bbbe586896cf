"""The WHO reader, on invented numbers in the real layout, and on the real files."""

import zipfile

import numpy as np
import pandas as pd
import pytest

from mortgp import MortgpError, read_who
from mortgp.cli import main
from mortgp.readers import MissingFiles
from mortgp.readers.decoding import limits
from mortgp.readers.who import file as who_file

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
LISTS = {"07A": ICD7, "08A": ICD8, "09B": ICD9, "101": CONDENSED, "104": ICD10}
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
    assert at_70(read_who(write(tmp_path, rows(kind=kind)), sexes="male", causes=causes)) == {
        "lung": 1,
        "rest": 1,
    }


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
        rows(2000) + rows(2001, frmat=9) + rows(2002, causes=short) + rows(2003, "UE1", ICD10) + rows(2004),
    )
    data = read_who(tmp_path, sexes="male", causes="major6")
    assert data.observed.any(axis=(0, 1)).tolist() == [True, False, False, False, True]
    assert all(text in said(data) for text in ("not given by age", "2002: the causes miss", "(UE1)"))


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
    lines = [f"{y} {a}{'+' * (a == 110)} 5 7 12" for y in (2000, 2001) for a in range(111)]
    (tmp_path / "hmd/USA").mkdir(parents=True)
    (tmp_path / "hmd/USA/Exposures_1x1.txt").write_text("\n".join(["Year Age Female Male Total", *lines]))
    for data in (read_who(folder, sexes="male"), read_who(folder, sexes="male", exposures=tmp_path / "hmd")):
        assert data.exposure.sel(age=70).values.tolist() == [[35, 35]]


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
