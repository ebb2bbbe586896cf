"""Eurostat's layouts, with invented numbers."""

import csv
import gzip
import itertools

import numpy as np
import pytest

import mortgp as mg

AGES = {"Y_LT1": "Less than 1 year", "Y1-4": "From 1 to 4 years", "Y_GE5": "5 years or over"}
TITLES = AGES | {"A": "Annual", "NR": "Number", "F": "Females", "SE": "Sweden", "p": "provisional"}
RESID = ("TOT_IN", "TOT_RESID")
# The shortlist. A cause is followed by its parts.
NESTING = {
    "TOTAL": "A_B C00-D48 D50-D89 E F G_H I J K L M N O P Q R U071 U072 U_COV19_OTH V01-Y89",
    "A_B": "A15-A19_B90 B15-B19_B942 B20-B24 A_B_OTH",
    "C00-D48": "C D00-D48",
    "C": "C00-C14 C15 C16 C18-C21 C22 C25 C32 C33_C34 C43 C50 C53 C54_C55 C56 C61 C64 C67 C70-C72 C73 C81-C86 "
    "C88_C90_C96 C91-C95 C_OTH",
    "E": "E10-E14 E_OTH",
    "F": "F01_F03 F10 TOXICO F_OTH",
    "G_H": "G20 G30 G_H_OTH",
    "I": "I20-I25 I30-I51 I60-I69 I_OTH",
    "I20-I25": "I21_I22 I20_I23-I25",
    "J": "J09-J11 J12-J18 J40-J47 J_OTH",
    "J40-J47": "J45_J46 J40-J44_J47",
    "K": "K25-K28 K70_K73_K74 K_OTH",
    "M": "RHEUM_ARTHRO M_OTH",
    "N": "N00-N29 N_OTH",
    "R": "R95 R96-R99 R_OTH",
    "V01-Y89": "ACC X60-X84_Y870 X85-Y09_Y871 Y10-Y34_Y872 V01-Y89_OTH",
    "ACC": "V_Y85 W00-W19 W65-W74 X40-X49 ACC_OTH",
}


def count(code):
    parts = NESTING.get(code, "").split()
    return sum(map(count, parts)) if parts else 0 if code == "O" else sum(code.encode()) % 17 + 2


def tsv(file, dimensions, rows, years=(2000, 2001), unit="NR"):
    """A row's value is one for all years, or a list."""
    lines = [f"freq,unit,{dimensions}\\TIME_PERIOD\t" + "\t".join(f"{year} " for year in years)]
    for key, values in sorted(rows.items()):
        cells = values if isinstance(values, list) else [values] * len(years)
        lines.append(f"A,{unit},{key}\t" + "\t".join(x if " " in str(x) else f"{x} " for x in cells))
    text = ("\n".join(lines) + "\n").encode()
    file.write_bytes(gzip.compress(text) if file.suffix == ".gz" else text)
    return file


def everywhere(file, places, value, years=(2000, 2001)):
    rows = {f"{sex},{age},{geo}": value for sex, age, geo in itertools.product("FMT", AGES, places)}
    return tsv(file, "sex,age,geo", rows, years)


def said(data, text):
    return any(text in notice for notice in data.provenance.notices)


@pytest.fixture
def folder(tmp_path):
    places = ["DE", "DE_TOT", "EU27_2020", "FR", "FX", "RO", "SE"]
    everywhere(tmp_path / "estat_demo_magec.tsv.gz", places, 10, (1990, 1991, 2000, 2001))
    years = (1990, 1991, 1992, 2000, 2001, 2002)
    everywhere(tmp_path / "estat_demo_pjan.tsv.gz", places, [600, 800, 800, 900, 1100, 1100], years)
    return tmp_path


