"""Extrapolating time indices, with uncertainty. Each method takes values (K, T), in which NaN is a gap.

Each writes an index as `X beta + sigma A z`, with z one standard normal shock a year. Kriging under a flat prior on
beta then fills the gaps and the future, and the error of a drift or a mean is part of the spread. The indices' shocks
are correlated as their residuals are.

A year of weight w is seen through a passing shock of its own, with the variance `sigma^2 (1 / w - 1)`, and counts as w
years in the estimate of sigma. So it is a usual year at 1 and a gap at 0, and a random walk that ends in it keeps about
the share w of its surprise.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.linalg import solve_triangular, toeplitz

from mortgp.errors import MortgpError
from mortgp.timeseries.identification import Process, best_arfima, best_arima, differences_needed
from mortgp.timeseries.paths import Paths
from mortgp.timeseries.spline import Spline

ExtrapolationName = Literal["random_walk", "ar1", "arima", "auto_arima", "linear", "last_slope", "spline"]
_SEARCHED = ((0, 0), (1, 0), (0, 1), (2, 0), (1, 1), (0, 2))  # (p, q)
_LEAST_WEIGHT = 1e-12  # a smaller one would cost the algebra its digits


@dataclass(frozen=True)
class Past:
    """How the fitted years count."""

    weights: np.ndarray | None = None  # from 0 to 1, by year; None is 1 throughout
    drift_from: int = 0  # the position of the first year that counts in a drift

    def of(self, years: int) -> np.ndarray:
        """The weights of that many fitted years."""
        return np.ones(years) if self.weights is None else self.weights


EVEN = Past()


@dataclass(frozen=True)
class _Index:
    mean: np.ndarray
    response: np.ndarray
    shocks: np.ndarray  # the estimates of z, which are zero where nothing was seen
    beta: np.ndarray
    parameters: dict[str, Any]
    converged: bool = True

    def having(self, **parameters: Any) -> "_Index":
        return replace(self, parameters=self.parameters | parameters)


def extrapolate(method: ExtrapolationName, values: np.ndarray, horizon: int, past: Past = EVEN) -> Paths:
    """The named method, with its defaults."""
    methods = (random_walk, ar1, arima, auto_arima, linear, last_slope, spline)
    return {function.__name__: function for function in methods}[method](values, horizon, past)


def random_walk(values: np.ndarray, horizon: int, past: Past = EVEN, *, drift: bool = True) -> Paths:
    """Without gaps, the variance h years ahead is `sigma^2 (h + h^2 / (T - 1))`."""
    years = values.shape[1] + horizon
    design, impulses = np.vander(np.arange(years), 1 + drift, increasing=True), np.tri(years)

    def one(x: np.ndarray) -> _Index:
        index = _krige(x, _bent(design, x, past) if drift else design, impulses, past)
        return index.having(drift=index.beta[1] if drift else 0.0)

    return _together(one, values, past, 2 + drift, "A random walk")


def ar1(
    values: np.ndarray, horizon: int, past: Past = EVEN, *, constant: bool = True, cap: float = np.inf
) -> Paths:
    """`x[t] = constant + ar x[t - 1] + shock`, by least squares; the error of `ar` is included to first order.

    The paths use `ar` cut to `cap` in size. The parameter is given uncut, so that an explosive one can be reported.
    """
    lags = np.arange(values.shape[1] + horizon)

    def one(x: np.ndarray) -> _Index:
        estimate, varies = _autoregression(x, past.of(len(x)), constant)
        ar, first = np.clip(estimate, -cap, cap), np.isnan(x).argmin()
        impulses = np.tril(toeplitz(ar**lags))
        # Before the first value seen, the index is taken to hold that level.
        start = np.maximum(lags - first, 0)
        design = np.stack([ar**start, np.r_[0, np.cumsum(ar**lags)][start]], axis=1)[:, : 1 + constant]
        index = _krige(x, design, impulses, past)
        if ar == estimate and varies:
            slope = impulses @ (np.r_[0, index.mean[:-1]] * (lags > first))
            wider = _krige(x, np.c_[design, slope / np.abs(slope[: len(x)]).max()], impulses, past)
            index = replace(index, response=wider.response, parameters=wider.parameters)
        return index.having(ar=estimate, constant=index.beta[1] if constant else 0.0)

    return _together(one, values, past, 3 + constant, "An AR(1)")


def _autoregression(x: np.ndarray, weights: np.ndarray, constant: bool) -> tuple[float, bool]:
    """The yearly coefficient, and whether the values vary enough to give it an error.

    Without enough consecutive years, as in data of every fifth year, it is the root of that at the shortest lag
    that has enough pairs. A negative coefficient at such a lag counts as zero.
    """
    for lag in range(1, len(x)):
        if (paired := ~np.isnan(x[lag:] - x[:-lag])).sum() >= 2 + constant:
            break
    else:
        raise MortgpError(
            "An AR(1) needs at least three pairs of years with data that are equally far apart."
        )
    after, before, weight = (
        x[lag:][paired],
        x[:-lag][paired],
        np.minimum(weights[lag:], weights[:-lag])[paired],
    )
    before = before - constant * np.average(before, weights=weight)
    if not before.any():
        return 0.0, False
    slope = (weight * before) @ after / ((weight * before) @ before)
    return (slope, True) if lag == 1 else (max(slope, 0) ** (1 / lag), slope > 0)


def arima(
    values: np.ndarray,
    horizon: int,
    past: Past = EVEN,
    *,
    differences: int = 1,
    order: tuple[int, int] | None = None,
    constant: bool = True,
) -> Paths:
    """ARMA of `order` (p, q) on the differences, by statsmodels; by default the least AICc with p + q <= 2.

    `constant` is a mean without differences, and a drift with one. The ARMA coefficients are taken as known.
    Where no two years with data are consecutive, the search has only the order (0, 0) to take.
    """
    from statsmodels.tsa.arima.model import ARIMA  # slow to import
    from statsmodels.tsa.arima_process import arma_acovf

    years = values.shape[1] + horizon
    design = np.vander(np.arange(years), differences + constant, increasing=True)
    orders = [order] if order else _SEARCHED
    width = max(max(pair) for pair in orders)

    def one(x: np.ndarray) -> _Index:
        steps = np.diff(x, differences)
        known = np.isfinite(steps)
        if (order or known.any()) and known.sum() < 2 + constant + sum(orders[0]):
            raise MortgpError("An ARIMA needs more consecutive years with data than it has parameters.")
        ar = ma = np.zeros(0)
        converged = True
        weight = sliding_window_view(past.of(len(x)), differences + 1).min(axis=1)
        size = np.sqrt(np.cov(steps[known], aweights=weight[known], ddof=0)) if known.any() else 0.0

        def fitted(p: int, q: int) -> Any:
            model = ARIMA(steps / size, order=(p, 0, q), trend="c" if constant else "n")
            if (weight[known] < 1).any():
                model.ssm["obs_cov"] = _passing(weight)[None, None]
            return model.fit(cov_type="none")

        if size > 1e-12 * np.nanmax(np.abs(x)):
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # on starting values; convergence is passed on below
                fits = [fitted(p, q) for p, q in orders]
                best = min(fits, key=lambda fit: (not fit.mle_retvals["converged"], fit.aicc))
            ar, ma, ended = best.arparams, best.maparams, best.mle_retvals
            # The line search may give up at the very top, where the numerical gradient is mostly rounding.
            converged = bool(ended["converged"] or np.abs(ended["gopt"]).max() < 1e-3)
        impulses = np.linalg.cholesky(toeplitz(arma_acovf(np.r_[1, -ar], np.r_[1, ma], years)))
        for _ in range(differences):
            impulses = impulses.cumsum(axis=0)
        bent = _bent(design, x, past) if differences == 1 and constant else design
        index = replace(_krige(x, bent, impulses, past), converged=converged)
        ar, ma = (np.pad(part, (0, width - len(part))) for part in (ar, ma))
        return index.having(ar=ar, ma=ma, constant=index.beta[differences] if constant else 0.0)

    return _together(one, values, past, differences + constant + 2, "An ARIMA")


def auto_arima(values: np.ndarray, horizon: int, past: Past = EVEN) -> Paths:
    """The ARIMA whose differences the KPSS test chooses, and its orders and constant the AICc. It is taken as known."""

    def one(x: np.ndarray) -> _Index:
        usual = np.where(np.isnan(x), np.nan, random_walk(x[None], 0, Past(past.weights)).mean[0])
        differences = differences_needed(usual)
        process = best_arima(x, _passing(past.of(len(x))), differences)
        return _following(process, x, differences + process.constant, horizon, past)

    return _together(one, values, past, 10, "An automatic ARIMA")  # in fewer, the test misses trends


def arfima(values: np.ndarray, horizon: int, past: Past = EVEN) -> Paths:
    """An ARMA of fractional differences, below 0.5: it goes back to zero, but more slowly than any ARMA."""

    def one(x: np.ndarray) -> _Index:
        return _following(best_arfima(x, _passing(past.of(len(x)))), x, 0, horizon, past)

    return _together(one, values, past, 4, "An ARFIMA")


def _following(process: Process, x: np.ndarray, powers: int, horizon: int, past: Past) -> _Index:
    """The process, about a polynomial with that many terms."""
    years = len(x) + horizon
    index = _krige(x, np.vander(np.arange(years), powers, increasing=True), process.impulses(years), past)
    return index.having(differences=process.differences, order=(len(process.ar), len(process.ma)))


def linear(values: np.ndarray, horizon: int, past: Past = EVEN) -> Paths:
    """The least-squares line, with its error and the scatter about it."""
    years = values.shape[1] + horizon

    def one(x: np.ndarray) -> _Index:
        design = _bent(np.vander(np.arange(years), 2, increasing=True), x, past)
        if np.isfinite(x[: past.drift_from]).sum() > 1:  # the earlier years have a line of their own
            design = np.c_[design, np.arange(years) < past.drift_from]
        index = _krige(x, design, np.eye(years), past)
        return index.having(slope=index.beta[1])

    return _together(one, values, past, 3, "A linear trend")


def last_slope(values: np.ndarray, horizon: int, past: Past = EVEN) -> Paths:
    """The line through the last two values: the slope is a random walk, as in ARIMA(0, 2, 0)."""
    years = values.shape[1] + horizon
    design, impulses = np.vander(np.arange(years), 2, increasing=True), np.tri(years).cumsum(axis=0)
    return _together(lambda x: _krige(x, design, impulses, past), values, past, 3, "The last slope")


def spline(values: np.ndarray, horizon: int, past: Past = EVEN) -> Paths:
    """A penalised spline that goes on in a straight line, with its error and the scatter about it.

    Knots and smoothness come from the years whose weight reaches a level, and are averaged over the levels.
    """
    years, weights = np.arange(values.shape[1] + horizon), past.of(values.shape[1])
    levels = np.unique(weights[weights > 0])

    def one(x: np.ndarray) -> _Index:
        seen, parts = ~np.isnan(x), [np.eye(len(years))]
        for level, share in zip(levels, np.diff(levels, prepend=0) / levels[-1], strict=True):
            if (heavy := seen & (weights >= level)).sum() >= 5:
                seen = heavy
            curve = Spline(np.flatnonzero(seen), years)
            spread = np.sqrt(share) * curve.curves / np.sqrt(curve.penalty(x[seen]) * curve.stiffness)
            parts.append(np.pad(spread, ((0, 0), (0, len(x) - spread.shape[1]))))  # as many for every index
        index = _krige(x, curve.line, np.hstack(parts), past)
        return replace(index, shocks=index.shocks[: len(years)])

    return _together(one, values, past, 5, "A spline")


def _bent(line: np.ndarray, x: np.ndarray, past: Past) -> np.ndarray:
    """The design of a line, with another slope for the years before those that count in the drift."""
    if np.isnan(x[: past.drift_from]).all():
        return line
    if np.isfinite(x).sum() < 4:
        raise MortgpError("drift_years needs at least 4 years with data.")
    if (recent := np.isfinite(x[past.drift_from :]).sum()) < 2:
        raise MortgpError(f"A drift needs two years with data and weight, and drift_years holds {recent}.")
    return np.c_[line, np.minimum(np.arange(len(line)) - past.drift_from, 0)]


def passing_shocks(weights: np.ndarray) -> np.ndarray:
    """On (year, shock): the passing shock of each year with a fractional weight, in units of sigma."""
    return np.diag(np.sqrt(_passing(weights)))[:, (weights > 0) & (weights < 1)]


def _passing(weights: np.ndarray) -> np.ndarray:
    return 1 / np.maximum(weights, _LEAST_WEIGHT) - 1


def _krige(x: np.ndarray, design: np.ndarray, impulses: np.ndarray, past: Past) -> _Index:
    seen = np.flatnonzero(~np.isnan(x))
    counts, passing = past.of(len(x))[seen], passing_shocks(past.of(len(x)))[seen]
    felt, impulses = np.c_[impulses[seen], passing], np.pad(impulses, ((0, 0), (0, passing.shape[1])))
    # With A = R'Q' on the years seen, R' whitens, at half the loss of digits that a Cholesky factor of A A' has.
    rotation, root = np.linalg.qr(felt.T)
    whiten = solve_triangular(root, np.eye(len(seen)), trans="T")
    fit = np.linalg.pinv(whiten @ design[seen]) @ whiten
    to_shocks = rotation @ (whiten - whiten @ design[seen] @ fit)
    weights, shocks = design @ fit + impulses @ to_shocks, to_shocks @ x[seen]
    weights[seen[counts == 1]] = np.eye(len(seen))[counts == 1]
    sigma = np.sqrt(shocks @ shocks / max(counts.sum() - design.shape[1], 1))
    response = sigma * (impulses - weights @ felt)
    return _Index(weights @ x[seen], response, shocks, fit @ x[seen], {"sigma": sigma})


def _together(
    one: Callable[[np.ndarray], _Index], values: np.ndarray, past: Past, min_years: int, subject: str
) -> Paths:
    values = np.where(past.of(values.shape[1]) > 0, values, np.nan)
    if (seen := np.isfinite(values).sum(axis=1).min()) < min_years:
        raise MortgpError(f"{subject} needs at least {min_years} years with data, and there are {seen}.")
    indices = [one(x) for x in values]
    mean, response, shocks = (
        np.stack([getattr(i, name) for i in indices]) for name in ("mean", "response", "shocks")
    )
    shocks /= np.maximum(np.linalg.norm(shocks, axis=1, keepdims=True), 1e-300)
    correlation = shocks @ shocks.T
    np.fill_diagonal(correlation, 1)
    parameters = {
        name: np.array([index.parameters[name] for index in indices]) for name in indices[0].parameters
    }
    return Paths(mean, response, correlation, parameters, all(index.converged for index in indices), shocks)
