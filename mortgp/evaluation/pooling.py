"""Choosing whom to pool: by fitted correlation, or by trend (Huynh and Ludkovski 2021, 3.1 and appendix A)."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from mortgp.data import MortalityData
from mortgp.errors import MortgpError, listing, log, require_whole, unknown
from mortgp.forecast import FittedModel

LINKAGES = ("complete", "single")


def correlation_ranking(fitted: FittedModel | Iterable[FittedModel], target: str) -> pd.Series:
    """The other series' fitted correlations with `target`, a label such as `HUN/male`, highest first.

    Give one joint fit or, as the paper does, several that each hold the target and other candidates.
    """
    fits = list(fitted) if isinstance(fitted, Iterable) else [fitted]
    if not fits or not all(isinstance(fit, FittedModel) for fit in fits):
        raise MortgpError("correlation_ranking takes a fitted model, or a list of them.")
    found = pd.concat([_correlations(fit, target) for fit in fits])
    if found.index.has_duplicates:
        raise MortgpError(f"{found.index[found.index.duplicated()][0]} is in several fits. Keep it in one.")
    if found.isna().any():
        log.warning(f"Not ranked, being fitted apart from {target}: {listing(found.index[found.isna()])}.")
    return found.dropna().sort_values(ascending=False, kind="stable")


def trend_distance(data: MortalityData) -> pd.DataFrame:
    """The distance between every two series' planes of log rates, as a labelled square table (eq. 20).

    A plane `b0 + b1 age + b2 year` is fitted to each series' observed cells by least squares, and
    `D^2` is the integral of two planes' squared difference over the data's range of ages and years.
    About the middle of that rectangle, of sides A and T, `D^2 = A T (d0^2 + d1^2 A^2 / 12 + d2^2 T^2 / 12)`.
    """
    if not isinstance(data, MortalityData):
        raise MortgpError(f"trend_distance takes MortalityData, not {type(data).__name__}.")
    grid = data.grid
    ages, years = grid.ages.centres, np.array(grid.years)
    age, year = np.meshgrid(ages - ages[[0, -1]].mean(), years - years.mean(), indexing="ij")
    design = np.stack([np.ones(age.shape), age, year], axis=-1)
    planes = np.empty((len(grid.keys), 3))
    for row, values in enumerate(data.log_rate.to_numpy()):
        seen = np.isfinite(values)
        planes[row], _, rank, _ = np.linalg.lstsq(design[seen], values[seen])
        if rank < 3:
            raise MortgpError(
                f"{grid.labels[row]} has too few cells with deaths for a trend: "
                "it needs two ages and two years at least."
            )
    if data.zero_cells:
        log.warning(f"Zero rule: {data.zero_cells:,} cells were raised before their trends were fitted.")
    sides = np.array([np.ptp(ages), np.ptp(years)])
    points = planes * np.sqrt(sides.prod() * np.array([1, *sides**2 / 12]))
    return pd.DataFrame(
        np.linalg.norm(points[:, None] - points, axis=-1),
        pd.Index(grid.labels, name="series"),
        pd.Index(grid.labels, name="other_series"),
    )


def clusters(distance: pd.DataFrame, count: int, *, linkage: str = "complete") -> pd.Series:
    """Each series' cluster, from 1 to `count`, by hierarchical clustering of a table of distances."""
    from scipy.cluster.hierarchy import cut_tree  # slow to import

    tree = merge_tree(distance, linkage)
    require_whole("count", count, 1, len(distance))
    return pd.Series(cut_tree(tree, count)[:, 0] + 1, distance.index, name="cluster")


def merge_tree(distance: pd.DataFrame, linkage: str) -> np.ndarray:
    """SciPy's linkage matrix, which the clusters and the dendrogram share."""
    from scipy.cluster import hierarchy  # slow to import

    if linkage not in LINKAGES:
        raise unknown("linkage", linkage, LINKAGES)
    if not isinstance(distance, pd.DataFrame) or list(distance.index) != list(distance.columns):
        raise MortgpError("Distances need the same labels on rows and columns, as trend_distance gives.")
    if len(distance) < 2:
        raise MortgpError("Clustering needs two series at least.")
    values = distance.to_numpy(dtype=float)
    valid = np.isfinite(values).all() and np.allclose(values, values.T) and np.allclose(values.diagonal(), 0)
    pairs = values[np.triu_indices(len(values), 1)]
    if not valid or (pairs < 0).any():
        raise MortgpError("Distances must be finite, symmetric, not negative, and zero on the diagonal.")
    return hierarchy.linkage(pairs, linkage)


def _correlations(fitted: FittedModel, target: str) -> pd.Series:
    labels = fitted.data.grid.labels
    if target not in labels:
        raise unknown("series", target, labels)
    if "correlation" not in fitted.parameters:
        raise MortgpError(
            f"This fit of {fitted.model.name} has no correlation between series. "
            "Fit a joint model, such as full_rank, to two series or more."
        )
    if not fitted.converged:
        log.warning(f"The fit to {listing(labels, 4)} did not converge, so its correlations may be off.")
    row = fitted.parameters["correlation"].reindex(series=[target], other_series=labels).squeeze("series")
    return pd.Series(row.to_numpy(), pd.Index(labels, name="series"), name="correlation").drop(target)
