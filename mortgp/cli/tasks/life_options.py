"""The keys of `task=life`."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, Self

import pandas as pd
from pydantic import BeforeValidator, Field, StrictFloat, StrictInt, model_validator

from mortgp.cli.sources import TABLE_KEYS, advising
from mortgp.data import MortalityData
from mortgp.data.lexis import day_of, exact_year
from mortgp.demography.annuities import Terms, Timing
from mortgp.demography.basis import Prior
from mortgp.demography.populations import Percent, Rules
from mortgp.errors import MortgpError, listing, unknown
from mortgp.forecast.long_run import LongRun, Rate
from mortgp.forecast.options import FactorNames, Options
from mortgp.readers import read_book, read_policies, read_table

_Pair = Annotated[list[StrictInt], Field(min_length=2, max_length=2)]
_Interest = StrictFloat | list[StrictFloat]
_Formats = Annotated[
    list[Literal["csv", "xlsx", "xml"]], BeforeValidator(lambda x: [x] if isinstance(x, str) else x)
]


class Records(Options):
    """A file of policy records, and what settles how it is read."""

    policies: str | None = Field(default=None, min_length=1)
    columns: dict[str, str | int] | None = None
    ignore: str | list[str] | None = None
    dates: str | None = None
    dead: str | int | list[str | int] | None = None
    decimal: str | None = None
    missing: str | list[str | int] | None = None
    encoding: str | None = None
    sheet: str | int | None = None

    def _reading(self) -> dict[str, Any]:
        return self.model_dump(include={*Records.model_fields} - {"policies"}, exclude_none=True)

    def _refuse_any(self, keys: set[str], why: str) -> None:
        if given := self.model_dump(include=keys, exclude_defaults=True):
            raise ValueError(f"{listing(given)} would have no effect {why}")


class Scheme(Prior, Records):
    """A scheme's experience, as policy records or as a table of deaths and exposures."""

    name: ClassVar[str] = "task.scheme"
    table: str | None = Field(default=None, min_length=1)
    table_options: dict[str, Any] | None = None
    period: list[StrictInt | str] | None = None
    factors: FactorNames | None = None

    @model_validator(mode="after")
    def _is_of_one_kind(self) -> Self:
        if self.table:
            self._refuse_any({"policies", "period", "factors", "dates", "dead"}, "beside a table")
        elif not self.policies:
            self._refuse_any({*type(self).model_fields}, "without task.scheme.policies or task.scheme.table")
        elif self.table_options:
            self._refuse_any({"table_options"}, "beside policy records")
        elif self.period is None:
            raise ValueError(
                "policy records need the years for which they hold every death, as in task.scheme.period=[2015,2024]"
            )
        return self

    def read(self) -> MortalityData | None:
        if self.policies and self.period is not None:
            file = Path(self.policies).expanduser()
            return read_policies(file, period=self.period, factors=self.factors, **self._reading())
        if not self.table:
            return None
        keys = (*TABLE_KEYS, "exposures")
        if stray := [key for key in self.table_options or () if key not in keys]:
            raise unknown("key of task.scheme.table_options:", stray[0], keys)
        with advising(keys, "task.scheme.table_options={{'{name}': {value}}}"):
            return read_table(Path(self.table).expanduser(), **self._reading() | (self.table_options or {}))


class Book(Records):
    """The lives to value."""

    name: ClassVar[str] = "task.book"
    date: str | StrictInt | None = None
    escalation: StrictFloat = 0.0
    luck: bool = False

    @model_validator(mode="after")
    def _has_a_date(self) -> Self:
        if not self.policies:
            self._refuse_any({*type(self).model_fields}, "without task.book.policies")
        elif self.date is None:
            raise ValueError("a book is valued on a date, as in task.book.date=2025-01-01")
        return self

    def read(self) -> pd.DataFrame | None:
        return read_book(Path(self.policies).expanduser(), **self._reading()) if self.policies else None