@pytest.fixture
def by_cause(folder):
    def write(changes=None, codes=None):
        codes = codes or ["TOTAL", "K72-K75", "B180-B182", *" ".join(NESTING.values()).split()]
        rows = {f"M,Y_GE5,{x},TOT_RESID,SE": count(x) for x in codes if x != "O"}
        rows |= {f"F,Y_GE5,{x},{resid},SE": count(x) + (resid == "TOT_IN") for x in codes for resid in RESID}
        rows |= {f"M,Y_GE5,{x},TOT_RESID,SE": value for x, value in (changes or {}).items()}
        return tsv(folder / "estat_hlth_cd_aro.tsv", "sex,age,icd10,resid,geo", rows)

    return write


def male(data):
    return {
        key[-1]: x[-1, -1] for key, x in zip(data.grid.keys, data.deaths.data, strict=True) if "male" in key
    }


def test_the_open_age_is_found_for_each_year_and_populations_are_averaged(tmp_path):
    rows = {
        "Y97": [5, 6],
        "Y98": [":", "4 bp"],
        "Y99": [":", 2],
        "Y_OPEN": [9, 1],
        "UNK": [0, 3],
        "TOTAL": [14, 150],
    }
    deaths = tsv(tmp_path / "demo_magec.tsv", "sex,age,geo", {f"F,{a},SE": x for a, x in rows.items()})
    rows = {"Y97": [20, 30, 40], "Y98": [10, 10, 10], "Y99": [6, 6, ":"], "Y_OPEN": [2, 4, "12 e"]}
    people = tmp_path / "demo_pjan.tsv"
    tsv(people, "age,sex,geo", {f"{a},F,SE": x for a, x in rows.items()}, (2000, 2001, 2002))
    for data in (
        mg.read_eurostat(tmp_path),
        mg.read_eurostat(deaths),
        mg.read_table(deaths, exposures=people),
    ):
        assert data.grid.ages.labels == ["97", "98+"]
        assert data.deaths.data.tolist() == [[[5, 6], [9, 7]]]
        assert data.exposure.data.tolist() == [[[25, 35], [19, 21]]]
        assert said(data, "break in the series, 1 in 2001; provisional, 1 in 2001")
        assert said(data, "unknown ages hold up to 2% of the deaths")
        assert data.provenance.all_causes
        assert "Source: Eurostat, demo_pjan, https://doi.org/10.2908/DEMO_PJAN." in data.provenance.credits
    assert data.grid.labels == ["SE/female"]
    assert mg.read_eurostat(tmp_path, years=(2001, 2001)).grid.ages.labels == ["97", "98", "99+"]
    closed = mg.read_eurostat(tmp_path, ages=(97, 98))
    np.testing.assert_array_equal(closed.deaths.data[0], [[5, 6], [np.nan, 4]])


def test_an_extract_that_may_skip_ages_below_the_open_group_is_pointed_out(tmp_path):
    for name, value in (("demo_magec", 10), ("demo_pjan", 100)):
        tsv(tmp_path / f"{name}.tsv", "sex,age,geo", {f"F,{a},SE": value for a in ("Y88", "Y89", "Y_OPEN")})
    assert said(mg.read_eurostat(tmp_path), "is taken as 90+")
    closed = mg.read_eurostat(tmp_path, ages=(88, 89))
    assert (closed.grid.ages.labels, closed.rate.data.ravel().tolist()) == (["88", "89"], [0.1, 0.1])


