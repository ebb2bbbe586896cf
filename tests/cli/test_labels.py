"""Labels are text: in every CSV and page, on reading back, and never in a path."""

import csv
from itertools import product
from pathlib import Path

import pandas as pd
import pytest
import xarray as xr

import mortgp as mg
from mortgp.labels import guarded, unguarded

LABELS = ["=cmd()", "<script>alert(1)</script>", "../x", "'@x", "-$\\x$"]


def test_guarding_has_an_exact_inverse():
    for text in ("".join(letters) for n in range(5) for letters in product("'=+-@ \t\ra", repeat=n)):
        assert unguarded(guarded(text)) == text
        assert not guarded(text).lstrip().startswith(tuple("=+-@"))
    assert guarded("'s-Hertogenbosch") == unguarded("'s-Hertogenbosch") == "'s-Hertogenbosch"


@pytest.mark.parametrize(
    "task",
    [
        ["task=inspect", "data.icd_changes=2004"],
        ["task=forecast", "task.sums=[sex]", "task.exposure=future.csv"],
        ["task=backtest", "task.origins=[2005]", "task.sums=[sex]", "task.workers=1"],
    ],
    ids=lambda task: task[0],
)
def test_labels_stay_text(command, tmp_path, task):
    rows = [
        (label, "<b>", sex, age, year, (age - 50) * 9 + (year * age) % 7, 10_000)
        for label, sex, age, year in product(LABELS, ("female", "male"), (60, 61, 62), range(2000, 2010))
    ]
    frame = pd.DataFrame(rows, columns=["country", "=<script>", "sex", "age", "year", "deaths", "exposure"])
    written = frame.assign(country=frame["country"].map(guarded))
    written.query("year < 2008").to_csv("t.csv", index=False)
    written.query("year >= 2008").drop(columns="deaths").to_csv("future.csv", index=False)
    run = command(
        *task, "model=lee_carter", "data=table", "data.path=t.csv", "horizon=2", "draws=20", "out=a/b"
    )
    assert run.status == 0, run.err

    for file in (path for path in tmp_path.rglob("*") if path.is_file()):
        name = file.relative_to(tmp_path).as_posix()
        assert name in ("t.csv", "future.csv") or name.startswith("a/b/")
        assert file.stem != "x" and not set("=<@$") & set(name)
    for file in Path("a").rglob("*.csv"):
        for cell in {cell for row in csv.reader(file.read_text().splitlines()) for cell in row}:
            if cell.startswith(tuple("=+-@")):
                float(cell)
    for file in Path("a").rglob("*.html"):
        assert "<script" not in file.read_text() and "<b>" not in file.read_text()
    for file in Path("a").rglob("*.nc"):
        with xr.open_datatree(file, engine="h5netcdf") as tree:
            assert not set("=<@$.") & set("".join(tree.groups))
    back = mg.read_table("a/b/data.csv")
    assert back.grid.levels("country") == sorted(LABELS)
    assert back.grid.levels("=<script>") == ["<b>"]
    assert Path("a/b/icd_changes.png").exists() == ("task=inspect" in task)
    if "task=forecast" in task:
        assert mg.load_model("a/b/model.nc").data.grid == back.grid
        assert "&lt;script&gt;" in Path("a/b/report.html").read_text()
