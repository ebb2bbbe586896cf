"""What a demographer would check in any model's mean path: that it fits the deaths, goes on smoothly, and can be."""

import numpy as np

from mortgp.data import MortalityData
from mortgp.errors import listing
from mortgp.forecast.long_run import yearly_trend

MISS, LAST_MISS, ERRORS = 0.05, 0.10, 3.0  # a miss is at least that share, and that many Poisson errors
JUMP, JUMP_YEARS, TREND_YEARS = 0.08, 5, 20
JUMP_DEATHS = 5  # a cell that expects fewer has no level to jump from
VERY_OLD, FASTER, LONG = (
    90,
    0.01,
    20,
)  # from that age, that much more improvement a year, over that many years
FALLEN, REBOUND = 0.1, 0.25  # over the last TREND_YEARS, and from the forecast's lowest point
SHOWN = 3


def review(data: MortalityData, mean: np.ndarray, counted: np.ndarray) -> list[str]:
    """Notices on mean log rates over the fitted and the future years. `counted` marks the cells that were fitted."""
    if data.new_series.any():
        seen = np.flatnonzero(~data.new_series)
        return review(data.take(seen), mean[seen], counted[seen]) if len(seen) else []
    years = len(data.grid.years)
    found = _missed_deaths(data, mean[..., :years], counted) if data.has_counts else []
    if wild := _impossible(data, mean):
        return found + wild
    if mean.shape[-1] > years >= JUMP_YEARS:
        found += _jumps(data, mean[..., :years], mean[..., years])
    if mean.shape[-1] - years >= LONG and years >= JUMP_YEARS:
        found += _oldest(data, mean[..., :years], mean[..., years:])
    if mean.shape[-1] > years >= TREND_YEARS:
        found += _rebounds(data, mean[..., :years], mean[..., years:])
    return found


def _impossible(data: MortalityData, mean: np.ndarray) -> list[str]:
    """A fit that the data hardly determine, or a rising trend carried too far, gives rates that cannot be."""
    highest = np.log(np.maximum(2 * np.nanmax(data.rate.to_numpy(), axis=(1, 2), keepdims=True), 2))
    begun = np.arange(mean.shape[-1]) >= data.observed.any(axis=1, keepdims=True).argmax(axis=-1)[..., None]
    if not (wild := ~(mean < highest) & begun).any():
        return []
    where = data.grid.extended(mean.shape[-1] - len(data.grid.years)).describe(np.argwhere(wild)[0])
    return [
        f"{wild.sum():,} fitted or forecast rates are implausible, above 2 deaths a person-year and twice any observed "
        f"in their series; the first is at {where}. Leave out sparse ages, or try a shorter horizon."
    ]


def _missed_deaths(data: MortalityData, past: np.ndarray, counted: np.ndarray) -> list[str]:
    """Over all years, or else in a series' last one, from which its forecast starts."""
    deaths, exposure = data.deaths.to_numpy(), data.exposure.to_numpy()
    by_year = np.where(counted & (exposure > 0), [exposure * np.exp(past.clip(max=50)), deaths], 0).sum(
        axis=2
    )
    found = []
    for label, (fitted, seen) in zip(data.grid.labels, by_year.swapaxes(0, 1), strict=True):
        last = np.flatnonzero(fitted).max(initial=0)
        spans = (
            (fitted.sum(), seen.sum(), MISS, "all years"),
            (fitted[last], seen[last], LAST_MISS, data.grid.years[last]),
        )
        for expected, actual, share, when in spans:
            if abs(expected - actual) > max(share * actual, ERRORS * np.sqrt(expected)):
                text = f"{label}, {expected:,.0f} for {actual:,.0f} in {when}"
                found.append((abs(expected - actual) / np.sqrt(expected + actual), text))
                break
    if not found:
        return []
    worst = [text for _, text in sorted(found, reverse=True)]
    return [
        f"The fitted deaths miss the observed ones in {len(found)} of {len(past)} series: {'; '.join(worst[:SHOWN])}"
        f"{'; ...' if len(worst) > SHOWN else ''}. Their forecasts start from a wrong level. Try another model or "
        "fewer years, or merge sparse ages."
    ]


