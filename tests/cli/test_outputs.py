"""What `task=forecast` makes of any model's parameters, diagnostics and logs."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import mortgp as mg
from mortgp.cli.job import Job
from mortgp.models.gp.ranks import section
from tests.forecast.test_model import Level

SMALL = (
    "model=icm",
    "data.sexes=male",
    "data.ages=[60,69]",
    "data.years=[2012,2016]",
    "horizon=2",
    "draws=50",
    "out=run",
)


class Talkative(Level):
    log: str = ""
    fails: bool = False

    def fit_group(self, data, context):
        context.log_dir.mkdir(parents=True)
        if self.log:
            (context.log_dir / self.log).write_text("loss")
        if self.fails:
            raise mg.MortgpError("It broke.")
        estimate = super().fit_group(data, context)
        extra = {
            "lengthscale": xr.DataArray([3.0, 4.0], {"latent": [1, 2]}),
            "loadings": estimate.parameters["level"] * xr.DataArray([1, 10], {"latent": [1, 2]}),
        }
        row = {"log_likelihood": 1234.5, "free_parameters": 7, "bic": -9.0, "converged": True}
        ranks = [row | {"rank": rank, "chosen": rank == 2} for rank in (1, 2)]
        diagnostics = {"ranks": ranks, "r_hat": 1.0042, "ess_bulk": 812.3, "divergences": 0}
        return replace(estimate, parameters=estimate.parameters.assign(extra), diagnostics=diagnostics)

    def report_sections(self, fitted, forecast):
        return [section(fitted.estimates[0].diagnostics["ranks"])]


@pytest.fixture
def run(command, monkeypatch):
    def run(*arguments, **options):
        monkeypatch.setattr(Job, "create_model", lambda job: Talkative(**options))
        return command(*SMALL, *arguments)

    return run


def test_parameters_sums_improvement_and_diagnostics(run):
    result = run("data.countries=SIM_EAST", "task.sums=[cause,[cause,sex]]")
    assert result.status == 0, result.err
    parameters = pd.read_csv("run/parameters.csv", dtype={"latent": str})
    assert list(parameters.columns) == ["parameter", "series", "latent", "value"]
    level = parameters.query("parameter == 'level'").set_index("series")["value"]
    second = parameters.query("parameter == 'loadings' and latent == '2'").set_index("series")["value"]
    pd.testing.assert_series_equal(second, 10 * level)
    assert json.loads(Path("run/fit.json").read_text())["parameters"]["lengthscale[2]"] == 4
    sums, parts = pd.read_csv("run/sums.csv"), pd.read_csv("run/forecast.csv")
    assert list(sums.columns) == list(parts.columns)
    assert set(zip(sums["sex"], sums["cause"], strict=True)) == {("male", "total"), ("total", "total")}
    added = parts.groupby(["age", "year"])["rate"].sum()
    np.testing.assert_allclose(sums.query("sex == 'male'")["rate"], added, rtol=0.05)
    improvement = pd.read_csv("run/improvement.csv")
    assert improvement["year"].min() == 2013 and (improvement["improvement"] == 0).all()
    for text in (result.out, Path("run/report.html").read_text(encoding="utf-8")):
        assert "R-hat 1.004" in text and "ESS 812" in text and "over cause and sex" in text
        assert (text.count("1,234.50"), text.count("chosen")) == (2, 1)
    assert not Path("run/logs").exists()


def test_a_bad_sum_is_refused_before_the_fit(run):
    assert "Did you mean 'cause'" in run("task.sums=causes", fails=True).err
    assert "lists of factors" in run("task.sums=[[]]").err


def test_logs_arrive_with_the_run_and_overwriting_spares_the_users_own(run, monkeypatch):
    monkeypatch.setattr("mortgp.report.page.forecast_page", lambda *_: "")

    def logs():
        return {path.name for path in Path("run/logs").rglob("*.*")}

    assert "It broke" in run(log="a.csv", fails=True).err and not list(Path().iterdir())
    assert "group" in run("task.sums=cause", log="a.csv").out and logs() == {"a.csv"}
    assert run("overwrite=true", log="b.csv", fails=True).status == 1 and logs() == {"a.csv"}
    Path("run/logs/mine.txt").touch()
    assert run("overwrite=true", log="b.csv").status == 0 and logs() == {"b.csv", "mine.txt"}
    Path("run/logs/mine.txt").unlink()
    assert run("overwrite=true").status == 0
    assert not Path("run/logs").exists()


def test_a_sum_of_some_causes_does_not_read_back_as_all(command):
    assert command("task=inspect", "data=demo", "data.sum_over=cause", "out=some").status == 0
    back = command(
        "task=life", "data=table", "data.path=some/data.csv", "model=random_walk", "task.to_age=85"
    )
    assert back.status != 0
    assert "some_causes" in back.err
