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
    rest, members = data.grid.without(across)
    if alone := [data.grid.labels[rows[0]] for rows in members if len(rows) < 2]:
        raise MortgpError(f"A test across {across} needs two series or more, and {alone[0]} is alone.")
    seen, rate, floored = data.observed, data.rate.to_numpy(), np.exp(data.log_rate.to_numpy())
    if incomplete := int((seen.any(axis=1) & ~seen.all(axis=1)).sum()):
        log.warning(
            f"The convergence test leaves out years that lack some ages: {incomplete:,} in all series."
        )
    if data.has_counts:
        exposure = np.nansum(data.exposure, axis=2)
    else:
        exposure = np.ones(seen.shape[:2])
        log.warning("Without exposures, the convergence test gives every age the same weight.")
    names, found = data.grid.column(across), []
    for label, key, rows in zip(rest.labels, rest.keys, members, strict=True):
        weights = exposure[rows].sum(axis=0) / exposure[rows].sum()
        standard = weights @ rate[rows]
        values = np.log(
            np.where(standard > 0, standard, weights @ floored[rows])
        )  # the zero rule, if no one died
        label = label if key else "the group"
        found.append(
            Panel(label, dict(zip(rest.factors, key, strict=True)), [names[i] for i in rows], values)
        )
    return found
