from pathlib import Path

import numpy as np
import pandas as pd
import yaml


def test_a_search_leaves_its_table_by_rank_and_the_factors(command, table):
    grid = "task.grid={rank:[1,2],year_order:[0,1],year_lambda:[1e-5,1e-3],extrapolation:[random_walk,last_slope]}"
    run = command(
        *(
            "task=select",
            "model=adapt",
            "model.age_lambda=0",
            grid,
            "task.score=tensor_norm",
            "task.origins=[2004]",
        ),
        *("data=table", f"data.path={table()}", "horizon=1", "draws=20", "out=run"),
    )
    assert run.status == 0, run.err
    keys = ["rank", "extrapolation", "year_order"]
    least = pd.read_csv("run/candidates.csv").groupby(keys)["tensor_norm"].min()
    np.testing.assert_array_equal(pd.read_csv("run/best_by_rank.csv")["tensor_norm"], least)
    page = Path("run/report.html").read_text()
    for text in (run.out, page):
        assert "by rank and year_order, with last_slope" in text and f"{least.min():#.4g}*" in text
    assert "<h2>Factors</h2>" in page


def test_the_preset_holds_the_papers_grid(command):
    grid = yaml.safe_load(command("experiment=adapt_search", "--cfg", "job").out)["task"]["grid"]
    assert np.prod([len(values) for values in grid.values()]) == 12 * 9 * 400 * 3
    for name in ("age_lambda", "year_lambda"):
        np.testing.assert_allclose(grid[name], np.geomspace(1e-6, 2e-2, 20), rtol=1e-3)
