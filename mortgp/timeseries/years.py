"""How the fitted years count in a trend: the options that every model with a period index shares."""

from collections.abc import Mapping
from typing import Annotated

import numpy as np
from pydantic import Field

from mortgp.data import MortalityData
from mortgp.errors import MortgpError, listing
from mortgp.forecast import Model
from mortgp.forecast.long_run import Converging
from mortgp.timeseries.extrapolation import Past

PANDEMIC = (2020, 2021, 2022)
_WITH_DRIFT = ("random_walk", "arima", "linear")


class WeighsYears(Converging, Model):
    """A model in whose trend some years may count for less, and which may converge to a long-term rate.

    Args:
        shock_years: Years that say nothing of the trend. Their fitted rates are those of a usual year.
        year_weights: From 0, a shock year, to 1, which every year that is not listed has.
    """

    shock_years: list[int] = Field(default_factory=list)
    year_weights: dict[int, Annotated[float, Field(ge=0, le=1)]] | None = None

    def _year_weights(self, data: MortalityData) -> np.ndarray:
        named = (self.year_weights or {}) | dict.fromkeys(self.shock_years, 0.0)
        return np.array([named.get(year, 1.0) for year in data.grid.years])

    def _usual(self, data: MortalityData) -> tuple[MortalityData, Past]:
        """The data less the years without weight, and how the others count."""
        weights = self._year_weights(data)
        if weights.all():
            return data, Past(weights)
        deaths, rate = (np.where(weights > 0, x.to_numpy(), np.nan) for x in (data.deaths, data.rate))
        exposure = data.exposure.to_numpy()
        usual = MortalityData(
            data.grid, deaths=deaths, exposure=exposure, rate=rate, provenance=data.provenance
        )
        return usual, Past(weights)

    def _counted(self, data: MortalityData) -> np.ndarray:
        """A year with less than full weight is fitted as partly a usual one."""
        return super()._counted(data) & (self._year_weights(data) == 1)

    def check_data(self, data: MortalityData) -> None:
        super().check_data(data)
        if not self._year_weights(data).all():
            left = (data.rate.to_numpy() > 0) & (self._year_weights(data) > 0)
            if (empty := ~left.any(axis=(1, 2))).any():
                raise MortgpError(
                    f"shock_years and year_weights leave no deaths in {listing(np.array(data.grid.labels)[empty])}."
                )

    def _year_notices(self, data: MortalityData, past: Past) -> tuple[str, ...]:
        """`data` and `past` are those that `_usual` gave."""
        notices, years = [], data.grid.years
        for subject, named in (("Shock years", self.shock_years), ("Year weights", self.year_weights or {})):
            if outside := [year for year in named if year not in years]:
                notices.append(f"{subject} outside the fitted years have no effect: {listing(outside)}.")
        last = np.flatnonzero(data.observed.any(axis=(0, 1)) & (past.of(len(years)) > 0))[-1]
        if years[last] in PANDEMIC and past.of(len(years))[last] == 1 and not data.provenance.simulated:
            notices.append(
                f"The fit ends in {years[last]}, and takes any excess deaths of the pandemic as lasting and as part "
                "of the trend. If they were not, name its years in shock_years, or give them year_weights."
            )
        return tuple(notices)


class Drifts(WeighsYears):
    """A model whose period indices may have a drift.

    Args:
        drift_years: The drift is that of this many last years, shock years included. All else is fitted to all years.
    """

    drift_years: Annotated[int, Field(ge=2)] | None = None

    def idle_options(self) -> Mapping[str, str]:
        idle = dict(super().idle_options())
        if (method := getattr(self, "extrapolation", "random_walk")) not in _WITH_DRIFT:
            idle["drift_years"] = f"with extrapolation={method}"
        if not getattr(self, "drift", True):
            idle["drift_years"] = "with drift=false"
        return idle

    def _usual(self, data: MortalityData) -> tuple[MortalityData, Past]:
        usual, past = super()._usual(data)
        if self.drift_years is None or "drift_years" in self.idle_options():
            return usual, past
        end = np.flatnonzero(data.observed.any(axis=(0, 1)))[-1] + 1
        return usual, Past(past.weights, max(int(end) - self.drift_years, 0))

    def _year_notices(self, data: MortalityData, past: Past) -> tuple[str, ...]:
        notices = super()._year_notices(data, past)
        idle = self.drift_years is None or "drift_years" in self.idle_options()
        if idle or data.observed[..., : past.drift_from].any():
            return notices
        return (*notices, f"drift_years={self.drift_years} covers every year with data.")
