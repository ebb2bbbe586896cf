"""The advice in an error or a notice is followed to the letter, and gives the right value."""

import ast
import gzip
import re
import zipfile
from pathlib import Path

import pandas as pd
import pytest

from mortgp import MortgpError, read_table

FILES = Path(__file__).parent / "files"
DEATHS = "age,year,deaths\n70,2000,3\n"
CLEAN = "age,year,deaths,exposure\n70,2000,3,100\n"


def advised(message):
    """The options that a message spells out, in its order."""
    return [(name, ast.literal_eval(value)) for name, value in re.findall(r"`(\w+)=([^`]+)`", message)]


def refusal(read, *tables, **options):
    with pytest.raises(MortgpError) as error:
        read(*tables, **options)
    return str(error.value)


def case(text, rate, people=None, take=(0,), **options):
    """A table, the options that are refused, which of the advised ones to `take`, and then its first rate."""
    text = (FILES / text).read_text() if text.endswith(".csv") else text
    return pytest.param(text, people, options, take, rate, id=text.split("\n")[0])


@pytest.mark.parametrize(
    ("text", "people", "options", "take", "rate"),
    [
        case("rate_disagrees.csv", 0.02),
        case("population_in_thousands.csv", 500 / 25_500),
        case("population_in_thousands.csv", 500 / 25.5, take=(1,)),
        case("metric_rows.csv", 0.02, columns={"rate": "val"}, per=1e5),
        case(
            "metric_rows.csv", 0.04, "age,2000,2001\n70-74,1e4,1e4\n75-79,1e4,1e4", columns={"deaths": "val"}
        ),
        case("measure,age,year,value\nqx,70,2000,0.5", 0.693147, measure="rate"),
        case("age,year,rate\n70,2000,0.02\n70,2000-2004,0.03", 0.02),
        case("kon,age,year,deaths\nM,70,2000,3\nF,70,2000,2", 0.02, "sex,age,2000\nM,70,100\nF,70,100"),
        case("when,n,Count,exposure\n2000,70,3,100", 0.03, columns={"year": "when", "age": "n"}),
        case("policies.csv", 0.4, take=(0, 1)),
        case("policies.csv", 0.4, ignore="policy_id"),
        case("extra_age_groups.csv", 0.004),
        case("age,year,rate\n70,2000,2000", 0.02),
        case("age,year,qx\n70,2000,20", 0.0202027),
        case("age,year,qx\n70,2000,2", 0.0202027, take=(1,)),
        case("cause,age,year,rate\nAlzheimer's,70,2000,0.02\nALZHEIMER'S,70,2001,0.02", 0.02),
        case("sex,age,year,deaths\nBoth,70,2000,3", 0.01, "sex,age,2000\nF,70,200\nM,70,100"),
        case("sex,age,year,deaths\nF,70,2000,2\nM,70,2000,3", 0.03, "age,2000\n70,100", sexes="male"),
        case(DEATHS, 0.01, "sex,age,year,pop\nF,70,2000,200\nM,70,2000,100\nBoth,70,2000,300", take=(1,)),
        case(
            "icd,age,year,deaths\nC,70,2000,4\nC34,70,2000,3\nAll,70,2000,7",
            0.07,
            "age,2000\n70,100",
            take=(1, 2),
        ),
        case(
            "month,age,year,deaths,pop\n1,70,2000,1,40\n2,70,2000,2,60", 0.03, ignore="month", add_rows=True
        ),
        case("age,rate\n70,0.02", 0.02),
        case("n,year,rate\n70,2000,0.02", 0.02),
        case("age,year,rate\n0,2000,0.02\n5,2000,0.001\n10,2000,0.001", 0.02),
        case("region,age,year,rate\nNorth,70,2000,0.02\nNorth.,70,2001,0.02", 0.02),
        case("region,age,year,rate\nNorth,70,2000,0.02\n\uff2eorth,70,2001,0.02", 0.02),
        case("region,age,year,rate\nNorth,70,2000,0.02\n,70,2000,0.03", 0.02),
        case("cause,age,year,rate\nC00-C97,70,2000,0.03\nC16,70,2000,0.02", 0.02),
        case("age,year,Count,exposure\n70,2000,3,100", 0.03),
        case("age,year,deaths,People\n70,2000,3,100", 0.03),
        case("age,year,deaths,Population,Person-years\n70,2000,3,100,110", 0.03),
        case("age,year,rate,\n70,2000,0.02,checked", 0.02),
        case(",age,year,rate\nlung,70,2000,0.02", 0.02),
        case("year,decile,70,71\n2000,1,0.02,0.03", 0.02, measure="rate"),
        case(DEATHS, 0.03, "age,year,pop\n70,2000,40\n70,2000,60"),
        case(DEATHS, 0.03, "age,year,pop,\n70,2000,100,checked"),
        case(DEATHS, 0.03, "sex,age,year,pop\nF,70,2000,200\nM,70,2000,100"),
        case(DEATHS, 0.01, "sex,age,year,pop\nF,70,2000,200\nM,70,2000,100", take=(1,)),
        case("icd,age,year,deaths\na,70,2000,3\nb,70,2000,4", 0.03, "age,2000\n70,100"),
        case("icd,age,year,deaths\na,70,2000,3\nb,70,2000,4", 0.07, "age,2000\n70,100", take=(1, 2)),
        case("country,age,year,deaths\nUtopia,70,2000,3", 0.03, "country,age,2000\nUTO,70,100"),
    ],
)
def test_the_options_that_an_error_spells_out(read, text, people, options, take, rate):
    found = advised(refusal(read, text, people, **options))
    data = read(text, people, **options | dict(found[i] for i in take))
    assert data.rate.data.flat[0] == pytest.approx(rate, rel=1e-5)


