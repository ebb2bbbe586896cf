"""Whether rates can be true: against those that a table states, and against what humans die at."""

import numpy as np
import pandas as pd

from mortgp.data.grid import Grid
from mortgp.errors import MortgpError, listing

_SIGMAS = 6  # of Poisson noise, beyond which a count is no chance
_GROSS = 3  # the ratio from which two figures cannot be of one rate
_UNITS = (100, 1_000, 10_000, 100_000, 1_000_000)
_SHARE_OF_AGES = 0.25  # from which impossible cells show a wrong unit or column, and not a flaw of the source


def agreeing(frame: pd.DataFrame, has_unit: bool = True) -> tuple[pd.DataFrame, list[str]]:
    """Hold the deaths and exposures of a tidy frame against its rates: refuse a gross difference, note a small one.

    Unless the rates have a unit, one that whole counts show, such as per 100,000, is taken out of them.
    """
    if not {"deaths", "exposure", "rate"} <= {*frame.columns}:
        return frame, []
    deaths, exposure, rate = (
        pd.to_numeric(frame[name], errors="coerce").to_numpy(float, na_value=np.nan)
        for name in ("deaths", "exposure", "rate")
    )
    both = (deaths >= 0) & (exposure > 0) & (rate >= 0) & np.isfinite(deaths + exposure + rate)
    deaths, exposure, rate, notices = deaths[both], exposure[both], rate[both], []
    step = next((10.0**-n for n in range(13) if np.allclose(rate, rate.round(n), rtol=1e-12, atol=0)), 0)
    if not has_unit and deaths.sum() > 0 and (rate.max() > 1 or not (deaths % 1).any()):
        ratio = (rate * exposure).sum() / deaths.sum()
        if unit := next((unit for unit in _UNITS if abs(ratio / unit - 1) < 0.2), None):
            frame, rate, step = (
                frame.assign(rate=pd.to_numeric(frame["rate"], errors="coerce") / unit),
                rate / unit,
                step / unit,
            )
            notices.append(f"Beside the deaths and exposures, the rates are per {unit:,}.")
    expected = np.clip(
        deaths, (rate - step / 2) * exposure, (rate + step / 2) * exposure
    )  # rounding is no fault
    gross = _grossly_apart(deaths, expected)
    if not gross.any() and _grossly_apart(deaths.sum(), expected.sum()):
        gross = deaths > expected if deaths.sum() > expected.sum() else deaths < expected
    differs = np.abs(deaths - expected) > 0.05 * expected + 0.5
    if differs.any() or gross.any():
        first = int((gross if gross.any() else differs).argmax())
        found, where = (
            deaths[first] / exposure[first],
            f"{frame.index.name or 'row'} {frame.index[both][first]}",
        )
        if gross.any():
            ratio = found / rate[first] if rate[first] else np.inf
            times = f"{ratio:,.0f} times the rate" if 2 <= ratio < np.inf else "far from the rate"
            raise MortgpError(
                f"Deaths over exposure is {found:.4g}, {times} of {rate[first]:.4g}, in {where}. Is a column in "
                "thousands (`scale={'exposure': 1000}`), or the rate per so many people (`per`)? "
                "If the counts are right, leave the rates out."
            )
        notices.append(
            f"In {differs.sum():,} rows, deaths over exposure differs from the stated rate, as in {where}: "
            f"{found:.4g} against {rate[first]:.4g}. The counts are used."
        )
    return frame, notices


