"""Every kind of file that HMD and its sisters hand out, with invented numbers."""

import shutil
import zipfile

import numpy as np
import pytest

from mortgp import MortgpError, read_hmd, read_table
from mortgp.demography import life_expectancy
from mortgp.readers import MissingFiles, hmd

AGES, YEARS = ("80", "81", "82+"), (2000, 2001)
STAMP = "\tLast modified: 01 Jan 2020;  Methods Protocol: v6 (2017)"
LIFE = "mx qx ax lx dx Lx Tx ex"
TABLES = {"f": ("Females", 0.11), "m": ("Males", 0.22), "b": ("Total", 0.16)}
# Each kind gives other rates, so that a result shows which files it came from.
KINDS = {
    "Deaths_1x1": ("Deaths (period 1x1), ", "10.00 40.00 50.00"),
    "Exposures_1x1": ("Exposure to risk (period 1x1), ", "100.00 200.00 300.00"),
    "Mx_1x1": ("Death rates (period 1x1), ", "0.120000 0.240000 0.200000"),
    "Population": ("Population size (1-year)", "125.00 250.00 375.00"),
    "Deaths_lexis": (" Deaths (Lexis triangle)", "4.00 16.00 20.00"),
    "Exposures_lexis": (" Exposures (Lexis triangle)", "40.00 80.00 120.00"),
    **{
        f"{sex}ltper_1x1": (
            f"Life tables (period 1x1), {word}",
            f"{rate} 0.1 0.50 60000 6000 57000 480000 8.00",
        )
        for sex, (word, rate) in TABLES.items()
    },
}
FOLDERS = {"Deaths": "deaths", "Exposures": "exposures", "Mx": "death_rates", "mltper": "lt_male"}


def text(kind, place="Utopia", pooled=()):
    title, values = KINDS[kind]
    header = LIFE if "ltper" in kind else "Female Male Total"
    rows = [f"{year} {age}" for year in (*YEARS, *[2002] * (kind == "Population")) for age in AGES]
    if "lexis" in kind:
        header = f"Cohort {header}"
        rows = [
            f"{row} {cohort}"
            for row in rows
            for cohort in (["."] if "+" in row else [int(row[:4]) - int(row[5:]) - n for n in (0, 1)])
        ]
    lines = [f"Year Age {header}", *(f"{row} {values}" for row in rows)]
    if pooled:
        lines = [f"PopName {lines[0]}", *(f"{code} {line}" for code in pooled for line in lines[1:])]
    top = [] if place is None else [f"{place}, {title}{STAMP}", ""]
    return "\n".join([*top, *(f"  {line.replace(' ', '    ')}" for line in lines), ""])


def put(file, content):
    file.parent.mkdir(parents=True, exist_ok=True)
    file.write_text(content)
    return file


def country(folder, *kinds, **options):
    return [put(folder / f"{kind}.txt", text(kind, **options)) for kind in kinds]


def at_80(data):
    return data.rate.data[:, 0, 0].round(9).tolist()


@pytest.mark.parametrize(
    ("kinds", "rates", "exposure", "notice"),
    [
        (KINDS, [0.1, 0.2], 100, None),
        (["Deaths_lexis", "Exposures_lexis", "Mx_1x1"], [0.1, 0.2], 80, None),
        (["Deaths_lexis", "Exposures_1x1"], [0.08, 0.16], 100, None),
        (["Mx_1x1", "fltper_1x1", "Exposures_1x1", "Population"], [0.12, 0.24], 100, "(Mx) with exposures"),
        (
            ["fltper_1x1", "mltper_1x1", "bltper_1x1", "Exposures_1x1"],
            [0.11, 0.22],
            100,
            "tables with exposures",
        ),
        (["Deaths_1x1", "Population", "Mx_1x1"], [0.08, 0.16], 125, "deaths with populations"),
        (["Mx_1x1", "Population"], [0.12, 0.24], 125, "(Mx) with populations"),
        (["Mx_1x1", "mltper_1x1"], [0.12, 0.24], np.nan, "rates only"),
        (["bltper_1x1"], [0.16], np.nan, "rates only"),
    ],
)
def test_the_best_that_a_country_has(tmp_path, kinds, rates, exposure, notice):
    country(tmp_path / "UTO/STATS", *kinds)
    data = read_hmd(tmp_path)
    assert at_80(data) == rates
    np.testing.assert_equal(data.exposure.data[0, 0, 0], exposure)
    assert (data.provenance.all_causes, data.provenance.credits) == (True, (hmd.CREDIT,))
    assert hmd.available(tmp_path) == ["UTO"]
    assert notice in " ".join(data.provenance.notices) if notice else not data.provenance.notices


