"""The two-step beta-convergence test of Lyu et al. (2018, section 2.2), as published."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from mortgp.data import MortalityData
from mortgp.errors import MortgpError, require_whole
from mortgp.evaluation.convergence_panels import panels

# Table 2, by the signs of (beta_level, beta_trend); an insignificant coefficient counts as zero.
_VERDICTS = {(-1, -1): "converging", (0, -1): "coherent", (1, 0): "diverging", (1, 1): "diverging"}


def beta_convergence(
    data: MortalityData,
    across: str = "country",
    *,
    windows: int | Iterable[int] = range(1, 11),
    lags: int = 1,
    alpha: float = 0.05,
) -> pd.DataFrame:
    """Both steps' coefficients, p-values and verdict: a row a window and combination of the other factors.

    With y the age-standardised log rate of member v, and `d[t] = y[t + window] - y[t]`,

        d[t]            = alpha_v + beta_level y[t] + lags of the left side + error    (eq. 3)
        d[t + 1] - d[t] = alpha_v + beta_trend d[t] + lags of the left side + error    (eq. 4)

    `alpha_v` absorbs each member's drift, so this test can hardly see divergence; `gap_test` can.
    """
    windows = list(windows) if isinstance(windows, Iterable) else [windows]
    if not windows:
        raise MortgpError("windows is empty. Give one length in years, or several.")
    for window in windows:
        require_whole("A window", window, 1, 1000)
    require_whole("lags", lags, 0, 100)
    rows = []
    for panel in panels(data, across, alpha):
        for window in windows:
            change = _later(panel.values, window) - panel.values
            where = f"{panel.label} with a window of {window} years and lags={lags}"
            level = _regress(change, panel.values, lags, where)
            trend = _regress(_later(change, 1) - change, change, lags, where)
            first, second = (int(np.sign(beta)) if p < alpha else 0 for beta, p in (level, trend))
            rows.append(
                (*panel.key.values(), window, *level, *trend, _VERDICTS.get((first, second), "undecided"))
            )
    columns = ["window", "beta_level", "p_level", "beta_trend", "p_trend", "verdict"]
    return pd.DataFrame(rows, columns=[*panel.key, *columns])


def overall_verdict(data: MortalityData, across: str, alpha: float = 0.05) -> tuple[str, bool]:
    """One panel's verdict, and whether its `beta_trend` is positive, which Table 2 gives another process.

    As the paper reads its figures, a coefficient has a sign if that is significant in most windows.
    They run from 1 year to 10, or to a third of the years with data.
    """
    longest = np.clip(data.observed.all(axis=1).sum(axis=1).min() // 3, 1, 10)
    table = beta_convergence(data, across, windows=range(1, longest + 1), alpha=alpha)
    level, trend = (
        int(np.median(np.sign(table[f"beta_{step}"]) * (table[f"p_{step}"] < alpha)))
        for step in ("level", "trend")
    )
    return _VERDICTS.get((level, trend), "undecided"), trend > 0


def _later(values: np.ndarray, years: int) -> np.ndarray:
    """`values[:, t + years]`, NaN beyond either end."""
    margin = abs(years)
    padded = np.pad(values, ((0, 0), (margin, margin)), constant_values=np.nan)
    return padded[:, margin + years :][:, : values.shape[1]]


def _regress(response: np.ndarray, regressor: np.ndarray, lags: int, where: str) -> tuple[float, float]:
    """The regressor's coefficient and two-sided p-value, beside lagged responses and a fixed effect a member."""
    from statsmodels.regression.linear_model import OLS  # slow to import

    columns = np.stack([response, regressor, *(_later(response, -lag) for lag in range(1, lags + 1))], axis=2)
    seen = np.isfinite(columns).all(axis=2)
    design = np.c_[columns[seen][:, 1:], np.eye(len(response))[np.nonzero(seen)[0]]]
    if seen.sum(axis=1).min() < 2 or len(design) <= design.shape[1]:
        raise MortgpError(
            f"There are too few complete years to test {where}. Use shorter windows or fewer lags."
        )
    if np.linalg.matrix_rank(design, rtol=1e-10) < design.shape[1]:
        raise MortgpError(
            f"The rates of {where} move too regularly for a regression: its terms are collinear."
        )
    fit = OLS(columns[seen][:, 0], design).fit()
    return float(fit.params[0]), float(fit.pvalues[0])
