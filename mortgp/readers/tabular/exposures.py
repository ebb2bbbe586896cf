"""Exposures that come in a table of their own."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from mortgp.data.grid import Grid
from mortgp.data.tidy import VALUES, arrays_from_frame
from mortgp.errors import MortgpError, listing
from mortgp.readers.decoding.locate import Location
from mortgp.readers.decoding.text import Document
from mortgp.readers.tabular.file import tidy_frame
from mortgp.readers.tabular.layout import Layout


@dataclass(frozen=True)
class Exposures:
    """Person-years on (population, age, year)."""

    document: Document
    grid: Grid
    values: np.ndarray

    @classmethod
    def read(cls, file: Path, layout: Layout) -> "Exposures":
        """Read with the first table's options, but for those that can only concern that table."""
        by_header = {name: source for name, source in layout.columns.items() if isinstance(source, str)}
        layout = replace(layout, columns=by_header, measure="exposure", per=None, sheet=None)
        document = Document.read(Location(file), encoding=layout.encoding)
        with document.blamed():
            frame, notices = tidy_frame(document, layout)
            if "exposure" not in frame:
                raise MortgpError(
                    "No column holds exposures. Name it, as in `columns={'exposure': 'People'}`."
                )
            frame = frame.drop(columns=["deaths", "rate"], errors="ignore")
            grid, arrays = arrays_from_frame(frame, ("exposure",))
        return cls(replace(document, notices=(*document.notices, *notices)), grid, arrays["exposure"])

    def joined_to(self, frame: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
        """Give each row the exposure of its population, year and ages, adding up finer groups; and notices."""
        name, grid = self.document.name, self.grid
        if "exposure" in frame:
            raise MortgpError(
                f"The table has exposures, and so has {name}. Leave out `exposures`, or `ignore` these."
            )
        shared = [factor for factor in grid.factors if factor in frame]
        if extra := [
            factor for factor in grid.factors if factor not in shared and len(grid.levels(factor)) > 1
        ]:
            raise MortgpError(
                f"{name} gives exposures by {listing(extra)}, and this table has no such column."
            )
        others = frame.columns.difference([*shared, *VALUES, "cause", "age", "age_width", "year"])
        if lacking := [factor for factor in others if frame[factor].nunique() > 1]:
            raise MortgpError(f"The table is by {listing(lacking)}, and {name} has no such column.")
        series = np.zeros(len(frame), dtype=int)
        if shared:
            populations = pd.MultiIndex.from_arrays([grid.column(factor) for factor in shared])
            series = populations.get_indexer(pd.MultiIndex.from_frame(frame[shared]))
        ends = (frame["age"] + frame["age_width"]).fillna(np.inf)
        age, groups = pd.MultiIndex.from_arrays([frame["age"].fillna(-1), ends]).factorize()
        merged = np.stack([self._between(*group) for group in groups], axis=1)
        year = pd.Index(grid.years).get_indexer(frame["year"])
        exposure = np.where((series >= 0) & (year >= 0), merged[series, age, year], np.nan)
        absent = np.isnan(exposure)
        if absent.all():
            raise MortgpError(
                f"{name} has the exposure of no row. It covers {listing(grid.labels, 4)}, the ages "
                f"{listing(grid.ages.labels, 4)} and the years {grid.years[0]}-{grid.years[-1]}."
            )
        lines = listing(frame.index[absent].unique(), 4)
        notices = [f"{name} lacks the exposures of {absent.sum():,} cells, in lines {lines} of the table."]
        return frame.assign(exposure=exposure), notices if absent.any() else []

    def _between(self, first: float, end: float) -> np.ndarray:
        """The sum over the groups that make up these ages exactly; NaN if none do."""
        lower, upper = np.array(self.grid.ages.lower), self.grid.ages.upper
        inside = (lower >= first) & (upper <= end)
        exact = inside.any() and np.array_equal([*lower[inside], end], [first, *upper[inside]])
        return self.values[:, inside].sum(axis=1) + (0 if exact else np.nan)
