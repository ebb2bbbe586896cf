"""`rank="bic"`: choosing the number of latent fields by the Bayesian information criterion."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from mortgp.forecast import Estimate, Section

PATIENCE = 2  # rounds without a better BIC


def by_bic(fit: Callable[[Any], Estimate], higher: Callable[[Any], list[Any]]) -> Estimate:
    """Climb from the lowest rank, `higher(None)`, by the best step each round."""
    tried: list[tuple[Any, Estimate]] = []
    rank, stale = None, 0
    while stale < PATIENCE and (ranks := higher(rank)):
        fits = [(each, fit(each)) for each in ranks]
        tried += fits
        rank, estimate = min(fits, key=_bic)
        stale = 0 if estimate is min(tried, key=_bic)[1] else stale + 1
    rank, best = min(tried, key=_bic)
    table = [
        {
            "rank": each,
            "log_likelihood": found.statistics["log_likelihood"],
            "free_parameters": found.diagnostics["free_parameters"],
            "bic": found.statistics["bic"],
            "converged": found.converged,
            "chosen": found is best,
        }
        for each, found in tried
    ]
    notices = best.notices
    if stuck := sum(not found.converged for _, found in tried):
        notices += (
            f"{stuck} of the {len(tried)} ranks tried did not converge, so BIC may have chosen wrongly.",
        )
    return replace(best, diagnostics={**best.diagnostics, "rank": rank, "ranks": table}, notices=notices)


def section(table: Sequence[Mapping[str, Any]]) -> Section:
    rows = [
        {
            "rank": _as_text(row["rank"]),
            "log-likelihood": f"{row['log_likelihood']:,.2f}",
            "parameters": str(row["free_parameters"]),
            "BIC": f"{row['bic']:,.2f}",
            "converged": "yes" if row["converged"] else "NO",
            "": "chosen" if row["chosen"] else "",
        }
        for row in table
    ]
    return Section("Ranks tried", "A smaller BIC is better.", table=pd.DataFrame(rows), printed=True)


def _bic(pair: tuple[Any, Estimate]) -> float:
    return pair[1].statistics["bic"]


def _as_text(rank: Any) -> str:
    if isinstance(rank, Mapping):
        return ", ".join(f"{factor} {value}" for factor, value in rank.items())
    return ", ".join(map(str, rank)) if isinstance(rank, list | tuple) else str(rank)
