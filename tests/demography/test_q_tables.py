"""Exported tables against annuities recomputed by hand from the files."""

import xml.etree.ElementTree as ET

import numpy as np
import pandas as pd
import pytest

import mortgp as mg
from mortgp import demography as dm


@pytest.fixture(scope="module")
def forecast():
    """Simulated: both sexes, five-year groups 50-84, to 2016."""
    data = mg.simulate(countries="SIM_EAST").with_provenance(all_causes=True).sum("cause")
    return mg.models.LeeCarter().fit(data).forecast(58, draws=40)


def by_hand(q):
    return sum(np.prod(1 - np.array(q[:k])) / 1.03**k for k in range(len(q) + 1))


def read_males(files):
    """By age and column."""
    file = files[-1]
    if file.suffix != ".xml":
        wide = pd.read_csv(file) if file.suffix == ".csv" else pd.read_excel(file, engine="calamine")
        return wide[wide["sex"] == "male"].set_index("age").rename(columns=str)
    rows = ET.parse(file).findall("Table/Values/Axis")
    return pd.DataFrame(
        {int(row.get("t")): {y.get("t"): float(y.text) for y in row.iter("Y")} for row in rows}
    ).T


@pytest.mark.parametrize("suffix", ["csv", "xlsx", "xml"])
@pytest.mark.parametrize("rules", [{"max_age": 120}, {"max_age": 115, "percent": 80, "kannisto": [65, 84]}])
def test_the_exported_central_table_gives_the_annuity(forecast, tmp_path, suffix, rules):
    q = read_males(dm.export_q(dm.q_table(forecast, years=[2017, 2074], **rules), tmp_path / f"q.{suffix}"))
    assert list(q.index) == list(range(50, rules["max_age"] + 1))
    assert q["2017"].iloc[-1] == 1
    for cohort in (True, False):
        ours = dm.annuity(forecast.central(), 67, interest=0.03, years=2017, cohort=cohort, **rules)
        path = [q.loc[age, str(2017 + cohort * (age - 67))] for age in q.index if age >= 67]
        assert by_hand(path) == pytest.approx(ours["annuity"].iloc[-1], abs=1e-10)


def test_a_cohort_table_is_the_period_tables_diagonal(forecast, tmp_path, caplog):
    cohorts = dm.q_table(forecast, 65, cohort=True, years=[2017, 2018])
    assert "max_age=120" in caplog.text
    both = cohorts.merge(dm.q_table(forecast), on=["sex", "age", "year"])
    assert len(both) == 2 * 2 * 56
    np.testing.assert_allclose(both["q_x"], both["q_y"], rtol=1e-9)
    value = dm.annuity(forecast.central(), 65, interest=0.03, years=2018, max_age=120)["annuity"].iloc[-1]
    assert by_hand(
        read_males(dm.export_q(cohorts, tmp_path / "q.csv"))["born_1953"].to_numpy()
    ) == pytest.approx(value)
    files = dm.export_q(cohorts, tmp_path / "q.xml")
    assert sorted(f.stem for f in files) == ["q_female_1952", "q_female_1953", "q_male_1952", "q_male_1953"]
    root = ET.parse(tmp_path / "q_male_1953.xml")
    assert [axis.get("id") for axis in root.iter("AxisDef")] == ["Age"]
    assert by_hand([float(y.text) for y in root.findall("Table/Values/Axis/Y")]) == pytest.approx(value)


def test_single_ages_keep_each_groups_survival_and_rise_smoothly(forecast, caplog):
    single = dm.q_table(forecast, years=2020, to_age=85)["q"].to_numpy().reshape(2, 7, 5)
    grouped = dm.death_probabilities(forecast.central(), years=2020)["q"]
    assert "up to 5 years" in caplog.text
    np.testing.assert_allclose(1 - (1 - single).prod(axis=-1).ravel(), grouped)
    assert (np.diff(single.reshape(2, -1)) > 0).all()


def test_a_quantile_is_that_of_each_cells_draws(forecast):
    single = dm.q_table(forecast, 90, years=2030, quantile=0.1, max_age=120)
    band = dm.death_probabilities(forecast, years=2030, level=0.8, max_age=120).query("age >= 90")
    np.testing.assert_allclose(single["q"], band["q_lower"])


def test_the_base_table_and_its_improvements_give_every_year(forecast, tmp_path):
    table = dm.q_table(forecast, years=[2016, 2030])
    q, factors = read_males(dm.export_q(table, tmp_path / "q.csv")), dm.improvement_factors(table[::-1])
    for suffix in ("csv", "xlsx", "xml"):
        falls = read_males(sorted(dm.export_q(factors, tmp_path / f"i.{suffix}")))
        left = np.prod([1 - falls[str(year)] for year in range(2017, 2031)], axis=0)
        np.testing.assert_allclose(q["2016"] * left, q["2030"])
    last = factors.query("sex == 'male' and year == 2030").sort_values("age")
    np.testing.assert_allclose(last["factor"], left)
    assert ET.parse(tmp_path / "i_male.xml").find(".//ContentType").get("tc") == "22"


def test_any_label_gets_a_well_formed_file_of_its_own(forecast, tmp_path):
    names = ["a/b", "A b", "<&\x01é"]
    one = dm.q_table(forecast, years=2017).query("sex == 'male'")
    files = dm.export_q(pd.concat([one.assign(sex=name) for name in names]), tmp_path / "q.xml")
    assert sorted(files) == sorted(tmp_path.iterdir())
    titles = [ET.parse(file).findtext(".//TableName") for file in files]
    assert [title.split(", ")[-2] for title in titles] == ["a/b", "A b", "<& é"]


@pytest.mark.parametrize(
    ("ask", "reason"),
    [
        (lambda f, path: dm.q_table(f, quantile=99.5), "between 0 and 1"),
        (lambda f, path: dm.q_table(f.data, quantile=0.5), "needs a forecast"),
        (lambda f, path: dm.q_table(f, cohort=True), "horizon=71"),
        (lambda f, path: dm.improvement_factors(dm.q_table(f, 65, cohort=True)), "period table"),
        (lambda f, path: dm.improvement_factors(dm.q_table(f, years=2020)), "two or more"),
        (lambda f, path: dm.improvement_factors(f), "takes a table"),
        (lambda f, path: dm.export_q(dm.death_probabilities(f), path), "single ages"),
        (lambda f, path: dm.export_q(dm.q_table(f).drop(columns="sex"), path), "several rows"),
    ],
)
def test_refusals_give_the_reason(forecast, tmp_path, ask, reason):
    with pytest.raises(mg.MortgpError, match=reason):
        ask(forecast, tmp_path / "q.xml")
