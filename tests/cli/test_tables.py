"""Tables through the command."""

import re
from pathlib import Path

import pandas as pd

ROWS = "".join(f"{sex};{age};2000;{10 * sex};1000;x\n" for sex in (1, 2) for age in (70, 71))


def test_advice_is_typed_as_it_is_printed_and_inspect_shows_the_columns(command):
    Path("t.csv").write_text("Gender;Age;Year;Deaths;Population;Note\n" + ROWS)
    arguments = ["task=inspect", "data=table", "data.path=t.csv", "data.ignore=Note", "out=run"]
    (advice,) = re.findall(r'type "(data\.labels=.*)"', command(*arguments).err)
    result = command(*arguments, advice.replace("?", "male", 1).replace("?", "female"))
    assert "Columns of t.csv:\n  Gender: factor sex\n" in result.out
    assert "Population: exposure\n  Note: left out (in `ignore`)" in result.out
    read = pd.read_csv("run/data.csv")
    assert read.groupby("sex")["deaths"].sum().to_dict() == {"female": 40, "male": 20}
    assert command(*arguments, "data.labels={sex:{1:male,2:female}}", "out=again").status == 0
    assert pd.read_csv("again/data.csv").equals(read)


def test_future_exposures_are_read_as_any_table_is(command, table):
    rows = "".join(f"Men;{age} years;1,5;2,5\n" for age in range(60, 64))
    Path("future.csv").write_text("Projection\nSex;Age;2006;2007\n" + rows, encoding="utf-16")
    settings = ("model=random_walk", "data=table", f"data.path={table()}", "horizon=2", "out=run")
    result = command(*settings, "task.exposure=future.csv", "task.exposure_options={scale:{exposure:1000}}")
    assert result.status == 0, result.err
    deaths, rates = (pd.read_csv(f"run/{x}.csv").query("year > 2005") for x in ("deaths", "forecast"))
    people = deaths["year"].map({2006: 1500, 2007: 2500})
    assert (deaths["deaths"] / rates["rate"] / people).between(0.9, 1.1).all()
