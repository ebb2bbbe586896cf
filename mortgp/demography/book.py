"""A book of lives: who is in it on a date, and what each is paid."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from mortgp.data.ages import OLDEST
from mortgp.data.lexis import days, exact_age
from mortgp.data.tidy import refuse_rows
from mortgp.errors import MortgpError, listing, log
from mortgp.readers.policies.records import LIVING, aged_notices, unused_notices


@dataclass(frozen=True)
class Lives:
    """An entry a life: its exact age, its yearly amount, the age from which that is paid, and its yearly rise."""

    age: np.ndarray
    amount: np.ndarray
    from_age: np.ndarray
    escalation: np.ndarray

    def __getitem__(self, rows: np.ndarray) -> "Lives":
        return Lives(*(values[rows] for values in vars(self).values()))

    def due(self, count: int, frequency: int, to_age: int | None) -> np.ndarray:
        """What all are due, if alive, for each of `count` periods. One that is paid in part is paid pro rata."""
        kind, rises = self._rises(count, frequency)
        changes = np.zeros((len(rises), count + 2))
        for edge, sign in zip(self._span(count, frequency, to_age), (1, -1), strict=True):
            whole, part = edge.astype(int), edge % 1
            np.add.at(changes, (kind, whole), sign * self.amount * (1 - part))
            np.add.at(changes, (kind, whole + 1), sign * self.amount * part)
        return (changes.cumsum(axis=1)[:, :count] * rises).sum(axis=0)

    def worth(
        self, periods: np.ndarray, discount: np.ndarray, frequency: int, to_age: int | None
    ) -> np.ndarray:
        """What all receive in each draw, given for how many periods each is paid, on (draw, life)."""
        count = len(discount)
        kind, rises = self._rises(count, frequency)
        so_far = np.pad(rises * discount, ((0, 0), (1, 1))).cumsum(axis=1)
        first, last = (
            so_far[kind, edge.astype(int)] * (1 - edge % 1) + so_far[kind, edge.astype(int) + 1] * (edge % 1)
            for edge in self._span(count, frequency, to_age)
        )
        return (so_far.take(kind * (count + 2) + periods).clip(first, last) - first) @ self.amount

    def _rises(self, count: int, frequency: int) -> tuple[np.ndarray, np.ndarray]:
        """Each life's kind of escalation, and what a yearly 1 pays for each period, on (kind, period)."""
        rates, kind = np.unique(self.escalation, return_inverse=True)
        return kind, (1 + rates[:, None]) ** (np.arange(count) // frequency) / frequency

    def _span(self, count: int, frequency: int, to_age: int | None) -> tuple[np.ndarray, np.ndarray]:
        """When each life's payment starts and stops, in periods from now."""
        first, last = (
            ((age - self.age) * frequency).clip(0, count) for age in (self.from_age, to_age or np.inf)
        )
        return np.minimum(first, last), last


def in_force(records: pd.DataFrame, day: np.datetime64, factors: Sequence[str]) -> pd.DataFrame:
    """The records of those who are in the book as the day begins, with their exact `age`."""
    if "amount" not in records:
        raise MortgpError(
            f"A book needs each life's yearly amount, and has the columns {listing(records.columns)}. "
            "Name it, as in `columns={'amount': 'Pension p.a.'}`."
        )
    for notice in unused_notices(records, factors):
        log.warning(notice)
    entry, left, death = (days(records, name) for name in ("entry", "exit", "death"))
    status = _status(records)
    dead, later = death < day, entry > day
    continued = records["id"].duplicated(keep=False).to_numpy() if "id" in records else np.zeros_like(dead)
    if continued.any():
        continued = continued & (entry < days(records.groupby("id")[["entry"]].transform("max"), "entry"))
    # Beside a living status, the exit of a life's last record is only the day on which it was last seen.
    gone = ~dead & (left < day) & (~np.isin(status, LIVING) | continued)
    kept = ~(dead | gone | later)
    ends, counts = np.unique(left[gone & (status == "") & ~continued], return_counts=True)
    if counts.max(initial=0) > max(kept.sum(), 1):
        raise MortgpError(
            f"{counts.max():,} lives exit on {ends[counts.argmax()]}, which looks like the end of the records. "
            "If they are still in the book, value it on that date, empty their exit, or give them the status alive."
        )
    if not kept.all():
        reasons = {"dead": dead, "left": gone, "not yet entered": later}
        counted = ", ".join(f"{rows.sum():,} {why}" for why, rows in reasons.items() if rows.any())
        if not kept.any():
            raise MortgpError(f"Nobody is in the book on {day}: {counted}.")
        log.warning(f"Not in the book on {day}: {counted}.")
    book = records[kept]
    if "birth" in book:
        if "age" in book:
            log.warning("The book's ages are taken from its dates of birth, and its column age is not used.")
        book = book.assign(age=exact_age(days(book, "birth"), day))
    elif len(book) > 20 and (book["age"] % 1 == 0).all():
        log.warning("The book's whole ages are taken as exact. If they are ages last birthday, add 0.5.")
    refuse_rows(
        book, ((book["age"] < 0) | (book["age"] >= OLDEST)).to_numpy(), f"The age is outside 0-{OLDEST}"
    )
    refuse_rows(book, book["amount"].isna().to_numpy(), "The amount is empty")
    for notice in aged_notices(book, book["age"].to_numpy()):
        log.warning(notice)
    return book


def lives_of(book: pd.DataFrame, escalation: float) -> Lives:
    """From `in_force`. An empty `escalation` is the one given."""
    columns = book.reindex(columns=["age", "amount", "from_age", "escalation"])
    lives = Lives(*columns.fillna({"escalation": escalation}).to_numpy(dtype=float).T)
    return replace(lives, from_age=_payment_ages(book, lives))


def _payment_ages(book: pd.DataFrame, lives: Lives) -> np.ndarray:
    """The age from which each life is paid: 0 if its status says that it is paid already, or it has no `from_age`."""
    status = _status(book)
    paid, deferred, active = (status == word for word in ("in payment", "deferred", "active"))
    unknown, early = np.isnan(lives.from_age), lives.age < lives.from_age
    advice = "Give the age at which payment starts, or the status 'in payment'."
    refuse_rows(book, deferred & unknown, f"{advice} A deferred life has no from_age")
    # Beside pensioners or deferred members, an active life is one still at work. Elsewhere it is a policy in force.
    if (paid | deferred).any():
        refuse_rows(book, active & unknown, f"{advice} An active life has no from_age")
    for rows, what in (
        (paid & early, "Lives in payment before their from_age, valued as paid from now"),
        (active & unknown, "Active lives without a from_age, valued as in payment"),
        (
            early & ~paid & ~deferred,
            "Lives valued as deferred, since they are younger than their from_age and no status says 'in payment'",
        ),
    ):
        if rows.any():
            log.warning(f"{what}: {rows.sum():,}.")
    return np.where(paid | unknown, 0.0, lives.from_age)


def _status(records: pd.DataFrame) -> np.ndarray:
    return records["status"].to_numpy() if "status" in records else np.full(len(records), "")
