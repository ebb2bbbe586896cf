"""The choice between the published factor fit, in which all ages count alike, and the fit to deaths."""

from typing import Literal, Self

import numpy as np

from mortgp.data import MortalityData
from mortgp.errors import MortgpError, listing
from mortgp.forecast import Estimate, FittedModel, Prediction
from mortgp.models.classical.death_fit import LENT_DEATHS, Counts, fit_deaths, with_count_errors
from mortgp.models.classical.factors import Factors, fit_factors, require_years
from mortgp.models.classical.poisson_fit import Undetermined
from mortgp.models.classical.pooled_rate import pooled_log_rate
from mortgp.timeseries.extrapolation import Past
from mortgp.timeseries.years import Drifts

MISS_IN_ALL, MISS_IN_A_YEAR = 0.02, 0.05  # shares of the observed deaths
CHANCE = 3  # Poisson standard deviations of a year's deaths


class WeighsAges(Drifts):
    """A model made of least-squares factors.

    Args:
        age_weights: `equal` is least squares on log rates, and `deaths` lets each cell count by its deaths.
            `auto` takes the first, unless it misses the observed deaths.
    """

    age_weights: Literal["auto", "equal", "deaths"] = "auto"

    def needs_counts(self) -> bool:
        return self.age_weights == "deaths"

    def uses_log_rates(self) -> bool:
        return self.age_weights != "deaths" or getattr(self, "jump_off", None) == "observed"

    def _on_log_rates(self, fitted: FittedModel) -> np.ndarray:
        logged = super()._on_log_rates(fitted)
        if getattr(self, "jump_off", None) != "observed":
            for rows, estimate in zip(self._groups(fitted.data).values(), fitted.estimates, strict=True):
                logged[rows[np.flatnonzero(estimate.state.get("by_deaths", 0))]] = False
        return logged

    def _as_first_released(self) -> Self:
        return self.with_options(age_weights="equal")

    def _may_use_deaths(self, data: MortalityData) -> bool:
        return self.age_weights != "equal" and data.has_counts

    def _require_years(self, data: MortalityData, least: int, subject: str) -> None:
        """The fit to deaths lets an age borrow from its neighbours, so it needs no years of its own."""
        anywhere = data.observed.sum(axis=1, keepdims=True) > 0
        require_years(data, least, subject, anywhere if self._may_use_deaths(data) else None)

    def _factors(
        self, table: np.ndarray, counts: Counts | None, rank: int, past: Past
    ) -> tuple[Factors, bool]:
        """The factors of log rates on (age, year), and whether they were fitted to the `counts` behind them."""
        seen = np.isfinite(table)
        if counts is None or self.age_weights == "equal":
            return fit_factors(table, rank, past.weights), False
        if self.age_weights == "auto" and seen.sum(axis=1).min() >= rank + 2:
            plain = fit_factors(table, rank, past.weights)
            if plain.converged and not misses(counts, plain.fitted):
                return plain, False
        return self._by_deaths(counts, rank), True

    def _by_deaths(self, counts: Counts, rank: int) -> Factors:
        try:
            return fit_deaths(counts, rank)
        except Undetermined:
            raise MortgpError(
                f"The deaths do not determine {rank} factors of {self.name}. Take a lower rank, or age_weights=equal."
            ) from None

    def _weighting_notices(self, data: MortalityData, by_deaths: bool) -> tuple[str, ...]:
        if not by_deaths:
            return ()
        notices = []
        if self.age_weights == "auto":
            notices.append(
                "Least squares on log rates misses the observed deaths or has too few cells, so each cell counts by "
                "its deaths, and zeros as zeros (age_weights=deaths). The published fit is age_weights=equal."
            )
        if (thin := np.nansum(data.deaths.to_numpy(), axis=2) < LENT_DEATHS).any():
            unseen = np.array(data.grid.ages.labels)[~data.observed.any(axis=2).all(axis=0)]
            notices.append(
                f"Ages with under {LENT_DEATHS} deaths in all years together take their level and their trend "
                "mostly from their neighbours."
                + (f" There are no data at {listing(unseen, 6)}." if len(unseen) else "")
                + (" That is most ages here." if thin.mean(axis=1).max() > 0.5 else "")
            )
        return tuple(notices)

    def _with_errors(
        self, prediction: Prediction, data: MortalityData, estimate: Estimate, past: Past
    ) -> Prediction:
        """The series that were fitted to their deaths carry the error of those counts."""
        if "by_deaths" not in estimate.state:
            return prediction
        deaths = np.where(data.observed, data.deaths.to_numpy(), 0) * past.of(len(data.grid.years))
        return with_count_errors(prediction, deaths * estimate.state["by_deaths"][:, None, None])


def counts_of(data: MortalityData, past: Past) -> Counts | None:
    """The counts of one series, or those behind the pooled rate of several. None for rates alone."""
    if not data.has_counts:
        return None
    deaths, exposure = (
        np.where(data.observed, x.to_numpy(), 0).sum(axis=0) for x in (data.deaths, data.exposure)
    )
    if (partial := data.observed.any(axis=0) & ~data.observed.all(axis=0) & (deaths > 0)).any():
        # The chain over the members that were seen is only as good as the counts in its links.
        linked = np.divide(
            deaths * np.exp(-pooled_log_rate(data)), exposure, np.ones(deaths.shape), where=partial
        )
        exposure = exposure * linked ** (deaths / (deaths + LENT_DEATHS))
    return Counts(data.grid.ages, deaths, exposure, past.of(len(data.grid.years)))


def misses(counts: Counts, log_rate: np.ndarray) -> bool:
    """Whether these rates give the wrong number of deaths, in all or in some year, or guess at an age.

    An age with gaps and few deaths has next to no exposure, so no rate there shows in the deaths, however wild.
    """
    seen = counts.exposure > 0
    if ((seen != seen.any(axis=0)).any(axis=1) & (counts.deaths.max(axis=1) < LENT_DEATHS)).any():
        return True
    counts = counts.beside(log_rate)
    observed, error = counts.deaths.sum(axis=0), (counts.exposure - counts.deaths).sum(axis=0)
    allowed = np.maximum(MISS_IN_A_YEAR * observed, CHANCE * np.sqrt(observed + 1))
    in_all = abs(counts.weights @ error) > MISS_IN_ALL * (counts.weights @ observed)
    return bool(in_all or (counts.weights * np.abs(error) > allowed).any())
