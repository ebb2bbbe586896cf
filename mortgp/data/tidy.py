"""From a tidy DataFrame to arrays on a grid."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from mortgp.data.age_labels import DATE, age_of
from mortgp.data.ages import AgeGroups
from mortgp.data.grid import Grid
from mortgp.errors import MortgpError, listing

_FEW = 1024  # the size at which a hash table starts; by default it is that of the column
KEYS = ("age", "age_width", "year")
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
    factors = [name for name in frame.columns if name not in (*KEYS, *values)]
    for name in (*factors, "age", "year"):
        refuse_rows(frame, frame[name].isna().to_numpy(), f"The {name} is empty")
    if "age_width" not in columns and pd.to_numeric(frame["age"], errors="coerce").isna().any():
        frame = frame.assign(**age_groups(frame[["age"]].astype(str)))
    age, width, year = require_places(frame)
    group, lower, widths = age_codes(age, width)
    ages = AgeGroups.of(lower, widths)
    if "age_width" not in columns and not (width > 1).any():
        require_single_ages(ages.lower)
    series, _ = row_codes(frame, factors)
    # Levels that differ as objects, such as 1 and "1", may be one as text.
    labels = frame.iloc[first_rows(series)][factors].astype(str)
    same, _ = row_codes(labels, factors)
    keys = tuple(map(tuple, labels.iloc[first_rows(same)].to_numpy().tolist()))
    grid = Grid(tuple(map(str, factors)), keys, ages, range(int(year.min()), int(year.max()) + 1))
    cell = (same[series] * len(ages) + group) * len(grid.years)
    cell += year.astype(np.int32) - grid.years.start
    refuse_repeats(frame, cell)
    arrays = {name: np.full(grid.shape, np.nan) for name in values if name in columns}
    for name, array in arrays.items():
        numbers = _numbers(frame, name)
        refuse_rows(frame, numbers < 0, f"Negative {name if name in VALUES else 'value'}")
        array.reshape(-1)[cell] = numbers
    return grid, arrays


def codes_of(column: pd.Series) -> tuple[np.ndarray, pd.Index]:
    """Each row's position among the column's values, or -1 where it has none; and those values."""
    if column.dtype == "category":
        return column.array.codes, column.cat.categories
    return pd.factorize(column, size_hint=_FEW)


def row_codes(frame: pd.DataFrame, columns: Sequence[str]) -> tuple[np.ndarray, int]:
    """For each row, the number of its combination of the columns' values in order of appearance; and how many."""
    codes, count = np.zeros(len(frame), dtype=np.int64), 1
    for name in columns:
        own, values = codes_of(frame[name])
        if count * (levels := len(values) + 1) > 1 << 62:
            codes, found = pd.factorize(codes)
            count = len(found)
        codes *= levels
        codes += own
        count *= levels
    codes, found = pd.factorize(codes, size_hint=_FEW)
    return codes.astype(np.int32), len(found)


