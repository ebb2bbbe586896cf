"""Covariates follow their series through whatever is done to the data."""

import numpy as np
import pandas as pd
import pytest

import mortgp as mg
from mortgp.errors import MortgpError

PLACES = pd.DataFrame({"country": ["C", "A", "B", "Z"], "income": [3, 1, 2, 9], "region": list("nnsw")})
SMOKING = pd.DataFrame(
    [
        (sex, year, base + year - 2000)
        for sex, base in (("male", 50), ("female", 20))
        for year in range(2000, 2012)
    ],
    columns=["sex", "year", "smoking"],
)


@pytest.fixture(scope="module")
def plain():
    axes = {"country": list("ABC"), "sex": ["female", "male"], "cause": ["x", "y"]}
    axes |= {"age": [60, 61], "year": range(2000, 2008)}
    frame = pd.MultiIndex.from_product(axes.values(), names=list(axes)).to_frame(index=False)
    deaths = np.random.default_rng(0).poisson(100, len(frame))
    return mg.MortalityData.from_frame(frame.assign(deaths=deaths, exposure=1e4))


@pytest.fixture(scope="module")
def data(plain):
    return plain.with_covariates(PLACES).with_covariates(SMOKING)


def assert_right(data):
    income = [{"A": 1, "B": 2, "C": 3}[x] for x in data.grid.column("country")]
    assert data.covariates.attributes(["income"])[:, 0].tolist() == income
    smoking = [
        [{"male": 50, "female": 20}[x] + t - 2000 for t in data.grid.years] for x in data.grid.column("sex")
    ]
    assert data.covariates.paths(["smoking"])[..., 0].tolist() == smoking


@pytest.mark.parametrize(
    "step",
    [
        lambda x: x,
        lambda x: x.select(country=["C", "B"], years=[2003, 2005]),
        lambda x: x.take(np.array([9, 2])),
        lambda x: x.sum("cause"),
        lambda x: x.regroup_ages([60]),
        lambda x: x.regroup_causes({"both": ["x", "y"]}),
        lambda x: x.with_factor("area", "town"),
        lambda x: mg.MortalityData.combine([x.select(country="C"), x.select(country="A")]),
        lambda x: mg.MortalityData.combine([x.select(years=[2000, 2003]), x.select(years=[2004, 2007])]),
    ],
)
def test_they_follow_their_series(data, step):
    assert_right(step(data))


def test_they_are_stored(data, tmp_path):
    fitted = mg.models.RandomWalk().fit(data)
    fitted.save(tmp_path / "model.nc")
    fitted.forecast(2, draws=2).save(tmp_path / "draws.nc")
    for found in mg.load_model(tmp_path / "model.nc").data, mg.Forecast.load(tmp_path / "draws.nc").data:
        assert found.covariates == data.covariates
        assert found.covariates.paths("smoking", [2011])[0, 0, 0] == 31


def test_text_has_a_column_a_level(data):
    known = data.select(sex="male", cause="x").covariates
    assert known.columns(["region", "income"]) == ["region=n", "region=s", "income"]
    assert known.attributes(["region", "income"]).tolist() == [[1, 0, 1], [0, 1, 2], [1, 0, 3]]


def test_a_sum_keeps_those_that_its_parts_agree_in(data):
    north = data.select(country=["A", "C"]).sum("country")
    assert north.covariates.names == ["region", "smoking"]
    assert "are dropped: income." in north.provenance.notices[-1]


def test_lacking_values_are_refused_by_name(plain, data):
    some = plain.with_covariates(PLACES[PLACES.country != "B"])
    with pytest.raises(MortgpError, match="'income' has no value for B/female/x"):
        some.covariates.attributes("income")
    assert some.select(country="C").covariates.attributes("income").tolist() == [[3]] * 4
    with pytest.raises(MortgpError, match="'smoking' has no value in 2012, 2013 for"):
        data.covariates.paths("smoking", range(2010, 2014))


def test_sources_may_not_disagree(plain):
    early, late = plain.select(years=[2000, 2003]), plain.select(years=[2004, 2007])
    with pytest.raises(MortgpError, match="disagree on the covariate 'income'"):
        mg.MortalityData.combine(
            [early.with_covariates(PLACES), late.with_covariates(PLACES.assign(income=0))]
        )
    assert_right(mg.MortalityData.combine([early, late]).with_covariates(PLACES).with_covariates(SMOKING))


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (PLACES.rename(columns={"country": "nation"}), "several rows for all series"),
        (PLACES.assign(country=list("defg")), "none of the series"),
        (PLACES.assign(income=[1, 2, "n/a", 4]), "'n/a' among its numbers"),
        (PLACES.assign(age=3), "not by age"),
        (PLACES[["country"]], "no column besides country"),
        (SMOKING.assign(year=SMOKING.year + 0.5), "for a calendar year"),
        (SMOKING.assign(smoking=list("ab") * 12), "changes over the years"),
    ],
)
def test_bad_tables(plain, table, message):
    with pytest.raises(MortgpError, match=message):
        plain.with_covariates(table)


def test_keys_may_be_an_index_or_in_capitals(plain):
    for table in PLACES.set_index("country"), PLACES.rename(columns={"country": "Country"}):
        assert_right(plain.with_covariates(table).with_covariates(SMOKING.rename(columns={"year": "YEAR"})))


def test_text_is_told_from_numbers(plain, caplog):
    assert (
        plain.with_covariates(PLACES.assign(code=["01", "02", "10", "11"])).covariates.kind("code") == "text"
    )
    with pytest.raises(MortgpError, match="'income' has numbers with a unit, such as '3%'"):
        plain.with_covariates(PLACES.assign(income=["3%", "1%", "2.5 %", "9%"]))
    with pytest.raises(MortgpError, match="differ by case alone: n, N"):
        plain.with_covariates(PLACES.assign(region=list("nNsw")))
    plain.with_covariates(PLACES.assign(region=["n", "..", "s", "s"]))
    assert "'..' is taken for a level of the covariate 'region'" in caplog.text
