"""`rank="bic"`: choosing the number of latent fields by the Bayesian information criterion."""

from dataclasses import replace
from typing import Any

from mortgp.data import MortalityData
from mortgp.forecast import Estimate, FitContext, Prediction
from mortgp.models.gp.base import GaussianProcess

PATIENCE = 2  # rounds without a better BIC


class Ranked(GaussianProcess):
    """A model with the option `rank`. Under `bic` it climbs from the lowest, by the best step each round."""

    rank: Any

    def _higher_ranks(self, data: MortalityData, rank: Any) -> list[Any]:
        """The ranks one step above `rank`; above None, the lowest."""
        return [higher for higher in [(rank or 0) + 1] if higher <= len(data.grid.keys)]

    def _usable_rank(self, data: MortalityData) -> int:
        return min(self.rank, len(data.grid.keys))

    def _notices(self, data: MortalityData) -> tuple[str, ...]:
        series = len(data.grid.keys)
        return (f"With {series} series, rank {series} was used, not {self.rank}.",) * (self.rank > series)

    def fit_group(self, data: MortalityData, context: FitContext) -> Estimate:
        if self.rank != "bic":
            return super().fit_group(data, context)
        tried: list[tuple[Any, Estimate]] = []
        rank, stale = None, 0
        while stale < PATIENCE and (ranks := self._higher_ranks(data, rank)):
            fits = [(higher, self.with_options(rank=higher).fit_group(data, context)) for higher in ranks]
            tried += fits
            rank, estimate = min(fits, key=_bic)
            stale = 0 if estimate is min(tried, key=_bic)[1] else stale + 1
        rank, best = min(tried, key=_bic)
        table = [
            {
                "rank": each,
                "log_likelihood": fit.statistics["log_likelihood"],
                "free_parameters": fit.diagnostics["free_parameters"],
                "bic": fit.statistics["bic"],
                "converged": fit.converged,
                "chosen": fit is best,
            }
            for each, fit in tried
        ]
        stuck = sum(not fit.converged for _, fit in tried)
        doubt = f"{stuck} of the {len(tried)} ranks tried did not converge, so BIC may have chosen wrongly."
        return replace(
            best,
            diagnostics={**best.diagnostics, "rank": rank, "ranks": table},
            notices=best.notices + (doubt,) * bool(stuck),
        )

    def predict_group(self, data: MortalityData, estimate: Estimate, horizon: int) -> Prediction:
        if self.rank == "bic":
            return self.with_options(rank=estimate.diagnostics["rank"]).predict_group(data, estimate, horizon)
        return super().predict_group(data, estimate, horizon)


def _bic(pair: tuple[Any, Estimate]) -> float:
    return pair[1].statistics["bic"]
