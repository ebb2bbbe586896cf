"""R itself wrote the files in r_files, with the script there."""

import gzip
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from mortgp.errors import MortgpError
from mortgp.readers.decoding.r_data import converted, recognises

DEATHS = np.array([[10, 40], [20, 50], [30, np.nan]])
EXPOSURE = np.array([[1000, 700], [900, 600], [800, 500]])
AGES, YEARS = ["70", "71", "72"], ["2000", "2001"]


def content(name):
    return gzip.decompress((Path(__file__).parent / "r_files" / name).read_bytes())


def read(part, name="workspace.RData"):
    return converted(content(name), part)


def assert_cells(frame, name, expected):
    np.testing.assert_allclose(frame.pivot(index="age", columns="year", values=name)[YEARS], expected, 1e-14)


@pytest.mark.parametrize(
    "form", ["2.rda", "3.rda", "2.rds", "3.rds", "ascii.rda", "latin1.rds", "unmarked.rds"]
)
def test_stmomo_data_in_every_serialisation(form):
    assert recognises(content(f"stmomo_{form}")[:4096])
    frame = read(None, f"stmomo_{form}").frame
    assert list(frame) == ["country", "sex", "age", "year", "deaths", "exposure"]
    assert frame[["country", "sex"]].drop_duplicates().to_numpy().tolist() == [["Utopía", "male"]]
    assert_cells(frame, "deaths", DEATHS)
    assert_cells(frame, "exposure", EXPOSURE)


@pytest.mark.parametrize("head", [b"", b"X\n1\n2\n", b"A\n2\n3\n", b"RDX2,age\n", b"age,year\n"])
def test_text_is_not_taken_for_r(head):
    assert not recognises(head)


@pytest.mark.parametrize("part", ["initial", "fit"])
def test_initial_exposures_become_central(part):
    with pytest.raises(MortgpError, match=r"initial exposures.*Read the whole object"):
        read(f"{part}/Ext")
    table = read(part)
    assert_cells(table.frame, "exposure", EXPOSURE + 0 * DEATHS)
    assert "Half the deaths" in table.notices[0]
    assert ("country" in table.frame) == (part == "initial")


def test_the_last_age_is_open_only_if_its_row_says_so():
    closed, marked = read("unlabelled"), read("marked")
    assert list(closed.frame["age"].unique()) == AGES
    assert "'72': '72+'" in closed.notices[0]
    assert list(marked.frame["age"].unique()) == ["70", "71", "72+"]
    assert not marked.notices


def test_demogdata_pairs_rates_and_populations_by_series():
    table = read("demog")
    female, male = (rows for _, rows in table.frame.groupby("sex"))
    assert_cells(male, "deaths", DEATHS)
    assert_cells(female, "deaths", 2 * DEATHS)
    assert_cells(female, "exposure", 4 * EXPOSURE)
    assert ({*male["country"]}, male["age"].max(), table.notices) == ({"Utopía"}, "72+", ())
    assert_cells(read("rates_only").frame.query("sex == 'male'"), "rate", DEATHS / EXPOSURE)


def test_smoothing_and_lost_rates_are_noticed():
    lost, smoothed = read("smoothed").notices
    assert "1 rates with no population" in lost
    assert "smoothed" in smoothed


def test_deaths_and_exposures_meet_by_their_labels():
    frame = read("UK").frame
    assert_cells(frame, "deaths", DEATHS)
    assert_cells(frame, "exposure", EXPOSURE)


def test_a_workspace_s_other_variables_do_not_relabel_its_matrices():
    table = read(None, "pair.rda")
    assert list(table.frame["age"].unique()) == AGES
    assert_cells(table.frame, "deaths", DEATHS)
    assert "also has UT, which `sheet` can name" in table.notices[0]
    assert "taken as person-years" in table.notices[1]
    assert "country" in read("UT", "pair.rda").frame


