"""The life expectancy that a backtest scores: as it was observed, and as a forecast says it would be."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
from pydantic import StrictInt

from mortgp.data import Grid, MortalityData
from mortgp.demography.populations import Populations, Rules, Source, expectancy_name, last_age
from mortgp.demography.tables import life_expectancy_draws
from mortgp.errors import MortgpError
from mortgp.evaluation.scores import EXPECTANCY, Measure, judge_draws
from mortgp.forecast import Forecast

Request = bool | Mapping[str, Any] | None


class ScoredExpectancy(Rules):
    """Period life expectancy at `age`, or the years lived from there to `to_age`, under a life table's rules."""

    name: ClassVar[str] = "life_expectancy"
    age: StrictInt | None = None
    to_age: StrictInt | None = None

    @classmethod
    def of(cls, request: Request, data: MortalityData) -> Self | None:
        """Refuse what the data's causes and ages cannot give.

        An age that is left out is the first of the data, or the end of a table that no rule closes.
        """
        if request is None or request is False:
            return None
        if request is not True and not isinstance(request, Mapping):
            raise MortgpError(
                f"life_expectancy takes true, or ages and rules such as {{age:60,to_age:85}}; got {request!r}."
            )
        asked, ages = cls(**({} if request is True else request)), data.grid.ages
        asked = asked.with_options(
            age=ages.lower[0] if asked.age is None else asked.age,
            to_age=last_age(ages) if asked.to_age is None and not asked.closes else asked.to_age,
        )
        asked.grid(data)
        return asked

    @property
    def measure(self) -> Measure:
        assert self.age is not None
        return replace(EXPECTANCY, name=expectancy_name(self.age, self.to_age))

    def grid(self, data: MortalityData) -> Grid:
        """The populations, at the one age."""
        rules = {name: getattr(self, name) for name in Rules.model_fields}
        return Populations(data, self.age, self.to_age, None, rules).grid_on()

    def observed(self, data: MortalityData, years: range) -> np.ndarray:
        """On (population, age, year); NaN where a rate is missing."""
        try:
            return self._values(data, years)[0]
        except MortgpError as error:
            raise MortgpError(f"The observed life expectancy cannot be scored. {error}") from None

    def judge(self, forecast: Forecast, observed: np.ndarray) -> dict[str, np.ndarray]:
        """An observed life table holds the noise of its rates, so each draw's is given that noise too."""
        total = forecast.sum("cause") if "cause" in forecast.grid.factors else forecast
        draws = self._values(total.as_observed(), forecast.grid.years[-forecast.horizon :])
        return judge_draws(self.measure.column, draws, observed)

    def _values(self, source: Source, years: range) -> np.ndarray:
        return life_expectancy_draws(source, years=[years[0], years[-1]], **dict(self)).to_numpy()
