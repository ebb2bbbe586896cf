"""Whether one model's losses differ from another's by more than chance."""

import numpy as np
from scipy.special import stdtr


def paired_test(differences: np.ndarray, origins: np.ndarray, horizon: int) -> float:
    """The two-sided p-value of the hypothesis that the cells' differences in loss have mean zero.

    This is a Diebold-Mariano test for few origins. The cells of one origin may depend on each other in any way,
    so they count as one observation, their mean d_i. Origins k years apart share `horizon - k` years of shocks,
    which gives random-walk errors the correlation `R = max(0, 1 - k / horizon)`. A handful of origins cannot
    estimate R, so it is taken as known and the scale alone is estimated. With M the centring matrix and w the
    origins' shares of the cells,

        var(w'd) = w'Rw d'Md / tr(MR),    on tr(MR)^2 / tr(MRMR) degrees of freedom (Satterthwaite).

    One origin gives NaN.
    """
    years, member, counts = np.unique(origins, return_inverse=True, return_counts=True)
    if len(years) < 2 or not np.isfinite(differences).all():
        return np.nan
    d, w = np.bincount(member, differences) / counts, counts / counts.sum()
    r = np.maximum(0, 1 - abs(years[:, None] - years) / horizon)
    mr = r - r.mean(axis=0)
    error = np.sqrt(w @ r @ w * np.sum((d - d.mean()) ** 2) / np.trace(mr))
    if error == 0:
        return np.nan if d.any() else 1.0
    return float(2 * stdtr(np.trace(mr) ** 2 / np.trace(mr @ mr), -abs(w @ d) / error))


def two_sample_tests(errors: np.ndarray, others: np.ndarray) -> tuple[float, float]:
    """Two-sided p-values of Welch's t-test and Wilcoxon's rank-sum test, as in Zhang et al. (2023, Table 3).

    Both take the cells to be independent, and the two samples to be unpaired.
    """
    from scipy import stats  # slow to import

    if min(np.ptp(errors), np.ptp(others)) == 0:
        return np.nan, np.nan
    return (
        float(stats.ttest_ind(errors, others, equal_var=False).pvalue),
        float(stats.mannwhitneyu(errors, others).pvalue),
    )
