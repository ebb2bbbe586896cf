"""Every model on both accuracy benchmarks.

MORTGP_DATA=data python experiments/leaderboard.py [model ...]

It takes about an hour of CPU. Finished folds are kept in outputs/leaderboard, so it resumes; delete that folder after
changing a model.
"""

import logging
import os
import sys
from pathlib import Path

import pandas as pd

import mortgp as mg

ROOT = Path(os.environ.get("MORTGP_DATA", "data"))
COUNTRIES = ["AUT", "CHE", "CZE", "DNK", "ESP", "FRATNP", "GBR_NP", "HUN", "LTU", "NLD", "POL", "SWE"]
# Defaults, but for these, which would take hours.
QUICKER = {name: {"restarts": 0} for name in ("slfm", "lmc", "full_rank")} | {
    name: {"inference": "laplace"} for name in ("dmp_ap", "dmp_lc")
}


def benchmarks() -> dict[str, tuple[mg.MortalityData, dict]]:
    totals = mg.read_hmd(ROOT / "hmd", countries=COUNTRIES, ages=(60, 84), years=(1967, 2016))
    causes = mg.read_hcd(
        ROOT / "hcd",
        countries=["EST", "LTU", "LVA", "POL", "USA"],
        causes="major6",
        ages=(40, 84),
        years=(1979, 2012),
    )
    return {
        "all causes": (totals, {"origins": [1996, 2006], "window": 30}),
        "by cause": (
            causes,
            {"origins": [1998, 2002], "window": 20, "pseudo_deaths": 0.5, "fit_pseudo_deaths": 0.5},
        ),
    }


def entry(result: mg.evaluation.Backtest) -> dict[str, str]:
    row, fits = result.scores().iloc[0], result.fits
    mark = ("" if fits["converged"].all() else "*") + ("†" if fits["error"].notna().any() else "")
    return {
        "CRPS": f"{row['crps']:.4f}{mark}",
        "95% / 80% cover": f"{row['coverage_95']:.1%} / {row['coverage_80']:.1%}",
    }


def as_markdown(table: pd.DataFrame) -> str:
    rows = [["", *map(str, table.columns)], ["---"] * (1 + table.shape[1])]
    rows += [[str(name), *row] for name, row in table.fillna("").iterrows()]
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def main(names: list[str]) -> None:
    logging.getLogger("mortgp").setLevel(logging.ERROR)
    studies, board, flagship = benchmarks(), {}, {}
    for name in names:
        model, row = mg.models.create(name, **QUICKER.get(name, {})), {}
        for title, (data, folds) in studies.items():
            try:
                result = mg.backtest(model, data, **folds, store="outputs/leaderboard")
            except mg.MortgpError as error:
                print(f"{name}, {title}: {error}", file=sys.stderr)
                continue
            row |= {f"{title}: {column}": text for column, text in entry(result).items()}
            if name == "structural":
                flagship[title] = result
        print(name, row, file=sys.stderr, flush=True)
        board[f"`{name}`"] = row
    table = pd.DataFrame.from_dict(board, orient="index")
    print(as_markdown(table.sort_values(table.columns[0])))
    for title, result in flagship.items():
        for by in ("horizon", "age"):
            cover = result.scores(by).set_index(by)[["coverage_95", "coverage_80"]]
            print(f"\nstructural, {title}, by {by}\n\n{as_markdown(cover.T.map('{:.0%}'.format))}")


if __name__ == "__main__":
    main(sys.argv[1:] or mg.models.names())
