"""From the text cells of policy records to checked dates, numbers and labels."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from mortgp.data.ages import OLDEST
from mortgp.data.lexis import days
from mortgp.data.tidy import refuse_rows
from mortgp.errors import MortgpError, listing
from mortgp.readers.decoding.dates import dates_in, is_date
from mortgp.readers.decoding.notation import in_plain_notation
from mortgp.readers.decoding.text import MISSING, numbers
from mortgp.readers.policies.file import COLUMNS
from mortgp.readers.tabular import words
from mortgp.readers.tabular.keys import label_of, mapped, require_one_spelling
from mortgp.readers.tabular.layout import Layout

_DATES = ("birth", "entry", "exit", "death")
_NUMBERS = ("amount", "age", "from_age", "escalation")
_RARE_AGE = 110
NEVER = np.datetime64("9999")  # a date from here on stands for none
LIVING = ("alive", "in payment", "deferred", "active")
_STATUS_OF = words.by_synonym(
    {
        "dead": "death, died, deceased, died in service, death in service, died in deferment, "
        "death in deferment, died in retirement, death in retirement",
        "alive": "living, in force, inforce, current",
        "in payment": "pensioner, retired, annuitant",
        "deferred": "deferred pensioner, deferred member, in deferment, preserved",
        "active": "active member",
        "left": "lapse, lapsed, withdrawal, withdrawn, surrender, surrendered, transfer, transferred, "
        "transfer out, transferred out, commuted, commutation, full commutation, fully commuted, "
        "trivial commutation, trivially commuted, refund, refunded, refund of contributions, bought out, "
        "buy out, buyout, cancelled, canceled, terminated, expired, matured, no liability, ceased, exited",
        "": "censored",
    }
)
_FLAGS = words.by_synonym({"dead": "1, 1 0, y, yes, true", "": "0, 0 0, n, no, false"})
_OF_DEATH = re.compile(r"\b(dead|deaths?|die[ds]?|deceased?|dec ?d|dth)\b")
_CURRENCY = re.compile(r"[$£€¥]")


def checked(
    cells: pd.DataFrame, layout: Layout, separator: str, dates: str | None, dead: Sequence[str]
) -> tuple[pd.DataFrame, list[str]]:
    """Standard columns as dates and numbers, and the others as text; and notices.

    A status is dead, left, `LIVING` or empty.
    """
    notices = []
    cells = cells.mask(cells.isin(layout.missing), "")
    flagged = "death" in cells and _holds_flags(cells["death"])
    if flagged:
        if "status" in cells:
            raise MortgpError("Two columns say who died, and neither when. Leave one out with `ignore`.")
        cells = cells.rename(columns={"death": "status"})
    records = cells.assign(
        **dates_in(cells, [name for name in _DATES if name in cells], dates),
        **_numbers(cells, separator, layout.decimal),
        **{name: mapped(cells[name], label_of) for name in cells if name not in COLUMNS},
    )
    key = "birth" if "birth" in cells else "age"
    refuse_rows(cells, records[key].isna().to_numpy(), f"The {key} is empty")
    if "sex" in cells:
        records["sex"] = mapped(cells["sex"], words.sex_of)
        refuse_rows(
            cells, records["sex"].isna().to_numpy(), "The sex is not female or male, in words or letters,"
        )
    if "status" in cells:
        records["status"], stray = _statuses(cells["status"], _FLAGS if flagged else _STATUS_OF, dead)
        records["death"] = _deaths(cells, records)
        notices = _taken_as(cells["status"], stray, records)
    elif dead:
        raise MortgpError("`dead` lists statuses, and there is no such column. Name it in `columns`.")
    for early, late in (
        ("birth", "entry"),
        ("birth", "exit"),
        ("birth", "death"),
        ("entry", "exit"),
        ("entry", "death"),
    ):
        refuse_rows(cells, days(records, late) < days(records, early), f"The {late} is before the {early}")
    _require_distinct(cells, records)
    return records, notices


def unused_notices(records: pd.DataFrame, factors: Sequence[str]) -> list[str]:
    """Check the columns that are factors, and say which are not used. One of dates may well end a life's risk."""
    for name in factors:
        refuse_rows(records[[name]], (records[name] == "").to_numpy(), f"The {name} is empty")
        require_one_spelling(records[name])
    unused = [name for name in records if name not in (*COLUMNS, *factors) and (records[name] != "").any()]
    for name in unused:
        if all(map(is_date, records[name][~records[name].isin(MISSING)].head(20).tolist() or [""])):
            raise MortgpError(
                f"The column '{name}' holds dates. Say which they are, as in `columns={{'exit': '{name}'}}`, "
                "or leave it out with `ignore`."
            )
    return [f"These columns of the policy records are not used: {listing(unused)}."] if unused else []


def aged_notices(records: pd.DataFrame, age: np.ndarray) -> list[str]:
    """So few reach these ages that a stand-in for a date of birth, or a missed death, is likelier."""
    if not (aged := age >= _RARE_AGE).any():
        return []
    return [
        f"Lives aged {_RARE_AGE} or more, taken as they are: {aged.sum():,}, up to age {int(age.max())}, in "
        f"{records.index.name or 'row'}s {listing(records.index[aged], 4)}. Check for a stand-in date of birth, such "
        "as 1900-01-01, or a death that was not recorded."
    ]


def _holds_flags(column: pd.Series) -> bool:
    texts = {*column.unique()} - {*MISSING}
    return bool(texts) and all(words.plain(text) in _FLAGS and text[0] != "-" for text in texts)