@pytest.mark.parametrize(
    ("text", "people", "options", "rates"),
    [
        (
            "age,year,deaths\n70,2000,3\n71,2001,3",
            "age,2000,2001\n70,100,100\n71,100,100",
            {},
            [0.03, 0, 0, 0.03],
        ),
        (DEATHS, "Population on 1 January\nage,2000,2001\n70,100,300", {}, [0.03]),
        ("Probability of death\nage,2000\n70,0.5", None, {"measure": "rate"}, [0.693147]),
        ("triangle,age,year,deaths,population\nlower,70,2000,3,100", None, {}, [0.03]),
        ("month,age,year,deaths,exposure\n1,70,2000,1,40\n2,70,2000,2,60", None, {}, [0.03]),
        (
            "age,2000,2001\n70,1,\n71,,",
            "age,2000,2001\n70,100,100\n71,100,100",
            {"measure": "deaths"},
            [0.01, 0, 0, 0],
        ),
        ("age,year,cancer,heart,pop\n70,2000,2,3,100", None, {"columns": {"deaths": "cancer"}}, [0.02]),
        ("kon,age,year,rate\nM,70,2000,0.03\nF,70,2000,0.02\nBoth,70,2000,0.025", None, {}, [0.02, 0.03]),
        ("note,age,year,rate\nfinal,70,2000,0.02\ndraft,70,2001,0.03", None, {}, [0.02, 0.03]),
        ("a,b,c,age,year,rate\nx,y,z,70,2000,0.02", None, {}, [0.02]),
        ("measure,age,year,rate\nfitted,70,2000,0.02\nraw,70,2000,0.03", None, {}, [0.03]),
    ],
)
def test_the_options_that_a_notice_spells_out(read, text, people, options, rates):
    found = dict(advised(" ".join(read(text, people, **options).provenance.notices)))
    assert found and read(text, people, **options | found).rate.data.ravel() == pytest.approx(rates, rel=1e-5)