def test_life_tables_are_chosen_by_sex(tmp_path):
    country(tmp_path / "UTO", "fltper_1x1", "mltper_1x1", "bltper_1x1", "Exposures_1x1")
    data = read_hmd(tmp_path, sexes="total")
    assert (data.grid.labels, data.deaths.data[0, 0, 0]) == (["UTO/total"], pytest.approx(48))


def test_a_lesser_country_joins_complete_ones_when_it_is_named(tmp_path):
    country(tmp_path / "AAA", "Deaths_1x1", "Exposures_1x1")
    country(tmp_path / "BBB", "Mx_1x1")
    data = read_hmd(tmp_path)
    assert data.grid.levels("country") == ["AAA"]
    assert "BBB. To read what they do have, name them in `countries`" in data.provenance.notices[0]
    assert at_80(read_hmd(tmp_path, countries=["AAA", "BBB"])) == [0.1, 0.2, 0.12, 0.24]


def test_a_change_of_territory_splits_a_count(tmp_path):
    counts = {"2000": 100, "2001-": 120, "2001+": 200, "2002": 240}
    rows = "".join(
        f"{year} {age} {n} {n} {2 * n}\n" for year, n in counts.items() for age in ("80-81", "82+")
    )
    put(tmp_path / "UTO/Population5.txt", f"Year Age Female Male Total\n{rows}")
    rows = "".join(f"{year} {age} 11 11 22\n" for year in YEARS for age in ("80-81", "82+"))
    put(tmp_path / "UTO/Deaths_5x1.txt", f"Year Age Female Male Total\n{rows}")
    assert read_hmd(tmp_path).exposure.data[0, 0].tolist() == [110, 220]


@pytest.fixture(scope="module", params=["by country", "by statistic", "pooled"])
def download(request, tmp_path_factory):
    """The folder that holds a download, zipped and unpacked; and the folders inside it."""
    root = tmp_path_factory.mktemp("download") / "unpacked/hmd_2020"
    for kind in ("Deaths_1x1", "Exposures_1x1", "Mx_1x1", "mltper_1x1"):
        folder = root / FOLDERS[kind[:-4]] / kind
        if request.param == "pooled":
            put(folder / f"{kind}.txt", text(kind, pooled=("AAA", "GBR_NP")))
            continue
        for code in ("AAA", "GBR_NP"):
            own = (
                root / code / f"STATS/{kind}.txt"
                if request.param == "by country"
                else folder / f"{code}.{kind}.txt"
            )
            put(own, text(kind))
    shutil.make_archive(root.parents[1] / "hmd", "zip", root)
    return root.parents[1], [
        x.relative_to(root) for x in root.rglob("*") if x.is_dir() and "AAA" not in str(x)
    ]


def test_a_download_from_any_of_its_folders(download):
    base, inside = download
    roots = [base / "hmd.zip", base / "unpacked/hmd_2020"]
    for path in (base / "unpacked", *roots, roots[0] / max(inside), *(roots[1] / x for x in inside)):
        data = read_hmd(path, countries="GBR_NP")
        assert (data.grid.labels, at_80(data)) == (["GBR_NP/female", "GBR_NP/male"], [0.1, 0.2]), path
    assert read_hmd(roots[0], sexes="male").grid.labels == ["AAA/male", "GBR_NP/male"]
    table = hmd.read_exposures(roots[0], "AAA")
    assert dict(zip(table.grid.labels, table.values[:, 0, 0], strict=True)) == {
        "female": 100,
        "male": 200,
        "total": 300,
    }
    with pytest.raises(MissingFiles, match="there: AAA, GBR_NP"):
        read_hmd(roots[0], countries="BBB")


