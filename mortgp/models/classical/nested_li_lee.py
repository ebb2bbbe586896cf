"""Model nested_li_lee: one trend for a group of causes, shared by all their populations."""

from collections.abc import Sequence

import numpy as np

from mortgp.data import Grid, MortalityData
from mortgp.errors import MortgpError, unknown
from mortgp.evaluation.convergence_gaps import coherent_groups
from mortgp.models.classical.common_trend import CommonTrend, Groups
from mortgp.models.classical.pooled_rate import pooled_log_rate


class NestedLiLee(CommonTrend):
    """Lyu et al. (2018, eq. 14-20). A cause in no group has a trend of its own, as in li_lee.

    With `groups="auto"` the gap test finds them, from each cause's rate pooled over the populations.
    """

    name = "nested_li_lee"

    groups: Groups = "auto"

    def check_data(self, data: MortalityData) -> None:
        super().check_data(data)
        if "cause" not in data.grid.factors:
            raise MortgpError(
                "Model nested_li_lee groups causes of death, and these data have none. Use li_lee."
            )
        data.grid.require_no_total("cause")
        causes = data.grid.levels("cause")
        if self.groups != "auto" and (
            stray := [c for group in self.groups for c in group if c not in causes]
        ):
            raise unknown("cause in groups:", stray[0], causes)

    def joint_factors(self, data: MortalityData) -> Sequence[str]:
        return (*self._populations(data), "cause")

    def _trend_groups(self, data: MortalityData) -> dict[str, np.ndarray]:
        causes = data.grid.levels("cause")
        listed = _found_groups(data) if self.groups == "auto" else self.groups
        groups = [[cause for cause in causes if cause in group] for group in listed]
        groups += [[cause] for cause in causes if not any(cause in group for group in groups)]
        return {"+".join(group): data.grid.matching({"cause": group}) for group in sorted(groups) if group}


def _found_groups(data: MortalityData) -> list[list[str]]:
    causes = data.grid.levels("cause")
    if len(causes) == 1:
        return []
    parts = [data.take(data.grid.matching({"cause": cause})) for cause in causes]
    grid = Grid(("cause",), tuple((cause,) for cause in causes), data.grid.ages, data.grid.years)
    rate = np.exp([pooled_log_rate(part) for part in parts])
    exposure = np.stack([np.nansum(part.exposure, axis=0) for part in parts]) if data.has_counts else None
    try:
        table = coherent_groups(MortalityData(grid, rate=rate, exposure=exposure), "cause")
    except MortgpError as error:
        raise MortgpError(f"{error} Name the groups instead, such as groups=[[cancer,vascular]].") from None
    return [list(members) for _, members in table.groupby("group")["cause"]]
