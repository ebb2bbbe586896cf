"""Sums of forecast series, draw by draw: what weighs each part, and the noise of observing the whole."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from mortgp.data import Grid, MortalityData
from mortgp.data.selection import latest_known
from mortgp.errors import MortgpError, listing, unknown
from mortgp.forecast.draws import Block, Draws
from mortgp.runtime import in_threads


def add_up(
    draws: Draws, noise_sd: np.ndarray, weights: np.ndarray, members: Sequence[np.ndarray]
) -> tuple[Draws, np.ndarray]:
    """The log of `m = sum_i w_i m_i` over each set of members, from log rates; and the sd of its noise.

    The parts' noises e_i are independent. To first order they move log m by `sum_i p_i e_i`, where
    `p_i = w_i m_i / m`, so its variance is `sum_i E[p_i^2] sd_i^2`. With Poisson noise, sd_i^2 = 1 / deaths_i,
    that is 1 / deaths however rare a part is, whereas matching log-normal moments would explode.
    """
    variance = np.zeros((len(members), *draws.shape[2:]))

    def added(part: tuple[int, int, np.ndarray]) -> tuple[Block, np.ndarray]:
        whole, first, log_rate = part
        parts = np.exp(log_rate)
        parts *= weights[members[whole]]
        total = parts.sum(axis=1, keepdims=True)
        parts /= total
        squares = np.square(parts, out=parts).sum(axis=0)
        return (first, [whole], np.log(total)), (squares * noise_sd[members[whole]] ** 2).sum(axis=0)

    def blocks() -> Iterator[Block]:
        parts = ((whole, *block) for whole, rows in enumerate(members) for block in draws.by_draws(rows))
        for block, squares in in_threads(added, parts):
            variance[block[1]] += squares
            yield block

    sums = draws.derived(blocks(), variance.shape)
    return sums, np.sqrt(variance / len(draws))


def pooled(
    data: MortalityData, grid: Grid, over: Sequence[str], exposure: pd.DataFrame | None
) -> tuple[MortalityData, np.ndarray]:
    """The data summed over populations, and each series' share of its sum's exposure on the forecast's grid.

    Where a part's exposure is unknown, all parts take their shares at that age from the latest earlier year
    that has them, or failing that from the first.
    """
    data.grid.require_summable(over)
    fitted = len(data.grid.years)
    known = known_exposure(data, grid, exposure)
    if exposure is not None and not data.provenance.borrowed:
        data = MortalityData(
            data.grid,
            deaths=data.deaths.to_numpy(),
            exposure=known[..., :fitted],
            rate=data.rate.to_numpy(),
            provenance=data.provenance,
            covariates=data.covariates,
        )
    summed = data.sum(over)
    shares = np.empty(grid.shape)
    carried = np.empty((len(summed.grid.keys), *grid.shape[1:]), dtype=bool)
    for whole, rows in enumerate(grid.without(over)[1]):
        usable = known[rows].sum(axis=0) > 0
        if not usable.any(axis=1).all():
            raise MortgpError(
                f"The sum over {listing(over)} for {summed.grid.labels[whole]} has no weights at age "
                f"{grid.ages.labels[usable.any(axis=1).argmin()]}: no year has the exposure of every part. "
                "Select other ages, or give Forecast.sum the exposure."
            )
        parts = np.take_along_axis(known[rows], latest_known(usable)[None], axis=2)
        shares[rows], carried[whole] = parts / parts.sum(axis=0), ~usable
    return summed.noting(*_carried_notices(carried, fitted, over)), shares


def known_exposure(data: MortalityData, grid: Grid, table: pd.DataFrame | None) -> np.ndarray:
    """The data's exposures on a forecast's grid, completed from a tidy table; NaN where neither has one."""
    known = np.full(grid.shape, np.nan)
    if not data.provenance.borrowed:
        known[..., : len(data.grid.years)] = data.exposure.to_numpy()
    elif table is None:
        raise MortgpError(
            "A scheme's basis holds its reference's exposures, which neither count the scheme's deaths nor weigh its "
            "series. Give the scheme's own as exposure=, a table of its factors, age, year and exposure."
        )
    return known if table is None else _completed(known, _on_grid(table, grid), grid)


def _carried_notices(carried: np.ndarray, fitted: int, over: Sequence[str]) -> list[str]:
    counts = {"fitted": carried[..., :fitted].sum(), "future": carried[..., fitted:].sum()}
    cells = " and ".join(f"{count:,} {kind}" for kind, count in counts.items() if count)
    notice = (
        f"The sum over {listing(over)} lacks exposures in {cells} cells. There its parts keep "
        "the shares of exposure that they had, at the same age, in the last year with any (else the first)."
    )
    return [notice] if cells else []


def _on_grid(table: pd.DataFrame, grid: Grid) -> np.ndarray:
    """A tidy table's exposures on the grid, NaN where it has none. Causes share their population's."""
    factors = [name for name in grid.factors if name != "cause"]
    keys = [*factors, "age", "year"]
    if not isinstance(table, pd.DataFrame) or not {*keys, "exposure"} <= set(table.columns):
        raise MortgpError(f"exposure must be a DataFrame with the columns {listing([*keys, 'exposure'])}.")
    numeric = [name for name in ("age", "age_width", "year", "exposure") if name in table]
    try:
        table = table.astype(dict.fromkeys(factors, str) | dict.fromkeys(numeric, float))
    except (TypeError, ValueError) as error:
        raise MortgpError(f"In the exposure table, {listing(numeric)} must be numbers.") from error
    table = table.dropna(subset="exposure").drop_duplicates([*keys, "exposure"])
    if table.duplicated(keys).any():
        cell = table.loc[table.duplicated(keys), keys].iloc[0]
        raise MortgpError(f"The exposure table has two values for {listing(cell)}. Keep one row a cell.")
    if ((table["exposure"] < 0) | np.isinf(table["exposure"])).any():
        raise MortgpError("The exposure table has a negative or infinite exposure.")
    for factor in factors:
        if absent := sorted(set(grid.levels(factor)) - set(table[factor])):
            raise unknown(f"{factor} in the exposure table:", absent[0], sorted(set(table[factor])))
    inside = table[table["age"].between(grid.ages.lower[0], grid.ages.upper[-1], inclusive="left")]
    widths = inside["age"].map(dict(zip(grid.ages.lower, grid.ages.upper - grid.ages.lower, strict=True)))
    if widths.isna().any() or (
        "age_width" in inside and (inside["age_width"].fillna(np.inf) != widths).any()
    ):
        raise MortgpError(f"The exposure table's age groups are not {listing(grid.ages.labels, 25)}.")
    cells = grid.frame({})[keys].astype({"age": float, "year": float})
    values = cells.merge(table[[*keys, "exposure"]], how="left", on=keys)["exposure"].to_numpy()
    if np.isnan(values).all():
        raise MortgpError("The exposure table has no row for any series, age and year of the forecast.")
    return values.reshape(grid.shape)


def _completed(observed: np.ndarray, given: np.ndarray, grid: Grid) -> np.ndarray:
    if (differs := np.abs(given - observed) > 1e-4 * observed).any():
        raise MortgpError(
            f"The exposure table differs from the observed exposure at {grid.describe(np.argwhere(differs)[0])}. "
            "Give only the cells that the data lack."
        )
    return np.where(np.isnan(observed), given, observed)
