"""One file of the Human Cause-of-Death Database: a row a year, sex and cause, with ages across."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from mortgp.data.ages import AgeGroups
from mortgp.data.grid import Grid
from mortgp.data.tidy import FIRST_YEAR, LAST_YEAR, refuse_rows
from mortgp.errors import MortgpError, listing
from mortgp.readers.decoding.locate import Location
from mortgp.readers.decoding.notation import in_plain_notation
from mortgp.readers.decoding.text import Document, cell_table, numbers

_SEXES = {1: "male", 2: "female", 3: "total"}


def age_format(agf: int) -> AgeGroups:
    """The disjoint groups of an `agf` code: 1 is open at 85, 2 at 90, 3 at 95 and 4 at 100."""
    lower = [0, 1, *range(5, 81 + 5 * agf, 5)]
    return AgeGroups.of(lower, [*np.diff(lower), None])


@dataclass(frozen=True)
class HcdFile:
    """`kind` is `d` (deaths), `m` (rates per million) or `e` (exposures); `keys` labels the rows."""

    document: Document
    kind: str
    cells: pd.DataFrame
    keys: pd.DataFrame

    @classmethod
    def read(cls, location: Location, country: str, kind: str) -> "HcdFile":
        document = Document.read(location)
        identity = ["year", "sex"] if kind == "e" else ["year", "sex", "cause"]
        with document.blamed():
            cells = cell_table(document.rows(), ("country", "agf", *identity, f"{kind}0"))
            by_age = [name for name in cells.columns if re.fullmatch(rf"{kind}\d+p?", name)]
            cells = in_plain_notation(cells, by_age, separator=document.separator)
            year, agf = numbers(cells, "year"), numbers(cells, "agf")
            sex = pd.to_numeric(cells["sex"], errors="coerce").map(_SEXES)
            problems = {
                f"The country is not {country}": cells["country"].str.upper() != country,
                "The year is not a calendar year": ~np.isin(year, range(FIRST_YEAR, LAST_YEAR + 1)),
                "The agf is not 1, 2, 3 or 4": ~np.isin(agf, (1, 2, 3, 4)),
                "The sex is not 1, 2 or 3": sex.isna(),
            }
            keys = pd.DataFrame({"year": year, "agf": agf, "sex": sex}, cells.index)
            if kind != "e":
                index, codes = pd.factorize(cells["cause"])
                codes = (
                    pd.Series(codes, dtype=object).str.upper().str.replace(r"^0+(?=\d)|\.0$", "", regex=True)
                )
                keys["cause"] = codes.to_numpy()[index]
                problems["The cause is not a code"] = ~codes.str.fullmatch(r"[A-Z]?\d+").to_numpy(bool)[index]
            for problem, bad in problems.items():
                refuse_rows(cells[["country", "agf", *identity]], np.asarray(bad), problem)
            if (repeated := keys.duplicated(identity)).any():
                same = (keys[identity] == keys.loc[repeated, identity].iloc[0]).all(axis=1)
                raise MortgpError(
                    f"Duplicate rows: lines {listing(keys.index[same])} have the same {listing(identity)}."
                )
        return cls(document, kind, cells, keys.astype({"year": int, "agf": int}))

    def within(self, sexes: Sequence[str], first: int, last: int) -> "HcdFile":
        """The rows of some sexes and years."""
        keep = self.keys["sex"].isin(sexes) & self.keys["year"].between(first, last)
        return replace(self, cells=self.cells[keep], keys=self.keys[keep])

    def array(self, grid: Grid, codes: Sequence[str] = ()) -> np.ndarray:
        """The values on (cause, sex, age, year), for a grid by sex that holds every row. NaN where absent."""
        with self.document.blamed():
            groups = zip(grid.ages.lower, grid.ages.width, strict=True)
            rows = np.column_stack([self._closed(age) if width else self._open(age) for age, width in groups])
            if self.kind == "e":
                refuse_rows(self.keys, np.asarray((rows < 0).any(axis=1)), "Negative exposure")
        values = np.full((len(codes) or 1, *grid.shape), np.nan)
        cause = pd.Index(codes).get_indexer(self.keys["cause"]) if codes else 0
        sex = pd.Index(grid.column("sex")).get_indexer(self.keys["sex"])
        values[cause, sex, :, self.keys["year"].to_numpy() - grid.years.start] = rows
        return values

    def _closed(self, age: int | str) -> np.ndarray:
        if (name := f"{self.kind}{age}") not in self.cells.columns:
            raise MortgpError(f"The header lacks the column {name}.")
        return numbers(self.cells, name)

    def _open(self, age: int) -> np.ndarray:
        """The open group's own column; where counts leave it empty, the sum of the finer groups."""
        values = self._closed(f"{age}p")
        if (
            self.kind == "m"
            or not np.isnan(values).any()
            or f"{self.kind}{age + 5}p" not in self.cells.columns
        ):
            return values
        return np.where(np.isnan(values), self._closed(age) + self._open(age + 5), values)
