"""Kernel structures in the command."""

from pathlib import Path

import pandas as pd
import pytest
from hydra.core.override_parser.overrides_parser import OverridesParser

import mortgp as mg
from mortgp.cli.arguments import CommandLine

APC = "matern52(age)*walk(year)+matern12(cohort)"


def parsed(*arguments):
    return OverridesParser.create().parse_overrides(CommandLine(arguments).overrides())[0]


@pytest.mark.parametrize("typed", [f"{APC},walk(year)", f"choice({APC},walk(year))", f"'{APC}',walk(year)"])
def test_a_sweep_takes_structures_as_typed(typed):
    swept = parsed("-m", f"model.kernel={typed}").sweep_string_iterator()
    assert [parsed(f"key={x}").value() for x in swept] == [APC, "walk(year)"]


def test_a_grid_takes_structures_and_hydras_calls_stay_calls():
    assert parsed(f"task.grid={{kernel:[{APC},rbf(age) * walk(year)]}}").value() == {
        "kernel": [APC, "rbf(age) * walk(year)"]
    }
    assert list(parsed("-m", "model.kernel=choice(rbf)").sweep_string_iterator()) == ["rbf"]


def test_a_search_starts_at_the_typed_kernel_and_shows_the_leaders(command, table):
    run = command(
        *("task=select", "model=gp", "model.kernel=walk(year)", "model.restarts=0", "model.max_iterations=5"),
        *("task.grid={kernel:search}", "task.score=bic", "task.budget=2", "task.test_years=1"),
        *("data=table", f"data.path={table()}", "out=run"),
    )
    assert run.status == 0, run.err
    tried = pd.read_csv("run/candidates.csv")
    assert tried.sort_values("round")["kernel"].iloc[0] == "walk(year)" and len(tried) == 2
    for text in (run.out, Path("run/report.html").read_text()):
        assert all(kernel in text for kernel in tried["kernel"])
    assert "by BIC on the years to 2004" in run.out + run.err
    assert mg.models.GP(kernel=tried["kernel"][0]).kernel in Path("run/selection.json").read_text()
