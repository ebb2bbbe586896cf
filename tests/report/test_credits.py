"""The sources' credits reach every page, and every exported table that has room for them."""

import xml.etree.ElementTree as ET
from pathlib import Path

import pandas as pd
import pytest
from matplotlib.figure import Figure

import mortgp as mg
from mortgp.cli import main
from mortgp.cli.sources import DataConfig

CREDIT = "Births & <deaths>: https://example.org/a/b. The conclusions are the author's."
IN_HTML = "<p>Births &amp; &lt;deaths&gt;: https://example.org/a/b. The conclusions are the author&#39;s.</p>"
FOLDS = ("horizon=1", "task.origins=[2014]", "task.workers=1")
LIFE = ("task=life", "task.age=65", "task.to_age=75")


@pytest.fixture
def credited(whole):
    return whole.with_provenance(credits=(CREDIT,), columns={"t.csv": {"死亡": "deaths"}})


@pytest.fixture
def report(credited, tmp_path, monkeypatch):
    """Run the command on credited data, with its pictures left blank, and give the page."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(DataConfig, "read", lambda *_: credited)
    monkeypatch.setattr(Figure, "savefig", lambda *_, **__: None)

    def run(*arguments):
        assert main([*arguments, "out=run"]) == 0
        return Path("run/report.html").read_text(encoding="utf-8")

    return run


def forecast_of(data):
    return mg.models.create("random_walk").fit(data).forecast(2, draws=20)


@pytest.mark.parametrize(
    "task",
    [
        ("task=forecast", "model=random_walk", "horizon=1"),
        ("task=backtest", "model=random_walk", *FOLDS),
        ("task=select", "model=lee_carter", "task.grid={rank:[1,2]}", *FOLDS),
        (*LIFE, "model=random_walk"),
    ],
    ids=lambda task: task[0],
)
def test_every_page_has_the_credit_once(report, task):
    assert report(*task, "data=demo", "draws=20").count(IN_HTML) == 1


def test_stored_runs_credit_the_causes_the_total_and_the_scheme(report, credited, monkeypatch):
    forecast_of(credited).save("causes.nc")
    total = credited.sum("cause").with_provenance(credits=("The total's.", CREDIT))
    forecast_of(total).save("total.nc")
    scheme = total.with_provenance(credits=("The scheme's.",))
    monkeypatch.setattr("mortgp.cli.tasks.life_options.Scheme.read", lambda _: scheme)
    page = report(*LIFE, "task.from_run=causes.nc", "task.total_run=total.nc", "task.export.formats=xlsx")
    assert page.count(IN_HTML) == page.count("<p>The total&#39;s.") == page.count("<p>The scheme&#39;s.") == 1
    for name in ("q", "q_table", "improvement_factors"):
        sheet = pd.read_excel(f"run/{name}.xlsx", "sources", header=None, engine="calamine")
        assert list(sheet[0]) == [CREDIT, "The total's.", "The scheme's."]


def test_a_stored_fit_keeps_its_provenance_and_credits_xtbml(credited, tmp_path):
    mg.models.create("random_walk").fit(credited).save(tmp_path / "model.nc")
    fitted = mg.load_model(tmp_path / "model.nc")
    assert fitted.data.provenance == credited.provenance
    table = mg.demography.q_table(fitted.forecast(1, draws=10), to_age=75)
    (file,) = mg.demography.export_q(table[table["age"] > 64], tmp_path / "q.xml")
    assert ET.parse(file).findtext("ContentClassification/Comments").endswith(CREDIT)


def test_a_run_stored_without_credits_shows_none():
    assert (
        mg.Forecast.load(Path(__file__).parents[1] / "stored/format_2/draws.nc").data.provenance.credits == ()
    )
