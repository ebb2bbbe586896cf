"""`task=life`, after a fit and on a saved run."""

import os
import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml

import mortgp as mg
from mortgp.cli.folder import recorded_files
from mortgp.cli.job import Settings, holds_run

TUTORIAL = (Path(__file__).parents[2] / "docs/pension-scheme.md").read_text()

ASKED = (
    "task=life",
    "task.age=[65,70]",
    "task.to_age=75",
    "task.all_causes=true",
    "task.interest=[0.02,0.03]",
    "task.standard={65:3,70:1}",
    "task.change=[2000,2020]",
)


def test_a_saved_run_gives_what_a_fit_gives(command):
    mg.simulate(countries="SIM_EAST", sexes="male").to_frame().to_csv("t.csv", index=False)
    fit = command(*ASKED, "data=table", "data.path=t.csv", "model=random_walk", "draws=40", "out=fit")
    assert fit.status == 0, fit.err
    Path("t.csv").unlink()
    saved = command(*ASKED, "task.from_run=fit", "out=fit/life")
    assert saved.status == 0, saved.err
    assert "Cohort annuity of 1 a year in advance from age 65 to 75, 2017" in saved.out
    assert {path.name for path in Path("fit/life").iterdir()} == {*recorded_files(Path("fit/life"))}
    tables = list(Path("fit/life").glob("*.csv"))
    assert len(tables) == 10
    for path in tables:
        pd.testing.assert_frame_equal(pd.read_csv(path), pd.read_csv(Path("fit", path.name)), atol=1e-6)
    direct = mg.demography.life_expectancy(
        mg.Forecast.load("fit/draws.nc"), [65, 70], to_age=75, all_causes=True
    )
    pd.testing.assert_frame_equal(pd.read_csv("fit/life/life_expectancy.csv"), direct, check_dtype=False)

    assert "would replace its run" in command(*ASKED, "task.from_run=fit", "out=fit", "overwrite=true").err
    assert "horizon would have no effect" in command(*ASKED, "task.from_run=fit", "horizon=30").err
    assert Path("fit/draws.nc").exists()


def test_a_short_horizon_is_refused_before_the_fit(command):
    mg.simulate(countries="SIM_EAST", sexes="male").to_frame().to_csv("t.csv", index=False)
    result = command(*ASKED, "data=table", "data.path=t.csv", "horizon=5")
    assert "horizon=10" in result.err
    assert "Fit:" not in result.out


def test_cancers_alone_are_refused(command):
    result = command("task=life", "data=demo", "out=run")
    assert result.status == 1
    assert "only some causes" in result.err
    assert not Path("run").exists()


def test_the_causes_of_a_saved_run_are_reconciled_with_another(command):
    data = mg.simulate(countries="SIM_EAST", sexes="male", ages=(75, 84), years=(2011, 2016))
    data = data.with_provenance(all_causes=True)
    for name, part in (("causes.nc", data), ("total.nc", data.sum("cause"))):
        (forecast := mg.models.LeeCarter().fit(part).forecast(2, draws=20)).save(name)
    run = command(
        "task=life", "task.to_age=85", "task.from_run=causes.nc", "task.total_run=total.nc", "out=run"
    )
    assert run.status == 0 and "summed causes" not in run.out, run.err
    expected = mg.demography.life_expectancy(forecast, to_age=85)
    pd.testing.assert_frame_equal(pd.read_csv("run/life_expectancy.csv"), expected, check_dtype=False)
    assert "these data hold some" in command("model=reconciled", "model.by_cause=lee_carter").err


def test_the_tutorial_values_a_book_on_the_table_that_it_exports(command):
    """With fewer lives and draws, and a quicker model."""
    exec(re.search(r"```python\n(.*?)```", TUTORIAL, re.DOTALL)[1].replace("(8000)", "(100)"), {})
    study, valuation = (
        shlex.split(block.replace("\\\n", " "))[1:]
        for block in re.findall(r"```sh\n(.*?)```", TUTORIAL, re.DOTALL)
    )
    quick = "task.export.formats=csv"
    assert command(*study, quick, "model=lee_carter", "draws=10", "data.years=[2013,2022]").status == 0
    run = command(*valuation, quick)
    assert run.status == 0, run.err
    assert {path.name for path in Path("valuation").iterdir()} == {*recorded_files(Path("valuation"))}
    book, stresses, risk = (
        pd.read_csv(f"valuation/{name}.csv") for name in ("book_value", "stresses", "risk")
    )

    experience = mg.read_policies("members.csv", period=[2015, 2024])
    basis = mg.demography.scheme_basis(
        experience, mg.Forecast.load("study/draws.nc").with_long_run(0.025), kannisto=True
    )
    direct = mg.demography.book_value_draws(
        basis, "members.csv", date="2025-01-01", interest=0.03, frequency=12, max_age=120
    )
    fall, faster = (row for _, row in stresses[stresses["sex"] == "total"].iterrows())
    assert faster["value"] == pytest.approx(direct.mean().item())
    assert faster["change"] == pytest.approx(faster["value"] / book["value"][0] - 1)
    assert risk["measure"].tolist() == ["one_year", "run_off", "solvency_ii"]
    np.testing.assert_allclose(risk["value"][1:], [book["value_q995"][0], fall["value_central"]])

    table = pd.read_csv("valuation/q_table.csv").query("sex == 'male'").set_index("age")
    monthly = np.repeat([(1 - table.loc[65 + k, str(2025 + k)]) ** (1 / 12) for k in range(56)], 12)
    by_hand = np.r_[1, monthly.cumprod()] @ 1.03 ** (-np.arange(673) / 12) / 12
    assert pd.read_csv("valuation/annuities.csv")["annuity_central"][1] == pytest.approx(by_hand, abs=1e-6)
    page = Path("valuation/report.html").read_text()
    assert page.count("<img") == 3 and "simulated" in page and f"{book['value'][0]:,.0f}" in page


