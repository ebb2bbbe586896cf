"""The data of new series beside those of a stored fit: what they must have in common, and the two as one table."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mortgp.data import Covariates, Grid, MortalityData
from mortgp.data.grid import TOTALS
from mortgp.data.joining import realigned, union
from mortgp.errors import MortgpError, listing


def require_alike(old: MortalityData, new: MortalityData) -> None:
    """Refuse new series that cannot stand in one table with the old."""
    _require_factors(old.grid, new.grid)
    _require_spelling(old.grid, new.grid)
    _require_ages(old.grid, new.grid)
    if known := [x for x, key in zip(new.grid.labels, new.grid.keys, strict=True) if key in old.grid.keys]:
        raise MortgpError(
            f"The stored fit already has {listing(known, 4)}, whose deaths would count twice. Its own forecast covers "
            "them; to add later years, fit again. If this is another population, give it another label."
        )
    _require_apart(old, new)
    if old.has_counts and not new.has_counts:
        raise MortgpError(
            "The stored fit takes a cell's noise from its deaths, and the new data hold rates only. Give exposures "
            "beside the rates, even rough ones."
        )


def require_varied(old: Grid, new: Grid) -> None:
    """Refuse a new level of a factor that one fit had a single level of."""
    for factor in old.factors:
        first, *others = old.levels(factor)
        if not others and (further := [x for x in new.levels(factor) if x != first]):
            raise MortgpError(
                f"The stored fit has only the {factor} {first}, so it has not learned how {listing(further, 4)} may "
                f"differ. Keep the new data to that {factor}, or store a fit of several."
            )


def joined(old: MortalityData, new: MortalityData, covariates: Sequence[str]) -> MortalityData:
    """On the stored ages, and the years of both. It has the named covariates."""
    grid = union([old.grid, new.grid])
    deaths, exposure, rate = (
        np.fmax(realigned(one, old.grid, grid), realigned(other, new.grid, grid))
        for one, other in zip(old._arrays(), new._arrays(), strict=True)
    )
    known = Covariates(grid, {name: _covariate(name, old, new, grid) for name in covariates})
    return MortalityData(grid, deaths=deaths, exposure=exposure, rate=rate, covariates=known)


def notices(stored: MortalityData, given: MortalityData) -> list[str]:
    old, new = stored.grid, given.grid
    levels = [f"{x} {level}" for x in old.factors for level in new.levels(x) if level not in old.levels(x)]
    found = [
        f"Conditioned on a stored fit of {len(old.keys):,} series over {old.years[0]}-{old.years[-1]}, without "
        f"training. New to it: {listing(levels or new.labels, 6)}."
    ]
    if new.years[-1] > old.years[-1]:
        found.append(
            f"The stored fit ends in {old.years[-1]}. What its series did later is inferred from the new ones alone."
        )
    if new.years[-1] < old.years[-1]:
        found.append(
            f"The new data end in {new.years[-1]}, and the forecast knows the stored series up to {old.years[-1]}. "
            f"For a test on later years, store a fit that ends in {new.years[-1]}."
        )
    return found


def _require_factors(old: Grid, new: Grid) -> None:
    if lacking := [x for x in old.factors if x not in new.factors]:
        raise MortgpError(
            f"The stored fit tells series apart by {lacking[0]} ({listing(old.levels(lacking[0]), 4)}), and the new "
            f"data do not. Label them: data.with_factor('{lacking[0]}', LABEL), or for a table in the command "
            f"'data.fixed={{{lacking[0]}:LABEL}}'."
        )
    if further := [x for x in new.factors if x not in old.factors]:
        raise MortgpError(
            f"The new data have the factor {further[0]}, which the stored fit lacks. Add them up: "
            f"data.sum('{further[0]}'), or data.sum_over={further[0]} in the command."
        )


def _require_spelling(old: Grid, new: Grid) -> None:
    for factor in old.factors:
        known = {level.strip().casefold(): level for level in old.levels(factor)}
        for level in new.levels(factor):
            if level not in old.levels(factor) and (stored := known.get(level.strip().casefold())):
                raise MortgpError(
                    f"The new data have the {factor} '{level}', which the stored fit spells '{stored}'. Spell it so; "
                    f"or if it is another {factor}, give it another label."
                )


def _require_apart(old: MortalityData, new: MortalityData) -> None:
    """Refuse the total of stored series, and a part of a stored total. One without deaths counts nothing twice."""
    stored, given = (np.array(x.grid.keys, dtype=str) for x in (old, new))
    is_total = [np.isin(np.char.lower(x), TOTALS) for x in (stored, given)]
    overlap = ((given[:, None] == stored) | is_total[1][:, None] | is_total[0]).all(axis=2)
    overlap &= np.outer(~new.new_series, ~old.new_series)
    if overlap.any():
        row = overlap.any(axis=1).argmax()
        raise MortgpError(
            f"{new.grid.labels[row]} has deaths in common with the stored fit's "
            f"{listing(np.array(old.grid.labels)[overlap[row]], 4)}, which would count twice. For a total, sum that "
            "fit's forecast. If this is another population, give it another label."
        )


def _require_ages(old: Grid, new: Grid) -> None:
    """The new groups must be some of the old."""
    stored, given = old.ages, new.ages
    if not (stray := [x for x in given.labels if x not in stored.labels]):
        return
    problem = (
        f"The stored fit has the age groups {listing(stored.labels, 4)}, up to {stored.labels[-1]}, and not "
        f"{listing(stray, 4)}."
    )
    usable = np.flatnonzero(np.isin(stored.lower, given.lower) & np.isin(stored.upper, given.upper))
    if not len(usable) or np.ptp(usable) >= len(usable):
        raise MortgpError(f"{problem} Groups cannot be split, so store a fit with the new data's age groups.")
    kept = stored[usable[0] : usable[-1] + 1]
    ends = [kept.lower[0], int(min(kept.upper[-1] - 1, given.lower[-1] + (given.width[-1] or 1) - 1))]
    calls, keys = f".select(ages={ends})", f"'data.ages={ends}'"
    if not set(kept.labels) <= set(given.labels):
        calls, keys = (
            f"{calls}.regroup_ages({list(kept.lower)})",
            f"{keys} 'data.age_groups={list(kept.lower)}'",
        )
    raise MortgpError(f"{problem} Use data{calls}, or in the command {keys.replace(', ', ',')}.")


def _covariate(name: str, old: MortalityData, new: MortalityData, grid: Grid) -> dict[Any, Any]:
    """By series. A path is needed in every cell, but has no effect in those that are neither fitted nor forecast."""
    if (kind := old.covariates.kind(name)) != new.covariates.kind(name):
        raise MortgpError(
            f"The covariate '{name}' is a {kind} in the stored fit, and a {new.covariates.kind(name)} in the new data."
        )
    stored: dict[Any, Any] = dict(old.covariates.values[name])
    given: dict[Any, Any] = dict(new.covariates.values[name])
    if kind != "path":
        if stray := [x for x in new.covariates.columns(name) if x not in old.covariates.columns(name)]:
            raise MortgpError(
                f"No series of the stored fit has {listing(stray, 4)}, so its effect is not known. Give the new "
                f"series one of {listing(old.covariates.columns(name), 6)}."
            )
        return stored | given
    new.covariates.paths(name)
    first, own = stored[old.grid.keys[0]], given[new.grid.keys[0]]
    idle = dict.fromkeys(grid.years, first[old.grid.years[-1]]) | own | {x: first[x] for x in old.grid.years}
    stored = {key: idle | {year: x[year] for year in old.grid.years} for key, x in stored.items()}
    return stored | {key: {year: idle[year] for year in grid.years} | x for key, x in given.items()}
