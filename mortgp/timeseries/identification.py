"""Choosing an index's ARIMA or ARFIMA, as Hyndman and Khandakar (2008) do.

An index is a polynomial plus an ARMA process that is summed `differences` times from the first year on, which may be a
fraction. The likelihood is the exact one of the years seen, with their passing shocks, so gaps need no filling.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, lru_cache
from itertools import product

import numpy as np
from scipy.linalg import cholesky, solve_triangular, toeplitz

MAX_ORDER = 5
MAX_FRACTION = 0.499  # from 0.5 on, the process has no finite variance
MAX_ROOT = 0.99  # of the inverse roots of either polynomial
KPSS_LIMIT = 0.463  # at 5% (Kwiatkowski et al., 1992, Table 1)
_FREQUENCIES = 2048  # a correlation of MAX_ROOT a year has died out by this lag

Order = tuple[int, int, bool]  # p, q, and whether there is a constant


@dataclass(frozen=True)
class Process:
    """`(1 - ar(B)) (1 - B)^differences x = (1 + ma(B)) shock`, with a mean or a drift if `constant`."""

    differences: float
    ar: np.ndarray
    ma: np.ndarray
    constant: bool = False
    aicc: float = np.inf

    def impulses(self, years: int) -> np.ndarray:
        """On (year, shock)."""
        return _sums(self.differences, years) @ cholesky(_covariance(self.ar, self.ma, years), lower=True)


def differences_needed(x: np.ndarray) -> int:
    """The fewest, up to two, after which the KPSS test finds a steady level. Over a gap a difference is by the year."""
    years = np.flatnonzero(~np.isnan(x)).astype(float)
    values, least = x[~np.isnan(x)], 1e-10 * np.nanmax(np.abs(x))
    for differences in (0, 1):
        errors, count = values - values.mean(), len(values)
        lags = int(3 * np.sqrt(count) / 13)
        bartlett = toeplitz(np.maximum(1 - np.arange(count) / (lags + 1), 0))
        wander = np.square(errors.cumsum()).sum() / count
        if errors.std() <= least or wander <= KPSS_LIMIT * (errors @ bartlett @ errors):
            return differences
        values, years = np.diff(values) / np.diff(years), (years[1:] + years[:-1]) / 2
    return 2


def best_arima(x: np.ndarray, passing: np.ndarray, differences: int) -> Process:
    """`passing` is each year's further variance, in units of a shock's."""
    return _best(tuple(x[~np.isnan(x)]), tuple(np.flatnonzero(~np.isnan(x))), tuple(passing), differences)


def best_arfima(x: np.ndarray, passing: np.ndarray) -> Process:
    """About zero. The fraction is estimated beside an AR(2), then the orders at that fraction, and then both again."""
    return _best(tuple(x[~np.isnan(x)]), tuple(np.flatnonzero(~np.isnan(x))), tuple(passing), None)


@lru_cache(maxsize=4096)  # a fit, its forecasts and its table of indices all ask for the same search
def _best(values: tuple, seen: tuple, passing: tuple, differences: int | None) -> Process:
    table = _Likelihood(np.array(values), np.array(seen), np.array(passing), differences or 0)
    if differences is not None:
        return _stepwise(lambda order: table.fit(order, differences), constant=differences < 2)
    tried = (table.fit((p, 0, False), None) for p in (2, 1, 0))
    fraction = next((fit.differences for fit in tried if np.isfinite(fit.aicc)), 0.0)
    chosen = _stepwise(lambda order: table.fit(order, fraction), constant=False)
    again = table.fit((len(chosen.ar), len(chosen.ma), False), None)
    return again if np.isfinite(again.aicc) else chosen


def _stepwise(fit: Callable[[Order], Process], *, constant: bool) -> Process:
    """From the best of five small models, on to the neighbour with the least AICc, until there is none better."""
    fit = cache(fit)
    near = [(p, q, constant) for p, q in ((0, 0), (1, 0), (0, 1), (2, 2))] + [(0, 0, False)]
    while True:
        p, q, has = best = min(near, key=lambda order: fit(order).aicc)
        ps, qs = (range(max(n - 1, 0), min(n + 1, MAX_ORDER) + 1) for n in (p, q))
        near = [best, *product(ps, qs, [has]), (p, q, constant and not has)]
        if all(fit(order).aicc >= fit(best).aicc for order in near):
            return fit(best)


class _Likelihood:
    """Of the contrasts between the years seen that `whole` differences leave."""

    def __init__(self, values: np.ndarray, seen: np.ndarray, passing: np.ndarray, whole: int) -> None:
        powers = np.vander(seen - seen.mean(), whole + 1, increasing=True)
        contrasts = np.linalg.qr(powers, "complete")[0].T[whole:]
        self.seen, self.years, self.contrasts = seen, len(passing), contrasts
        self.columns = contrasts @ np.c_[values / (np.abs(values).max() or 1), powers[:, -1]]
        self.noise = contrasts * passing[seen] @ contrasts.T
        self.count = (1 / (1 + passing[seen])).sum() - whole  # a year counts by its weight
        # Data of every other year, or every fifth, cannot tell one ARMA from another.
        self.most = max(int((np.diff(seen) == 1).sum()) // 3, 1 - min(whole, 1))

    def fit(self, order: Order, differences: float | None) -> Process:
        """None estimates a fraction. A model that the years cannot bear, or near a unit root, has an infinite AICc."""
        from scipy.optimize import minimize  # slow to import

        p, q, constant = order
        count, free = self.count, p + q + (differences is None)
        size = free + constant + 1
        if p + q > self.most or count <= size + 1:
            return Process(differences or 0, np.zeros(0), np.zeros(0), constant)
        felt = lru_cache(maxsize=2)(lambda d: self.contrasts @ _sums(d, self.years)[self.seen])

        def parts(point: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
            d = point[-1] if differences is None else differences
            return d, _coefficients(point[:p]), -_coefficients(point[p : p + q])

        def deviance(point: np.ndarray) -> float:
            d, ar, ma = parts(point)
            try:
                root = np.linalg.cholesky(felt(d) @ _covariance(ar, ma, self.years) @ felt(d).T + self.noise)
            except np.linalg.LinAlgError:  # several roots at the edge
                return 1e3
            x, one = solve_triangular(root, self.columns, lower=True, check_finite=False).T
            rest = x - constant * one * (one @ x) / (one @ one)
            return np.log(max(rest @ rest, 1e-24)) + 2 * np.log(root.diagonal()).sum() / count

        point, converged = np.r_[np.full(p, 0.1), np.zeros(q), [0.1] * (differences is None)], True
        if free:
            bounds = [(-MAX_ROOT, MAX_ROOT)] * p + [(-0.999, 0.999)] * q + [(0, MAX_FRACTION)]
            found = minimize(deviance, point, method="SLSQP", bounds=bounds[:free], tol=1e-8)
            point, converged = found.x, bool(found.success)
        d, ar, ma = parts(point)
        roots = np.abs(np.r_[np.roots(np.r_[1, -ar]), np.roots(np.r_[1, ma])])
        aicc = count * deviance(point) + 2 * size * count / (count - size - 1)
        usable = converged and (roots <= MAX_ROOT + 1e-9).all()
        return Process(d, ar, ma, constant, aicc if usable else np.inf)


def _coefficients(partial: np.ndarray) -> np.ndarray:
    """Of the autoregression with these partial autocorrelations, by Durbin and Levinson's recursion."""
    found: list[float] = []
    for value in partial.tolist():
        found = [*(a - value * b for a, b in zip(found, reversed(found), strict=True)), value]
    return np.array(found)


def _covariance(ar: np.ndarray, ma: np.ndarray, years: int) -> np.ndarray:
    """Of an ARMA with unit shocks, from its spectrum."""
    polynomials = np.zeros((2, _FREQUENCIES + 2 * years // 512 * 512))
    polynomials[:, 0], polynomials[0, 1 : len(ma) + 1], polynomials[1, 1 : len(ar) + 1] = 1, ma, -ar
    above, below = np.abs(np.fft.rfft(polynomials))
    return toeplitz(np.fft.irfft(np.square(above / below))[:years])


def _sums(differences: float, years: int) -> np.ndarray:
    """The matrix of `(1 - B)^-differences`."""
    lags = np.arange(1, years)
    return toeplitz(np.r_[1, np.cumprod((lags - 1 + differences) / lags)], np.zeros(years))