@pytest.mark.parametrize(
    ("text", "options", "named", "mended"),
    [
        (
            "age,year,rate\n70,2000,0.03\n75,2000,0.1\n70,2001,0.1",
            {"age_starts": True},
            "`years`",
            {"years": (2000, 2000)},
        ),
        (
            "kind,age,year,rate\nShare,70,2000,0.1\nRate,70,2000,0.03",
            {},
            "a factor in `columns`",
            {"columns": {"kind": "kind"}},
        ),
        ("age,year,rate\n70,FY00,0.03", {}, "{'FY00': '?'}", {"labels": {"year": {"FY00": 2000}}}),
        ("age,year,rate\nold,2000,0.03", {}, "{'old': '?'}", {"labels": {"age": {"old": "70+"}}}),
        ("sex,age,year,rate\n1,70,2000,0.03", {}, "{'sex': {'1': '?'}}", {"labels": {"sex": {1: "male"}}}),
        ("age,2000\n70,0.03", {}, "`measure`", {"measure": "rate"}),
        (
            "year,70,71,older\n2000,0.03,0.04,0.2",
            {"per": 1},
            "`labels`",
            {"labels": {"age": {"older": "72+"}}},
        ),
        ("year,70,71,older\n2000,0.03,0.04,0.2", {"per": 1}, "`ignore`", {"ignore": "older"}),
        ("year,babies,1\n2000,0.03,0.001", {"per": 1}, "`labels`", {"labels": {"age": {"babies": 0}}}),
        ("year,code,1\n2000,7,0.03", {"per": 1}, "`ignore`", {"ignore": "code"}),
        ("age,year,rate\n70,2000,0.03\n?,2000,1", {}, "None", {"labels": {"age": {"?": None}}}),
        ("age,year,rate\n70,2000,0.03\n71,2000,x", {}, "`missing`", {"missing": "x"}),
        ("age,year,rate\n70,2000,0.03\n71,2000,-", {}, "`zero`", {"zero": "-"}),
        (CLEAN, {"per": 1000}, "Leave it out", {"per": None}),
        ("age,year,rate per 1000\n70,2000,30", {"per": 100}, "Leave `per` out", {"per": None}),
        (CLEAN, {"fixed": {"year": 2000}}, "`where`", {"fixed": None, "where": {"year": 2000}}),
        (CLEAN, {"columns": {"deaths": "dead"}}, "`columns`", {"columns": {"deaths": "deaths"}}),
        (CLEAN, {"columns": {"deaths": 3, "exposure": 3}}, "Keep one", {"columns": {"deaths": 3}}),
        (
            "age,year,n,N\n70,2000,3,100",
            {"columns": {"deaths": "(n)"}},
            "position",
            {"columns": {"deaths": 3, "exposure": 4}},
        ),
        (
            "age,year,deaths,exposure,rate\n70,2000,300,1e4,0.3",
            {"per": 1},
            "leave the rates out",
            {"per": None, "ignore": "rate"},
        ),
        ("age,year,deaths,exposure,rate\n70,2000,300,1e4,30", {"per": 1}, "`per`", {"per": 1000}),
        (
            "age,year,deaths,exposure,rate\n70,2000,3,100,0.03",
            {"add_rows": True},
            "`ignore`",
            {"ignore": "rate"},
        ),
        ("age,year,rate\n70,2000,0.03", {"absent": "zero"}, "Leave it out", {"absent": None}),
        ("age,year,rate\n70-79,2000,0.03\n70-74,2001,0.02", {}, "`years`", {"years": (2000, 2000)}),
        ("age,year,rate\n70,2000,0.03\n0,2000,0.1\n0-4,2000,0.1", {}, "`ages`", {"ages": (70, 70)}),
        (
            "icd,age,year,deaths,pop\na,70,2000,3,100\nb,70,2000,4,100",
            {"ignore": "icd", "add_rows": True},
            "Keep the column",
            {"ignore": (), "columns": {"cause": "icd"}},
        ),
        (
            "cause,age,year,rate\nTotal,70,2000,0.03\na,70,2000,0.01",
            {"causes": {"x": ["Total", "a"]}},
            "alone",
            {"causes": {"x": "Total"}},
        ),
    ],
)
def test_the_options_that_an_error_names(read, text, options, named, mended):
    assert named in refusal(read, text, **options)
    assert read(text, **options | mended).rate.data.flat[0] == pytest.approx(0.03)


def test_a_table_without_exposures(read):
    assert "second file in `exposures`" in refusal(read, DEATHS)
    people = "age,year,People,Homes\n70,2000,100,100\n"
    found = dict(advised(refusal(read, DEATHS, people)))
    assert read(DEATHS, people, **found).rate.item() == 0.03


def test_the_second_table_takes_options_of_its_own(read):
    deaths, people = "kind,age,year,deaths\na,70,2000,3\nb,70,2000,9", "kind,age,2000\nx,70,100\ny,70,900"
    assert "`exposure_options`" in refusal(read, deaths, people, where={"kind": "a"})
    assert (
        read(deaths, people, where={"kind": "a"}, exposure_options={"where": {"kind": "x"}}).rate.item()
        == 0.03
    )


def test_deaths_and_exposures_in_two_sheets_of_one_workbook(tmp_path):
    with pd.ExcelWriter(book := tmp_path / "t.xlsx", engine="xlsxwriter") as writer:
        for name, count in (("Deaths", 3), ("People", 100)):
            pd.DataFrame({"age": [70], 2000: [count]}).to_excel(writer, sheet_name=name, index=False)
    options = {"measure": "deaths", "sheet": "Deaths", "exposures": book}
    assert "`exposure_options={'sheet': '?'}`" in refusal(read_table, book, **options)
    assert read_table(book, exposure_options={"sheet": "People"}, **options).rate.item() == 0.03


def test_packed_files(tmp_path, read):
    assert read(gzip.compress(CLEAN.encode())).rate.item() == 0.03
    assert "Cannot read" in refusal(read, gzip.compress(CLEAN.encode())[:-9])
    with zipfile.ZipFile(file := tmp_path / "t.zip", "w") as archive:
        archive.writestr("data.csv", CLEAN)
    assert read_table(file).rate.item() == 0.03
    with zipfile.ZipFile(file, "a") as archive:
        archive.writestr("notes.txt", "Simulated")
    assert "data.csv, notes.txt. Unpack it, or name one in `sheet`" in refusal(read_table, file)
    assert read_table(file, sheet="data.csv").rate.item() == 0.03


def test_files_that_spell_a_label_differently(tmp_path):
    for year, region in ((2000, "North"), (2001, "NORTH")):
        (tmp_path / f"{year}.csv").write_text(f"region,age,year,rate\n{region},70,{year},0.03\n")
    found = dict(advised(refusal(read_table, tmp_path / "*.csv")))
    assert read_table(tmp_path / "*.csv", **found).grid.shape == (1, 1, 2)
