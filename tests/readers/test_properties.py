"""Writing then reading gives the same data, and regrouping keeps the totals."""

from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose

from mortgp import MortalityData, read_table
from mortgp.data.ages import AgeGroups
from mortgp.data.grid import Grid
from mortgp.labels import guarded
from tests.readers.saving import save

LABELS = ["lung", "=cmd()", "<script>", "a,b;c", 'say "ah"', "Åland", "NA", "007", "-1", "'=x", "心臓"]


def random_data(rng, gaps):
    lower = np.cumsum(rng.integers(1, 6, rng.integers(2, 6)))
    ages = AgeGroups.of(lower, [*np.diff(lower), [None, 5][rng.integers(2)]])
    causes = rng.choice(LABELS, rng.integers(2, 6), replace=False).tolist()
    grid = Grid(("cause", "sex"), tuple(product(causes, ["female", "male"])), ages, range(1990, 1993))
    exposure = np.tile(10 ** rng.uniform(1, 7, (2, *grid.shape[1:])), (len(causes), 1, 1))
    deaths = (exposure * rng.uniform(0, 0.1, grid.shape)).round(rng.integers(0, 5))
    deaths[:, :, 1][rng.random(grid.shape[:2]) < gaps] = np.nan
    return MortalityData(grid, deaths=deaths, exposure=exposure.round(3))


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize(
    "form", [("csv",), ("csv", ";", ",", "utf-8-sig"), ("tsv", "\t", ".", "utf-16"), ("xlsx",), ("parquet",)]
)
def test_writing_then_reading_gives_the_same_data(tmp_path, seed, form):
    rng = np.random.default_rng(seed)
    frame = random_data(rng, gaps=0.2).to_frame()
    written = frame.assign(cause=frame["cause"].map(guarded))
    written = written.iloc[rng.permutation(len(frame)), rng.permutation(frame.shape[1])]
    file = tmp_path / f"t.{form[0]}"
    if form[0] == "parquet":
        written.to_parquet(file)
    else:
        rows = written.astype(object).where(written.notna(), "").to_numpy().tolist()
        save(file, [list(written.columns), *rows], *form[1:])
    assert read_table(file).to_frame().equals(frame)


@pytest.mark.parametrize("seed", range(10))
def test_regrouping_keeps_the_totals(seed):
    rng = np.random.default_rng(seed)
    data = random_data(rng, gaps=0)
    first, *others = data.grid.ages.lower
    groups = {}
    for cause in data.grid.levels("cause"):
        groups.setdefault(f"group{rng.integers(3)}", []).append(cause)
    regrouped = data.regroup_causes(groups).regroup_ages([first, *(a for a in others if rng.random() < 0.5)])
    for sex in ("female", "male"):
        before, after = data.select(sex=sex), regrouped.select(sex=sex)
        assert_allclose(after.deaths.sum(["series", "age"]), before.deaths.sum(["series", "age"]), rtol=1e-13)
        assert_allclose(after.exposure[0].sum("age"), before.exposure[0].sum("age"), rtol=1e-13)
