import numpy as np
import pytest
from numpy.testing import assert_allclose

from mortgp import MortalityData, MortgpError, read_hcd, read_table
from mortgp.demography import life_expectancy
from mortgp.readers import MissingFiles, hcd, hmd

CLOSED = [0, 1, *range(5, 85, 5)]


def cells(value, agf):
    """`value` in each of the finest groups, and the overlapping columns that follow."""
    old = [value * (agf - i // 2) if i % 2 == 0 else value for i in range(2 * agf - 1)]
    return ",".join(map(str, [value] * len(CLOSED) + old + ["."] * (7 - len(old))))


def header(kind):
    return ",".join(f"{kind}{age}" for age in [*CLOSED, "85p", 85, "90p", 90, "95p", 95, "100p"])


def write(root, country="AAA", count=16, kind="d", changes=None, code=str, exposure=True):
    """Cause n has n deaths in every cell; 2000 is open at 85, and 2001 at 95."""
    size = "short" if count == 16 else "interm"
    values = {n: n for n in range(1, count + 1)} | (changes or {})
    values = {0: sum(value or 0 for value in values.values())} | values
    blocks = [(f"{country},{year},{sex}", agf) for year, agf in ((2000, 1), (2001, 3)) for sex in (1, 2, 3)]
    rows = [
        f"{key},{size},{agf},{code(n)},{','.join('.' * 25) if value is None else cells(value, agf)}"
        for key, agf in blocks
        for n, value in values.items()
    ]
    root.mkdir(exist_ok=True)
    file = root / f"{country}_{kind}_{size}_idr.csv"
    file.write_text("\n".join([f"country,year,sex,list,agf,cause,{header(kind)}", *rows]))
    if exposure:
        rows = [f"{key},{agf},{cells(10_000, agf)}" for key, agf in blocks]
        (root / f"{country}_e.csv").write_text("\n".join([f"country,year,sex,agf,{header('e')}", *rows]))
    return file


def first(data, values="deaths"):
    return dict(zip(data.grid.column("cause"), getattr(data, values)[:, 0, 0].values, strict=True))


def noted(data, words):
    return any(words in notice for notice in data.provenance.notices)


def test_own_causes_and_changing_age_format(tmp_path):
    write(tmp_path)
    data = read_hcd(tmp_path)
    assert (data.grid.shape, data.provenance.all_causes, first(data)["heart"]) == ((32, 19, 2), True, 7)
    assert data.deaths.sel(series="AAA/male/heart", age=85).values.tolist() == [7, 21]
    assert noted(data, "all share 85+")
    assert read_hcd(tmp_path, years=(2001, 2001)).grid.ages.labels[-3:] == ["85-89", "90-94", "95+"]


@pytest.mark.parametrize(
    ("count", "grouping", "expected"),
    [
        (16, "major6", {"infectious": [1], "circulatory": [7, 8, 9], "respiratory": [10, 11], "external": [16]}),
        (16, "lyu5", {"cancer": [2], "vascular": [7, 8, 9], "other_diseases": [1, 3, 4, 5, 6, *range(10, 16)]}),
        (103, "cancer5", {"lung": [19], "colorectal": [13, 14], "other_cancer": [10, 11, 15, 17, 18, *range(20, 34)]}),
        (103, "major6", {"neoplasms": range(10, 35), "circulatory": range(48, 64), "external": range(92, 104)}),
        (104, "major6", {"circulatory": range(48, 65), "respiratory": range(65, 74), "external": range(93, 105)}),
        (103, "us8", {"heart": range(48, 58), "stroke": range(58, 62), "diabetes": [35], "drugs": [41, 97]}),
        (103, {"a": ["C33-C34", 12], "b": "1-3", "c": "asthma"}, {"a": [19, 12], "b": [1, 2, 3], "c": [67]}),
    ],
)  # fmt: skip
def test_groupings(tmp_path, count, grouping, expected):
    write(tmp_path, count=count)
    data = read_hcd(tmp_path, causes=grouping)
    assert {name: first(data)[name] for name in expected} == {name: sum(ns) for name, ns in expected.items()}
    exhaustive = grouping in ("major6", "lyu5", "us8")
    assert data.provenance.all_causes is exhaustive
    assert (sum(first(data).values()) == count * (count + 1) / 2) == exhaustive
    assert noted(data, "four causes") == noted(data, "Straddling") == (grouping == "lyu5")


def test_a_grouping_that_loses_a_group_is_refused(tmp_path):
    write(tmp_path)
    with pytest.raises(MortgpError, match=r"AAA_d_short.*cancer5.*lung"):
        read_hcd(tmp_path, causes="cancer5")


def test_a_code_with_two_meanings_is_refused(tmp_path):
    write(tmp_path, count=103)
    write(tmp_path, "BBB", count=104)
    with pytest.raises(MortgpError, match="copd in AAA but asthma in BBB"):
        read_hcd(tmp_path, causes={"x": [68]})


def test_negative_cells_are_regrouped_first(tmp_path):
    write(tmp_path, changes={7: -2})
    grouped, own = read_hcd(tmp_path, causes="major6"), read_hcd(tmp_path, ages=(0, 4))
    assert (first(grouped)["circulatory"], first(own)["heart"]) == (15, 0)
    assert noted(own, "8 negative cells")
    assert not noted(grouped, "negative")


def test_a_blank_cause_is_zero_only_if_the_others_add_up(tmp_path):
    write(tmp_path, changes={7: None})
    data = read_hcd(tmp_path)
    assert first(data)["heart"] == 0
    assert noted(data, "count as zero")


def test_empty_causes_of_one_group_are_what_the_others_leave(tmp_path):
    write(tmp_path / "whole")
    write(tmp_path / "holed", changes={7: None, 8: None, 9: None, 0: 136})
    whole, holed = (read_hcd(tmp_path / name, causes="major6") for name in ("whole", "holed"))
    assert_allclose(holed.deaths, whole.deaths)
    assert_allclose(life_expectancy(holed)["life_expectancy"], life_expectancy(whole)["life_expectancy"])
    assert noted(holed, "what the other causes leave")


@pytest.mark.parametrize(
    ("empty", "causes"), [((7, 8, 9), None), ((2, 7), "major6"), ((2, 7), {"a": 2, "b": 3})]
)
def test_empty_causes_that_cannot_be_told_apart_are_lost(tmp_path, empty, causes):
    write(tmp_path, changes=dict.fromkeys(empty) | {0: 136})
    data = read_hcd(tmp_path, causes=causes)
    assert noted(data, "count as missing")
    assert data.provenance.all_causes is False
    with pytest.raises(MortgpError, match="only some causes"):
        life_expectancy(data.sum("cause"))
    if causes != {"a": 2, "b": 3}:
        assert first(read_hcd(tmp_path, causes={"all": "A00-Y98"})) == {"all": 136}


def test_one_year_that_falls_short_is_not_hidden_by_the_others(tmp_path):
    file = write(tmp_path, changes={16: 10_000})
    row = "2000,1,short,1,15,"
    file.write_text(file.read_text().replace(row + cells(15, 1), row + cells(0, 1)))
    data = read_hcd(tmp_path)
    assert data.provenance.all_causes is False
    assert noted(data, "all-cause row in 2000.")
    assert read_hcd(tmp_path, years=(2001, 2001)).provenance.all_causes is True


def test_lettered_codes_and_rates(tmp_path):
    write(tmp_path / "hcd", count=58, kind="m", code="I{:03d}".format, exposure=False)
    data = read_hcd(tmp_path / "hcd", causes="cancer5")
    assert (data.has_counts, first(data, "rate")["stomach"]) == (False, 9e-6)
    assert noted(data, "without titles")
    assert first(read_hcd(tmp_path / "hcd", causes={"x": "I001-I003"}), "rate") == {"x": 6e-6}
    with pytest.raises(MortgpError, match="are not known"):
        read_hcd(tmp_path / "hcd", causes="major6")


def test_exposures_from_hmd(tmp_path):
    write(tmp_path / "hcd", exposure=False)
    with pytest.raises(MissingFiles, match=r"(?s)AAA_e\.csv.*AAA/Exposures_1x1"):
        read_hcd(tmp_path / "hcd")
    (tmp_path / "hmd").mkdir()
    rows = [f"2001 {age} 100 200 300" for age in [*range(110), "110+"]]
    (tmp_path / "hmd/AAA.Exposures_1x1.txt").write_text("\n".join(["Year Age Female Male Total", *rows]))
    data = read_hcd(tmp_path / "hcd", sexes="male")
    assert data.exposure[0, [0, 1, 2, -1], 0].values.tolist() == [200, 800, 1000, 26 * 200]
    assert noted(data, "lacks exposures in 2000")
    assert data.provenance.credits[0].startswith("Human Cause-of-Death Database")
    assert data.provenance.credits[1:] == (hmd.CREDIT,)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("short,1,2,", "short,1,1,", "Duplicate rows: lines 3, 4"),
        ("short,1,2,2", "short,1,2,two", "d0 is not a number in line 4"),
        ("short,1,2,", "short,7,2,", "agf .* line 4"),
        ("2000,1", "2000,9", "sex .* line 2"),
        ("AAA", "BBB", "country is not AAA"),
        ("d50", "x", "lacks the column d50"),
    ],
)
def test_bad_files(tmp_path, old, new, message):
    file = write(tmp_path)
    file.write_text(file.read_text().replace(old, new, 1))
    with pytest.raises(MortgpError, match=f"AAA_d_short_idr.csv: .*{message}"):
        read_hcd(tmp_path)


