"""Comparability ratios, which join a series across changes of the ICD (Gaille and Sherris 2011)."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from mortgp.data.grid import Grid
from mortgp.errors import MortgpError, listing

IcdChanges = int | Iterable[int] | Mapping[str, int | Iterable[int]]
WINDOW = 2  # years on each side of a change
FEW_DEATHS = 100  # in a window; two such counts give a ratio a standard error of 14%


@dataclass(frozen=True)
class Bridge:
    """What each cell is multiplied by, and the last year that this depends on."""

    multiplier: np.ndarray
    last_year_read: int | None
    notices: list[str]


def changes_by_series(grid: Grid, changes: IcdChanges) -> list[list[int]]:
    """For each series, the first years of new revisions that have data before and after them."""
    if isinstance(changes, Mapping):
        by_country = {str(country): _years(years) for country, years in changes.items()}
        listed = [by_country.get(country, []) for country in grid.column("country")]
    else:
        listed = [_years(changes)] * len(grid.keys)
    return [[year for year in years if year in grid.years[1:]] for years in listed]


def bridge(grid: Grid, deaths: np.ndarray, rate: np.ndarray, changes: IcdChanges) -> Bridge:
    """For a change in year c, the years before it are multiplied, for each series and age, by

        (m[c] + m[c + 1]) / (m[c - 2] + m[c - 1])

    as in Zhang et al. (2023). Where that is 0 or undefined, the ratio is the series' over its other ages.
    """
    multiplier, done, pooled, few = np.ones(grid.shape), set(), 0, 0
    notices, unbridged = [], []
    for i, years in enumerate(changes_by_series(grid, changes)):
        for year in years:
            at = year - grid.years.start
            if np.isnan(rate[i, :, :at]).all() or np.isnan(rate[i, :, at:]).all():
                continue
            sides = slice(max(at - WINDOW, 0), at), slice(at, at + WINDOW)
            old, new = (rate[i, :, side].sum(axis=1) for side in sides)
            known = np.isfinite(old + new)
            if not (WINDOW <= at <= len(grid.years) - WINDOW and known.any()):
                raise MortgpError(
                    f"Bridging the ICD change of {year} needs the years {year - WINDOW}-{year + WINDOW - 1}, "
                    f"and {grid.labels[i]} lacks some. Select those years, or one side of the change."
                )
            if not (old[known].sum() > 0 and new[known].sum() > 0):
                unbridged.append(f"{grid.labels[i]} in {year}")
                continue
            usable = (old > 0) & (new > 0)
            ratio = np.full(len(old), new[known].sum() / old[known].sum())
            multiplier[i, :, :at] *= np.divide(new, old, out=ratio, where=usable)[:, None]
            counts = np.minimum(*(deaths[i, :, side].sum(axis=1) for side in sides))
            pooled, few = pooled + int((~usable).sum()), few + int((usable & (counts < FEW_DEATHS)).sum())
            done.add(year)
    if done:
        notices.append(
            f"Years before the ICD changes of {listing(sorted(done))} were rescaled by comparability ratios."
            f"{_change_of_totals(grid, deaths, multiplier)}"
        )
    if pooled:
        notices.append(f"{pooled:,} ratios met a zero or a gap, and are their series' ratio over all ages.")
    if few:
        notices.append(f"{few:,} ratios rest on under {FEW_DEATHS} deaths. Wider age groups steady them.")
    if unbridged:
        notices.append(f"Not bridged, having no deaths on one side: {listing(unbridged, 4)}.")
    notices += _unused(grid, changes)
    return Bridge(multiplier, max(done) + WINDOW - 1 if done else None, notices)


def _years(given: object) -> list[int]:
    years: list[Any] = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if not all(isinstance(year, int | np.integer) and not isinstance(year, bool) for year in years):
        raise MortgpError(
            "ICD changes are the first years of new revisions, such as [1979,1999] or "
            f"{{NLD:1996,BEL:1998}}; got {given!r}."
        )
    ordered = sorted(map(int, years))
    for first, second in pairwise(ordered):
        if second - first < WINDOW:
            raise MortgpError(f"The ICD changes of {first} and {second} are under {WINDOW} years apart.")
    return ordered


def _unused(grid: Grid, changes: IcdChanges) -> list[str]:
    if not isinstance(changes, Mapping):
        outside = [year for year in _years(changes) if year not in grid.years[1:]]
        return [f"ICD changes outside the data's years: {listing(outside)}."] if outside else []
    countries, named = set(grid.levels("country")), set(map(str, changes))
    notices = [notice for years in changes.values() for notice in _unused(grid, years)]
    if absent := sorted(named - countries):
        notices.append(f"ICD changes are given for {listing(absent)}, which the data lack.")
    if left := sorted(countries - named):
        notices.append(f"Not bridged, having no ICD change given: {listing(left)}.")
    return notices


def _change_of_totals(grid: Grid, deaths: np.ndarray, multiplier: np.ndarray) -> str:
    """A sentence on how far the deaths of a population in a year moved; none without counts."""
    members = grid.without([name for name in grid.factors if name == "cause"])[1]
    before, after = (
        np.stack([np.nansum(x[rows], axis=(0, 1)) for rows in members]) for x in (deaths, deaths * multiplier)
    )
    change = after[before > 0] / before[before > 0] - 1
    if not change.size:
        return ""
    return f" Totals are not kept: a population's yearly deaths moved by {change.min():+.1%} to {change.max():+.1%}."