def implausible(
    grid: Grid,
    deaths: np.ndarray,
    exposure: np.ndarray,
    rate: np.ndarray,
    all_causes: bool | None,
    refuse: bool,
) -> list[str]:
    """Notices of rates at which no population dies. Those so high that a unit must be wrong are refused."""
    age = np.array(grid.ages.lower)
    # Epidemics have killed most infants of a year. Among the very old, a few lives give any rate.
    most = np.select([age == 0, age < 80, age < 95], [2.0, 1.0, 2.0], 6.0)
    rows, notices = np.flatnonzero((rate > most[:, None]).any(axis=(1, 2))), []
    if len(rows):
        high = _above(deaths[rows], exposure[rows], rate[rows], most[:, None])
        lasting = _above(*_pooled(deaths[rows], exposure[rows], rate[rows]), most)
        high |= lasting[..., None] & (rate[rows] > most[:, None])
        if high.any():
            # Without counts, one cell's noise is unknown, so only a rate that lasts over the years can be judged.
            sure = high & (lasting[..., None] | ~np.isnan(exposure[rows]))
            wrong = sure.sum(axis=1) > _SHARE_OF_AGES * (~np.isnan(rate[rows])).sum(axis=1) - 1e-9
            wrong = sure & (wrong[:, None] | (lasting & (age > 0) & (age < 80))[..., None])
            series, *place = np.argwhere(wrong if wrong.any() else high)[0]
            cell = (rows[series], *place)
            said = f"The rate is {rate[cell]:.3g} at {grid.describe(cell)}, more than any population dies at"
            said += f", and so in {high.sum() - 1:,} more cells." if high.sum() > 1 else "."
            if refuse and wrong.any():
                raise MortgpError(
                    f"{said} Is the population in thousands, or are the rates per 1,000 or 100,000? For a table, say "
                    "so with `scale={'exposure': 1000}` or `per`. If the rates are true, a table or a frame takes "
                    "`check_rates=False`."
                )
            return [f"{said} Check the figures there."]
    pooled = _pooled(deaths, exposure, rate)
    if (young := _above(*pooled, np.where((age >= 5) & (grid.ages.upper <= 50), 0.15, np.inf))).any():
        series, group = np.argwhere(young)[0]
        notices.append(
            f"The rate of {grid.labels[series]} at age {grid.ages.labels[group]} is {pooled[2][series, group]:.2g} "
            "over all years, which is that of a war. Check the units of the deaths and exposures."
        )
    if all_causes is not False and "cause" not in grid.factors and (odd := _odd_end(grid, *pooled)).any():
        series, (before, last) = odd.argmax(), grid.ages.labels[-2:]
        notices.append(
            f"The rate of {grid.labels[series]} goes from {pooled[2][series, -2]:.2g} at age {before} to "
            f"{pooled[2][series, -1]:.2g} at {last}. Check that the deaths and the exposures of the last age group "
            "cover the same ages: it may be open in one of them."
        )
    if all_causes is not False and "cause" not in grid.factors and (low := _far_too_low(age, *pooled)).any():
        notices.append(
            f"From age 70, the rates of {listing(np.array(grid.labels)[low], 4)} are under a tenth of any nation's. "
            "Unless the deaths are from one cause, check their units: a life table would be far too long."
        )
    return notices


def _grossly_apart(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    high, low = np.maximum(one, other), np.minimum(one, other)
    return (high > _GROSS * low) & (high - low > _SIGMAS * np.sqrt(high) + 1)


def _above(deaths: np.ndarray, exposure: np.ndarray, rate: np.ndarray, limit: np.ndarray) -> np.ndarray:
    """Whether rates pass a limit, and by more than chance where there are counts."""
    with np.errstate(invalid="ignore"):
        expected = limit * exposure
    return (rate > limit) & ~(deaths <= expected + _SIGMAS * (np.sqrt(expected) + 1))


def _pooled(
    deaths: np.ndarray, exposure: np.ndarray, rate: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Deaths, exposures and rates on (series, age), over the years. Without counts, the rate is the mean."""
    known = ~np.isnan(rate)
    deaths, exposure, total = (np.sum(x, axis=2, where=known) for x in (deaths, exposure, rate))
    with np.errstate(invalid="ignore"):
        return deaths, exposure, np.where(np.isnan(exposure), total / known.sum(axis=2), deaths / exposure)


def _odd_end(grid: Grid, deaths: np.ndarray, exposure: np.ndarray, rate: np.ndarray) -> np.ndarray:
    """The series whose rate halves at an old last age, or more than doubles beyond its usual rise into a closed one."""
    if len(grid.ages) < 2 or not 80 <= grid.ages.lower[-1] <= 105:
        return np.zeros(len(rate), dtype=bool)
    rise = 2 * 1.13 ** (grid.ages.centres[-1] - grid.ages.centres[-2]) if grid.ages.width[-1] else np.inf
    expected = rate[:, -2] * exposure[:, -1]
    sure = np.fmin(deaths[:, -2], np.fmax(expected, deaths[:, -1])) > 100
    with np.errstate(invalid="ignore"):
        return sure & ((deaths[:, -1] > rise * expected) | (2 * deaths[:, -1] < expected))


def _far_too_low(age: np.ndarray, deaths: np.ndarray, exposure: np.ndarray, rate: np.ndarray) -> np.ndarray:
    """The series whose old die at under a tenth of the lowest national rates: 0.006 at 70, rising by 12% a year."""
    least = np.minimum(0.0006 * 1.12 ** (age - 70.0), 0.01)
    weight = np.where((age >= 70) & ~np.isnan(rate), np.nan_to_num(exposure, nan=1e6), 0)
    found, expected = (weight * np.nan_to_num(rate)).sum(axis=1), (weight * least).sum(axis=1)
    return (found < expected) & (expected > 1)
