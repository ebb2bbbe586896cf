"""The layouts of World Population Prospects, with invented numbers."""

import gzip
import re

import numpy as np
import pytest

from mortgp import MortgpError, read_table

KEYS = (
    "SortOrder,LocID,Notes,ISO3_code,ISO2_code,SDMX_code,LocTypeID,LocTypeName,ParentID,Location,"
    "VarID,Variant,Time,MidPeriod"
)
PLACES = [
    ',5501,,,,,,,,"Isles, near and far"',
    "2,1830,,,,,23,SDG region,900,North/South",
    "3,904,,,,,2,Geographic region,900,North/South",
    "4,101,1,UTO,UT,101,4,Country/Area,904,Utopia",
    "5,102,,ERE,NA,102,4,Country/Area,904,Erewhon",
]
SINGLE = ("98,98,1", "99,99,1", "100+,100,-1")
COUNTS = {"Death": (0.02, 0.01), "Pop": (0.1, 0.2)}


def write(file, header, rows):
    file.write_bytes(gzip.compress("\n".join([header, *rows, ""]).encode("utf-8-sig")))
    return file


def counts(folder, name, years=range(2022, 2026), mid=".5", ages=SINGLE, variants=("2,Medium",), growth=0):
    """In thousands; the nth place has n times the first one's."""
    word = "Death" if "Death" in name else "Pop"
    rows = (
        f"{place},{variant},{year},{year}{mid},{age},"
        + ",".join(f"{n * (x + growth * (year - 2022)):.3f}" for x in (*COUNTS[word], sum(COUNTS[word])))
        for n, place in enumerate(PLACES, start=1)
        for variant in variants
        for year in years
        for age in ages
    )
    header = f"{KEYS},AgeGrp,AgeGrpStart,AgeGrpSpan,{word}Male,{word}Female,{word}Total"
    return write(folder / f"{name}.csv.gz", header, rows)


def life_table(folder, times=("2023",), variants=("2,Medium",)):
    rows = (
        f"{PLACES[3]},{variant},{time},2023.5,{sex},{age},{rate},0.1,0.9,100000,10000,95000,0.9,7000000,70.0,0.5"
        for variant in variants
        for time in times
        for sex, rate in (("1,Male", 0.02), ("2,Female", 0.01), ("3,Total", 0.015))
        for age in ("0,0,1", "1-4,1,4", "5+,5,-1")
    )
    header = f"{KEYS},SexID,Sex,AgeGrp,AgeGrpStart,AgeGrpSpan,mx,qx,px,lx,dx,Lx,Sx,Tx,ex,ax"
    return write(folder / "WPP2024_Life_Table_Abridged_Medium.csv.gz", header, rows)


@pytest.fixture
def read(tmp_path):
    deaths = counts(tmp_path, "WPP2024_DeathsBySingleAgeSex_Medium")
    people = counts(tmp_path, "WPP2024_PopulationExposureBySingleAgeSex_Medium")
    return lambda **options: read_table(deaths, **{"exposures": people, **options})


def said(data):
    return " ".join(data.provenance.notices)


def test_by_default_the_estimates_for_countries(read):
    data = read()
    assert data.grid.labels == ["Erewhon/female", "Erewhon/male", "Utopia/female", "Utopia/male"]
    assert (data.grid.ages.labels, data.grid.years) == (["98", "99", "100+"], range(2022, 2024))
    np.testing.assert_allclose(data.deaths[:, 0, 0], [50, 100, 40, 80])
    np.testing.assert_allclose(data.exposure[:, 0, 0], [1000, 500, 800, 400])
    assert data.provenance.all_causes
    assert "World Population Prospects 2024" in data.provenance.credits[0]
    for words in (
        "modelled estimates",
        "groups of countries were left out",
        "2024-2025 are the UN's projections",
    ):
        assert words in said(data)


@pytest.mark.parametrize(
    ("asked", "deaths"), [("UTO", 80), ("Utopia", 80), ("101", 80), ("Isles, near and far", 20), ("904", 60)]
)
def test_a_place_by_name_or_code(read, asked, deaths):
    data = read(countries=asked, sexes="male")
    assert (data.grid.labels, data.deaths.data[0, 0, 0]) == ([f"{asked}/male"], pytest.approx(deaths))
    np.testing.assert_allclose(data.rate, 0.2)


def test_a_name_that_two_places_bear(read):
    with pytest.raises(MortgpError, match=r"Several places are named North/South.*countries='1830'"):
        read(countries="North/South")
    assert read(countries="1830").deaths.data[1, 0, 0] == pytest.approx(40)
    assert read(where={"LocTypeName": "SDG region"}).grid.levels("country") == ["North/South"]
    with pytest.raises(MortgpError, match="Did you mean 'Utopia'"):
        read(countries="Utopi")


def test_projections_only_when_asked_for(read, tmp_path):
    assert "projections" not in said(read(years=(2022, 2023)))
    data = read(years=(2022, 2024))
    assert data.grid.years[-1] == 2024
    assert "learns the UN's forecast" in said(data)
    people = tmp_path / "WPP2024_PopulationExposureBySingleAgeSex_Medium.csv.gz"
    early, late = (counts(tmp_path, f"WPP2024_Deaths_{year}", years=[year]) for year in (2023, 2024))
    with pytest.raises(MortgpError, match=r"projections. They were left out. To read them, give `years`"):
        read_table(late, exposures=people)
    assert read_table(late, exposures=people, years=(2024, 2024)).grid.years == range(2024, 2025)
    both = read_table([early, late], exposures=people)
    assert (both.grid.years, "were left out. To read them" in said(both)) == (range(2023, 2024), True)


