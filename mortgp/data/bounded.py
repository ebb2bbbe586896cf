"""Data in which some deaths are known only within bounds, so that a later sum can keep what a part lacks."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from mortgp.data.covariates import Covariates
from mortgp.data.mortality import MortalityData
from mortgp.data.withheld import NEGLIGIBLE, settled
from mortgp.errors import MortgpError

Step = Callable[[MortalityData], MortalityData]
Estimates = tuple[MortalityData, MortalityData, MortalityData]  # the likely deaths, the least and the most


class BoundedData(MortalityData):
    """The cells that the rule for withheld counts keeps. Selections and sums start again from the bounds."""

    def __init__(self, estimates: Estimates) -> None:
        likely, least, most = (data.deaths.to_numpy() for data in estimates)
        deaths, notices = settled(least, np.zeros(()), most - least, likely - least)
        whole = estimates[0]
        data = MortalityData(
            whole.grid,
            deaths=deaths,
            exposure=whole.exposure.to_numpy(),
            provenance=whole.provenance,
            covariates=whole.covariates,
        )
        if whole.observed.any() and not data.observed.any():
            raise MortgpError(
                "No cell is left: the deaths that the source suppresses or hides could make each wrong by more "
                f"than {NEGLIGIBLE:.0%}."
            )
        vars(self).update(vars(data.noting(*notices).select()))
        self._estimates = estimates
        self._passing = set(self.provenance.notices) - set(whole.provenance.notices)  # true of this sum only

    def select(self, **choice: Any) -> MortalityData:
        choice = {name: _lasting(given) for name, given in choice.items()}
        return self._after(lambda data: data.select(**choice))

    def sum(self, over: str | Sequence[str]) -> MortalityData:
        over = _lasting(over)
        return self._after(lambda data: data.sum(over))

    def regroup_ages(self, starts: Sequence[int]) -> MortalityData:
        starts = _lasting(starts)
        return self._after(lambda data: data.regroup_ages(starts))

    def regroup_causes(self, groups: Mapping[str, Iterable[str]]) -> MortalityData:
        lists = {name: _lasting(group) for name, group in groups.items()}
        return self._after(lambda data: data.regroup_causes(lists))

    def with_factor(self, factor: str, level: str) -> MortalityData:
        return self._after(lambda data: data.with_factor(factor, level))

    def with_provenance(self, **changes: Any) -> MortalityData:
        data = super().with_provenance(**changes)
        if "notices" in changes:
            changes["notices"] = tuple(x for x in changes["notices"] if x not in self._passing)
        likely, *bounds = self._estimates
        vars(data)["_estimates"] = likely.with_provenance(**changes), *bounds
        return data

    def _knowing(self, covariates: Covariates) -> MortalityData:
        data, (likely, *bounds) = super()._knowing(covariates), self._estimates
        vars(data)["_estimates"] = likely._knowing(covariates), *bounds
        return data

    def _after(self, step: Step) -> MortalityData:
        return BoundedData(stepped(self._estimates, step))


def unbounded(data: MortalityData) -> MortalityData:
    """The cells as they stand. A forecast's sums have only the fitted series, and so must those of its data."""
    return data.take() if isinstance(data, BoundedData) else data


def stepped(estimates: Estimates, step: Step) -> Estimates:
    """Take one step on all three, giving its notices once."""
    likely = step(estimates[0])
    least, most = (step(data.with_provenance(notices=likely.provenance.notices)) for data in estimates[1:])
    return likely, least, most


def _lasting(given: Any) -> Any:
    """An argument that can serve all three steps."""
    return list(given) if isinstance(given, Iterator) else given
