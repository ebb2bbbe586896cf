"""Models on the six accuracy benchmarks, as the presets in conf/experiment define them.

MORTGP_DATA=data python experiments/leaderboard.py [--benchmarks NAME,...] [MODEL ...]

A MODEL is a name and any options, such as 'icm dynamics=moving'; the default is every model. The benchmarks of hard
times and the whole table read $MORTGP_DATA/world/hmd if there is one, and else $MORTGP_DATA/hmd like the others.
Finished folds are kept in outputs/leaderboard, so it resumes.
"""

import argparse
import logging
import os
import sys
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd
import yaml

import mortgp as mg

ROOT = Path(os.environ.get("MORTGP_DATA", "data"))
WORLD = ROOT / "world" if (ROOT / "world").is_dir() else ROOT
TEN_YEARS = ("all causes", "by cause")
TITLES = (*TEN_YEARS, "crisis", "pandemic", "thirty years", "whole table")
BASELINE = "lee_carter age_weights=equal"  # as published
# Defaults, but for these, which would take hours.
QUICKER = {name: {"restarts": 0} for name in ("slfm", "lmc", "full_rank")} | {
    name: {"inference": "laplace"} for name in ("dmp_ap", "dmp_lc")
}
# Further rows of the default run.
VARIANTS = (
    *(f"{name} dynamics=moving" for name in ("icm", "multilevel_icm", "full_rank")),
    *(f"reconciled by_cause={name}" for name in ("lee_carter", "li_lee")),
)
OF_CAUSES = ("nested_li_lee", "dmp_ap", "dmp_lc", "reconciled")  # models that need them


def preset(title: str) -> dict[str, Any]:
    file = Path(__file__).parents[1] / "conf" / "experiment" / f"benchmark_{title.replace(' ', '_')}.yaml"
    return yaml.safe_load(file.read_text())


def benchmarks(titles: Sequence[str] = TEN_YEARS) -> dict[str, tuple[mg.MortalityData, dict]]:
    """Each one's data, and the arguments of `mg.backtest` that score its log rates."""
    found = {}
    for title in titles:
        config, root = preset(title), ROOT if title in TEN_YEARS else WORLD
        selection = config["data"]
        selection["countries"], groups = (
            selection.pop("countries_if_present"),
            selection.pop("age_groups", None),
        )
        data = (
            mg.read_hcd(root / "hcd", **selection)
            if "causes" in selection
            else mg.read_hmd(root / "hmd", **selection)
        )
        folds = {key: x for key, x in config["task"].items() if key not in ("score", "life_expectancy")}
        found[title] = data.regroup_ages(groups) if groups else data, folds | {"horizon": config["horizon"]}
    return found


def model_of(entry: str) -> mg.Model:
    name, *settings = entry.split()
    options = {key: yaml.safe_load(value) for key, _, value in (text.partition("=") for text in settings)}
    return mg.models.create(name, **QUICKER.get(name, {}) | options)


def cell(result: mg.evaluation.Backtest, baseline: mg.evaluation.Backtest, score: str, digits: int) -> str:
    """The score, its ratio to the baseline's at the same origins, and the cover of the 95% and 80% bands."""
    row, fits = result.scores().iloc[0], result.fits
    others = baseline.scores("origin").set_index("origin").loc[result.origins]
    ratio = row[score] * others["cells"].sum() / (others[score] @ others["cells"])
    failed = fits["error"].notna()
    mark = ("" if fits["converged"][~failed].all() else "*") + ("†" if failed.any() else "")
    cover = f"{100 * row['coverage_95']:.1f} / {100 * row['coverage_80']:.1f}"
    return f"{row[score]:.{digits}f}{mark} ({ratio:.2f}) {cover}"


def as_markdown(table: pd.DataFrame, corner: str = "") -> str:
    rows = [[corner, *map(str, table.columns)], ["---"] * (1 + table.shape[1])]
    rows += [[str(name), *row] for name, row in table.fillna("").iterrows()]
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def main(entries: Sequence[str], titles: Sequence[str]) -> None:
    logging.getLogger("mortgp").setLevel(logging.ERROR)
    models, flagship = {entry: model_of(entry) for entry in (BASELINE, *entries)}, {}
    rates, lives = (pd.DataFrame("", [f"`{x}`" for x in models], list(titles)) for _ in range(2))
    for title, (data, folds) in benchmarks(titles).items():
        score, results = preset(title)["task"].get("score", "crps"), {}
        for entry, model in models.items():
            place, started = (f"`{entry}`", title), time.process_time()
            if model.name in OF_CAUSES and "cause" not in data.grid.factors:
                continue
            try:
                results[entry] = result = mg.backtest(
                    model, data, **folds, life_expectancy=True, draws=None, store="outputs/leaderboard"
                )
            except mg.MortgpError as error:
                if entry == BASELINE:
                    raise
                print(f"{entry}, {title}: {error}", file=sys.stderr)
                rates.loc[place] = lives.loc[place] = "failed"
                continue
            rates.loc[place] = cell(result, results[BASELINE], score, 4)
            lives.loc[place] = cell(result.life_expectancy(), results[BASELINE].life_expectancy(), "crps", 3)
            seconds = time.process_time() - started
            print(
                f"{entry}, {title}, {seconds:.0f} s: {rates.loc[place]}; {lives.loc[place]}", file=sys.stderr
            )
            if entry == "structural" and title in TEN_YEARS:
                flagship[title] = result
    order = rates.replace("", None).sort_values(list(titles)).index
    for heading, table in (("Log rates", rates), ("Years lived", lives)):
        print(f"\n{heading}\n\n{as_markdown(table.loc[order].rename(columns=str.capitalize), 'Model')}")
    for title, result in flagship.items():
        for by in ("horizon", "age"):
            cover = result.scores(by).set_index(by)[["coverage_95", "coverage_80"]]
            print(f"\nstructural, {title}, by {by}\n\n{as_markdown(cover.T.map('{:.0%}'.format))}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("models", nargs="*", default=[*mg.models.names(), *VARIANTS])
    parser.add_argument(
        "--benchmarks", default=",".join(TITLES).replace(" ", "_"), help="default: %(default)s"
    )
    arguments = parser.parse_args()
    chosen = arguments.benchmarks.replace("_", " ").split(",")
    if stray := set(chosen) - set(TITLES):
        parser.error(f"there is no benchmark {min(stray)}")
    main(arguments.models, chosen)