def _numbers(cells: pd.DataFrame, separator: str, decimal: str | None) -> dict[str, np.ndarray]:
    names = [name for name in _NUMBERS if name in cells]
    bare, percent = cells[names], np.zeros(len(cells), dtype=bool)
    if "amount" in names and (signs := {*_CURRENCY.findall("".join(cells["amount"]))}):
        if len(signs) > 1:
            raise MortgpError(f"The amounts are in {listing(sorted(signs))}. Give them in one currency.")
        bare = bare.assign(amount=mapped(cells["amount"], lambda text: _CURRENCY.sub("", text).strip()))
    if "escalation" in names:
        percent = mapped(cells["escalation"], lambda text: text.endswith("%")).astype(bool)
        bare = bare.assign(
            escalation=mapped(cells["escalation"], lambda text: text.removesuffix("%").strip())
        )
    advice = "Give `decimal`: '.' or ','."
    bare = in_plain_notation(bare, names, separator=separator, decimal=decimal, advice=advice)
    values = {name: numbers(bare, name) for name in names}
    for name in names:
        if name == "escalation":
            values[name] = values[name] / np.where(percent, 100, 1)
            refuse_rows(
                cells, abs(values[name]) >= 0.5, "Write 3% as 0.03 or 3%. The escalation is too large"
            )
        else:
            refuse_rows(cells, values[name] < 0, f"The {name} is negative")
            refuse_rows(cells, (values[name] > OLDEST) & (name != "amount"), f"The {name} is above {OLDEST}")
    return values


def _statuses(column: pd.Series, known: dict[str, str], dead: Sequence[str]) -> tuple[np.ndarray, list[str]]:
    """Each row's standard status, and the texts that have none."""
    known = known | dict.fromkeys(map(words.plain, dead), "dead")
    present = {text: words.plain(text) for text in column.unique() if text not in MISSING}
    if absent := [text for text in dead if words.plain(text) not in present.values()]:
        raise MortgpError(f"No status is '{absent[0]}', which `dead` lists. There are {listing(present)}.")
    stray = [text for text, word in present.items() if word not in known]
    if fatal := [text for text in stray if _OF_DEATH.search(present[text])]:
        raise MortgpError(
            f"The statuses {listing(map(repr, fatal))} speak of a death. If it is the life's own, list them, as in "
            f"`dead={[*dead, *fatal]}`. If not, write 'in payment' or 'alive' in their place."
        )
    if stray and not dead:
        raise MortgpError(
            f"The statuses {listing(map(repr, stray))} do not say who died. List all that mean a death, as in "
            "`dead=['D']`; or, beside dates of death, leave the column out with `ignore`."
        )
    return mapped(column, lambda text: known.get(present.get(text, ""), "")), stray


def _taken_as(column: pd.Series, stray: Sequence[str], records: pd.DataFrame) -> list[str]:
    """A notice of what the dates made of the rows whose status is not known."""
    died, left = (days(records, name) < NEVER for name in ("death", "exit"))
    fates = {
        "IN FORCE, having no exit": ~died & ~left,
        "leaving alive at their exit": ~died & left,
        "dead, having a date of death": died,
    }
    parts = []
    for fate, rows in fates.items():
        counts = column[rows & column.isin(stray).to_numpy()].value_counts()
        if len(counts):
            parts.append(
                f"Taken as {fate}: {listing((f'{text!r} ({n:,})' for text, n in counts.items()), 30)}."
            )
    advice = "If that is wrong, give those rows an exit, or list their status in `dead`."
    return [f"Some statuses are not known. {' '.join(parts)} {advice}"] if parts else []


def _deaths(cells: pd.DataFrame, records: pd.DataFrame) -> np.ndarray:
    """The date of death is the exit's, where only the status tells of it."""
    status, death, left = records["status"].to_numpy(), days(records, "death"), days(records, "exit")
    dated = death < NEVER
    refuse_rows(cells, np.isin(status, LIVING) & dated, "The status is alive, beside a date of death,")
    death = np.where((status == "dead") & ~dated, left, death)
    refuse_rows(cells, (status == "dead") & ~(death < NEVER), "A death has no date")
    refuse_rows(cells, (status == "left") & np.isnat(left), "An exit has no date")
    return death


def _require_distinct(cells: pd.DataFrame, records: pd.DataFrame) -> None:
    """A life may have several records, one after another. Without an id, only a whole repeated row shows one twice."""
    if "id" not in cells:
        if "birth" in cells:
            problem = "Remove repeats, or tell lives apart with a column id. A record is there twice"
            refuse_rows(cells, cells.duplicated(keep=False).to_numpy(), problem)
        return
    refuse_rows(cells, (cells["id"] == "").to_numpy(), "The id is empty")
    life = pd.factorize(cells["id"])[0]
    entry, left, death = (days(records, name) for name in ("entry", "exit", "death"))
    order = np.lexsort((entry, life))
    one, following = order[:-1], order[1:]
    clash = (life[one] == life[following]) & (
        ~(left[one] < entry[following]) | (death[one] < entry[following])
    )
    if clash.any():
        rows = one[clash.argmax()], following[clash.argmax()]
        terms = records.iloc[list(rows)].reindex(columns=["from_age", "escalation"])
        advice = "Give a life one record at a time, with its amounts added up."
        if len(terms.drop_duplicates()) > 1:
            advice = (
                "They differ in from_age or escalation. For a book, give each such tranche an id of its own, such as "
                "17a and 17b: the value is right, though luck=True then takes them for separate lives. For "
                "experience, give a life one record at a time, with its whole amount."
            )
        raise MortgpError(
            f"The id {cells['id'].iloc[rows[0]]} is in {cells.index.name or 'row'}s "
            f"{listing(cells.index[sorted(rows)])}, for times that overlap or follow its death "
            f"({clash.sum():,} such in all). {advice}"
        )