@pytest.mark.parametrize(
    "form", ["codes", "labels", "both", "2.0", "2.0 both", "2.0 names", "old tsv", "unpacked"]
)
def test_every_form_gives_the_same_data(folder, form):
    values = {2000: [("3", "", ""), ("", "", "C"), ("7", "", "")], 2001: [("4", "p", "")] * 3}
    names = ["freq", "unit", "sex", "age", "geo", "TIME_PERIOD", "OBS_VALUE", "OBS_FLAG", "CONF_STATUS"]
    rows = [["A", "NR", "F", age, "SE", str(y), *values[y][i]] for i, age in enumerate(AGES) for y in values]
    flow = "ESTAT:DEMO_MAGEC(1.0)"
    lead = [("DATAFLOW", flow), ("LAST UPDATE", "01/02/24 23:00:00")]
    if form.startswith("2.0"):
        lead = [("STRUCTURE", "dataflow"), ("STRUCTURE_ID", flow)]
    if form == "labels":
        rows = [[TITLES.get(x, x) for x in row] for row in rows]
    if form.endswith("both"):
        colon = ":" if form == "both" else ": "
        rows = [[f"{x}{colon}{TITLES[x]}" if x in TITLES else x for x in row] for row in rows]
        names = names if form == "both" else [f"{name}: Its title" for name in names]
    if form == "2.0 names":
        titles = [
            "Time frequency",
            "Unit of measure",
            "Sex",
            "Age class",
            "Geopolitical entity (reporting)",
            "Time",
        ]
        titles += [
            "Observation value",
            "Observation status (Flag) V2 structure",
            "Confidentiality status (flag)",
        ]
        names = [x for pair in zip(names, titles, strict=True) for x in pair]
        rows = [[x for code in row for x in (code, TITLES.get(code, ""))] for row in rows]
    file = folder / "extract.csv"
    with file.open("w", newline="") as stream:
        heads, cells = zip(*lead, strict=True)
        csv.writer(stream).writerows([[*heads, *names], *([*cells, *row] for row in rows)])
    if form in ("old tsv", "unpacked"):
        text = "unit,sex,age,geo\\time\t2001 \t2000 \n"
        text += "".join(f"NR,F,{a},SE\t4 p\t{x}\n" for a, x in zip(AGES, ["3 ", ": c", "7 "], strict=True))
        file.write_text(text if form == "old tsv" else text.replace("\t", ","))
    people = folder / "estat_demo_pjan.tsv.gz"
    plain = mg.read_table(file, measure="deaths", exposures=people, labels={"country": {"Sweden": "SE"}})
    for data in (mg.read_eurostat(file), plain):
        assert data.grid.factors == ("country", "sex")
        np.testing.assert_array_equal(data.deaths.data, [[[3, 4], [np.nan, 4], [7, 4]]])
        assert data.exposure.data[0, 0].tolist() == [1000, 1100]
        assert said(data, "confidential, 1 in 2000; provisional, 3 in 2001")


@pytest.mark.parametrize("mark", [": c", ": @C", ":z", ": d@C", ":"])
def test_a_colon_is_missing_whatever_its_flag(folder, mark):
    file = everywhere(folder / "one.tsv", ["SE"], [mark, "5 ep"])
    assert mg.read_eurostat(file).grid.years == range(2001, 2002)


def test_wide_groups_of_a_population_serve_a_table_of_ones_own(tmp_path):
    deaths = tmp_path / "deaths.csv"
    deaths.write_text("geo,year,age,deaths\nSE,2000,75-79,100\nSE,2000,80-84,100\nSE,2000,85+,100\n")
    people = {"TOTAL": 6000, "Y75-79": 3000, "Y80-84": 2000, "Y_GE75": 6000, "Y_GE80": 3000, "Y_GE85": 1000}
    file = tsv(tmp_path / "people.tsv", "sex,age,geo", {f"T,{age},SE": x for age, x in people.items()})
    assert mg.read_table(deaths, exposures=file).exposure.data.ravel().tolist() == [3000, 2000, 1000]
    renamed = mg.read_table(deaths, exposures=file, columns={"region": "geo"})
    assert renamed.grid.factors == ("region",)


def test_countries_are_labelled_as_in_the_other_sources_and_none_is_counted_twice(folder):
    data = mg.read_eurostat(folder, years=(2000, 2001))
    assert data.grid.levels("country") == ["DEUTNP", "FRATNP", "Romania", "SWE"]
    assert not said(data, "twice")
    for name in ("SE", "se", "Sweden", "SWE"):
        assert mg.read_eurostat(folder, countries=name).grid.levels("country") == ["SWE"]
    for pair in (["FR", "FX"], ["EU27_2020", "SE"]):
        assert said(mg.read_eurostat(folder, countries=pair), "twice")
    with pytest.raises(mg.MortgpError, match="Did you mean 'Romania'"):
        mg.read_eurostat(folder, countries="Rumania")