def age_codes(age: np.ndarray, width: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The position of each row's age group among the distinct ones, and their rising first ages and widths."""
    base = 2 * (float(np.fmax.reduce(np.abs(width), initial=0)) + 2)
    codes, found = pd.factorize(age.astype(float) * base + np.fmin(width, base / 2 - 1), size_hint=_FEW)
    order = np.argsort(found)
    rows = np.empty(len(found), dtype=int)
    rows[codes] = np.arange(len(codes))
    return (
        np.argsort(order).astype(np.int32)[codes],
        age[rows[order]].astype(float),
        width[rows[order]].astype(float),
    )


def first_rows(codes: np.ndarray) -> np.ndarray:
    """The position at which each of the codes of `row_codes` first occurs."""
    return np.searchsorted(
        np.maximum.accumulate(codes), np.arange(codes.max(initial=-1) + 1, dtype=codes.dtype)
    )


def require_places(frame: pd.DataFrame) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each row's age, the width of its group, and its year, which must be whole numbers."""
    for name in ("age", "year"):
        refuse_rows(frame, frame[name].isna().to_numpy(), f"The {name} is empty")
    age, year = _whole(frame, "age"), _whole(frame, "year")
    refuse_rows(
        frame, (year < FIRST_YEAR) | (year > LAST_YEAR), f"The year is outside {FIRST_YEAR}-{LAST_YEAR}"
    )
    return age, _whole(frame, "age_width") if "age_width" in frame else np.ones(len(frame)), year


def refuse_repeats(frame: pd.DataFrame, cell: np.ndarray) -> None:
    """Refuse rows that are of one `cell`, a number from 0."""
    taken = np.zeros(cell.max(initial=0) + 1, dtype=bool)
    taken[cell] = True
    if repeats := len(cell) - taken.sum():
        rows = frame[cell == cell[pd.Index(cell).duplicated().argmax()]]
        row = rows.iloc[0]
        series = "/".join(
            str(row[x]) for x in frame.columns if x not in (*KEYS, *VALUES) and str(x)[0] != "/"
        )
        age = AgeGroups.of(
            [float(row["age"])], [None if pd.isna(width := row.get("age_width", 1)) else float(width)]
        ).labels[0]
        raise MortgpError(
            f"Duplicate rows: {series or 'all'}, age {age}, {float(row['year']):.0f} is given in "
            f"{frame.index.name or 'row'}s {listing(rows.index)} ({repeats:,} repeated in all). Remove the repeats, "
            "or add the column that tells them apart. If they are parts of one count, a table takes `add_rows=True`."
        )


def age_groups(cells: pd.DataFrame, advice: str = "") -> dict[str, np.ndarray]:
    """The columns `age` and `age_width` from labels such as `70`, `70-74` and `85+`."""
    index, labels = pd.factorize(cells["age"])
    bounds = np.full((len(labels), 2), -1.0)
    for i, label in enumerate(labels):
        bounds[i] = age_of(label) or -1
    lower, width = bounds[index].T
    dates = np.array([bool(DATE.fullmatch(label)) for label in labels], dtype=bool)[index]
    problem = "A spreadsheet has turned an age group into a date. Format the column as text and type it again"
    refuse_rows(cells[["age"]], dates, problem)
    refuse_rows(cells[["age"]], width < 1, "The age is not written like 70, 70-74 or 85+", advice)
    return {"age": lower, "age_width": width}


def require_single_ages(ages: Sequence[int]) -> None:
    """Refuse rising ages, given with no width, of which half or more are over a year apart."""
    if len(ages) > 1 and np.median(np.diff(ages)) > 1:
        raise MortgpError(
            f"The ages {listing(ages, 4)} look like the starts of age groups. "
            "Add an age_width column, empty for an open group."
        )


def _numbers(frame: pd.DataFrame, name: str) -> np.ndarray:
    column = frame[name]
    if column.dtype in (np.float32, np.float64):
        numbers = column.to_numpy()
    else:
        numbers = pd.to_numeric(column, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    refuse_rows(frame, ~np.isfinite(numbers) & frame[name].notna().to_numpy(), f"The {name} is not a number")
    return numbers


def _whole(frame: pd.DataFrame, name: str) -> np.ndarray:
    numbers = _numbers(frame, name)
    refuse_rows(frame, np.floor(numbers) < numbers, f"The {name} is not a whole number")
    return numbers


def refuse_rows(frame: pd.DataFrame, bad: np.ndarray, problem: str, advice: str = "") -> None:
    """Raise `problem` for the first bad row, named by its index label."""
    if bad.any():
        first = int(np.argmax(bad))
        row = ", ".join(f"{name}={str(frame[name].iloc[first]).removesuffix('.0')}" for name in frame.columns)
        row = row if row.isprintable() else repr(row)
        others = f" and {bad.sum() - 1:,} more" if bad.sum() > 1 else ""
        raise MortgpError(
            f"{problem} in {frame.index.name or 'row'} {frame.index[first]}{others}: {row}. {advice}".strip()
        )
