"""The ages of those in an open group, which its observed rate is a mean over.

They are seldom a life table's: where the old grow in number, the group is younger and its rate lower. So each cohort is
followed from the last closed group, whose exposure gives its size, and dies along each year's curve.
"""

import numpy as np

from mortgp.demography.kannisto import OPEN_AGE, SLOPES, Kannisto, Lines

_GROWTHS = np.linspace(-0.04, 0.12, 33)  # yearly, of the cohorts' sizes
_EXPOSURE_SD, _LOGIT_SD = 0.1, 0.2  # of a stable population's log exposure, and of the usual rate's logit
_SPAN_BELOW = 5
_LEVEL_PER_SLOPE = 30  # a search that passes the slope's bounds goes on in the level


def age_mix(curve: Kannisto, lines: Lines, rate: np.ndarray, exposure: np.ndarray) -> np.ndarray:
    """The shares of the single ages up to 110, on (population, year, age); NaN in a year without rates.

    `rate` and `exposure` are the observed ones, on (population, year, age group), and `lines` are fitted to them.
    """
    ages = np.arange(curve.given.lower[-1], OPEN_AGE + 1)
    width = curve.given.width[-2] or 1
    seen = np.isfinite(lines.level)
    counted = seen & (exposure[..., -2:] > 0).all(axis=-1) & np.isfinite(rate[..., -2])
    follows = counted & np.pad(counted[:, :-1], ((0, 0), (1, 0)))
    mix, first = np.full((*seen.shape, len(ages)), np.nan), seen & ~follows
    for cells, grows in ((first & counted, True), (first & ~counted, False)):
        some = Lines(lines.level[cells], lines.slope[cells])
        mix[cells] = _stable(curve, some, rate[cells], exposure[cells] if grows else None)
    # The cohort in the middle of the last closed group meets the rate of its older half, and has this exposure left.
    arriving = (
        exposure[..., -2] / width * np.exp(-rate[..., -2] * np.exp(lines.slope * width / 4) * width / 2)
    )
    lag = (width + 1) // 2
    since = np.zeros(len(seen), dtype=int)
    for year in range(1, seen.shape[1]):
        since[~follows[:, year]] = year
        rows = np.flatnonzero(follows[:, year])
        last = rows, year - 1
        closed = curve.matched(Lines(lines.level[last], lines.slope[last]), rate[last][:, -1], mix[last])
        m = curve.rates(closed, ages)
        stayed = exposure[last][:, -1:] * mix[last][:, :-1] * np.exp(-(m[:, 1:] + m[:, :-1]) / 2)
        came = arriving[rows, np.maximum(year - lag, since[rows])] * np.exp(-m[:, 0] / 2)
        early = np.clip(
            since[rows] + lag - year, 0, None
        )  # years until that cohort was one that the data show
        came *= (exposure[last][:, -1] * mix[last][:, 0] / came) ** (early / (early + 1))
        mix[rows, year] = _shares(np.column_stack([came, stayed]))
    return mix


def stationary(rate: np.ndarray) -> np.ndarray:
    """The person-years at single ages with these rates, for each who reaches the first."""
    return np.exp(rate - rate.cumsum(axis=-1)) * -np.expm1(-rate) / rate


def _stable(curve: Kannisto, lines: Lines, rate: np.ndarray, exposure: np.ndarray | None) -> np.ndarray:
    """For a year with none before it: the mix if cohorts had grown steadily or, without exposures, not at all.

    Each growth is weighted by how well it gives the open group's exposure from that of the ages just below, and by how
    near to the usual rate it takes the curve. Either alone misleads where a war or migration has marked the cohorts.
    """
    ages = np.arange(curve.given.lower[-1], OPEN_AGE + 1)
    level, own = lines.level[:, None], rate[:, -1:]

    def population(growth: np.ndarray) -> tuple[Lines, np.ndarray]:
        """By bisection, the curve that gives the group its rate; and the person-years under it."""
        thinning = np.exp(-growth[..., None] * (ages - ages[0] + 0.5))
        t = np.full(np.broadcast_shapes(level.shape, growth.shape), np.mean(SLOPES))
        for halving in range(1, 30):
            slope = np.clip(t, *SLOPES)
            found = Lines(level + _LEVEL_PER_SLOPE * (t - slope), slope)
            m = curve.rates(found, ages)
            lived = stationary(m) * thinning
            t += np.where((_shares(lived) * m).sum(axis=-1) > own, -1, 1) * np.ptp(SLOPES) / 2**halving
            t = np.where(own > 0, t, lines.slope[:, None])
        return found, lived

    growth = np.zeros_like(level)
    if exposure is not None:
        found, lived = population(_GROWTHS)
        start = min(int(np.searchsorted(curve.given.lower, ages[0] - _SPAN_BELOW)), len(curve.given) - 2)
        below = np.nansum(exposure[:, start:-1], axis=-1, keepdims=True)
        force = np.nansum((rate * exposure)[:, start:-1], axis=-1, keepdims=True) / below + _GROWTHS
        back = np.arange(ages[0] - curve.given.lower[start]) + 0.5
        ratio = lived.sum(axis=-1) / np.exp(force[..., None] * back).sum(axis=-1)
        misfit = (np.log(ratio * below / exposure[:, -1:]) / _EXPOSURE_SD) ** 2
        misfit += (curve.above_usual(found) / _LOGIT_SD) ** 2
        growth = _shares(np.exp((misfit.min(axis=-1, keepdims=True) - misfit) / 2)) @ _GROWTHS[:, None]
    return _shares(population(growth)[1][:, 0])


def _shares(values: np.ndarray) -> np.ndarray:
    return values / values.sum(axis=-1, keepdims=True)
