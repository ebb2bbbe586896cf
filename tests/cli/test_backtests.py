import json
from pathlib import Path

import pandas as pd
import pytest

import mortgp as mg
from mortgp.cli.folder import recorded_files

SMALL = ("data.countries=SIM_EAST", "data.sexes=male", "horizon=2", "task.origins=[2012,2014]", "out=run")


def test_compare_writes_its_tables_and_resumes(command, monkeypatch):
    models = "task.models=[lee_carter,{name:lee_carter,jump_off:observed,label:observed}]"
    arguments = ("task=compare", models, "task.sums=cause", "draws=50", *SMALL)

    def stop(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr("mortgp.report.page.backtest_page", stop)
        assert command(*arguments).status == 130
    assert [path.name for path in Path("run").iterdir()] == ["folds"]
    run = command(*arguments)
    assert run.status == 0 and "4 of 4 fits were finished earlier" in run.out
    scores = pd.read_csv("run/scores.csv")
    assert list(scores.columns[:8]) == [
        "model",
        "origin",
        "horizon",
        "series",
        "country",
        "sex",
        "cause",
        "cells",
    ]
    assert len(scores) == 2 * 2 * 2 * 5
    direct = mg.backtest(
        mg.models.LeeCarter(), mg.read_table("run/data.csv"), origins=[2012, 2014], horizon=2
    )
    assert scores.query("model == 'lee_carter'")["crps"].mean() == pytest.approx(direct.scores()["crps"][0])
    assert set(pd.read_csv("run/scores_of_sums.csv")["cause"]) == {"total"}
    assert len(pd.read_csv("run/scores_by_age.csv")) == 2 * 5 * 7
    assert list(pd.read_csv("run/comparison.csv")["horizon"]) == ["all", "1", "2"]
    assert "simulated data" in Path("run/report.html").read_text()
    assert {path.name for path in Path("run").iterdir()} == {*recorded_files(Path("run")), "folds"}
    assert "already holds" in command(*arguments).err


@pytest.mark.parametrize("test_years", [0, 1])
def test_select_scores_the_test_years_or_forecasts(command, test_years):
    run = command(
        "task=select", "model=lee_carter", "task.grid={rank:[2,1]}", f"task.test_years={test_years}", *SMALL
    )
    assert run.status == 0, run.err
    selected = json.loads(Path("run/selection.json").read_text())["selected"]
    assert selected == {"rank": pd.read_csv("run/candidates.csv")["rank"][0]}
    if test_years:
        assert set(pd.read_csv("run/scores.csv")["origin"]) == {2015}
    else:
        assert mg.load_model("run/model.nc").model.rank == selected["rank"]
        assert pd.read_csv("run/forecast.csv")["year"].max() == 2018


def test_a_winner_fitted_with_pseudo_deaths_says_so(command):
    grid = "task.grid={rank:[1]}"
    run = command("task=select", "model=lee_carter", grid, "task.fit_pseudo_deaths=0.5", *SMALL)
    assert run.status == 0, run.err
    assert "added 0.5 to the deaths of every cell" in Path("run/report.html").read_text()


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("task=compare model.rank=2", "would ignore model.rank="),
        ("task=compare model=sogp", "would ignore model="),
        ("task=compare task.models=[lee_cartr]", "Did you mean 'lee_carter'"),
        ("task=compare task.models=[{rank:2}]", "needs a name"),
        ("task=compare task.models=[lee_carter] task.baseline=cbd", "Unknown baseline"),
        ("task=backtest model=lee_carter task.origins=2016", "from 1999 to 2015"),
        ("task=backtest task.score=crsp", "Did you mean 'crps'"),
        ("task=select", "task.grid="),
        ("task=select task.grid={rank:[1,2]} model.rank=3", "would be ignored"),
        ("experiment=benchmark_by_cause task.window=5 seed=2", "mortgp seed=2 data=demo"),
    ],
)
def test_a_mistake_is_named_and_leaves_nothing(command, arguments, cause):
    run = command(*arguments.split())
    assert run.status == 1 and cause in run.err
    assert not list(Path().iterdir())


# From an independent script: SVD, a random walk with drift, and the Gaussian CRPS.
@pytest.mark.parametrize(
    ("experiment", "jump_off", "crps", "coverage"),
    [
        ("benchmark_all_causes", "fitted", 0.0587, [83, 66]),
        ("benchmark_all_causes", "observed", 0.0559, [84, 67]),
        ("benchmark_by_cause", "fitted", 0.1670, [77, 62]),
        ("benchmark_by_cause", "observed", 0.1580, [82, 67]),
        ("benchmark_pandemic", "fitted", 0.0456, None),
    ],
)
def test_the_benchmarks_give_the_known_lee_carter_scores(
    real_data, command, monkeypatch, experiment, jump_off, crps, coverage
):
    monkeypatch.setattr("mortgp.report.page.backtest_page", lambda *_: "")  # which takes most of the time
    root = real_data / "world" if "pandemic" in experiment else real_data
    model = (f"model.jump_off={jump_off}", "model.age_weights=equal")
    run = command(f"experiment={experiment}", *model, f"data.root={root}", "draws=2", "out=run")
    assert run.status == 0, run.err
    scores = pd.read_csv("run/scores.csv")
    assert scores["crps"].mean() == pytest.approx(crps, abs=5e-5)
    if coverage:
        assert list((100 * scores[["coverage_95", "coverage_80"]].mean()).round()) == coverage


def test_the_crisis_is_scored_on_log_rates_and_on_the_years_lived(real_data, command):
    models = "task.models=[{name:lee_carter,age_weights:equal,label:lee_carter},random_walk]"
    settings = ("task=compare", models, "task.life_expectancy={age:60}")
    run = command(
        "experiment=benchmark_crisis", f"data.root={real_data}/world", *settings, "draws=50", "out=run"
    )
    assert run.status == 0, run.err
    rates, board, years, tests = (
        pd.read_csv(f"run/{name}.csv", index_col="model")
        for name in (
            "leaderboard",
            *(f"{x}_of_life_expectancy" for x in ("leaderboard", "scores", "comparison")),
        )
    )
    assert rates["crps"]["lee_carter"] == pytest.approx(0.2433, abs=5e-5)
    own = years.loc["random_walk"]
    assert len(own) == 2 * 6 * 10 and set(own["to_age"]) == {85}
    assert (own["life_expectancy"] - own["observed"]).mean() == pytest.approx(board["bias"]["random_walk"])
    assert tests["ratio"].iloc[0] == pytest.approx(own["crps"].mean() / board["crps"]["lee_carter"])
    for text in (run.out, Path("run/report.html").read_text()):
        assert "between ages 60 and 85" in text and f"{own['interval_score_95'].mean():#.4g}" in text
    assert {path.name for path in Path("run").iterdir()} == {*recorded_files(Path("run")), "folds"}
