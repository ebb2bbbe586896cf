"""What the user, and a source's own conventions, say of a table."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np
import pandas as pd

from mortgp.data.grid import Grid
from mortgp.errors import MortgpError, listing, unknown
from mortgp.readers.decoding.blocks import Block, Sheet

MEASURES = ("deaths", "exposure", "rate", "probability")
Position = str | int  # a header, or a column's number from 1
Refiner = Callable[[pd.DataFrame, str, list[str]], pd.DataFrame]  # with the file's name, and its notices
_CHOICES: dict[str, Sequence[object]] = {
    "measure": MEASURES,
    "decimal": (".", ","),
    "population": ("exposure", "january", "december"),
    "absent": ("missing", "zero"),
    "add_rows": (True, False),
    "age_starts": (True, False),
}
# The options that reach the exposures' table too, as far as they fit it.
SHARED = (
    *("columns", "ignore", "where", "labels", "scale", "population", "age_starts"),
    *("decimal", "zero", "missing", "encoding", "sheet"),
)


def as_list(given: Any) -> list[Any]:
    """One item or several."""
    return list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]


def as_texts(given: Any) -> list[str]:
    return [str(item) for item in as_list(given)]


@dataclass(frozen=True)
class Layout:
    """The options of `read_table` that concern one file; see there."""

    columns: Mapping[str, Any] = field(default_factory=dict)
    ignore: Sequence[Position] = ()
    where: Mapping[str, Sequence[str]] = field(default_factory=dict)
    labels: Mapping[str, Mapping[str, str | None]] = field(default_factory=dict)
    fixed: Mapping[str, str] = field(default_factory=dict)
    measure: str | None = None
    per: float | None = None
    scale: Mapping[str, float] = field(default_factory=dict)
    population: str | None = None
    absent: str | None = None
    add_rows: bool | None = None
    age_starts: bool | None = None
    decimal: str | None = None
    zero: Sequence[str] = ()
    missing: Sequence[str] = ()
    encoding: str | None = None
    sheet: str | None = None

    @classmethod
    def of(cls, options: Mapping[str, Any]) -> "Layout":
        """From options as people give them: None for the default, one item for a list, numbers for labels."""
        if stray := [name for name in options if name not in OPTIONS]:
            raise unknown("option of a table:", stray[0], OPTIONS)
        given = {name: value for name, value in options.items() if value is not None}
        for name, example in _EXAMPLES.items():
            entries = given.get(name, {})
            if not isinstance(entries, Mapping) or (
                name == "labels" and not all(isinstance(entry, Mapping) for entry in entries.values())
            ):
                raise MortgpError(f"`{name}` is a mapping, such as {example}, not {entries!r}.")
        return cls(**{name: _NORMAL.get(name, lambda x: x)(value) for name, value in given.items()})

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            if (value := getattr(self, name)) not in (None, *choices):
                *others, last = map(repr, choices)
                raise MortgpError(f"`{name}` is {listing(others)} or {last}, not {value!r}.")
        if stray := [name for name in self.scale if name not in ("deaths", "exposure")]:
            raise MortgpError(
                f"`scale` is for deaths and exposure, not {stray[0]!r}. The unit of rates is `per`."
            )
        for name, value in (("per", self.per), *(("scale", value) for value in self.scale.values())):
            if value is not None and not (isinstance(value, int | float | np.number) and 0 < value < np.inf):
                raise MortgpError(f"`{name}` takes a positive number, such as 1000, not {value!r}.")
        if both := {*self.zero} & {*self.missing}:
            raise MortgpError(f"{listing(map(repr, both))} is in both `zero` and `missing`. Keep it in one.")

    def over(self, defaults: "Layout") -> "Layout":
        """These options, completed from others."""
        merged: dict[str, Any] = {}
        for name in OPTIONS:
            own, other = getattr(self, name), getattr(defaults, name)
            if isinstance(own, Mapping):
                merged[name] = {**other, **own}
            elif name in ("ignore", "zero", "missing"):
                merged[name] = [*own, *(item for item in other if item not in (*self.zero, *self.missing))]
            else:
                merged[name] = other if own is None else own
        taken = {str(x).lower() for given in (*self.columns.values(), self.ignore) for x in as_list(given)}
        free = {name: x for name, x in defaults.columns.items() if str(x).lower() not in taken}
        merged["columns"] = {**free, **self.columns}
        names = {*self.labels} & {*defaults.labels}
        merged["labels"] |= {name: {**defaults.labels[name], **self.labels[name]} for name in names}
        return Layout(**merged)

    def with_factors_as_written(self) -> "Layout":
        """A source's options without those that rename, add or leave out factors."""
        columns = {name: source for name, source in self.columns.items() if name not in ("country", "cause")}
        return replace(self, columns=columns, ignore=[x for x in self.ignore if isinstance(x, int)], fixed={})

    def for_exposures(self) -> "Layout":
        """What the options of the deaths' table may say of the exposures' too."""
        shared = Layout(**{name: getattr(self, name) for name in SHARED})
        columns = {name: x for name, x in self.columns.items() if name == "exposure" or name not in MEASURES}
        return replace(shared, columns=columns, ignore=[x for x in self.ignore if isinstance(x, str)])


