"""Model li_lee: populations share one Lee-Carter trend, and each strays from it for a while."""

from collections.abc import Sequence

import numpy as np

from mortgp.data import MortalityData
from mortgp.errors import MortgpError, unknown
from mortgp.evaluation.convergence_gaps import coherent_groups
from mortgp.models.classical.common_trend import CommonTrend
from mortgp.models.classical.own_paths import as_members


class LiLee(CommonTrend):
    """Li and Lee (2005). Causes are fitted apart, which is the CoDLi-Lee model of Lyu et al. (2018, eq. 10-13).

    `groups` splits the populations, and one in no group has a trend of its own. With "auto" the gap test finds
    them, anew for each sex and cause that is fitted apart.
    """

    name = "li_lee"

    def check_data(self, data: MortalityData) -> None:
        super().check_data(data)
        if isinstance(self.groups, list):
            known = list(dict.fromkeys(name for names in self._names(data) for name in names))
            if stray := [name for group in self.groups for name in group if name not in known]:
                raise unknown("population in groups:", stray[0], known)

    def joint_factors(self, data: MortalityData) -> Sequence[str]:
        return self._populations(data)

    def _trend_groups(self, data: MortalityData) -> dict[str, np.ndarray]:
        if self.groups is None or len(data.grid.keys) == 1:
            return {"common": np.arange(len(data.grid.keys))}
        names = self._names(data)
        if self.groups == "auto":
            try:
                numbers = coherent_groups(as_members(data), "member")["group"].tolist()
            except MortgpError as error:
                raise MortgpError(f"{error} Name the groups instead, such as groups=[[BEL,NLD]].") from None
        else:
            numbers = []
            for row, known in enumerate(names):
                among = [number for number, group in enumerate(self.groups) if set(group) & set(known)]
                if len(among) > 1:
                    raise MortgpError(f"{known[0]} falls in two of the groups.")
                numbers.append(among[0] if among else -1 - row)
        members = [np.flatnonzero(np.equal(numbers, number)) for number in dict.fromkeys(numbers)]
        return {"+".join(names[row][0] for row in rows): rows for rows in members}

    def _names(self, data: MortalityData) -> list[tuple[str, ...]]:
        """What `groups` may call each series: its population, such as `BEL/male`, or any level in that."""
        shared = self._populations(data)
        columns = [data.grid.column(factor) for factor in data.grid.factors if factor in shared]
        return [("/".join(levels), *levels) for levels in zip(*columns, strict=True)]