@pytest.mark.parametrize(
    "part", ["turned", "framed", "named", "nested", "UK/deaths", "countries$UK$deaths", "unlabelled/Dxt"]
)
def test_a_matrix_has_a_column_a_year(part):
    expected = pd.DataFrame(DEATHS, columns=YEARS)
    expected.insert(0, "age", AGES)
    pd.testing.assert_frame_equal(read(part).frame, expected, check_dtype=False)


def test_a_third_dimension_is_a_factor():
    frame = read("sexes").frame
    assert list(frame) == ["sex", "age", *YEARS]
    np.testing.assert_array_equal(frame.query("sex == 'male'")[YEARS], 2 * DEATHS)


def test_matrices_of_other_layouts():
    assert read("one_year").frame.to_dict("list") == {
        "age": AGES,
        "female": [10, 20, 30],
        "male": [20, 40, 60],
    }
    assert read("bound").frame.to_dict("list") == {
        "year": [2000] * 3,
        "age": [70, 71, 72],
        "deaths": [1, 2, 3],
    }
    assert list(read("abridged").frame["age"]) == ["0", "1-4", "5-9", "10-14", "15-19"]
    assert list(read("groups").frame["age"]) == ["60-64", "65-69", "70+"]
    np.testing.assert_array_equal(read("population/pop/male").frame[YEARS], EXPOSURE)


@pytest.mark.parametrize("part", ["rows", "tibble"])
def test_data_frames_keep_labels_and_missing_values(part):
    table = read(part)
    assert table.frame.astype(object).where(table.frame.notna(), None).to_dict("list") == {
        "Year": [2000] * 3,
        "Age": ["70", "71", "72+"],
        "sex": ["m", None, "f"],
        "deaths": [1, None, 3],
        "exposure": [10.5, None, 30],
        "area": ["東京", None, "NA"],
        "taken": ["2001-02-03"] * 3,
    }
    assert ["columns notes" in notice for notice in table.notices] == [True] * (part == "tibble")


@pytest.mark.parametrize(
    ("part", "message"),
    [
        (None, "has the tables initial, fit, .*countries/UK, .*Name one in `sheet`"),
        ("countries", "the tables countries/UK, countries/FR. Name one"),
        ("FR/death", "no table 'FR/death'. Name one of initial, initial/Dxt"),
        ("helper", "no table 'helper'"),
        ("fertility", "type 'fertility', not mortality"),
        ("fertility/rate/female", "type 'fertility', not mortality"),
        ("population", "type 'population', not mortality"),
        ("forecast", "is a forecast"),
        ("shifted", "labels differ"),
        ("bare", "no labels. In R, give it dimnames"),  # as `named` has
        ("numbered", "unclear which are the ages"),
        ("cohorts", "no dimension of calendar years"),
        ("hazards", "hazards a day"),
        ("fives", "starts or the middles"),  # `groups` follows the advice
    ],
)
def test_refusals(part, message):
    with pytest.raises(MortgpError, match=message):
        read(part)


def test_files_with_no_choice_of_tables():
    with pytest.raises(MortgpError, match="holds no data frame"):
        read(None, "function.rda")
    with pytest.raises(MortgpError, match=r"holds code.*save the numbers alone"):
        read("Dxt", "code.rda")
    with pytest.raises(MortgpError, match="leave `sheet` out"):
        read("Dxt", "matrix.rds")
    np.testing.assert_array_equal(read(None, "matrix.rds").frame[YEARS], DEATHS)


@pytest.mark.parametrize("name", ["stmomo_3.rda", "stmomo_2.rds"])
def test_a_file_cut_short_is_called_damaged(name):
    raw = content(name)
    for end in range(10, len(raw), 7):
        with pytest.raises(MortgpError, match="damaged"):
            converted(raw[:end], None)


def test_a_ratetable_with_code_is_read_as_a_bare_array():
    with pytest.raises(MortgpError, match=r"ratetable.*array\(x, dim\(x\), dimnames\(x\)\)"):
        read(None, "ratetable.rds")
    np.testing.assert_allclose(read(None, "ratetable_bare.rds").frame[YEARS], DEATHS / EXPOSURE, 1e-14)
