"""What `poisson_lc`, `cbd`, `apc`, `m7` and their kin share: Poisson deaths around age, period and cohort terms."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import ClassVar

import numpy as np
import pandas as pd
import xarray as xr
from pydantic import NonNegativeInt
from scipy.special import gammaln, kl_div, xlogy

from mortgp.data import AgeGroups, MortalityData
from mortgp.data.mortality import MIN_DEATHS
from mortgp.errors import MortgpError, listing
from mortgp.forecast import Estimate, FitContext, Prediction
from mortgp.forecast.mixture import mixture
from mortgp.models.classical.cell_weights import CellWeight, cell_weights, relative
from mortgp.models.classical.cohorts import Cohorts
from mortgp.models.classical.factors import require_years
from mortgp.models.classical.jump_off import JumpOff, jump
from mortgp.models.classical.poisson_fit import PoissonFit, Solution, Structure, Terms, Undetermined
from mortgp.timeseries.extrapolation import ExtrapolationName, Past, arima, extrapolate
from mortgp.timeseries.index_table import drawn_bands, index_rows, mixed_bands
from mortgp.timeseries.paths import Paths, linear_prediction
from mortgp.timeseries.years import Drifts

POOR_FIT = 0.25  # of the log rate, beyond Poisson noise
THIN_COHORT = 10  # deaths
CHILDHOOD = 10  # mortality falls until about this age, and then rises


class AgePeriodCohort(Drifts):
    """The family of Villegas, Kaishev and Millossovich (2018), with a log link, a series at a time.

    An observed log rate has the variance `1 / expected deaths + excess_sd[age]^2`: real counts vary more than
    Poisson's law allows, and these models are too stiff to follow them.
    """

    cohort_arima: ClassVar[tuple[int, int, int]] = (0, 0, 0)  # (p, d, q), with a constant

    extrapolation: ExtrapolationName = "random_walk"
    jump_off: JumpOff = "fitted"
    weights: tuple[CellWeight, ...] = ()
    clip: NonNegativeInt = 0
    bootstrap: NonNegativeInt = 0

    @abstractmethod
    def _structure(self, ages: AgeGroups) -> Structure:
        """The model's terms."""

    def joint_factors(self, data: MortalityData) -> Sequence[str]:
        return ()

    def needs_counts(self) -> bool:
        return True

    def uses_log_rates(self) -> bool:
        return self.jump_off == "observed"

    def _likelihood_is_of(self, data: MortalityData) -> tuple[object, ...]:
        return self._year_weights(data).tobytes(), repr(self.weights), self.clip

    def _counted(self, data: MortalityData) -> np.ndarray:
        counted = super()._counted(data)
        if not (self.weights or self.clip):
            return counted
        usual = self._usual(data)[0]
        for row, cells in enumerate(counted):
            weights = cell_weights(usual.take(np.array([row])), self.weights, self.clip, 0)[0]
            cells &= (weights > 0) & (relative(weights.max(axis=0)) == 1)
        return counted

    def fit_group(self, data: MortalityData, context: FitContext) -> Estimate:
        data, past = self._usual(data)
        structure = self._structure(data.grid.ages)
        weights, notices = cell_weights(data, self.weights, self.clip, structure.rank)
        weights *= past.of(weights.shape[1])
        try:
            problem = self._problem(data, structure, weights)
            deaths = np.where(problem.used, data.deaths.to_numpy()[0], 0)
            solution = self._solve(problem, deaths)
            past = replace(past, weights=problem.year_weights)
            paths = self._paths(solution.terms, 0, len(solution.terms.cohort), past, problem.cohort_weights)
        except Undetermined:
            raise MortgpError(
                f"The cells of {data.grid.labels[0]} that have data and weight do not determine the "
                f"parameters of {self.name}. Give it more ages and years, or take a simpler model."
            ) from None
        expected = problem.exposure * np.exp(np.where(problem.used, solution.log_rate, 0))
        excess, poor = _excess(problem, deaths, expected)
        notices += _doubts(data, problem, solution, deaths, poor)
        notices += self._year_notices(data, past)

        rng = np.random.default_rng([context.seed, *data.grid.labels[0].encode()])
        refits = [
            problem.solve(_resampled(expected, excess, rng), solution.terms) for _ in range(self.bootstrap)
        ]
        if failed := sum(not refit.converged for refit in refits):
            notices.append(
                f"{failed} of {self.bootstrap} bootstrap refits did not converge, and are left out."
            )
        if not (extrapolated := all(part.converged for part in paths)):
            notices.append("The ARIMA of an index did not converge.")
        refitted = [_aligned(refit.terms, solution.terms) for refit in refits if refit.converged]
        kept = refitted or [solution.terms]
        cells = int(problem.used.sum())
        log_likelihood = float((weights * (xlogy(deaths, expected) - expected - gammaln(deaths + 1))).sum())
        deviance = 2 * float((weights * kl_div(deaths, expected)).sum())
        return Estimate(
            _labelled(data, problem, solution.terms, excess, refitted),
            {name: np.stack([getattr(terms, name) for terms in kept]) for name in Terms._fields}
            | {"used": problem.used, "year_weights": problem.year_weights}
            | ({"cohort_weights": problem.cohort_weights} if problem.cohorts else {}),
            solution.converged and extrapolated,
            {
                "log_likelihood": log_likelihood,
                "bic": problem.size * float(np.log(cells)) - 2 * log_likelihood,
                "deviance": deviance,
            },
            {
                "cells": cells,
                "free_parameters": problem.size,
                "dispersion": deviance / (cells - problem.size),
            },
            tuple(notices),
        )

    def _solve(self, problem: PoissonFit, deaths: np.ndarray) -> Solution:
        return problem.solve(deaths)

    def _problem(self, data: MortalityData, structure: Structure, weights: np.ndarray) -> PoissonFit:
        subject, used = f"Model {self.name}", weights > 0
        if len(used) < (least := structure.rank + 1 + (structure.cohort_degree is not None)):
            raise MortgpError(f"{subject} needs at least {least} ages, and the data have {len(used)}.")
        if not structure.level and data.grid.ages.lower[0] < CHILDHOOD:
            raise MortgpError(
                f"{subject} draws a smooth curve through the ages, which cannot follow childhood mortality, and "
                f"these data cover {data.grid.ages.span}. Select ages from about 50, or take apc or poisson_lc."
            )
        if (used != data.observed[0]).any():
            subject += ", after its weights and clip,"
        # An age without parameters of its own needs no data of its own.
        seen = used if structure.level else np.atleast_2d(used.any(axis=0))
        require_years(data, structure.rank + 2 if structure.level else 3, subject, seen[None])
        cohorts = None if structure.cohort_degree is None else Cohorts.of(data.grid, used)
        problem = PoissonFit(structure, data.exposure.to_numpy()[0], weights, cohorts)
        if problem.size >= used.sum():
            raise Undetermined
        return problem

    def _paths(
        self, terms: Terms, horizon: int, knots: int, past: Past, cohort_weights: np.ndarray | None
    ) -> list[Paths]:
        """Of the period indices and, if there is one, of the cohort effect."""
        paths = [extrapolate(self.extrapolation, terms.indices, horizon, past)]
        if knots:
            p, d, q = self.cohort_arima
            if (known := np.isfinite(terms.cohort).sum()) < (least := p + d + q + 3):
                raise MortgpError(
                    f"Model {self.name} needs at least {least} cohorts, an age group apart, and there are "
                    f"{known}. Give it more ages or years."
                )
            ahead = knots - len(terms.cohort)
            paths.append(arima(terms.cohort[None], ahead, Past(cohort_weights), differences=d, order=(p, q)))
        return paths

    def _carried(
        self, data: MortalityData, estimate: Estimate, horizon: int
    ) -> tuple[Past, Cohorts | None, list[tuple[Terms, list[Paths]]]]:
        """How the years count, the cohorts to the horizon, and the fit or each refit with its paths."""
        state, cohorts = estimate.state, None
        # A fit of the first release has no such weights, and its forecast took none.
        past = replace(self._usual(data)[1], weights=state.get("year_weights"))
        if "cohort_effect" in estimate.parameters:
            cohorts = Cohorts.of(data.grid.extended(horizon), state["used"].astype(bool))
        knots, weights = len(cohorts.knots) if cohorts else 0, state.get("cohort_weights")
        fits = [Terms(*terms) for terms in zip(*(state[name] for name in Terms._fields), strict=True)]
        return past, cohorts, [(terms, self._paths(terms, horizon, knots, past, weights)) for terms in fits]

    def predict_indices(
        self, data: MortalityData, estimate: Estimate, horizon: int, rng: np.random.Generator
    ) -> pd.DataFrame:
        _, cohorts, fits = self._carried(data, estimate, horizon)
        period, *cohort = (mixed_bands(x, rng) for x in zip(*(paths for _, paths in fits), strict=True))
        rows = [index_rows("index", period, data.grid.years[0])]
        if cohorts:
            rows.append(index_rows("cohort_effect", cohort[0], cohorts.knots.round(6)))
        return pd.concat(rows)

    def predict_group(self, data: MortalityData, estimate: Estimate, horizon: int) -> Prediction:
        used, years = estimate.state["used"].astype(bool), len(data.grid.years)
        past, cohorts, fits = self._carried(data, estimate, horizon)
        observed = np.where(used, data.log_rate.to_numpy(), np.nan)

        def predict(terms: Terms, period: Paths, *cohort: Paths) -> Prediction:
            fitted = terms.level[:, None] + terms.loadings @ terms.indices
            if cohorts:
                effects = np.pad(np.nan_to_num(terms.cohort), (0, len(cohorts.knots) - len(terms.cohort)))
                fitted = fitted + cohorts.on_cells(effects)[:, :years]
            start = terms.level[:, None] + jump(self.jump_off, observed - fitted, horizon, past)
            prediction = linear_prediction(start, [(terms.loadings[None], period)], np.zeros(1))
            return cohorts.added_to(prediction, cohort[0]) if cohorts else prediction

        parts = [predict(terms, *paths) for terms, paths in fits]
        prediction = parts[0] if len(parts) == 1 else mixture(parts.__getitem__, len(parts))
        assert prediction.mean is not None
        log_deaths = np.log(data.carried_exposure(horizon)) + prediction.mean
        poisson = np.exp(-np.maximum(log_deaths, np.log(MIN_DEATHS)))
        excess = estimate.parameters["excess_sd"].to_numpy()[:, :, None]
        return replace(prediction, noise_sd=np.sqrt(poisson + excess**2))


