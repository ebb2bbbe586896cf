"""From a tidy DataFrame to arrays on a grid."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from mortgp.data.age_labels import DATE, age_of
from mortgp.data.ages import AgeGroups
from mortgp.data.grid import Grid
from mortgp.errors import MortgpError, listing

VALUES = ("deaths", "exposure", "rate")
FIRST_YEAR, LAST_YEAR = 1500, 2500


def arrays_from_frame(
    frame: pd.DataFrame, values: Sequence[str] = VALUES
) -> tuple[Grid, dict[str, np.ndarray]]:
    """Place each row in its cell. Errors name a row by its index label, which readers set to the line."""
    columns = set(frame.columns)
    measured = {"deaths", "exposure"} <= columns or "rate" in columns or set(values) <= columns
    if not ({"age", "year"} <= columns and measured):
        raise MortgpError(
            "The table needs the columns age, year, and deaths with exposure (or rate). "
            f"It has {listing(frame.columns)}."
        )
    if frame.empty:
        raise MortgpError("The table has no rows.")
    factors = [name for name in frame.columns if name not in ("age", "age_width", "year", *values)]
    for name in (*factors, "age", "year"):
        refuse_rows(frame, frame[name].isna().to_numpy(), f"The {name} is empty")
    if "age_width" not in columns and pd.to_numeric(frame["age"], errors="coerce").isna().any():
        frame = frame.assign(**age_groups(frame[["age"]].astype(str)))
    age, year = _whole(frame, "age"), _whole(frame, "year")
    refuse_rows(
        frame, (year < FIRST_YEAR) | (year > LAST_YEAR), f"The year is outside {FIRST_YEAR}-{LAST_YEAR}"
    )
    width = _whole(frame, "age_width") if "age_width" in frame else np.ones(len(frame))

    (age_code, lowers), (width_code, widths) = (np.unique(x, return_inverse=True)[::-1] for x in (age, width))
    groups, age_index = np.unique(age_code * len(widths) + width_code, return_inverse=True)
    ages = AgeGroups.of(lowers[groups // len(widths)], widths[groups % len(widths)])
    if "age_width" not in columns and not (width > 1).any():
        require_single_ages(ages.lower)
    series_index, keys = np.zeros(len(frame), dtype=int), [()]
    if factors:
        series_index, keys = pd.MultiIndex.from_frame(frame[factors].astype(str)).factorize()
    grid = Grid(tuple(map(str, factors)), tuple(keys), ages, range(int(year.min()), int(year.max()) + 1))

    cell = np.ravel_multi_index((series_index, age_index, year.astype(int) - grid.years.start), grid.shape)
    repeated = pd.Index(cell).duplicated()
    if repeated.any():
        first = cell[repeated][0]
        raise MortgpError(
            f"Duplicate rows: {grid.describe(np.unravel_index(first, grid.shape))} is given in "
            f"{frame.index.name or 'row'}s {listing(frame.index[cell == first])} "
            f"({repeated.sum():,} repeated in all). "
            "Remove the repeats, or add the column that tells them apart."
        )
    arrays = {name: np.full(grid.shape, np.nan) for name in values if name in columns}
    for name, array in arrays.items():
        numbers = _numbers(frame, name)
        refuse_rows(frame, numbers < 0, f"Negative {name if name in VALUES else 'value'}")
        array.flat[cell] = numbers
    return grid, arrays


def age_groups(cells: pd.DataFrame) -> dict[str, np.ndarray]:
    """The columns `age` and `age_width` from labels such as `70`, `70-74` and `85+`."""
    index, labels = pd.factorize(cells["age"])
    bounds = np.full((len(labels), 2), -1.0)
    for i, label in enumerate(labels):
        bounds[i] = age_of(label) or -1
    lower, width = bounds[index].T
    dates = np.array([bool(DATE.fullmatch(label)) for label in labels], dtype=bool)[index]
    problem = "A spreadsheet has turned an age group into a date. Format the column as text and type it again"
    refuse_rows(cells[["age"]], dates, problem)
    refuse_rows(cells[["age"]], width < 1, "The age is not written like 70, 70-74 or 85+")
    return {"age": lower, "age_width": width}


def require_single_ages(ages: Sequence[int]) -> None:
    """Refuse rising ages, given with no width, of which half or more are over a year apart."""
    if len(ages) > 1 and np.median(np.diff(ages)) > 1:
        raise MortgpError(
            f"The ages {listing(ages, 4)} look like the starts of age groups. "
            "Add an age_width column, empty for an open group."
        )


def _numbers(frame: pd.DataFrame, name: str) -> np.ndarray:
    numbers = pd.to_numeric(frame[name], errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    refuse_rows(frame, ~np.isfinite(numbers) & frame[name].notna().to_numpy(), f"The {name} is not a number")
    return numbers


def _whole(frame: pd.DataFrame, name: str) -> np.ndarray:
    numbers = _numbers(frame, name)
    refuse_rows(frame, numbers % 1 > 0, f"The {name} is not a whole number")
    return numbers


def refuse_rows(frame: pd.DataFrame, bad: np.ndarray, problem: str) -> None:
    """Raise `problem` for the first bad row, named by its index label."""
    if bad.any():
        first = int(np.argmax(bad))
        row = ", ".join(f"{name}={frame[name].iloc[first]}" for name in frame.columns)
        row = row if row.isprintable() else repr(row)
        others = f" and {bad.sum() - 1:,} more" if bad.sum() > 1 else ""
        raise MortgpError(f"{problem} in {frame.index.name or 'row'} {frame.index[first]}{others}: {row}.")
