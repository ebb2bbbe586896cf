import json
from pathlib import Path

import numpy as np
import pytest

from mortgp import MortgpError
from mortgp.cli.folder import RunFolder, write_json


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


def test_json_is_strict(tmp_path):
    write_json(tmp_path / "x.json", {"a": np.array([1.0, np.nan]), "b": {"c": np.inf, "d": np.int64(2)}})
    assert json.loads((tmp_path / "x.json").read_text()) == {"a": [1.0, None], "b": {"c": None, "d": 2}}
