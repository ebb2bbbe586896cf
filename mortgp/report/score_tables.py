"""The tables of a backtest or a search that the terminal and the report share."""

from collections.abc import Sequence

import pandas as pd

from mortgp.errors import listing
from mortgp.evaluation import Backtest, Selection

SHOWN_CANDIDATES = 10
_ORDERS = ("age_order", "year_order")
_SHOWN = ("crps", "log_score", "rmse", "mae", "bias", "interval_score_95", "coverage_95", "coverage_80")


def describe_folds(result: Backtest) -> str:
    """The origins, the horizons and how many fits failed."""
    fits = result.fits
    failed = fits["error"].notna().sum()
    return (
        f"origins {listing(fits['origin'].unique())}; up to {(fits['last_scored_year'] - fits['origin']).max()} "
        f"years ahead; {f'{failed} of {len(fits)} fits FAILED' if failed else 'no fit failed'}"
    )


def ranked_by(result: Backtest, score: str) -> str:
    """`score`, or the CRPS if what the backtest measures has no such score."""
    return score if score in result.measure.scores else "crps"


def verdict(result: Backtest, score: str, baseline: str | None) -> str:
    """Which model scored best, how sure its lead over the baseline is, and how often its intervals held."""
    if not result.origins:
        return "No origin was finished by every model, so they cannot be ranked."
    score = ranked_by(result, score)
    best = result.scores().sort_values(score, kind="stable").iloc[0]
    name, count = best["model"], len(result.models)
    text = (
        f"{name} has a {score} of {best[score]:#.4g}{f', the best of {count} models' if count > 1 else ''}."
    )
    if baseline and name != baseline:
        p_value = result.against(baseline, score=score).set_index("model")["p_value"][name]
        if pd.isna(p_value):
            text += f" Its lead over {baseline} cannot be tested on these origins."
        else:
            reading = "is unlikely to be chance" if p_value < 0.05 else "could be chance"
            text += f" Its lead over {baseline} {reading} (p={p_value:.2g})."
    return f"{text} Its 95% intervals held {best['coverage_95']:.1%} of {best['cells']:,} observations."


def headlines(
    result: Backtest, score: str, baseline: str | None, sums: Sequence[Sequence[str]]
) -> list[tuple[str, pd.DataFrame]]:
    """Captioned leaderboards: of the series, of each sum, and of any life expectancy."""
    tested = f"; ratio and p-value of {score} against {baseline}" if baseline else ""
    boards = {f"Scores of log rates, smaller is better{tested}": result}
    boards |= {f"Summed over {' and '.join(over)}": result.sum(over) for over in sums}
    if lives := result.lives:
        boards[f"{lives.measure.name}: scores in years"] = lives
    return [(caption, _leaderboard(part, score, baseline)) for caption, part in boards.items()]


def best_candidates(found: Selection) -> tuple[str, pd.DataFrame]:
    """A caption, and the top of a search."""
    table = found.candidates.dropna(subset=found.score).head(SHOWN_CANDIDATES)
    scores = _written(table[found.score], ".1f" if found.score == "bic" else ".5g")
    shown = table[list(found.options)].astype(str).assign(**{found.score: scores})
    return f"The best {len(table)} of {len(found.candidates):,} candidates", shown


def best_by_rank(found: Selection) -> pd.DataFrame | None:
    """The best candidate for each rank, extrapolation and pair of orders; None unless rank and one of those vary."""
    keys = [name for name in ("extrapolation", *_ORDERS) if name in found.options]
    if "rank" not in found.options or not keys:
        return None
    best = found.candidates.drop_duplicates(["rank", *keys])
    return best.sort_values(["rank", *keys], key=lambda column: column.map(lambda x: f"{x!s:>20}"))


def rank_tables(found: Selection) -> list[tuple[str, pd.DataFrame]]:
    """Table D1 of Zhang et al. (2023): ranks down, orders across, and a table for each extrapolation."""
    if (best := best_by_rank(found)) is None:
        return []
    orders = [name for name in _ORDERS if name in found.options]
    across = orders or ["extrapolation"]
    cells = best.assign(
        rank=best["rank"].map(str),
        column=[",".join(map(str, row)) for row in best[across].to_numpy()],
        text=_written(best[found.score], "#.4g"),
    )
    cells.loc[found.candidates.index[0], "text"] += "*"
    parts = cells.groupby("extrapolation") if orders and "extrapolation" in cells else [("", cells)]
    tables = []
    for method, part in parts:
        table = part.pivot(index="rank", columns="column", values="text").loc[part["rank"].unique()]
        caption = (
            f"Least mean {found.score} by rank and {','.join(across)}{f', with {method}' if method else ''}"
        )
        marks = "* won" + ("; - failed or was dropped" if part[found.score].isna().any() else "")
        tables.append((f"{caption} ({marks})", table.rename_axis(columns=None).reset_index()))
    return tables


def _leaderboard(result: Backtest, score: str, baseline: str | None) -> pd.DataFrame:
    score = ranked_by(result, score)
    scores = result.scores().sort_values(score, kind="stable").set_index("model")
    columns = {
        name: _written(scores[name], ".1%" if name.startswith("coverage") else "#.4g")
        for name in dict.fromkeys((score, *_SHOWN))
        if name in scores
    }
    if baseline:
        tests = result.against(baseline, score=score).set_index("model").reindex(scores.index)
        columns |= {"ratio": _written(tests["ratio"], ".3f"), "p_value": _written(tests["p_value"], ".2g")}
    return pd.DataFrame({"model": list(scores.index), **columns})


def _written(values: pd.Series, form: str) -> list[str]:
    return ["-" if pd.isna(value) else format(value, form) for value in values]