def test_a_zip_of_one_statistic_finds_the_other_beside_it(tmp_path):
    for kind in ("Deaths_1x1", "Exposures_1x1"):
        with zipfile.ZipFile(tmp_path / f"{FOLDERS[kind[:-4]]}.zip", "w") as archive:
            archive.writestr(f"{kind}/UTO.{kind}.txt", text(kind))
    assert at_80(read_hmd(tmp_path / "deaths.zip")) == [0.1, 0.2]


@pytest.mark.parametrize("told_by", ["name", "title"])
@pytest.mark.parametrize(
    ("kinds", "labels", "rates"),
    [
        (["Mx_1x1"], ["female", "male"], [0.12, 0.24]),
        (["fltper_1x1"], ["female"], [0.11]),
        (["bltper_1x1"], ["total"], [0.16]),
        (["mltper_1x1", "Exposures_1x1"], ["male"], [0.22]),
        (["Deaths_1x1", "Exposures_1x1"], ["female", "male"], [0.1, 0.2]),
        (["Deaths_lexis", "Exposures_lexis"], ["female", "male"], [0.1, 0.2]),
    ],
)
def test_a_single_file_needs_no_option(tmp_path, told_by, kinds, labels, rates):
    files = [
        put(tmp_path / f"{n}.txt", text(kind))
        if told_by == "title"
        else put(tmp_path / f"UTO.{kind}.txt", text(kind, None))
        for n, kind in enumerate(kinds)
    ]
    data = read_table(files[0], exposures=files[1:] or None)
    assert (data.grid.labels, at_80(data)) == (labels, rates)
    assert (data.provenance.all_causes, data.provenance.credits) == (True, (hmd.CREDIT,))


@pytest.mark.parametrize("kind", ["mltper_1x1", "Mx_1x1"])
def test_no_title_passes_for_the_header(tmp_path, kind):
    for words in range(1, 9):
        file = put(tmp_path / f"{kind}.txt", text(kind, " ".join(["Isle"] * words)).replace(":", "", 1))
        assert at_80(read_table(file, sexes="male")) == [0.22 if "lt" in kind else 0.24]


def test_a_true_rate_above_one_needs_no_unit(tmp_path):
    file = put(tmp_path / "Mx_1x1.txt", text("Mx_1x1").replace("0.120000", "1.200000", 1))
    assert at_80(read_table(file)) == [1.2, 0.24]


def test_a_population_serves_any_table(tmp_path):
    deaths = put(tmp_path / "lung.csv", "sex,year,age,deaths\nmale,2000,110+,3\n")
    rows = "Year Age Female Male Total\n2000 110+ 1 10 11\n2001 110+ 1 20 21\n"
    data = read_table(deaths, exposures=put(tmp_path / "Population.txt", rows))
    assert (data.exposure.item(), data.provenance.all_causes, data.provenance.credits) == (
        15,
        None,
        (hmd.CREDIT,),
    )
    data = read_table(deaths, exposures=put(tmp_path / "population.csv", rows.replace(" ", ",")))
    assert (data.exposure.item(), data.provenance.credits) == (10, ())


def test_a_table_by_cause_is_not_hmds_whatever_its_name(tmp_path):
    file = put(tmp_path / "Mx_1x1.csv", "Cause,Year,Age,Female,Male,Total\nlung,2000,80,0.01,0.02,0.015\n")
    assert read_table(file, measure="rate").provenance.credits == ()


