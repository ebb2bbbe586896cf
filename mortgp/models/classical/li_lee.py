"""Model li_lee: populations share one Lee-Carter trend, and each strays from it for a while."""

from collections.abc import Sequence

import numpy as np

from mortgp.data import MortalityData
from mortgp.models.classical.common_trend import CommonTrend


class LiLee(CommonTrend):
    """Li and Lee (2005). Causes are fitted apart, which is the CoDLi-Lee model of Lyu et al. (2018, eq. 10-13)."""

    name = "li_lee"

    def joint_factors(self, data: MortalityData) -> Sequence[str]:
        return self._populations(data)

    def _trend_groups(self, data: MortalityData) -> dict[str, np.ndarray]:
        return {"common": np.arange(len(data.grid.keys))}