class Stress(Options):
    """What differs from the valuation. `percent` is of its q; the others replace its own."""

    name: ClassVar[str] = "task.stresses"
    percent: Percent = 100.0
    long_run: Rate | LongRun | None = None
    interest: _Interest | None = None


class Export(Options):
    """The table of one-year q for other systems."""

    name: ClassVar[str] = "task.export"
    formats: _Formats = Field(default=["csv", "xlsx"])
    quantile: StrictFloat | None = Field(default=None, gt=0, lt=1)
    cohort: bool = False


class LifeOptions(Rules):
    """See conf/task/life.yaml."""

    from_run: str | None = Field(default=None, min_length=1)
    total_run: str | None = Field(default=None, min_length=1)
    long_run: Rate | LongRun | None = None
    age: StrictInt | Annotated[list[StrictInt], Field(min_length=1)] | None = None
    to_age: StrictInt | None = None
    years: StrictInt | _Pair | None = None
    cohort: bool | None = None
    age_groups: list[StrictInt] | None = None
    interest: _Interest | None = None
    timing: Timing = "advance"
    frequency: StrictInt = 1
    from_age: StrictInt | None = None
    standard: str | dict[int, float] | None = None
    reduction: float = Field(1.0, ge=0, le=1)
    change: _Pair | None = None
    scheme: Scheme = Scheme()
    book: Book = Book()
    stresses: dict[str, Stress] = Field(default_factory=dict)
    risk: bool = False
    one_year: bool = True
    export: Export = Export()

    def __init__(self, **options: Any) -> None:
        """The groups of keys are checked first, so that each is refused under its own name."""
        groups: dict[str, type[Options]] = {"scheme": Scheme, "book": Book, "export": Export}
        for name, group in groups.items():
            if isinstance(given := options.get(name, {}), dict):
                options[name] = group(**given)
            elif not isinstance(given, group):
                raise MortgpError(f"task.{name} is a group of keys: {listing(group.model_fields, 20)}.")
        super().__init__(**options)

    def idle_options(self) -> Mapping[str, str]:
        unpaid = ("timing", "frequency", "from_age") if self.interest is None else ()
        idle = dict.fromkeys(unpaid, "without task.interest")
        if self.book.policies and self.interest is not None:
            idle["from_age"] = (
                "on the book, whose lives have a column of that name, but only on annuities.csv"
            )
        return idle if self.risk else idle | {"one_year": "without task.risk=true"}

    def require_consistent(self) -> None:
        """Refuse what no data could mend."""
        if self.total_run is not None and self.from_run is None:
            raise MortgpError(
                "task.total_run reconciles the causes of task.from_run. To fit both now, use model=reconciled."
            )
        valued = {"task.book": self.book.policies, "task.stresses": self.stresses, "task.risk": self.risk}
        if self.interest is None and (asked := [key for key, given in valued.items() if given]):
            raise MortgpError(f"{asked[0]} needs a rate of interest, such as task.interest=0.03.")
        for interest in (self.interest, *(stress.interest for stress in self.stresses.values())):
            if interest is not None:
                Terms.of(interest, self.timing, self.frequency)

    @property
    def rules(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in Rules.model_fields}

    @property
    def first_age(self) -> int | None:
        return min(self.age) if isinstance(self.age, list) else self.age

    def years_of(self, cohort: bool) -> int | list[int] | None:
        """Beside a book, cohorts start by default with the new year that is nearest to its date."""
        if self.years is None and cohort and self.book.date is not None:
            return round(exact_year(day_of("task.book.date", self.book.date)))
        return self.years

    def under(self, stress: Stress) -> Self:
        """The options of a stressed valuation."""
        changes = {name: value for name, value in stress if value is not None}
        if self.long_run is not None and stress.long_run is not None:
            changes["long_run"] = LongRun.of(self.long_run).asked() | LongRun.of(stress.long_run).asked()
        return self.with_options(**changes | {"percent": self.percent * stress.percent / 100})
