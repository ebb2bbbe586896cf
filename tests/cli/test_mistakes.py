from pathlib import Path

import pytest

MISTAKES = [
    ("horizn=3", "Did you mean 'horizon'"),
    ("horizon=100000", "horizon=100000"),
    ("horizon=${nothing}", "nothing"),
    ("icm", "not key=value"),
    ("model=icn", "Did you mean 'icm'"),
    ("model=icm model.rnak=2", "Did you mean 'rank'"),
    ("model=icm model.rank.low=2", "rank={'low': 2}"),
    ("task=dance", "Unknown task 'dance'"),
    ("data=absent.yaml", "absent.yaml"),
    ("data.contries=[A]", "Did you mean 'countries'"),
    ("data.countries=[XXX]", "XXX"),
    ("data.countries=A,B", "data.countries=[A,B]"),
    ("data.ages=[50,", "Cannot read the setting"),
    ("data.years=[1800,1810]", "1800-1810"),
    ("data.path=t.csv", "data=table"),
    ("data=table", "data.path="),
    ("data=table data.path=absent.csv", "absent.csv"),
    ("data=table data.path=twice.csv", "Duplicate rows"),
    ("data=table data.path=negative.csv", "Negative exposure"),
    ("data=hcd_cancer horizon=5", "horizon=5 data=demo"),
    ("out=twice.csv/run", "is a file"),
    ("-m model=icm,nothing", "Unknown model 'nothing'"),
    ("-m seed=1,2 data.countries=XXX out=a/b", "XXX"),
]


@pytest.mark.parametrize(("arguments", "cause"), MISTAKES)
def test_a_mistake_gets_a_few_plain_lines_and_leaves_nothing(command, table, arguments, cause):
    table("twice.csv", extra="AAA,male,60,1,2000,5,10000\n")
    table("negative.csv", extra="AAA,male,60,1,2006,5,-1\n")
    run = command(*arguments.split())
    assert run.status == 1
    assert cause in run.err
    assert len(run.err.splitlines()) <= 10
    assert sorted(path.name for path in Path().iterdir()) == ["negative.csv", "twice.csv"]