def test_the_user_may_name_the_pooled_column(tmp_path):
    file = put(tmp_path / "Mx_1x1.txt", text("Mx_1x1", pooled=("AAA", "BBB")))
    assert read_table(file).grid.levels("popname") == ["AAA", "BBB"]
    assert read_table(file, countries="BBB", columns={"country": "PopName"}).grid.labels == [
        "BBB/female",
        "BBB/male",
    ]
    assert "region" in read_table(file, columns={"region": "PopName"}).grid.factors


@pytest.mark.parametrize(
    ("name", "title", "cause"),
    [
        ("cMx_1x1", "Death rates (cohort 1x1), ", "year of birth"),
        ("cExposures_1x1", "Exposure to risk (cohort 1x1), ", "year of birth"),
        ("fltcoh_1x1", "Life tables (cohort 1x1), Females", "year of birth"),
        ("Mx_1x5", "Death rates (period 1x5), ", "Periods of several years"),
        ("Deaths_5x10", "Deaths (period 5x10), ", "Periods of several years"),
        ("E0per", "Life expectancy at birth (period, 1x1)", "life expectancies"),
        ("Births", "Births (1-year)", "holds births"),
    ],
)
def test_what_gives_no_period_rates_is_refused(tmp_path, name, title, cause):
    rows = (
        text("fltper_1x1" if "lt" in name else "Mx_1x1", None)
        if "_" in name
        else "Year Female Male Total\n2000 1 1 2\n"
    )
    if "Periods" in cause:
        rows = rows.replace("2000", "1990-1999").replace("2001", "2000-2009")
    named = put(tmp_path / f"UTO/{name}.txt", rows)
    renamed = put(tmp_path / "other/Mx_1x1.txt", f"Utopia, {title}{STAMP}\n\n{rows}")
    for read, path in (
        (read_table, named),
        (read_table, renamed),
        (read_hmd, named.parent),
        (read_hmd, renamed.parent),
    ):
        with pytest.raises(MortgpError, match=cause):
            read(path)
    country(named.parent, "Deaths_1x1", "Exposures_1x1")
    assert at_80(read_hmd(named.parent)) == [0.1, 0.2]


def test_weekly_deaths_are_refused(tmp_path):
    file = put(
        tmp_path / "stmf.csv", "#Note\nCountryCode,Year,Week,Sex,D0_14,DTotal,R0_14\nUTO,2000,1,m,1,9,0.001\n"
    )
    with pytest.raises(MortgpError, match="weekly"):
        read_table(file)


def test_files_in_the_wrong_role_are_refused(tmp_path):
    deaths, exposures, rates = country(tmp_path, "Deaths_1x1", "Exposures_1x1", "Mx_1x1")
    with pytest.raises(MortgpError, match=r"no deaths. Name it in `exposures`"):
        read_table(exposures)
    with pytest.raises(MortgpError, match="death rates, and no exposures"):
        read_table(deaths, exposures=rates)
    assert at_80(read_table(deaths, exposures=exposures)) == [0.1, 0.2]


def test_the_title_prevails_over_the_name(tmp_path):
    data = read_table(put(tmp_path / "fltper_1x1.txt", text("mltper_1x1")))
    assert data.grid.labels == ["male"]
    assert "disagree" in data.provenance.notices[0]


def test_advice_that_names_an_option_leads_to_read_table(tmp_path):
    file = put(tmp_path / "UTO/Mx_1x1.txt", text("Mx_1x1").replace("0.120000", "x", 1))
    with pytest.raises(MortgpError, match=r"`missing`. Options are for `read_table`"):
        read_hmd(tmp_path)
    assert (~read_table(file, missing="x").observed).sum() == 1


@pytest.mark.parametrize(
    ("folder", "place", "credit"),
    [
        ("ont", "Canada-Ontario", "Canadian"),
        ("01/STATS", "01.Hokkaido", "Japanese"),
        ("TAS", "Tasmania", "Australian"),
    ],
)
def test_sisters_in_hmds_layout(tmp_path, folder, place, credit):
    country(tmp_path / folder, "Deaths_1x1", "Exposures_1x1", place=place)
    data = read_hmd(tmp_path)
    assert (data.grid.levels("country"), at_80(data)) == ([folder.split("/")[0].upper()], [0.1, 0.2])
    assert [x.split()[0] for x in data.provenance.credits] == [credit]