SMALL = ("task=life", "data=table", "data.path=t.csv", "model=random_walk", "draws=10", "task.to_age=64")


def test_a_step_that_fails_leaves_the_fit_and_all_else(command, table):
    table()
    run = command(*SMALL, "task.years=2010", "task.standard=unknown", "task.export.formats=xml", "out=run")
    assert run.status == 1 and "Could not give the standardised rates" in run.err
    held = {path.name for path in Path("run").iterdir()}
    assert {"model.nc", "draws.nc", "life_expectancy.csv", "q_table.xml", "unfinished.yaml"} <= held
    assert "config.yaml" not in held
    assert "Could not give the standardised rates" in Path("run/report.html").read_text()
    assert command(*SMALL, "task.years=2010", "out=run", "overwrite=true").status == 0
    assert not {"q_table.xml", "unfinished.yaml"} & {path.name for path in Path("run").iterdir()}


@pytest.mark.parametrize("key", ["task.long_run", "model.long_run"])
def test_a_stress_changes_only_what_it_names_of_the_long_term_rate(command, table, key):
    table()
    stresses = ("task.stresses.same.long_run=0.03", "task.stresses.faster.long_run=0.0325")
    asked = (
        *SMALL,
        "task.interest=0.03",
        "task.export.formats=[]",
        f"{key}={{rate:0.03,period:2}}",
        *stresses,
    )
    run = command(*asked, "out=run")
    same, faster = pd.read_csv("run/stresses.csv")["change"]
    assert same == pytest.approx(0, abs=1e-12) and faster > 0 and "3.25% a year after 2 years" in run.out
    assert "3% a year after 2 years</" in Path("run/report.html").read_text()


def test_grouped_experience_is_a_basis_for_stressed_annuities(command, table):
    table(), table("scheme (1).csv", country="OURS")
    asked = (
        *SMALL,
        "task.scheme.table=scheme (1).csv",
        "task.interest=0.03",
        "task.stresses.same.interest=0.03",
    )
    assert command(*asked, "task.years=2006", "task.export.formats=[]", "out=run").status == 0
    assert pd.read_csv("run/stresses.csv")[["country", "change"]].to_numpy().tolist() == [["OURS", 0]]
    assert pd.read_csv("run/actual_expected.csv")["ratio"][0] == pytest.approx(1, abs=0.01)
    settings = Settings(**yaml.safe_load(Path("run/config.yaml").read_text()))
    assert holds_run(Path("run"), settings)
    os.utime("scheme (1).csv", (2**32, 2**32))  # a sweep must not keep a job whose scheme has changed
    assert not holds_run(Path("run"), settings)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("task.scheme.policies=b.csv", "task.scheme.period="),
        ("task.scheme.spread=0.1", "no effect without task.scheme.policies"),
        ("task.book.policies=b.csv task.book.date=2006-01-01", "task.interest=0.03"),
        (
            "task.book.policies=b.csv task.book.date=2030-01-01 task.interest=0.03 task.years=2006",
            "horizon=27",
        ),
    ],
)
def test_a_scheme_that_cannot_be_valued_is_refused_before_the_fit(command, table, keys, message):
    table()
    Path("b.csv").write_text("sex,age,amount\nM,61,100\n")
    run = command(*SMALL, *keys.split(), "out=run")
    assert message in run.err and not Path("run").exists()


def test_a_saved_run_says_its_basis_and_what_it_does_not_carry(command):
    nation, members = mg.simulate_scheme(200)
    frame = nation.select(ages=(60, 70)).to_frame()
    frame["deaths"] *= np.exp(0.25 * (frame["year"] - 2022))  # so that the forecast runs wild
    frame.drop(columns="rate", errors="ignore").to_csv("t.csv", index=False)
    members.to_csv("m.csv", index=False)
    asked = ("task=life", "task.to_age=70", "task.export.formats=[]")
    scheme = ("task.scheme.policies=m.csv", "task.scheme.period=[2015,2022]", "task.percent=90")
    model = ("data=table", "data.path=t.csv", "model=random_walk", "draws=4", "horizon=30")
    fit = command(*asked, *scheme, *model, "out=fit")
    assert fit.status == 0, fit.err
    saved = command(*asked, "task.from_run=fit", "task.interest=0.03", "task.frequency=12", "out=again")
    for text in ("had a scheme", "had task.percent=90", "are implausible", "Paid monthly in advance"):
        assert text in saved.out
        assert text in Path("again/report.html").read_text()
    assert "Table: 100% of every q" in saved.out
    assert "annuity of 1 a year paid monthly in advance" in saved.out
    for key in ("task.percent", "task.stresses.fall.percent"):
        assert "give 80" in command(*asked, "task.from_run=fit", f"{key}=0.8").err
