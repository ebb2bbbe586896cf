"""The helper process gives the very pictures that the caller would, and is never needed."""

import os
import sys
import time

import pytest
from matplotlib.figure import Figure

from mortgp.report.pictures import drawing, embedded

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks a helper")


@pytest.mark.parametrize("trouble", [lambda: time.sleep(60), lambda: 1 / 0], ids=["hangs", "fails"])
def test_the_caller_draws_what_the_helper_has_not(trouble, monkeypatch, tmp_path):
    monkeypatch.setattr("joblib.cpu_count", lambda: 2)
    caller, drawn_here, mark = os.getpid(), [], tmp_path / "helper"

    def plot(width):
        if os.getpid() == caller:
            drawn_here.append(width)
        elif width == 1:
            (tmp_path / "pid").write_text(str(os.getpid()))
            (tmp_path / "pid").rename(mark)
            trouble()
        return Figure(figsize=(width, 1))

    with drawing({"first": lambda: plot(1), "last": lambda: plot(2)}, helped=True) as picture:
        deadline = time.monotonic() + 30
        while not mark.exists() and time.monotonic() < deadline:
            time.sleep(0.01)
        assert [picture("first"), picture("last")] == [embedded(Figure(figsize=(x, 1))) for x in (1, 2)]
    assert drawn_here == [1]
    with pytest.raises(ProcessLookupError):
        os.kill(int(mark.read_text()), 0)
