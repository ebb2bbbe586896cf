"""The panels that convergence tests read: one age-standardised log rate a member and year."""

from dataclasses import dataclass
from numbers import Real

import numpy as np

from mortgp.data import MortalityData
from mortgp.errors import MortgpError, log


@dataclass(frozen=True)
class Panel:
    """The series that differ in one factor alone."""

    label: str
    key: dict[str, str]  # their level of every other factor
    members: list[str]
    values: np.ndarray  # (member, year); NaN where an age is missing


def panels(data: MortalityData, across: str, alpha: float) -> list[Panel]:
    """A panel for each combination of the other factors, standardised by its own exposure over all years."""
    if not isinstance(data, MortalityData):
        raise MortgpError(f"A convergence test takes MortalityData, not {type(data).__name__}.")
    if not isinstance(alpha, Real) or not 0 < alpha < 1:
        raise MortgpError(f"alpha must lie strictly between 0 and 1; got {alpha!r}.")
    if not isinstance(across, str):
        raise MortgpError(f"across names one factor, such as 'country' or 'cause'; got {across!r}.")
    if not data.has_counts:
        log.warning("Without exposures, the convergence test gives every age the same weight.")
    rest, members = data.grid.without(across)
    found = []
    for label, key, rows in zip(rest.labels, rest.keys, members, strict=True):
        if len(rows) < 2:
            raise MortgpError(
                f"A test across {across} needs two series or more, and {data.grid.labels[rows[0]]} is alone."
            )
        part = data.take(rows)
        levels = dict(zip(rest.factors, key, strict=True))
        found.append(Panel(label, levels, part.grid.column(across), _standardised(part)))
    return found


def _standardised(data: MortalityData) -> np.ndarray:
    weights = np.nansum(data.exposure, axis=(0, 2)) if data.has_counts else np.ones(len(data.grid.ages))
    weights = weights / weights.sum()
    rate, floored = weights @ data.rate.to_numpy(), weights @ np.exp(data.log_rate.to_numpy())
    if incomplete := int((np.isnan(rate) & data.observed.any(axis=1)).sum()):
        log.warning(f"The convergence test leaves out {incomplete:,} years of a series that lack some ages.")
    return np.log(np.where(rate > 0, rate, floored))
