"""Dates as locales write them. The order of day and month is never guessed."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from mortgp.data.tidy import refuse_rows
from mortgp.errors import MortgpError
from mortgp.readers.decoding.text import MISSING

ORDERS = ("dmy", "mdy")
_NAMES = "january february march april may june july august september october november december"
_MONTHS = {name[:n]: i for i, name in enumerate(_NAMES.split(), start=1) for n in (3, 4, len(name))}
_TIME = re.compile(r"(?i)[ T]\d\d?:\d\d(:\d\d(\.\d+)?)? ?([ap]m|z|utc|[+-]00:?00)?$")
_FORMS = [
    re.compile(form.replace("~", r"(?:[-/.] ?|,? )"), re.IGNORECASE)
    for form in (
        r"(?P<year>\d{4})~(?P<month>\d\d?|[a-z]+)~(?P<day>\d\d?)",
        r"(?P<year>(?:1[89]|2[01]|99)\d\d)(?P<month>\d\d)(?P<day>\d\d)",
        r"(?P<one>\d\d?)~(?P<other>\d\d?)~(?P<year>\d{4}|\d\d)",
        r"(?P<day>\d\d?)(?:st|nd|rd|th)?~?(?P<month>[a-z]{3,})~?(?P<year>\d{4}|\d\d)",
        r"(?P<month>[a-z]{3,})~(?P<day>\d\d?)(?:st|nd|rd|th)?~(?P<year>\d{4}|\d\d)",
    )
]


def is_date(text: str) -> bool:
    """Whether the text has the form of a date."""
    return _parts(text)[1] > 0


def dates_in(cells: pd.DataFrame, columns: Sequence[str], order: str | None) -> dict[str, np.ndarray]:
    """Columns of text as days; NaT where they are marked missing. One order holds for all of them."""
    if order not in (None, *ORDERS):
        raise MortgpError(f"`dates` is dmy (day first) or mdy (month first), not {order!r}.")
    index, texts = pd.factorize(cells[list(columns)].to_numpy().ravel())
    index = index.reshape(len(cells), len(columns))
    year, month, day, open_order = np.array([_parts(text) for text in texts], dtype=int).reshape(-1, 4).T
    given, open_order = ~np.isin(texts, MISSING), open_order == 1

    def refuse(bad: np.ndarray, problem: str) -> None:
        for name, found in zip(columns, index.T, strict=True):
            refuse_rows(cells[[name]], bad[found], problem.format(f"The date of {name}"))

    serial = np.array([bool(re.fullmatch(r"\d{4,5}([.,]\d+)?", text)) for text in texts], dtype=bool)
    refuse(serial, "Write whole dates, and in a spreadsheet format them as dates. {} is a bare number")
    refuse(
        given & (month == 0), "Write dates as 1950-12-31, and list marks for none in `missing`. {} is not one"
    )
    refuse(given & (year < 100), "Write years with four digits. {} does not show its century")
    if order is None:
        shown = open_order & (month > 12), open_order & (day > 12)  # as if the month came first
        if shown[0].any() and shown[1].any():
            both = " and ".join(repr(texts[rows.argmax()]) for rows in shown)
            raise MortgpError(f"The dates {both} differ in the order of day and month. Use one order.")
        if not (shown[0] | shown[1]).any():
            problem = (
                "Give `dates`: dmy or mdy. No date shows whether day or month comes first. {} is ambiguous"
            )
            refuse(open_order & (day != month), problem)
        order = "dmy" if shown[0].any() else "mdy"
    if order == "dmy":
        month, day = np.where(open_order, [day, month], [month, day])
    months = (12 * (year - 1970) + month - 1).astype("datetime64[M]")
    days = months.astype("datetime64[D]") + (day - 1).astype("timedelta64[D]")
    refuse(
        given & ((month < 1) | (month > 12) | (days.astype("datetime64[M]") != months)), "{} does not exist"
    )
    days[~given] = np.datetime64("NaT")
    return {name: days[found] for name, found in zip(columns, index.T, strict=True)}


def _parts(text: str) -> tuple[int, int, int, bool]:
    """Year, month, day, and whether the last two may be the other way round. The month is 0 if it is no date."""
    text = _TIME.sub("", text)
    for form in _FORMS:
        if match := form.fullmatch(text):
            found = match.groupdict()
            if "one" in found:
                return int(found["year"]), int(found["one"]), int(found["other"]), True
            month = (
                int(found["month"]) if found["month"].isdigit() else _MONTHS.get(found["month"].lower(), 0)
            )
            return int(found["year"]), month, int(found["day"]), False
    return 0, 0, 0, False
