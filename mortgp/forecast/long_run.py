"""A long-term rate of improvement, to which a forecast's own improvements converge, as in the CMI's model."""

from dataclasses import dataclass, replace
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
import xarray as xr
from pydantic import Field, NonNegativeInt, model_validator

from mortgp.data import Grid
from mortgp.data.grid import DIMS
from mortgp.errors import MortgpError
from mortgp.files import record_of, with_record
from mortgp.forecast.options import Options

Rate = Literal["none", "historical"] | Annotated[float, Field(ge=-0.2, le=0.2)]
RECENT = 10  # years whose trend is current, for a forecast that falls back to its mean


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

    def asked(self) -> dict[str, Any]:
        """The keys that were given, and not left at their defaults."""
        return {name: getattr(self, name) for name in self.model_fields_set}

    def describe(self) -> str:
        """For a caption."""
        rate = {"none": "no improvement", "historical": "the past's average improvement"}.get(str(self.rate))
        return f"{rate or f'{100 * float(self.rate):.3g}% a year'} after {self.period} years"

    def final(self, past: np.ndarray, ages: np.ndarray) -> np.ndarray:
        """The yearly change of the log rate at each age, once the period is over."""
        if self.rate == "historical":
            return _slope(past, max(2, past.shape[-1]), "historical")
        kept = np.interp(ages, self.taper, [1, 0]) if self.taper else np.ones(len(ages))
        return np.log1p(-kept * (0 if self.rate == "none" else self.rate))[:, None]


@dataclass(frozen=True)
class Course:
    """What a forecast must know of itself to take a long-term rate, or to take another in its place."""

    reverts: bool = (
        False  # it falls back to a mean, so that its own first years say nothing of current improvements
    )
    scale: np.ndarray | None = None  # on each series' trend, which the mean has in its future years already
    long_run: LongRun | None = None
    added: np.ndarray | None = None  # by that rate; unknown in a forecast that was made from others

    def towards(self, asked: dict[str, Any]) -> "Course":
        """With these keys of the long-term rate changed."""
        if self.scale is not None and np.isnan(self.scale).any():
            raise MortgpError(
                "This forecast was made from series with different trend_scale. Give the long-term rate to their "
                "forecast, and make this one again."
            )
        if self.long_run is None:
            return replace(self, long_run=LongRun(**asked))
        if self.added is None:
            raise MortgpError(
                f"This forecast was made from one that converges to {self.long_run.describe()}. To change that, give "
                "the new rate to that forecast, and make this one again."
            )
        return replace(self, long_run=self.long_run.with_options(**asked))

    def inherited(self) -> "Course":
        """For a forecast of other series that is made from this one."""
        scale = None if self.scale is None else np.where(np.ptp(self.scale) == 0, self.scale[:1], np.nan)
        return Course(self.reverts, scale, self.long_run)

    def shift(self, mean: np.ndarray, ages: np.ndarray, fitted: int) -> np.ndarray:
        """What to add to mean log rates on (..., series, age, year). The first `fitted` years stay as they are."""
        assert self.long_run is not None
        past, own = mean[..., :fitted], np.diff(mean[..., fitted - 1 :])
        scale = 1 if self.scale is None else self.scale[:, None, None]
        recent = self.long_run.recent or (min(RECENT, fitted) if self.reverts and fitted > 1 else None)
        current = own if recent is None else scale * _slope(past, recent, f"recent={recent}")
        passed = np.minimum(np.arange(1, own.shape[-1] + 1) / max(self.long_run.period, 1), 1)
        weight = passed**2 * (3 - 2 * passed)
        change = (1 - weight) * current + weight * scale * self.long_run.final(past, ages) - own
        if not self.reverts:
            change[..., :1] = 0  # the first step holds any jump to the observed rates, and the end of a shock
        return np.concatenate([np.zeros_like(past), change.cumsum(axis=-1)], axis=-1)

    def stored(self) -> xr.Dataset:
        arrays = {"scale": ("scaled", self.scale), "added": (DIMS, self.added)}
        record = {"reverts": self.reverts, "long_run": self.long_run and self.long_run.model_dump()}
        return with_record(xr.Dataset({name: x for name, x in arrays.items() if x[1] is not None}), record)

    @classmethod
    def restored(cls, stored: xr.Dataset) -> "Course":
        record, arrays = record_of(stored), {str(name): x.to_numpy() for name, x in stored.items()}
        return cls(record["reverts"], long_run=record["long_run"] and LongRun(**record["long_run"]), **arrays)


class Converging(Options):
    """The option `long_run` of a model: a rate, or a mapping such as `{rate: 0.015, period: 30}`."""

    long_run: Rate | LongRun | None = None

    def _course(self, grid: Grid) -> Course:
        """Of its forecasts, before any long-term rate."""
        return Course()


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