def test_no_rate_crosses_the_reunification_of_germany(folder):
    assert mg.read_eurostat(folder, countries="DE").grid.years[0] == 1991
    assert mg.read_eurostat(folder, countries="DE_TOT").exposure.data[0, 0, 0] == 700
    (folder / "own.csv").write_text("geo,sex,year,age,deaths\nDE,F,1990,0,5\nDE,F,1991,0,5\n")
    own = mg.read_table(folder / "own.csv", exposures=folder / "estat_demo_pjan.tsv.gz")
    assert own.grid.years == range(1991, 1992)


def test_regions_come_from_the_files_that_the_errors_name(folder):
    places = ["SE", "SE1", "SE11", "SE12", "SE2", "SE21", "SEXX", "FR10"]
    with pytest.raises(
        mg.MissingFiles, match=r"demo_r_magec\?format=TSV&compressed=true  as estat_demo_r_magec"
    ):
        mg.read_eurostat(folder, countries="SE??")
    everywhere(folder / "estat_demo_r_magec.tsv.gz", places, 2)
    with pytest.raises(mg.MissingFiles, match="as estat_demo_r_d2jan"):
        mg.read_eurostat(folder, countries="SE??")
    everywhere(folder / "estat_demo_r_d2jan.tsv.gz", places, 100)
    data = mg.read_eurostat(folder, countries="SE??")
    assert data.grid.levels("country") == ["SE11", "SE12", "SE21"]
    assert said(data, "unknown region, in SEXX")
    assert mg.read_eurostat(folder, countries="SE11").rate.data[0, 0, 0] == 0.02
    assert said(mg.read_eurostat(folder, countries=["SE1", "SE11"]), "SE1 may hold")
    with pytest.raises(mg.MissingFiles, match="demo_r_magec3,demo_r_pjangrp3"):
        mg.read_eurostat(folder, countries="SE110")
    with pytest.raises(mg.MissingFiles, match="hlth_cd_aro,hlth_cd_anr,demo_pjan"):
        mg.read_eurostat(folder, causes="major6")


def test_groups_of_causes_count_each_death_once(folder, by_cause):
    file = by_cause({"C15": ": @C", "U071": ":"})
    data = mg.read_eurostat(folder, causes="major6")
    codes = {
        "infectious": "A_B",
        "neoplasms": "C00-D48",
        "circulatory": "I",
        "respiratory": "J",
        "external": "V01-Y89",
    }
    chapters = {name: count(code) for name, code in codes.items()}
    assert male(data) == chapters | {"other": count("TOTAL") - sum(chapters.values())}
    assert data.provenance.all_causes
    data = mg.read_eurostat(folder, causes="cancer5")
    codes = {"lung": "C33_C34", "colorectal": "C18-C21", "pancreas": "C25", "stomach": "C16"}
    sites = {name: count(code) for name, code in codes.items()}
    assert male(data) == sites | {"other_cancer": count("C") - sum(sites.values())}
    assert data.provenance.all_causes is False
    assert male(mg.read_eurostat(file, causes="lyu5"))["unexplained"] == count("P") + count("R")
    assert sum(male(mg.read_eurostat(file, causes="us8")).values()) == count("TOTAL")
    own = {
        "accidents": "ACC",
        "liver": "K72-K75",
        "heart": ["I20-I25", "I30-I51"],
        "gut": "C16",
        "rest": "C_OTH",
    }
    expected = {name: sum(map(count, np.atleast_1d(codes))) for name, codes in own.items()}
    assert male(mg.read_eurostat(file, causes=own)) == expected
    whole = mg.read_eurostat(file)
    assert (whole.deaths.data == count("TOTAL")).all()
    assert whole.provenance.all_causes
    with pytest.raises(mg.MortgpError, match="in both"):
        mg.read_eurostat(file, causes={"cancer": "C", "lung": "C33_C34"})


