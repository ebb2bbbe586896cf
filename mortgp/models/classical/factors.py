"""The least-squares factor model of a table with gaps, on which the Lee-Carter family rests."""

from dataclasses import dataclass

import numpy as np

from mortgp.data import MortalityData
from mortgp.errors import MortgpError, listing
from mortgp.forecast import Section

MAX_SWEEPS = 5000
UNCONVERGED = "The factors did not converge: the cells with data hardly determine them. Try a lower rank."

LOADINGS = Section(
    "Loadings",
    "How strongly each age follows the first period index. Ages with loadings of one sign move together. "
    "All are in parameters.csv.",
    "loading_chart",
)


@dataclass(frozen=True)
class Factors:
    """`table[row, year] = level[row] + loadings[row] . indices[:, year] + residual`.

    Factors are orthogonal and come largest first. A factor's loadings have a positive sum, and their sizes add up
    to one: Lee and Carter's scale when they share a sign, and still defined when they cancel.
    """

    level: np.ndarray  # (rows,)
    loadings: np.ndarray  # (rows, K)
    indices: np.ndarray  # (K, T); NaN in a year with fewer than K cells
    residual_sd: np.ndarray  # (rows,), the root mean square
    converged: bool = True

    @property
    def fitted(self) -> np.ndarray:
        return self.level[:, None] + self.loadings @ self.indices


def fit_factors(
    table: np.ndarray, rank: int, weights: np.ndarray | None = None, *, centre: bool = True
) -> Factors:
    """Least squares over the cells that are not NaN: an SVD, refined by alternating regressions if there are gaps.

    With `centre` each row has a level and each index a mean of zero; without, the level is zero. `weights` are by year.
    """
    years = np.isfinite(table).sum(axis=0) >= rank
    if rank > (most := min(len(table), np.isfinite(table).any(axis=0).sum() - centre)):
        raise MortgpError(f"rank={rank} is more than these ages and years allow, which is {most}.")
    values = table[:, years]
    seen = np.isfinite(values)
    if (seen.sum(axis=1) < rank + centre).any():
        raise MortgpError(f"{rank} factors need at least {rank + centre} years with data at every age.")
    weights = np.ones(len(years)) if weights is None else weights
    weight, root = weights[years], np.sqrt(weights[years])
    level = np.nansum(values * weight, axis=1) / (seen @ weight) * centre
    product, converged = np.where(seen, values - level[:, None], 0), True
    if not seen.all():
        start = np.linalg.svd(product * root, False)[2][:rank] / root
        level, product, converged = _alternate(values, weight, start, centre)
    left = np.linalg.svd(product * root, full_matrices=False)[0][:, :rank]
    scale = np.abs(left).sum(axis=0) * np.where(left.sum(axis=0) < 0, -1, 1)
    loadings, indices = left / scale, np.full((rank, len(years)), np.nan)
    indices[:, years] = scale[:, None] * (left.T @ product)
    residuals = table - level[:, None] - loadings @ indices
    return Factors(level, loadings, indices, root_mean_square(residuals, weights), converged)


def root_mean_square(residuals: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Over the years, which are the last axis, and have these weights. It is NaN for a row without any."""
    total = np.isfinite(residuals) @ weights
    return np.sqrt(np.nan_to_num(residuals**2) @ weights / np.where(total > 0, total, np.nan))


def require_years(data: MortalityData, min_years: int, subject: str, seen: np.ndarray | None = None) -> None:
    """Refuse, on behalf of `subject`, a series that has an age with fewer than `min_years` years of data."""
    counts = (data.observed if seen is None else seen).sum(axis=2)
    for label, count in zip(data.grid.labels, counts, strict=True):
        if count.max() < min_years:
            raise MortgpError(
                f"{subject} needs at least {min_years} years with data, and {label} has {count.max()}."
            )
        if (short := count < min_years).any():
            raise MortgpError(
                f"{subject} needs at least {min_years} years with data at every age, and {label} has fewer at "
                f"{listing(np.array(data.grid.ages.labels)[short])}. Leave those ages out, or merge them."
            )


def _alternate(
    values: np.ndarray, weight: np.ndarray, indices: np.ndarray, centre: bool
) -> tuple[np.ndarray, np.ndarray, bool]:
    """The level, the low-rank part with its gaps filled, and whether they settled."""
    seen, values = np.isfinite(values), np.nan_to_num(values)
    fitted, change = np.zeros(values.shape), np.inf
    for _ in range(MAX_SWEEPS):
        design = np.c_[np.full(values.shape[1], float(centre)), indices.T]
        by_row = _regress(values, seen * weight, design)
        level, loadings = by_row[:, :1], np.linalg.qr(by_row[:, 1:])[0]
        indices = _regress((values - level).T, seen.T, loadings).T
        before, fitted = fitted, level + loadings @ indices
        if (change := np.abs(fitted - before).max()) < 1e-10:
            break
    level = np.average(fitted, axis=1, weights=weight) * centre
    return level, fitted - level[:, None], bool(change < 1e-10)


def _regress(values: np.ndarray, seen: np.ndarray, design: np.ndarray) -> np.ndarray:
    """Each row of `values` on the rows of `design` that it has seen, which may be a weight."""
    gram = np.tensordot(seen, design[:, :, None] * design[:, None, :], 1)
    return (np.linalg.pinv(gram, hermitian=True) @ ((seen * values) @ design)[:, :, None])[:, :, 0]