def _excess(problem: PoissonFit, deaths: np.ndarray, expected: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """By age, the sd of the log residuals beyond Poisson noise, and whether it shows a poor fit."""
    deaths, expected = (np.maximum(x, MIN_DEATHS) for x in (deaths, expected))
    squares = np.log(deaths / expected) ** 2 / (1 - problem.size / problem.used.sum())
    weights = problem.weights
    by_age = weights.sum(axis=1)
    # An age without data takes the average of the others.
    total, poisson = (
        np.where(by_age > 0, x.sum(axis=1) / np.maximum(by_age, 1e-300), x.sum() / by_age.sum())
        for x in (weights * squares, weights / expected)
    )
    excess = np.sqrt(np.maximum(total - poisson, 0))
    return excess, (excess > POOR_FIT) & (total > 4 * poisson) & problem.used.any(axis=1)


def _resampled(expected: np.ndarray, excess: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Poisson-lognormal deaths around the fitted ones."""
    sd = excess[:, None]
    return rng.poisson(expected * np.exp(sd * rng.standard_normal(expected.shape) - sd**2 / 2)).astype(float)


def _doubts(
    data: MortalityData, problem: PoissonFit, solution: Solution, deaths: np.ndarray, poor: np.ndarray
) -> list[str]:
    ages, notices = np.array(data.grid.ages.labels), []
    if not solution.converged:
        notices.append("The likelihood's maximum was not found. Merge sparse ages, or take a simpler model.")
    if solution.added_deaths:
        notices.append(
            "Ages, years or cohorts with next to no deaths left the likelihood without a maximum, so "
            f"{solution.added_deaths:.1f} deaths were shared out among their empty cells, and taken from the others."
        )
    if poor.any():
        notices.append(
            f"The model misses the log rates by more than {POOR_FIT}, beyond Poisson noise, at ages "
            f"{listing(ages[poor], 6)}. Its terms do not suit these data: select fewer ages, or another model."
        )
    if problem.bilinear and (sparse := deaths.sum(axis=1) < problem.used.sum(axis=1)).any():
        notices.append(
            f"Ages {listing(ages[sparse], 6)} have under one death a year, so their trends are mostly noise. "
            "Merge them, or let bootstrap widen their bands."
        )
    if problem.cohorts:
        thin = (problem.cohorts.totals(deaths) < THIN_COHORT) & np.isfinite(solution.terms.cohort)
        if thin.any():
            notices.append(
                f"Some cohorts have fewer than {THIN_COHORT} deaths, and the noise in their effects enters "
                "the forecast. Set clip, or select fewer ages."
            )
    return notices


def _aligned(refit: Terms, fit: Terms) -> Terms:
    """A factor whose loadings nearly cancel may come out with either sign. A refit takes that of the fit."""
    sign = np.where((refit.loadings * fit.loadings).sum(axis=0) < 0, -1, 1)
    return refit._replace(loadings=refit.loadings * sign, indices=refit.indices * sign[:, None])


def _labelled(
    data: MortalityData, problem: PoissonFit, terms: Terms, excess: np.ndarray, refits: Sequence[Terms]
) -> xr.Dataset:
    coords = data.grid.coords() | {"factor": np.arange(1, len(terms.indices) + 1)}
    parameters: dict[str, tuple[tuple[str, ...], np.ndarray]] = {
        "loadings": (("series", "age", "factor"), terms.loadings[None]),
        "index": (("series", "factor", "year"), terms.indices[None]),
        "excess_sd": (("series", "age"), excess[None]),
    }
    if problem.structure.level:
        parameters["level"] = (("series", "age"), terms.level[None])
    if problem.cohorts:
        parameters["cohort_effect"] = (("series", "cohort"), terms.cohort[None])
        coords["cohort"] = problem.cohorts.knots.round(6)
    fields = {"level": "level", "index": "indices", "cohort_effect": "cohort"}
    for name, field in (fields | ({"loadings": "loadings"} if problem.bilinear else {})).items():
        if name in parameters and len(refits) > 1:
            spread = drawn_bands(np.stack([getattr(refit, field) for refit in refits]))[1:]
            for end, values in zip(("sd", "lower", "upper"), spread, strict=True):
                parameters[f"{name}_{end}"] = (parameters[name][0], values[None])
    return xr.Dataset(parameters, coords)
