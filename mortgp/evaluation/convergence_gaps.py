"""Whether members keep pace with their group: a test on the gaps from its mean, and the groups that pass it."""

from itertools import combinations

import numpy as np
import pandas as pd
from scipy.special import stdtr

from mortgp.data import MortalityData
from mortgp.errors import MortgpError, listing
from mortgp.evaluation.convergence_panels import Panel, panels

MIN_YEARS = 8


def gap_test(data: MortalityData, across: str = "country", *, alpha: float = 0.05) -> pd.DataFrame:
    """Test that no member's gap from its group's mean log rate has a drift. A row a series.

    `drift` is the gap's yearly change, and `p_value` is adjusted for the number of members (Bonferroni).
    The group's `verdict` is `coherent` if no drift is significant. Otherwise it is `converging` if the drifts
    still narrow the spread of the gaps in the last year, and `diverging` if they widen it.
    """
    tables = []
    for panel in panels(data, across, alpha):
        count = len(panel.members)
        last, drift, error, p_value = _drifts(panel, list(range(count)))
        p_value = np.minimum(p_value * (count if count > 2 else 1), 1)  # two gaps mirror each other
        verdict = "coherent" if p_value.min() >= alpha else "converging" if last @ drift < 0 else "diverging"
        found = {"drift": drift, "drift_se": error, "p_value": p_value, "verdict": verdict}
        tables.append(pd.DataFrame(panel.key | {across: panel.members} | found))
    return pd.concat(tables, ignore_index=True)


def coherent_groups(data: MortalityData, across: str = "country", *, alpha: float = 0.05) -> pd.DataFrame:
    """Split the members into groups in which every two pass the gap test. A row a series, with its `group`.

    Members of the most similar pace are joined first (complete linkage). Groups are numbered from 1.
    """
    from scipy.cluster.hierarchy import fcluster, linkage  # slow to import

    tables = []
    for panel in panels(data, across, alpha):
        pairs = [_drifts(panel, list(pair)) for pair in combinations(range(len(panel.members)), 2)]
        # A pair that passes lies less than 1 apart, in the order of its drift, and one that fails 2 apart.
        distance = [np.tanh(abs(drift[0])) if p_value[0] >= alpha else 2.0 for _, drift, _, p_value in pairs]
        numbers = fcluster(linkage(distance, "complete"), 1, "distance")
        tables.append(
            pd.DataFrame(panel.key | {across: panel.members, "group": pd.factorize(numbers)[0] + 1})
        )
    return pd.concat(tables, ignore_index=True)


def _drifts(panel: Panel, rows: list[int]) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Each member's last gap, and its drift with a standard error and a p-value, on the years that all have.

    The variance of the mean step is estimated from the steps' q slowest cosine waves, which leaves out most of the
    year-to-year noise of counts. The ratio is exactly Student's t with q degrees of freedom if a gap is a normal
    random walk, and the test is conservative if the gap reverts to a mean.
    """
    years = np.flatnonzero(np.isfinite(panel.values[rows]).all(axis=0))
    if len(years) < MIN_YEARS:
        raise MortgpError(
            f"The gap test needs {MIN_YEARS} years in which {listing(panel.members[i] for i in rows)} "
            f"have data at every age, and {panel.label} has {len(years)}."
        )
    gaps = panel.values[rows][:, years]
    gaps = gaps - gaps.mean(axis=0)
    span, root = np.ptp(years), np.sqrt(np.diff(years))
    waves = max(4, len(years) // 3)
    middles = ((years[1:] + years[:-1]) / 2 - years[0]) / span
    basis, _ = np.linalg.qr(root[:, None] * np.cos(np.pi * np.outer(middles, np.arange(waves + 1))))
    variance = ((np.diff(gaps) / root @ basis[:, 1:]) ** 2).mean(axis=1)
    drift, error = (gaps[:, -1] - gaps[:, 0]) / span, np.sqrt(variance / span)
    return gaps[:, -1], drift, error, 2 * stdtr(waves, -np.abs(drift) / np.maximum(error, 1e-12))
