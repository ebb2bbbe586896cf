"""The tables of a backtest or a search that the terminal and the report share."""

from collections.abc import Sequence

import pandas as pd

from mortgp.errors import listing
from mortgp.evaluation import Backtest, Selection

SHOWN_CANDIDATES = 10
_SHOWN = ("crps", "log_score", "rmse", "mae", "coverage_95", "coverage_80")


def describe_folds(result: Backtest) -> str:
    """The origins, the horizons and how many fits failed."""
    fits = result.fits
    failed = fits["error"].notna().sum()
    return (
        f"origins {listing(fits['origin'].unique())}; up to {(fits['last_scored_year'] - fits['origin']).max()} "
        f"years ahead; {f'{failed} of {len(fits)} fits FAILED' if failed else 'no fit failed'}"
    )


def headlines(
    result: Backtest, score: str, baseline: str | None, sums: Sequence[Sequence[str]]
) -> list[tuple[str, pd.DataFrame]]:
    """Captioned leaderboards: of the series, then of each sum."""
    tested = f"; ratio and p-value of {score} against {baseline}" if baseline else ""
    boards = {f"Scores of log rates, smaller is better{tested}": result}
    boards |= {f"Summed over {' and '.join(over)}": result.sum(over) for over in sums}
    return [(caption, _leaderboard(part, score, baseline)) for caption, part in boards.items()]


def best_candidates(found: Selection) -> tuple[str, pd.DataFrame]:
    """A caption, and the top of a search."""
    table = found.candidates.head(SHOWN_CANDIDATES)
    shown = (
        table[list(found.options)].astype(str).assign(**{found.score: _written(table[found.score], ".5g")})
    )
    return f"The best {len(table)} of {len(found.candidates):,} candidates", shown


def _leaderboard(result: Backtest, score: str, baseline: str | None) -> pd.DataFrame:
    scores = result.scores().sort_values(score, kind="stable").set_index("model")
    columns = {
        name: _written(scores[name], ".1%" if name.startswith("coverage") else "#.4g")
        for name in dict.fromkeys((score, *_SHOWN))
    }
    if baseline:
        tests = result.against(baseline, score=score).set_index("model").reindex(scores.index)
        columns |= {"ratio": _written(tests["ratio"], ".3f"), "p_value": _written(tests["p_value"], ".2g")}
    return pd.DataFrame({"model": list(scores.index), **columns})


def _written(values: pd.Series, form: str) -> list[str]:
    return ["-" if pd.isna(value) else format(value, form) for value in values]