def test_absent_countries_and_years(tmp_path):
    write(tmp_path)
    assert (hcd.available(tmp_path), hcd.available(tmp_path / "nowhere")) == (["AAA"], [])
    with pytest.raises(MissingFiles, match=r"(?s)BBB_d_interm_idr.*mortality\.org.*there: AAA"):
        read_hcd(tmp_path, countries="BBB")
    with pytest.raises(MortgpError, match="AAA covers 2000-2001"):
        read_hcd(tmp_path, years=(1950, 1960))


@pytest.mark.parametrize(
    ("country", "ages", "years", "grouping", "exposure", "deaths"),
    [
        ("CZE", (50, 84), (1998, 2014), "cancer5", 26_806_755.76,
         {"lung": 65_693.81, "colorectal": 35_963.87, "pancreas": 13_766.81, "stomach": 11_184.29,
          "other_cancer": 107_036.32}),
        ("USA", (70, 74), (2000, 2000), "major6", 3_906_603.19,
         {"infectious": 2_510.07, "neoplasms": 47_582.98, "circulatory": 55_357.28, "respiratory": 15_490.91,
          "external": 3_944.71, "other": 18_605.23}),
        ("POL", (70, 74), (2000, 2000), "major6", 532_688.77,
         {"circulatory": 14_557.17, "respiratory": 2_114.18, "external": 868.62}),
    ],
)  # fmt: skip
def test_real_values(real_data, country, ages, years, grouping, exposure, deaths):
    data = read_hcd(
        real_data / "hcd", countries=country, sexes="male", ages=ages, years=years, causes=grouping
    )
    sums = dict(zip(data.grid.column("cause"), data.deaths.sum(["age", "year"]).values, strict=True))
    assert {name: sums[name] for name in deaths} == pytest.approx(deaths, abs=0.005)
    assert_allclose(data.exposure.sum(["age", "year"]), exposure, rtol=0, atol=0.005)


def test_real_rates_agree_with_real_deaths(real_data):
    rates, counts = (read_hcd(real_data / f"hcd/USA_{kind}_short_idr.csv", ages=(0, 84)) for kind in "md")
    assert_allclose(rates.rate, counts.rate, rtol=0, atol=0.51e-6)


def test_real_sources_combine_across_open_groups(real_data):
    czech = read_hcd(real_data / "hcd", countries="CZE", years=(1998, 2016), causes="cancer5")
    german = read_table(real_data / "tables/germany_cancer.csv", causes="cancer5")
    data = MortalityData.combine([czech, german])
    assert (czech.grid.ages.span, data.grid.ages.span, data.grid.shape[0]) == ("0-95+", "0-85+", 20)
    assert_allclose(np.nansum(data.deaths), czech.deaths.sum() + german.deaths.sum())
    assert data.deaths.sel(series="DEUTNP/male/lung", age=70, year=2016) == 4735
