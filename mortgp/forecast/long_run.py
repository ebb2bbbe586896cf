"""A long-term rate of improvement, to which a forecast's own improvements converge, as in the CMI's model."""

from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, NonNegativeInt, model_validator

from mortgp.data import Grid
from mortgp.errors import MortgpError
from mortgp.forecast.options import Options

Rate = Literal["none", "historical"] | Annotated[float, Field(ge=-0.2, le=0.2)]


class LongRun(Options):
    """Where improvements end, and how they get there.

    Args:
        rate: The yearly fall of the rates, such as 0.015; `none`; or `historical`, each age's past trend.
        period: The years after which the rate alone holds.
        taper: The ages between which a given rate falls to zero; None keeps it at all ages.
        recent: Start from the trend of that many last fitted years, and not from the forecast's own improvements.
    """

    name: ClassVar[str] = "long_run"
    rate: Rate
    period: NonNegativeInt = 20
    taper: Annotated[list[NonNegativeInt], Field(min_length=2, max_length=2)] | None = Field(
        default=[85, 110]
    )
    recent: Annotated[int, Field(ge=2)] | None = None

    @model_validator(mode="after")
    def _ascends(self) -> Self:
        if self.taper and self.taper[0] >= self.taper[1]:
            raise ValueError("taper takes a first age and a later one, such as [85, 110]")
        return self

    @classmethod
    def of(cls, option: Any) -> "LongRun":
        """From a rate, or from itself."""
        return option if isinstance(option, cls) else cls(rate=option)

    def shift(
        self, mean: np.ndarray, ages: np.ndarray, fitted: int, scale: np.ndarray | float = 1
    ) -> np.ndarray:
        """What to add to mean log rates on (series, age, year), of which the first `fitted` years stay as they are.

        `scale` is a factor on each series' trend, (series, 1, 1), which the mean has in its future years already.
        """
        past, own = mean[..., :fitted], np.diff(mean[..., fitted - 1 :])
        current = own if self.recent is None else scale * _slope(past, self.recent, f"recent={self.recent}")
        passed = np.minimum(np.arange(1, own.shape[-1] + 1) / max(self.period, 1), 1)
        weight = passed**2 * (3 - 2 * passed)
        steps = (1 - weight) * current + weight * scale * self._final(past, ages)
        return np.concatenate([np.zeros_like(past), (steps - own).cumsum(axis=-1)], axis=-1)

    def describe(self) -> str:
        """For a caption."""
        rate = {"none": "no improvement", "historical": "the past's average improvement"}.get(str(self.rate))
        return f"{rate or f'{100 * float(self.rate):.3g}% a year'} after {self.period} years"

    def _final(self, past: np.ndarray, ages: np.ndarray) -> np.ndarray:
        if self.rate == "historical":
            return _slope(past, max(2, past.shape[-1]), "historical")
        kept = np.interp(ages, self.taper, [1, 0]) if self.taper else np.ones(len(ages))
        return np.log1p(-kept * (0 if self.rate == "none" else self.rate))[:, None]


class Converging(Options):
    """The option `long_run` of a model: a rate, or a mapping such as `{rate: 0.015, period: 30}`."""

    long_run: Rate | LongRun | None = None

    def _long_run(self, grid: Grid) -> LongRun | None:
        return None if self.long_run is None else LongRun.of(self.long_run)

    def _trend_factors(self, grid: Grid) -> np.ndarray:
        """On each series' future trend."""
        return np.ones(len(grid.keys))


def yearly_trend(log_rate: np.ndarray) -> np.ndarray:
    """The slope of the least-squares line along the last axis."""
    centred = np.arange(log_rate.shape[-1]) - (log_rate.shape[-1] - 1) / 2
    return log_rate @ centred / (centred @ centred)


def _slope(past: np.ndarray, years: int, asked: str) -> np.ndarray:
    if years > past.shape[-1]:
        raise MortgpError(
            f"long_run with {asked} needs {years} fitted years, and there are {past.shape[-1]}."
        )
    return yearly_trend(past[..., -years:])[..., None]
