from types import SimpleNamespace

import pytest

from mortgp.cli import main


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Run the command in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("MORTGP_DATA", raising=False)

    def run(*arguments):
        status = main(arguments)
        out, err = capsys.readouterr()
        return SimpleNamespace(status=status, out=out, err=err)

    return run


@pytest.fixture
def table(tmp_path):
    """Write a small tidy table of invented numbers, with further rows if given."""

    def write(name="t.csv", country="AAA", extra=""):
        rows = [
            f"{country},male,{age},1,{year},{(age - 50) * 9 + (year * age) % 7},10000\n"
            for age in range(60, 64)
            for year in range(2000, 2006)
        ]
        header = "country,sex,age,age_width,year,deaths,exposure\n"
        (tmp_path / name).write_text(header + "".join(rows) + extra, encoding="utf-8")
        return name

    return write
