"""Extrapolating time indices, with uncertainty. Each method takes values (K, T), in which NaN is a gap.

Each writes an index as `X beta + sigma A z`, with z one standard normal shock a year. Kriging under a flat prior on
beta then fills the gaps and the future, and the error of a drift or a mean is part of the spread. The indices' shocks
are correlated as their residuals are.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from scipy.linalg import solve_triangular, toeplitz

from mortgp.errors import MortgpError
from mortgp.timeseries.paths import Paths
from mortgp.timeseries.spline import Spline

ExtrapolationName = Literal["random_walk", "ar1", "arima", "linear", "last_slope", "spline"]
_SEARCHED = ((0, 0), (1, 0), (0, 1), (2, 0), (1, 1), (0, 2))  # (p, q)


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


def extrapolate(method: ExtrapolationName, values: np.ndarray, horizon: int) -> Paths:
    """The named method, with its defaults."""
    methods = (random_walk, ar1, arima, linear, last_slope, spline)
    return {function.__name__: function for function in methods}[method](values, horizon)


def random_walk(values: np.ndarray, horizon: int, *, drift: bool = True) -> Paths:
    """Without gaps, the variance h years ahead is `sigma^2 (h + h^2 / (T - 1))`."""
    years = values.shape[1] + horizon
    design, impulses = np.vander(np.arange(years), 1 + drift, increasing=True), np.tri(years)

    def one(x: np.ndarray) -> _Index:
        index = _krige(x, design, impulses)
        return index.having(drift=index.beta[1] if drift else 0.0)

    return _together(one, values, 2 + drift, "A random walk")


def ar1(values: np.ndarray, horizon: int, *, constant: bool = True, cap: float = np.inf) -> Paths:
    """`x[t] = constant + ar x[t - 1] + shock`, by least squares; the error of `ar` is included to first order.

    The paths use `ar` cut to `cap` in size. The parameter is given uncut, so that an explosive one can be reported.
    """
    lags = np.arange(values.shape[1] + horizon)

    def one(x: np.ndarray) -> _Index:
        pairs = np.stack([x[1:], x[:-1], np.ones(len(x) - 1)], axis=1)[~np.isnan(np.diff(x))]
        if len(pairs) < 2 + constant:
            raise MortgpError("An AR(1) needs at least three pairs of consecutive years with data.")
        before = pairs[:, 1] - constant * pairs[:, 1].mean()
        estimate = before @ pairs[:, 0] / (before @ before) if before.any() else 0.0
        ar, first = np.clip(estimate, -cap, cap), np.isnan(x).argmin()
        impulses = np.tril(toeplitz(ar**lags))
        # Before the first value seen, the index is taken to hold that level.
        start = np.maximum(lags - first, 0)
        design = np.stack([ar**start, np.r_[0, np.cumsum(ar**lags)][start]], axis=1)[:, : 1 + constant]
        index = _krige(x, design, impulses)
        if ar == estimate and before.any():
            slope = impulses @ (np.r_[0, index.mean[:-1]] * (lags > first))
            wider = _krige(x, np.c_[design, slope / np.abs(slope[: len(x)]).max()], impulses)
            index = replace(index, response=wider.response, parameters=wider.parameters)
        return index.having(ar=estimate, constant=index.beta[1] if constant else 0.0)

    return _together(one, values, 3 + constant, "An AR(1)")


def arima(
    values: np.ndarray,
    horizon: int,
    *,
    differences: int = 1,
    order: tuple[int, int] | None = None,
    constant: bool = True,
) -> Paths:
    """ARMA of `order` (p, q) on the differences, by statsmodels; by default the least AICc with p + q <= 2.

    `constant` is a mean without differences, and a drift with one. The ARMA coefficients are taken as known.
    """
    from statsmodels.tsa.arima.model import ARIMA  # slow to import
    from statsmodels.tsa.arima_process import arma_acovf

    years = values.shape[1] + horizon
    design = np.vander(np.arange(years), differences + constant, increasing=True)
    orders = [order] if order else _SEARCHED
    width = max(max(pair) for pair in orders)

    def one(x: np.ndarray) -> _Index:
        steps = np.diff(x, differences)
        if np.isfinite(steps).sum() < 2 + constant + sum(orders[0]):
            raise MortgpError("An ARIMA needs more consecutive years with data than it has parameters.")
        ar = ma = np.zeros(0)
        converged = True
        if np.nanstd(steps) > 1e-12 * np.nanmax(np.abs(x)):
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # on starting values; convergence is passed on below
                fits = [
                    ARIMA(steps / np.nanstd(steps), order=(p, 0, q), trend="c" if constant else "n").fit(
                        cov_type="none"
                    )
                    for p, q in orders
                ]
                best = min(fits, key=lambda fit: (not fit.mle_retvals["converged"], fit.aicc))
            ar, ma, converged = best.arparams, best.maparams, best.mle_retvals["converged"]
        impulses = np.linalg.cholesky(toeplitz(arma_acovf(np.r_[1, -ar], np.r_[1, ma], years)))
        for _ in range(differences):
            impulses = impulses.cumsum(axis=0)
        index = replace(_krige(x, design, impulses), converged=converged)
        ar, ma = (np.pad(part, (0, width - len(part))) for part in (ar, ma))
        return index.having(ar=ar, ma=ma, constant=index.beta[-1] if constant else 0.0)

    return _together(one, values, differences + constant + 2, "An ARIMA")


def linear(values: np.ndarray, horizon: int) -> Paths:
    """The least-squares line, with its error and the scatter about it."""
    years = values.shape[1] + horizon

    def one(x: np.ndarray) -> _Index:
        index = _krige(x, np.vander(np.arange(years), 2, increasing=True), np.eye(years))
        return index.having(slope=index.beta[1])

    return _together(one, values, 3, "A linear trend")


def last_slope(values: np.ndarray, horizon: int) -> Paths:
    """The line through the last two values: the slope is a random walk, as in ARIMA(0, 2, 0)."""
    years = values.shape[1] + horizon
    design, impulses = np.vander(np.arange(years), 2, increasing=True), np.tri(years).cumsum(axis=0)
    return _together(lambda x: _krige(x, design, impulses), values, 3, "The last slope")


def spline(values: np.ndarray, horizon: int) -> Paths:
    """A penalised spline that goes on in a straight line, with its error and the scatter about it."""
    years = np.arange(values.shape[1] + horizon)

    def one(x: np.ndarray) -> _Index:
        seen = ~np.isnan(x)
        curve = Spline(np.flatnonzero(seen), years)
        spread = curve.curves / np.sqrt(curve.penalty(x[seen]) * curve.stiffness)
        spread = np.pad(spread, ((0, 0), (0, len(x) - spread.shape[1])))  # as many shocks for every index
        index = _krige(x, curve.line, np.c_[np.eye(len(years)), spread])
        return replace(index, shocks=index.shocks[: len(years)])

    return _together(one, values, 5, "A spline")


def _krige(x: np.ndarray, design: np.ndarray, impulses: np.ndarray) -> _Index:
    seen = np.flatnonzero(~np.isnan(x))
    # With A = R'Q' on the years seen, R' whitens, at half the loss of digits that a Cholesky factor of A A' has.
    rotation, root = np.linalg.qr(impulses[seen].T)
    whiten = solve_triangular(root, np.eye(len(seen)), trans="T")
    fit = np.linalg.pinv(whiten @ design[seen]) @ whiten
    to_shocks = rotation @ (whiten - whiten @ design[seen] @ fit)
    weights, shocks = design @ fit + impulses @ to_shocks, to_shocks @ x[seen]
    weights[seen] = np.eye(len(seen))
    sigma = np.sqrt(shocks @ shocks / (len(seen) - design.shape[1]))
    response = sigma * (impulses - weights @ impulses[seen])
    return _Index(weights @ x[seen], response, shocks, fit @ x[seen], {"sigma": sigma})


def _together(one: Callable[[np.ndarray], _Index], values: np.ndarray, min_years: int, subject: str) -> Paths:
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
    return Paths(mean, response, correlation, parameters, all(index.converged for index in indices))
