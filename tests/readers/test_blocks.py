"""A file is read in pieces, by one parser or the other. Where the pieces end must not matter."""

import numpy as np
import pytest

from mortgp import MortgpError
from mortgp.readers.decoding import blocks, text
from tests.readers.saving import as_csv

HEADER = ["region", "note", "age", "year", "deaths", "exposure"]
NOTES = ["", "a, b", 'said "so"', "two\nlines", " padded "]


def table(rng):
    rows = [
        [
            "" if age or year > 2000 else region,
            rng.choice(NOTES, p=[0.9, *[0.025] * 4]),
            age,
            year,
            rng.integers(9),
            900.5,
        ]
        for region in ("Nörth", "South", "West")
        for age in range(8)
        for year in range(2000, 2005)
    ]
    deaths = np.reshape([row[4] for row in rows], (3, 8, 5))
    for extra in ([], [""] * 6, HEADER):
        rows.insert(rng.integers(2, len(rows)), extra)
    return [["Simulated"], HEADER, *rows, *[["A footer, of many lines"]] * 30], deaths


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("piece", [150, 700, 10**6])
@pytest.mark.parametrize("fast", [True, False])
def test_values_and_line_numbers(read, monkeypatch, seed, piece, fast):
    monkeypatch.setattr(text, "_PIECE", piece)
    if not fast:
        monkeypatch.setattr(blocks, "_regular", lambda *_: None)
    rows, deaths = table(np.random.default_rng(seed))
    written = as_csv(rows)
    assert np.array_equal(read(written, ignore="note").deaths, deaths)
    assert np.array_equal(read(written, ignore="note", where={"region": "South"}).deaths[0], deaths[1])
    before, _, after = written.rpartition("900.5")
    with pytest.raises(MortgpError, match=f"not a number in line {before.count(chr(10)) + 1}:"):
        read(f"{before}many{after}", ignore="note")