def test_a_confidential_cause_blanks_only_the_groups_that_need_it(by_cause):
    found = male(mg.read_eurostat(by_cause({"C16": [count("C16"), ": @C"]}), causes="cancer5"))
    assert {name for name, deaths in found.items() if np.isnan(deaths)} == {"stomach", "other_cancer"}


def test_the_total_may_change_its_code_and_two_datasets_continue_each_other(folder, by_cause):
    by_cause({"TOTAL": [":", count("TOTAL")], "A-R_V-Y": [777, ":"]})
    rows = {f"M,Y_GE5,{code},SE": x for code, x in {"A-R_V-Y": 50, "C": 20, "C16": 3}.items()}
    tsv(folder / "hlth_cd_anr.tsv", "sex,age,icd10,geo", rows, [1991])
    data = mg.read_eurostat(folder, causes={"all": "TOTAL"}, sexes="male")
    assert data.deaths.data[data.observed].tolist() == [50, 777, count("TOTAL")]
    assert data.provenance.all_causes


def test_an_extract_of_causes_does_not_pass_for_more(by_cause):
    file = by_cause(codes=["C16", "C18-C21", "C25", "C33_C34", "C50", "I", "I60-I69"])
    with pytest.raises(mg.MortgpError, match="lacks causes of other_cancer"):
        mg.read_eurostat(file, causes="cancer5")
    data = mg.read_eurostat(file)
    assert (data.provenance.all_causes, "I60-I69" in male(data)) == (False, False)


def test_a_plain_table_refuses_nested_causes(folder, by_cause):
    options = {"path": by_cause(), "exposures": folder / "estat_demo_pjan.tsv.gz"}
    with pytest.raises(mg.MortgpError, match="overlap"):
        mg.read_table(**options)
    data = mg.read_table(**options, where={"icd10": ["C16", "I"]})
    assert (male(data), data.provenance.all_causes) == ({"C16": count("C16"), "I": count("I")}, False)
    assert (
        mg.read_table(**options, where={"icd10": "I", "resid": "TOT_IN"}).deaths.data[0, 0, 0]
        == count("I") + 1
    )


def test_rates_need_no_populations(tmp_path):
    rows = {"F,Y70-74,TOTAL,SE11": 1500.5, "F,Y70-74,C,SE11": 500, "F,Y70-74,C16,SE11": 20}
    tsv(tmp_path / "hlth_cd_acdr2.tsv", "sex,age,icd10,geo", rows, unit="RT")
    assert mg.read_eurostat(tmp_path).rate.data[0, 0, 0] == pytest.approx(0.015005)
    assert mg.read_eurostat(tmp_path, causes={"rest": ["C00-C15", "C17-C97"]}).rate.data[
        0, 0, 0
    ] == pytest.approx(0.0048)
    rows = {"DEATHRATE,F,Y70,SE": 0.02, "LIFEXP,F,Y70,SE": 15, "PROBDEATH,F,Y70,SE": 0.0198}
    file = tsv(tmp_path / "demo_mlifetable.tsv", "indic_de,sex,age,geo", rows)
    for data in (mg.read_eurostat(file), mg.read_table(file)):
        assert data.rate.data.tolist() == [[[0.02, 0.02]]]
    with pytest.raises(mg.MortgpError, match="Leave `measure` out"):
        mg.read_table(file, measure="probability")
    with pytest.raises(mg.MortgpError, match="take no `exposures`"):
        mg.read_eurostat(file, exposures=file)


