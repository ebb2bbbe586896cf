"""Person-years from a table of exposures or of populations, for the rows of a table of deaths."""

import re
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mortgp.data.grid import require_cells
from mortgp.data.tidy import first_rows, refuse_repeats, row_codes
from mortgp.errors import MortgpError, listing
from mortgp.readers.tabular import words
from mortgp.readers.tabular.age_sets import Span, Spans, label
from mortgp.readers.tabular.keys import SIDE, factors_of, folded, levels_of

_OF_TABLE = re.compile(
    r"statisti|record|variable|merkmal|\bunit\b|measure|metric|indicator|element|source|reliab|\btime\b|zeit|value|uom|scalar"
)


@dataclass(frozen=True)
class Exposures:
    """People on (population, year, age group), at the start and at the end of each year. Groups may overlap.

    Person-years stand as both, so that the mean of the two is always the exposure.
    """

    name: str
    populations: pd.DataFrame
    years: range
    spans: Spans
    ends: tuple[np.ndarray, np.ndarray]

    @classmethod
    def of(cls, frame: pd.DataFrame, day: str | None, name: str) -> "Exposures":
        """From a tidy frame, whose people were counted on the first or last `day` of the year, or on none."""
        if frame["exposure"].isna().all():
            raise MortgpError("It has no exposure: all its cells are empty.")
        factors, spans = factors_of(frame), Spans.of(frame)
        population, count = row_codes(frame, factors)
        year = frame["year"].to_numpy(dtype=int)
        years = range(year.min() - 1, year.max() + 2)
        require_cells(count, len(spans), len(years))
        side = frame[SIDE].to_numpy() if SIDE in frame else np.full(len(frame), "")
        # A count of 1 January opens its year and closes the one before; at a change of territory, one of the two.
        opens = year + (day == "december")
        ends = []
        for at, rows in ((opens, side != "-"), (opens - 1, side != "+")) if day else ((year, side == ""),):
            values = np.full((count, len(years), len(spans)), np.nan)
            cell = np.ravel_multi_index((population, at - years.start, spans.of_row), values.shape)[rows]
            refuse_repeats(frame[rows], cell)
            values.flat[cell] = frame["exposure"].to_numpy()[rows]
            ends.append(values)
        populations = frame.iloc[first_rows(population)][factors].astype(str)
        return cls(name, populations, years, spans, (ends[0], ends[-1]))

    def joined_to(self, frame: pd.DataFrame, notices: list[str]) -> pd.DataFrame:
        """Give each row the exposure of its population, year and ages, adding up finer groups."""
        population, year = self._places(frame)
        if unlike := self._unlike(frame):
            shown = listing((f"{frame[x].iloc[0]} and {self.populations[x].iloc[0]}" for x in unlike), 4)
            notices.append(
                f"The table and {self.name} are taken to be of the same people, though labelled {shown}."
            )
        one_sided = frame if "sex" not in self.populations else self.populations if "sex" not in frame else {}
        if "sex" in one_sided and (sex := one_sided["sex"].iloc[0]) != "total":
            notices.append(
                f"Only one of the table and {self.name} names a sex. Both are taken to be of {sex}s."
            )
        known, spans = (population >= 0) & (year >= 0), Spans.of(frame)
        merged = np.stack([self._between(span) for span in spans], axis=-1)
        exposure = np.where(known, merged[population, year, spans.of_row], np.nan)
        absent = np.isnan(exposure)
        if absent.all():
            raise self._no_match(frame)
        wanted = (
            absent
            & frame[[name for name in ("deaths", "rate") if name in frame]].notna().any(axis=1).to_numpy()
        )
        if wanted.any():
            lines = listing(frame.index[wanted & (frame.index > 0)].unique(), 4)
            years = listing(np.unique(frame["year"][wanted]).astype(int), 4)
            ages = listing((label(span) for i, span in enumerate(spans) if i in spans.of_row[wanted]), 4)
            notices.append(
                f"{self.name} lacks the exposures of {wanted.sum():,} cells, in lines {lines} of the table: "
                f"in {years}, at ages {ages}."
            )
        return frame.assign(exposure=exposure)

    def require_divided(self, narrowed: Collection[str], frame: pd.DataFrame) -> None:
        """Refuse the exposures of all for the deaths of one sex or country, which the selection has left."""
        for name in {"sex", "country"} & {*narrowed} & {*frame} - {*self.populations}:
            raise MortgpError(
                f"The table is by {name}, and {self.name} has no such column. If it is of the selected {name} alone, "
                f"say so with `exposure_options={ {'fixed': {name: frame[name].iloc[0]}} }`."
            )

    def finest(self, frame: pd.DataFrame, always: bool = False) -> list[Span]:
        """The finest age groups of the populations and years that a frame has deaths for.

        They are those of any, or with `always` those of all.
        """
        frame = frame[frame[[name for name in ("deaths", "rate") if name in frame]].notna().any(axis=1)]
        if frame.empty:
            return []
        population, year = self._places(frame)
        wanted = np.zeros(self.ends[0].shape[:2], dtype=bool)
        known = (population >= 0) & (year >= 0)
        wanted[population[known], year[known]] = True
        given = np.concatenate([~np.isnan(values[wanted]) for values in self.ends])
        finest = self.spans.finest(given[given.any(axis=1)])
        used = finest.sum(axis=0) >= max(len(finest) * always, 1)
        return [span for span, kept in zip(self.spans, used, strict=True) if kept]

    def _between(self, span: Span) -> np.ndarray:
        first, last = self.ends
        total = self.spans.total(first, span)
        return total if last is first else (total + self.spans.total(last, span)) / 2

    def _shared(self, frame: pd.DataFrame) -> list[str]:
        """The factors that both tables have. Any other must follow from these, as a code does from its title."""
        own, people = factors_of(frame), self.populations
        for labels, other in ((frame[own], people), (people, frame[own])):
            unnamed = [x for x in labels if x not in other and all(map(words.sex_of, levels_of(labels[x])))]
            if "sex" in other and "sex" not in labels and unnamed:
                raise MortgpError(
                    f"Only one of the two tables names the sex. Give `columns={{'sex': '{unnamed[0]}'}}`."
                )
        shared = [name for name in people if name in own and name not in self._unlike(frame)]
        if extra := _dividing(people, shared, [name for name in people if name not in own]):
            name, level = extra[0], people[extra[0]].iloc[-1]
            raise MortgpError(
                f"{self.name} gives exposures by {listing(extra)}, and this table has no such column. Say which "
                f"{name} this table holds, as in `fixed={ {name: level} }`, or add the exposures up with "
                f"`exposure_options={{'ignore': '{name}', 'add_rows': True}}`."
            )
        known = [name for name in own if name in (*shared, "cause")]
        if lacking := _dividing(frame, known, [name for name in own if name not in known]):
            name = lacking[0]
            raise MortgpError(
                f"The table is by {listing(lacking)}, and {self.name} has no such column. If it holds causes, give "
                f"`columns={{'cause': '{name}'}}`. Otherwise add the deaths up with "
                f"`ignore='{name}'` and `add_rows=True`."
            )
        return shared

    def _unlike(self, frame: pd.DataFrame) -> list[str]:
        """The factors that describe each table, and not its people: with one label in each, and not the same."""
        both = [x for x in factors_of(frame) if x in self.populations and _OF_TABLE.search(words.plain(x))]
        labels = {x: [*map(folded, (*levels_of(frame[x]), *levels_of(self.populations[x])))] for x in both}
        return [name for name, found in labels.items() if len(found) == len({*found}) == 2]

    def _places(self, frame: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        """Each row's population and year here, or -1. Labels match whatever their case or spacing."""
        shared = self._shared(frame)
        series, _ = row_codes(frame, shared)
        keys = frame.iloc[first_rows(series)]
        position = {key: i for i, key in enumerate(_folded_keys(self.populations, shared))}
        population = np.array([position.get(key, -1) for key in _folded_keys(keys, shared)])[series]
        year = frame["year"].to_numpy(dtype=int) - self.years.start
        return population, np.where((year >= 0) & (year < len(self.years)), year, -1)

    def _no_match(self, frame: pd.DataFrame) -> MortgpError:
        for name in self._shared(frame):
            own, other = frame[name].unique(), self.populations[name].unique()
            if name == "sex" and not {*own} & {*other}:
                add = " Add them up with `exposure_options={'ignore': 'sex', 'add_rows': True}`."
                return MortgpError(
                    f"The table's sex is {listing(own)}, and {self.name} has the exposures of {listing(other)} only."
                    + add * ({*other} == {"female", "male"})
                )
            if not {*map(folded, own)} & {*map(folded, other)}:
                return MortgpError(
                    f"{self.name} has the exposure of no row: its {name} is {listing(other, 4)}, and the table's is "
                    f"{listing(own, 4)}. If they are the same, give "
                    f"`labels={ {name: {other[0]: own[0]}} }`."
                )
        years = np.array(self.years)[~np.isnan(self.ends[0] + self.ends[1]).all(axis=(0, 2))]
        covered = f"the years {years[0]}-{years[-1]}" if len(years) else "no year from its start to its end"
        return MortgpError(
            f"{self.name} has the exposure of no row. It covers the ages {listing(map(label, self.spans), 4)} and "
            f"{covered}."
        )


def _dividing(frame: pd.DataFrame, known: list[str], others: list[str]) -> list[str]:
    """Those of the other factors that tell series apart which the known ones do not."""
    count = row_codes(frame, known)[1] if others else 0
    return [name for name in others if row_codes(frame, [*known, name])[1] > count]


def _folded_keys(frame: pd.DataFrame, factors: list[str]) -> list[tuple[str, ...]]:
    return [tuple(map(folded, key)) for key in frame[factors].to_numpy().tolist()]
