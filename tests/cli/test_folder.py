import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from mortgp import MortgpError
from mortgp.cli.folder import RunFolder, write_csv, write_json


def contents(folder):
    return {path.name: path.read_text() for path in folder.iterdir()}


def write(folder, overwrite=False, **files):
    with RunFolder(folder, overwrite).writing() as scratch:
        for name, text in files.items():
            (scratch / f"{name}.csv").write_text(text)


def test_overwriting_is_asked_for_and_removes_only_a_runs_files(tmp_path):
    write(tmp_path, data="old", forecast="old")
    (tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(MortgpError, match="overwrite=true"):
        write(tmp_path, data="new")
    write(tmp_path, overwrite=True, data="new")
    assert contents(tmp_path) == {"data.csv": "new", "notes.txt": "mine"}


def test_an_interrupted_run_leaves_no_folder(tmp_path):
    with pytest.raises(KeyboardInterrupt), RunFolder(tmp_path / "a/b", False).writing() as scratch:
        (scratch / "data.csv").write_text("half")
        raise KeyboardInterrupt
    assert contents(tmp_path) == {}


def test_a_failed_replacement_keeps_the_earlier_run(tmp_path, monkeypatch):
    write(tmp_path, data="old")
    replace = Path.replace

    def failing(source, target):
        if source.name == "forecast.csv":
            raise OSError(28, "No space left on device")
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", failing)
    with pytest.raises(MortgpError, match="No space"):
        write(tmp_path, overwrite=True, data="new", forecast="new")
    assert contents(tmp_path) == {"data.csv": "old"}


def test_a_table_is_written_as_pandas_writes_it(tmp_path, monkeypatch):
    monkeypatch.setattr("mortgp.cli.csv_text._ROWS_AT_ONCE", 700)
    rng = np.random.default_rng(0)
    floats = rng.normal(size=2000) * 10.0 ** rng.integers(-20, 20, 2000)
    floats[:10] = 0.0, -0.0, np.nan, np.inf, -np.inf, 1e-4, 1e9, 1e16, 5e-324, 100.0
    frame = pd.DataFrame({"x": floats, "whole, too": floats.round(), "single": floats.astype("float32")})
    cells = {"text": ['a"b', "ä,", "c\nd", None], "mixed": [1, 1.0, True, None, "a"], "flag": [True, False]}
    for name, values in cells.items():
        frame[name] = values * (2000 // len(values))
    frame = frame.assign(width=pd.array([5, None] * 1000, dtype="Int64"), year=np.arange(2000), empty=None)
    for table in (frame, frame[["x"]], frame[:0]):
        write_csv(tmp_path / "t.csv", table)
        assert (tmp_path / "t.csv").read_bytes() == table.to_csv(index=False, lineterminator="\n").encode()


def test_json_is_strict(tmp_path):
    write_json(tmp_path / "x.json", {"a": np.array([1.0, np.nan]), "b": {"c": np.inf, "d": np.int64(2)}})
    assert json.loads((tmp_path / "x.json").read_text()) == {"a": [1.0, None], "b": {"c": None, "d": 2}}


QUICK = ("data=table", "model=lee_carter", "draws=10", "horizon=2", "out=.")


def test_the_users_files_outlive_runs_that_write_their_names_or_not(command, table):
    mine = ["book.csv", "experience.csv", "q_table_client.xml", "risk.csv", "unfinished.yaml", "indices.csv"]
    for name in mine:
        Path(name).write_text("mine")
    run = command(*QUICK, f"data.path={table('basis.csv')}")
    assert run.status == 0 and "This run's is mortgp_indices.csv" in run.out, run.err
    assert len(pd.read_csv("mortgp_indices.csv")) == 8
    assert command("task=inspect", "data=table", "data.path=data.csv", "out=.", "overwrite=true").status == 0
    assert {path.name for path in Path().iterdir()} == {*mine, "basis.csv", "config.yaml", "data.csv"}
    assert {Path(name).read_text() for name in mine} == {"mine"}


@pytest.mark.parametrize(
    ("name", "keys"),
    [
        ("data.csv", ["data.path=data.csv"]),
        ("deaths.csv", ["data.sources=[{source:table,path:dea*.csv}]"]),
        ("basis.csv", ["task=life", "data.path=basis.csv", "task.scheme.table=basis.csv"]),
        (
            "risk.csv",
            ["task=life", "task.risk=true", "task.book.policies=risk.csv", "task.book.date=2006-01-01"],
        ),
    ],
)
def test_an_input_is_not_replaced_by_a_result(command, table, name, keys):
    before = Path(table(name)).read_text()
    Path("config.yaml").write_text("mine")
    run = command(*QUICK, *keys, "overwrite=true")
    assert f"{name} is an input of this run" in run.err and "Data:" not in run.out
    assert contents(Path()) == {name: before, "config.yaml": "mine"}
