"""Reasons not to believe a life table: deaths that it lacks, ages that nobody saw, and lives that no humans have."""

import numpy as np

from mortgp.data import MortalityData
from mortgp.data.mortality import coverage_of
from mortgp.errors import MortgpError, listing, log

# Limits on the years left at some ages, set wide of famines at one end and of long forecasts at the other.
_AGES, _FEWEST, _MOST = (0, 20, 65, 85, 100), (5, 5, 2, 0.5, 0), (100, 81, 38, 20, 12)
_VOUCH = "If they are, say so with all_causes=True (task.all_causes=true)."


def require_all_causes(data: MortalityData, vouched: bool) -> None:
    """Refuse data that do not hold every death, or whose causes nobody has vouched for."""
    grid, known = data.grid, data.provenance.all_causes
    causes = grid.levels("cause") if "cause" in grid.factors else []
    if known is False and data.provenance.intact:
        partial = [name for name, holds in coverage_of(data).items() if holds is False]
        raise MortgpError(
            f"A life table needs every death, and these data hold only some causes for {listing(partial, 6)}. "
            "Select the other populations, or use all-cause data."
        )
    if known is False:
        raise MortgpError(
            f"A life table needs every death, and these data hold only some causes"
            f"{f' ({listing(causes, 6)})' if causes else ''}. "
            "Use all-cause data, or a grouping of causes that includes all the rest."
        )
    if causes and known is None and not vouched:
        raise MortgpError(
            f"A life table needs every death, and the data do not say whether their causes ({listing(causes, 6)}) "
            f"are all that there are. {_VOUCH}"
        )
    if causes:
        grid.require_summable(["cause"])
    elif data.provenance.summed and known is None and not vouched:
        log.warning(
            "A life table needs every death, and the data do not say whether the causes that were added up "
            f"are all that there are. {_VOUCH}"
        )


def ages_without_data(data: MortalityData, first: float, end: float, *, filled: bool) -> str:
    """A notice of the ages from `first` up to `end` that some series has in no year; a model may have `filled` them."""
    ages = data.grid.ages
    unseen = ~data.observed.any(axis=2) & (ages.upper > first) & (np.array(ages.lower) < end)
    if not unseen.any():
        return ""
    which = np.flatnonzero(unseen.any(axis=0))
    runs = np.split(which, np.flatnonzero(np.diff(which) > 1) + 1)
    spans = listing(ages[run[0] : run[-1] + 1].span for run in runs)
    series = listing(np.array(data.grid.labels)[unseen.any(axis=1)], 4)
    fate = "the model's guess" if filled else "missing, or taken from a curve"
    return f"The life table uses ages with no data in any year: {spans}, in {series}. Its rates there are {fate}."


def inhuman(population: str, age: int, years: range, years_left: np.ndarray) -> str:
    """A notice if life expectancy at `age` lies outside what humans have in any of the years."""
    high, low = years_left > np.interp(age, _AGES, _MOST), years_left < np.interp(age, _AGES, _FEWEST)
    if not (odd := high | low).any():
        return ""
    first = int(odd.argmax())
    reasons = (
        "The deaths may be of some causes only, or in thousands; or the exposures too large; or, in a small "
        "population or a long forecast, the oldest ages' rates too low."
        if high[first]
        else "The exposures may be in thousands, the rates not per person-year, or deaths counted twice."
    )
    more = f" and in {odd.sum() - 1:,} more of its years" if odd.sum() > 1 else ""
    return (
        f"No human population has a life expectancy at age {age} of {years_left[first]:,.1f} years, as "
        f"{population} has in {years[first]}{more}. {reasons}"
    )
