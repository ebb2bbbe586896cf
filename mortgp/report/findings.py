"""What a run derives from any forecast unasked, or the reason that it cannot: the causes' sum and life expectancy."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mortgp import demography
from mortgp.data import Grid
from mortgp.demography.populations import expectancy_name, last_age
from mortgp.errors import MortgpError
from mortgp.forecast import Forecast


@dataclass(frozen=True, eq=False)
class Expectancy:
    """Period life expectancy at one age, for every population and year."""

    forecast: Forecast
    age: int
    to_age: int | None
    table: pd.DataFrame

    @classmethod
    def of(cls, forecast: Forecast, age: int | None = None) -> "Expectancy":
        """By default at the first age. It is truncated at the end of a closed last group."""
        ages = forecast.grid.ages
        age = ages.lower[0] if age is None else age
        to_age = last_age(ages)
        table = demography.life_expectancy(forecast, age, to_age=to_age)
        return cls(forecast, age, to_age, table.assign(to_age=pd.array([to_age] * len(table), dtype="Int64")))

    @property
    def name(self) -> str:
        return expectancy_name(self.age, self.to_age)

    @property
    def grid(self) -> Grid:
        """The populations."""
        grid = self.forecast.grid
        return grid.without([name for name in grid.factors if name not in self.table])[0]

    @property
    def bands(self) -> np.ndarray:
        """The mean, the lower and the upper bound, each on (population, year)."""
        grid = self.grid
        ordered = self.table.sort_values([*grid.factors, "year"])
        columns = [f"life_expectancy{end}" for end in ("", "_lower", "_upper")]
        return ordered[columns].to_numpy().T.reshape(3, len(grid.keys), len(grid.years))

    def headline(self) -> tuple[str, pd.DataFrame]:
        """A caption, and each population's value in the last fitted and the last forecast year."""
        data, horizon = self.forecast.data, self.forecast.horizon
        mean, lower, upper = self.bands
        columns = {
            "population": self.grid.labels,
            f"fitted {data.grid.years[-1]}": [f"{x:.2f}" for x in mean[:, -1 - horizon]],
        }
        if horizon:
            columns[f"forecast {self.grid.years[-1]}"] = [f"{x:.2f}" for x in mean[:, -1]]
        columns["95% interval"] = [
            f"{a:.2f} to {b:.2f}" for a, b in zip(lower[:, -1], upper[:, -1], strict=True)
        ]
        if horizon:
            columns["gain"] = [f"{x:+.2f}" for x in mean[:, -1] - mean[:, -1 - horizon]]
        kind = ", on simulated data" if data.provenance.simulated else ""
        return f"{self.name}, in years{kind}", pd.DataFrame(columns)


@dataclass(frozen=True, eq=False)
class Findings:
    """Sums, each under the name of what was summed over; life expectancy; and a line for what was left out."""

    sums: Mapping[str, Forecast]
    expectancy: Expectancy | None
    omissions: tuple[str, ...]

    @classmethod
    def of(cls, forecast: Forecast, sums: Mapping[str, Forecast] | None = None) -> "Findings":
        """The given sums, after that over cause wherever there are several causes."""
        grid, sums, expectancy, omissions = forecast.grid, dict(sums or {}), None, []
        if "cause" not in sums and "cause" in grid.factors and len(grid.levels("cause")) > 1:
            try:
                sums = {"cause": forecast.sum("cause"), **sums}
            except MortgpError as error:
                omissions.append(f"No sum over causes is given. {error}")
        try:
            expectancy = Expectancy.of(forecast)
        except MortgpError as error:
            omissions.append(f"No life expectancy is given. {error}")
        return cls(sums, expectancy, tuple(omissions))


def direction(forecast: Forecast) -> str | None:
    """One sentence on where the rates of the headline's age are going; None if no year is forecast."""
    if not forecast.horizon:
        return None
    grid, age = forecast.grid, len(forecast.grid.ages) // 2
    changes = [x[:, age, -1] - x[:, age, -1 - forecast.horizon] for x in forecast.drawn.by_series()]
    lower, upper = np.quantile(changes, [0.025, 0.975], axis=1)
    mean = forecast.log_rate.to_numpy()[:, age]
    change = np.expm1(mean[:, -1] - mean[:, -1 - forecast.horizon])
    start = (
        f"From {grid.years[-1 - forecast.horizon]} to {grid.years[-1]}, "
        f"the death rate at age {grid.ages.labels[age]} is forecast to"
    )
    if len(change) == 1:
        return (
            f"{start} change by {change[0]:+.1%} "
            f"(95% interval {np.expm1(lower[0]):+.1%} to {np.expm1(upper[0]):+.1%})."
        )
    return (
        f"{start} fall in {(change < 0).sum():,} of {len(change):,} series; the median change is "
        f"{np.median(change):+.0%}. The 95% interval of the change shows a clear fall in {(upper < 0).sum() or 'none'} "
        f"and a clear rise in {(lower > 0).sum() or 'none'}."
    )