@pytest.mark.parametrize("name", ["WPP2022_DeathsBySingleAgeSex", "Deaths"])
def test_the_revision_sets_the_last_estimate(tmp_path, name):
    deaths, people = (counts(tmp_path, x, years=range(2020, 2024)) for x in (name, "people"))
    assert read_table(deaths, exposures=people).grid.years == range(2020, 2022)


@pytest.mark.parametrize("name", ["WPP2024_Population1JanuaryBySingleAgeSex_Medium", "renamed"])
def test_counts_of_1_january_are_averaged(read, tmp_path, name):
    data = read(exposures=counts(tmp_path, name, mid="", growth=0.01), countries="UTO", sexes="male")
    np.testing.assert_allclose(data.exposure[0, 0], [420, 460])


def test_groups_of_deaths_take_single_ages_of_people(tmp_path):
    deaths = counts(tmp_path, "WPP2024_Deaths", ages=("98-99,98,2", "100+,100,-1"))
    data = read_table(deaths, exposures=counts(tmp_path, "people"), countries="UTO", sexes="male")
    np.testing.assert_allclose(data.rate[0, :, 0], [0.1, 0.2])


def test_the_populations_of_2019_serve_any_table(tmp_path):
    header = (
        "LocID,Location,VarID,Variant,Time,MidPeriod,AgeGrp,AgeGrpStart,AgeGrpSpan,PopMale,PopFemale,PopTotal"
    )
    rows = [
        f"{place},2,Medium,2010,2010.5,70-74,70,5,1.500,2.500,4.000" for place in ("101,Utopia", "900,World")
    ]
    people = write(tmp_path / "WPP2019_PopulationByAgeSex_Medium.csv.gz", header, rows)
    deaths = write(tmp_path / "own.csv.gz", "country,sex,year,age,deaths", ["Utopia,male,2010,70-74,30"])
    data = read_table(deaths, exposures=people)
    assert (data.rate.item(), data.provenance.all_causes) == (0.02, None)


def test_a_life_table_gives_rates_and_no_deaths(tmp_path):
    data = read_table(life_table(tmp_path), countries="UTO")
    assert (data.grid.labels, data.grid.ages.labels) == (["UTO/female", "UTO/male"], ["0", "1-4", "5+"])
    assert (data.rate.data[:, 1, 0].tolist(), data.has_counts) == ([0.01, 0.02], False)


def test_several_variants(tmp_path):
    file = life_table(tmp_path, times=["2030"], variants=("3,High", "4,Low"))
    with pytest.raises(MortgpError, match=r"several variants.*'Variant': 'High'"):
        read_table(file, years=(2030, 2030))
    assert len(read_table(file, years=(2030, 2030), where={"Variant": "High"}).grid.keys) == 2
    apart = read_table(file, years=(2030, 2030), columns={"variant": "Variant"})
    assert apart.grid.levels("variant") == ["High", "Low"]


def test_what_is_not_read(read, tmp_path):
    with pytest.raises(MortgpError, match="periods, such as 1950-1955"):
        read_table(life_table(tmp_path, times=["1950-1955"]))
    with pytest.raises(MortgpError, match="percentages"):
        read(exposures=counts(tmp_path, "WPP2024_PopulationByAge5GroupSex_Percentage_Medium"))
    with pytest.raises(MortgpError, match="no exposures"):
        read(exposures=life_table(tmp_path))
    with pytest.raises(MortgpError, match=r"no deaths. Name it in `exposures`"):
        read_table(counts(tmp_path, "people"))
    totals = write(tmp_path / "totals.csv.gz", f"{KEYS},PopMale", [f"{PLACES[3]},2,Medium,2020,2020.5,1.0"])
    with pytest.raises(MortgpError, match="totals over all ages"):
        read(exposures=totals)


@pytest.mark.parametrize(
    "respelled", [str.lower, lambda text: re.sub(r"(?<=[a-z])(?=[A-Z])", "_", text).lower()]
)
def test_headers_that_a_script_has_tidied(tmp_path, respelled):
    files = [counts(tmp_path, name) for name in ("WPP2024_Deaths", "people")]
    for file in files:
        header, *rows = gzip.decompress(file.read_bytes()).decode("utf-8-sig").splitlines()
        write(file, respelled(header), rows)
    data = read_table(files[0], exposures=files[1], countries="UTO")
    np.testing.assert_allclose([data.deaths[:, 0, 0], data.exposure[:, 0, 0]], [[40, 80], [800, 400]])


def test_deaths_and_people_joined_in_one_file_are_both_in_thousands(tmp_path):
    header = f"{KEYS},AgeGrp,DeathMale,DeathFemale,PopMale,PopFemale"
    file = write(
        tmp_path / "joined.csv.gz", header, [f"{PLACES[3]},2,Medium,2020,2020.5,90,0.02,0.01,0.1,0.2"]
    )
    data = read_table(file)
    np.testing.assert_allclose([data.deaths[:, 0, 0], data.exposure[:, 0, 0]], [[10, 20], [200, 100]])
