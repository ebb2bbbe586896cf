"""Age groups that overlap: subtotals beside their parts, and groups that differ between years or populations."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mortgp.data.ages import AgeGroups
from mortgp.data.tidy import age_codes, first_rows, refuse_repeats, row_codes
from mortgp.errors import MortgpError, listing
from mortgp.readers.tabular.keys import factors_of, only
from mortgp.readers.tabular.values import measures_of

Span = tuple[float, float]  # the first age, and the first past the group; infinite if it is open


@dataclass(frozen=True)
class Spans:
    """The distinct age groups of a table, in rising order, and the one of each row."""

    lower: np.ndarray
    upper: np.ndarray
    of_row: np.ndarray

    @classmethod
    def of(cls, frame: pd.DataFrame) -> "Spans":
        code, lower, width = age_codes(frame["age"].to_numpy(), frame["age_width"].to_numpy())
        return cls(lower, np.where(np.isnan(width), np.inf, lower + width), code)

    def __iter__(self) -> "zip[Span]":
        return zip(self.lower.tolist(), self.upper.tolist(), strict=True)

    def __len__(self) -> int:
        return len(self.lower)

    @property
    def meeting(self) -> np.ndarray:
        """Whether two different groups share an age."""
        return (
            (self.lower[:, None] < self.upper)
            & (self.upper[:, None] > self.lower)
            & ~np.eye(len(self), dtype=bool)
        )

    def finest(self, given: np.ndarray) -> np.ndarray:
        """Of the groups that are `given`, on (table, group), those that hold no other."""
        holds = self.meeting & (self.lower[:, None] <= self.lower) & (self.upper[:, None] >= self.upper)
        return given & ~_any_of(given, holds)

    def total(self, values: np.ndarray, span: Span, whole: bool = True) -> np.ndarray:
        """Along the last axis, the sum over groups that make up a span exactly; NaN where none do.

        Unless `whole`, the span's own group is not used.
        """
        reached = {span[0]: np.zeros(values.shape[:-1])}
        for i, (lower, upper) in enumerate(self):
            if lower in reached and upper <= span[1] and (whole or (lower, upper) != span):
                known = reached.get(upper, np.nan)
                reached[upper] = np.where(np.isnan(known), reached[lower] + values[..., i], known)
        return reached.get(span[1], np.full(values.shape[:-1], np.nan))


def span_of(group: tuple[int, float]) -> Span:
    """From a first age and a width, which is NaN for an open group."""
    first, width = group
    return first, np.inf if np.isnan(width) else first + width


def label(span: Span) -> str:
    return AgeGroups.of([span[0]], [None if np.isinf(span[1]) else span[1] - span[0]]).labels[0]


def disjoint(
    frame: pd.DataFrame,
    *,
    nested: bool,
    absent_is_zero: bool,
    further: Sequence[Span],
    last_age: int | None,
    file: str,
    notices: list[str],
) -> pd.DataFrame:
    """The frame on the finest groups that every series and year can give, and the `further` groups too.

    In a table that is `nested`, wide groups may stand beside any of their parts. In another, they must equal them.
    """
    spans = Spans.of(frame)
    further = [(a, b) for a, b in further if spans.lower[0] <= a < spans.upper.max()]
    if not (spans.meeting.any() or any(a < age < b for a, b in further for age in spans.lower)):
        return frame
    table, count = row_codes(frame, [*factors_of(frame), "year"])
    refuse_repeats(frame, table.astype(int) * len(spans) + spans.of_row)
    values = {name: np.full((count, len(spans)), np.nan) for name in measures_of(frame)}
    for name, array in values.items():
        array[table, spans.of_row] = frame[name]
    line = np.zeros((count, len(spans)), dtype=int)
    line[table, spans.of_row] = frame.index
    given = np.asarray(~np.isnan(np.stack(list(values.values()))).all(axis=0))
    finest = spans.finest(given)
    if not nested:
        _require_subtotals(spans, values, given, finest, line)
    if wide := [label(span) for span, rows in zip(spans, (given & ~finest).T, strict=True) if rows.any()]:
        notices.append(f"In {file}, the ages {listing(wide)} stand beside their parts, and were left out.")
    used = sorted({*(span for span, rows in zip(spans, finest.T, strict=True) if rows.any()), *further})
    if last_age is not None and any(a <= last_age < b < np.inf for a, b in used):
        used = _closed(used, file, notices)
    targets = _shared(used)
    if merged := [
        label(span) for span in targets if any(span[0] <= a < span[1] and (a, b) != span for a, b in used)
    ]:
        if "rate" in values and "deaths" not in values:
            raise MortgpError(
                f"The age groups differ between years or series, and overlap within {listing(merged)}. Rates cannot "
                "be merged. Select `years` or `ages` with one set of groups."
            )
        values.pop("rate", None)
        coarse = (finest @ np.array([label(span) in merged for span in spans]))[table]
        years = f" They are so wide in {listing(np.unique(frame['year'][coarse]).astype(int), 6)}." * int(
            coarse.any()
        )
        notices.append(
            f"In {file}, the age groups differ between years or series{', or from the exposures' * bool(further)}, "
            f"and were merged to {listing(merged)}.{years} A narrower selection may keep finer ones."
        )
    if absent_is_zero:
        values["deaths"][(line == 0) & ~_any_of(line > 0, spans.meeting)] = 0
    keys = frame.iloc[first_rows(table)][[*factors_of(frame), "year"]]
    parts = []
    for span in targets:
        lines = line[:, (spans.lower >= span[0]) & (spans.upper <= span[1])].max(axis=1, initial=0)
        sums = {name: spans.total(array, span) for name, array in values.items()}
        part = keys.assign(age=span[0], age_width=span[1] - span[0] if span[1] < np.inf else np.nan, **sums)
        parts.append(only(part.set_axis(pd.Index(lines, name="line")), lines > 0))
    return pd.concat(parts)


def _any_of(marked: np.ndarray, related: np.ndarray) -> np.ndarray:
    """On (table, group): whether any group that is related to this one is marked."""
    return marked.astype(np.float32) @ related.T.astype(np.float32) > 0


def _require_subtotals(
    spans: Spans, values: dict[str, np.ndarray], given: np.ndarray, finest: np.ndarray, line: np.ndarray
) -> None:
    """Refuse groups of one series and year that overlap, unless one is the sum of the others."""
    odd = finest & _any_of(finest, spans.meeting)
    counts = next((values[name] for name in ("deaths", "exposure") if name in values), None)
    for i, span in enumerate(spans):
        if (wide := given[:, i] & ~finest[:, i]).any():
            odd[:, i] |= wide & np.isnan(spans.total(np.where(line > 0, 0.0, np.nan), span, whole=False))
            if counts is not None:
                gap = np.abs(spans.total(counts, span, whole=False) - counts[:, i])
                odd[:, i] |= wide & (gap > 0.02 * counts[:, i] + 5)
    if odd.any():
        table, one = np.argwhere(odd)[0]
        other = int((given[table] & spans.meeting[one]).argmax())
        first, second = (label([*spans][i]) for i in (one, other))
        raise MortgpError(
            f"The age groups {first} and {second} overlap, in lines {line[table, one]} and {line[table, other]}, and "
            "neither is the sum of others. Select `ages` without them, or leave one out, as in "
            f"`labels={{'age': {{'{first}': None}}}}`."
        )


def _closed(used: list[Span], file: str, notices: list[str]) -> list[Span]:
    """The groups but for open ones, which would carry a selection of closed groups beyond its last age."""
    if opened := [label(span) for span in used if np.isinf(span[1])]:
        notices.append(
            f"In {file}, some years or series end in the open groups {listing(opened)}, and lack the selected ages "
            "from there on. Those cells are missing."
        )
    return [span for span in used if np.isfinite(span[1])]


def _shared(used: Sequence[Span]) -> list[Span]:
    """The finest disjoint groups of which none cuts one that is used."""
    targets: list[Span] = []
    for lower, upper in used:
        if targets and lower < targets[-1][1]:
            targets[-1] = (targets[-1][0], max(upper, targets[-1][1]))
        else:
            targets.append((lower, upper))
    return targets