def _jumps(data: MortalityData, past: np.ndarray, first: np.ndarray) -> list[str]:
    """The first forecast year should lie among the last years, fitted or observed, as they are or on their trend."""
    recent = past[..., -JUMP_YEARS:]
    trended = recent + yearly_trend(past[..., -TREND_YEARS:])[..., None] * np.arange(JUMP_YEARS, 0, -1)
    with np.errstate(divide="ignore"):
        seen = np.log(data.rate.to_numpy()[..., -1:])
    starts = np.concatenate([recent, trended, seen], axis=-1)
    beyond = np.maximum(first - np.nanmax(starts, axis=-1), np.nanmin(starts, axis=-1) - first)
    beyond[data.carried_exposure()[..., -1] * np.exp(first) < JUMP_DEATHS] = 0
    if not (jumped := beyond > JUMP).any():
        return []
    series, age = np.unravel_index(beyond.argmax(), beyond.shape)
    advice = "Use a model that goes on from the last years, such as structural."
    if "path" in map(data.covariates.kind, data.covariates.names):
        advice = "A covariate's path may jump there; if none does, " + advice[0].lower() + advice[1:]
    return [
        f"The forecast jumps in its first year, at {jumped.sum():,} of {jumped.size:,} ages and series; most at "
        f"{data.grid.labels[series]}, age {data.grid.ages.labels[age]}, from {np.exp(past[series, age, -1]):.3g} to "
        f"{np.exp(first[series, age]):.3g}. {advice}"
    ]


def _rebounds(data: MortalityData, past: np.ndarray, future: np.ndarray) -> list[str]:
    """A model that returns to a mean, or whose cohort effects do, undoes improvements that nothing says will end."""
    rise = future - np.minimum.accumulate(future, axis=-1)
    rise[yearly_trend(past[..., -TREND_YEARS:]) * TREND_YEARS > -FALLEN] = 0
    rise[data.carried_exposure()[..., -1] * np.exp(future[..., 0]) < JUMP_DEATHS] = 0
    if not (found := (rise > np.log1p(REBOUND)).any(axis=-1)).any():
        return []
    series, age, year = np.unravel_index(rise.argmax(), rise.shape)
    return [
        f"Rates that have been falling rise in the forecast, at {found.sum():,} of {found.size:,} ages and series; "
        f"most at {data.grid.labels[series]}, age {data.grid.ages.labels[age]}, by {np.expm1(rise.max()):.0%} until "
        f"{data.grid.years.stop + year}. Set long_run, fit fewer years, or use another model."
    ]


def _oldest(data: MortalityData, past: np.ndarray, future: np.ndarray) -> list[str]:
    """All-cause mortality at the oldest ages has changed slowly everywhere, and a long forecast rests on it."""
    grid = data.grid
    if "cause" in grid.factors or data.provenance.all_causes is False:
        return []
    ahead, before = (past[..., -1] - future[..., -1]) / future.shape[-1], -yearly_trend(past)
    oldest = (np.array(grid.ages.lower) >= VERY_OLD) | np.isinf(grid.ages.upper)
    faster = np.where(oldest, ahead - before.clip(0), 0)
    if not (found := (faster > FASTER).any(axis=1)).any():
        return []
    series, age = np.unravel_index(faster.argmax(), faster.shape)
    return [
        f"The forecast is implausible at the oldest ages of {listing(np.array(grid.labels)[found], SHOWN)}: at "
        f"{grid.ages.labels[age]} the rate of {grid.labels[series]} changes by {-ahead[series, age]:+.1%} a year, to "
        f"{np.exp(future[series, age, -1]):.2g}, against {-before[series, age]:+.1%} in the fitted years. "
        "Use another model or other age groups, or set long_run, which tapers there."
    ]