@pytest.mark.parametrize(
    ("name", "years", "problem"),
    [
        ("estat_demo_mager.tsv", [2000], "age reached during the year"),
        ("demo_r_mwk_05.tsv", ["2020-W01", "2020-W02"], "by week"),
        ("hlth_cd_asdr2.tsv", [2000], "standardised"),
        ("demo_pjangroup.tsv", [2000], "holds populations"),
    ],
)
def test_datasets_that_would_give_wrong_rates_are_refused(folder, name, years, problem):
    file = everywhere(folder / name, ["SE"], 5, years)
    with pytest.raises(mg.MortgpError, match=problem):
        mg.read_eurostat(file)
    with pytest.raises(mg.MortgpError, match=problem):
        mg.read_table(file, measure="deaths", exposures=folder / "estat_demo_pjan.tsv.gz")


def test_a_table_of_another_layout_is_sent_to_read_table(tmp_path):
    (file := tmp_path / "own.csv").write_text("geo,year,age,deaths,exposure\nSE,2000,70,1,100\n")
    with pytest.raises(mg.MortgpError, match="goes to `read_table`"):
        mg.read_eurostat(file)
    assert not mg.read_table(file).provenance.credits


def test_the_old_data_explorers_csv_is_read(folder):
    header = '"TIME","GEO","UNIT","SEX","AGE","ICD10","Value","Flag and Footnotes"\n'
    row = '"{}","Sweden","Number","Females","From 70 to 74 years","{}","{}","p"\n'
    total = "All causes of death (A00-Y89) excluding S00-T98"
    (file := folder / "old.csv").write_text(
        header + row.format(2000, total, "2,332") + row.format(2000, "Falls", "1,000.0")
    )
    people = tsv(folder / "people.tsv", "sex,age,geo", {"F,Y70-74,SE": 100_000})
    assert mg.read_eurostat(file, exposures=people).deaths.data.tolist() == [[[2332]]]
    with pytest.raises(mg.MortgpError, match="titles and no codes"):
        mg.read_eurostat(file, exposures=people, causes="major6")


def test_residents_are_found_however_far_down_they_start(folder):
    def written(*residences):
        places = [*(f"SE{n}" for n in range(100, 500)), "SE"]
        rows = [
            f"ESTAT:HLTH_CD_ARO(1.0),F,Y_GE5,TOTAL,{resid},{geo},2000,{100 + 20 * (resid == 'TOT_IN')}"
            for resid, geo in itertools.product(residences, places)
        ]
        (folder / "a.csv").write_text(
            "\n".join(["DATAFLOW,sex,age,icd10,resid,geo,TIME_PERIOD,OBS_VALUE", *rows])
        )
        return folder / "a.csv"

    def read(file, **where):
        data = mg.read_table(file, exposures=folder / "estat_demo_pjan.tsv.gz", countries="SE", where=where)
        return data.deaths.item(), said(data, "counts the deaths of TOT_IN")

    file = written(*RESID)
    assert mg.read_eurostat(file, countries="SE").deaths.item() == 100
    assert read(file) == read(file, resid="TOT_RESID") == (100, False)
    assert read(file, resid="TOT_IN") == read(written("TOT_IN")) == (120, True)


def test_a_file_without_causes_is_read_once_they_are_left_out(folder):
    file = folder / "estat_demo_magec.tsv.gz"
    with pytest.raises(mg.MortgpError, match="leave `causes` out"):
        mg.read_eurostat(file, countries="SE", causes="major6")
    data = mg.read_eurostat(file, countries=iter(["SE"]), sexes=iter(["male"]))
    assert (data.grid.labels, data.deaths.data[0, 0, 0]) == (["SWE/male"], 10)


def test_a_second_copy_of_the_deaths_is_named(folder):
    everywhere(folder / "demo_magec (1).tsv", ["SE"], 10)
    with pytest.raises(mg.MortgpError, match=r"is in [^,]*demo_magec[^,]* and in an earlier one"):
        mg.read_eurostat(folder, countries="SE")