@dataclass(frozen=True)
class Request:
    """What the user asks of a table, for a source that has rules of its own on which rows to give."""

    written: Sequence[str]  # the table's headers
    layout: Layout
    countries: Sequence[str] | None
    years: tuple[int, int] | None
    notices: list[str]  # for the source to add to


Sieve = Callable[[Iterable[Block], Request], Iterable[Block]]


@dataclass(frozen=True)
class Dialect:
    """The conventions of a source's tables. The user's options prevail over its `layout`."""

    layout: Layout = field(default_factory=Layout)
    credits: tuple[str, ...] = ()
    flags: str = ""  # a pattern for the remarks that follow a value in its cell
    flag_columns: tuple[str, ...] = ()  # the names in `layout.columns` of columns of such remarks
    legend: Mapping[str, str] = field(default_factory=dict)  # what each letter of a flag means
    titles: str = ""  # a pattern for cells that add a title to a code, which is its first group
    refined: Refiner = lambda frame, file, notices: frame  # the source's own last step on the tidy rows
    nested_ages: bool = False  # whether wide age groups stand beside their parts, even incomplete ones
    all_causes: bool | None = None
    notices: tuple[str, ...] = ()
    header_line: int = 0  # where the header is known to be, so that no title is tried for it
    sieve: Sieve = lambda blocks, _: blocks  # drops or relabels rows as they are read, before any selection


@dataclass(frozen=True)
class Role:
    """What a table is read for."""

    holds: str = "deaths"  # or exposure
    apart: bool = False  # whether the exposures of these deaths come in a second table
    hints: Layout = field(default_factory=Layout)  # another table's options, which apply where they fit
    grid: Grid | None = None  # of the data to which these exposures belong

    @property
    def factors(self) -> tuple[str, ...]:
        return self.grid.factors if self.grid else ()


Recogniser = Callable[[Sheet, str], Dialect | None]  # from a table's top rows and `Role.holds`
OPTIONS = tuple(option.name for option in fields(Layout))
_EXAMPLES = {
    "columns": "{'deaths': 'Count'}",
    "where": "{'metric': 'Rate'}",
    "labels": "{'sex': {1: 'male', 2: 'female'}}",
    "fixed": "{'year': 2020}",
    "scale": "{'exposure': 1000}",
}
_NORMAL: dict[str, Callable[[Any], Any]] = {
    "columns": lambda given: {str(name).lower(): source for name, source in given.items()},
    "ignore": as_list,
    "where": lambda given: {str(name): as_texts(wanted) for name, wanted in given.items()},
    "labels": lambda given: {
        str(name).lower(): {str(old): None if new is None else str(new) for old, new in mapping.items()}
        for name, mapping in given.items()
    },
    "fixed": lambda given: {str(name).lower(): str(label) for name, label in given.items()},
    "measure": lambda given: {"q": "probability", "qx": "probability"}.get(given, given),
    "zero": as_texts,
    "missing": as_texts,
    "sheet": str,
}