def test_the_life_tables_of_american_states(tmp_path):
    for state in ("AK", "WY"):
        for sex in "fmb":
            header, *rows = map(str.split, text(f"{sex}ltper_1x1", None).splitlines())
            rows = [["PopName", "Sex", *header], *([state, sex, *row] for row in rows)]
            file = put(
                tmp_path / f"lifetables/States/{state}/{state}_{sex}ltper_1x1.csv",
                "\n".join(map(",".join, rows)),
            )
    data = read_hmd(tmp_path)
    assert (data.grid.labels, at_80(data)) == (
        ["AK/female", "AK/male", "WY/female", "WY/male"],
        [0.11, 0.22] * 2,
    )
    assert data.provenance.credits[0].startswith("United States")
    assert read_table(file).grid.labels == ["WY/total"]


def test_a_french_regions_life_table(tmp_path):
    rows = "\n".join(";".join(row.split()) for row in text("mltper_1x1", None).splitlines())
    data = read_table(put(tmp_path / "13M.txt", rows.replace(".", ",")))
    assert (data.grid.labels, at_80(data), data.provenance.credits[0][:6]) == (["male"], [0.22], "French")


def test_real_life_tables_and_rates_agree_with_the_counts(real_data):
    folder = real_data / "life_tables/AUS"
    counted = read_hmd(folder, ages=(0, 79))
    np.testing.assert_allclose(read_table(folder / "Mx_5x1.txt", ages=(0, 79)).rate, counted.rate, atol=1e-6)
    table = read_table(folder / "mltper_5x1.txt", exposures=folder / "Exposures_5x1.txt", ages=(0, 79))
    # An abridged table weighs the single ages by its own survivors, and not by the real population.
    np.testing.assert_allclose(table.rate[0], counted.rate[1], rtol=0.04, atol=6e-6)
    np.testing.assert_allclose(table.rate[0, 0], counted.rate[1, 0], atol=6e-6)
    males = read_table(folder / "mltper_1x1.txt", years=(1921, 1921))
    assert life_expectancy(males)["life_expectancy"].item() == pytest.approx(
        59.10, abs=0.02
    )  # the file's own


@pytest.mark.parametrize(
    "name", ["lung_deaths_5x1.csv", "COPD_Deaths_1x1.csv", "lung_deaths_5x5.csv", "deaths_5x5.csv"]
)
def test_a_table_is_not_hmds_for_a_part_of_its_name(tmp_path, name):
    def table(name, value):
        return put(tmp_path / name, f"Year,Age,Female,Male\n2000,80,{value},{value}\n")

    data = read_table(table(name, 10), measure="deaths", exposures=table("people.csv", 1000))
    assert (at_80(data), data.provenance.all_causes, data.provenance.credits) == ([0.01, 0.01], None, ())


@pytest.mark.parametrize("name", ["lung_Mx_5x5.csv", "Mx_5x5.csv"])
def test_periods_are_told_by_the_years(tmp_path, name):
    file = put(tmp_path / name, "Year,Age,Female,Male\n2000-2004,80,0.1,0.2\n")
    with pytest.raises(MortgpError, match="period"):
        read_table(file, measure="rate")


def test_iterators_select(tmp_path):
    for kind in ("Deaths_1x1", "Exposures_1x1", "Mx_1x1"):
        file = put(tmp_path / "UTO" / f"{kind}.txt", text(kind))
    assert at_80(read_hmd(tmp_path, sexes=iter(["male"]))) == [0.2]
    assert at_80(
        read_table(file, sexes=iter(["male"]), fixed={"country": "UTO"}, countries=iter(["UTO"]))
    ) == [0.24]
