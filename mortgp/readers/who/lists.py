"""WHO's cause lists, with each code as a set of disjoint categories that have ICD-10 ranges."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

from mortgp.data.causes import icd_codes
from mortgp.readers.who import tables

_FEMALE = icd_codes("C51-C58, D25-D28, D39, N70-N98, O00-O99")
_MALE = icd_codes("C60-C63, D29, N40-N51")


@dataclass(frozen=True)
class CauseList:
    """A list: its revision of the ICD, its all-cause code and its tables. With no tree, its codes are ICD-10's.

    A category is what a row of the tree holds beyond the rows inside it, and has that row's name.
    """

    revision: int
    total: str
    tree: Mapping[str, str] = field(default_factory=dict)
    sums: str = ""
    rests: str = ""
    complete: bool = False  # whether a country gives every code that has deaths

    @cached_property
    def categories(self) -> dict[str, frozenset[str]]:
        """The ICD-10 codes of each category; none if the rows inside its row hold them all."""
        if not self.tree:
            return {code: frozenset([code]) for code in sorted(icd_codes("A00-Z99"))}
        whole: dict[str, frozenset[str]] = {}
        for entries in map(_entries, self.tree.values()):
            plain = icd_codes(",".join(text for text in entries.values() if not text.endswith("*")))
            for name, text in entries.items():
                whole[name] = icd_codes(text[:-1]) - plain if text.endswith("*") else icd_codes(text)
        return {
            name: codes.difference(*(whole[inner] for inner in _entries(self.tree.get(name, ""))))
            for name, codes in whole.items()
        }

    @cached_property
    def rows(self) -> dict[str, frozenset[str]]:
        """The categories under each code, but for the codes of rests."""
        return {name: self._under(name) for name in self.categories} | self._unions(self.sums)

    @cached_property
    def scopes(self) -> dict[str, frozenset[str]]:
        """For the code of a rest, the categories that it is the rest of."""
        return self._unions(self.rests)

    def is_detail(self, code: str) -> bool:
        """Whether a code is one of the old revisions' own numbers, which some countries give as well."""
        return self.revision < 10 and code[0].isdigit()

    def impossible(self, sex: int) -> frozenset[str]:
        """The categories that a sex has no rows for."""
        return self._of_other_sex.get(sex, frozenset())

    @cached_property
    def _of_other_sex(self) -> dict[int, frozenset[str]]:
        # Only ICD-9 has the breast in two rows, by sex.
        return {
            sex: frozenset(
                name
                for name, codes in self.categories.items()
                if (codes and codes <= others) or (self.revision == 9 and name == breast)
            )
            for sex, others, breast in ((1, _FEMALE, "B113"), (2, _MALE, "175"))
        }

    def _under(self, name: str) -> frozenset[str]:
        return frozenset([name]).union(*map(self._under, _entries(self.tree.get(name, ""))))

    def _unions(self, table: str) -> dict[str, frozenset[str]]:
        return {
            code: frozenset().union(*(self._under(name) for run in text.split(",") for name in _run(run)))
            for code, text in _entries(table).items()
        }


def _entries(table: str) -> dict[str, str]:
    return dict(entry.split("=") for entry in table.split())


def _run(text: str) -> list[str]:
    """The codes in `A051-A059`."""
    if not (match := re.fullmatch(r"([A-Z])(\d+)-\1(\d+)", text)):
        return [text]
    return [f"{match[1]}{number:0{len(match[2])}d}" for number in range(int(match[2]), int(match[3]) + 1)]


_DETAILED = CauseList(10, "AAA")
# Of two lists for one year, the later one here is read.
LISTS = {
    "07B": CauseList(7, "B000", tables.ICD7, f"{tables.ICD7_SUMS} {tables.ICD7_LIST_B}"),
    "07A": CauseList(7, "A000", tables.ICD7, tables.ICD7_SUMS),
    "08B": CauseList(8, "B000", tables.ICD8, f"{tables.ICD8_SUMS} {tables.ICD8_LIST_B}"),
    "08A": CauseList(8, "A000", tables.ICD8, tables.ICD8_SUMS),
    "09C": CauseList(9, "C001", tables.CHINA),
    "09N": CauseList(9, "B00", tables.ICD9, tables.USSR_SUMS, tables.ICD9_RESTS),
    "09A": CauseList(9, "B00", tables.ICD9, tables.ICD9_SUMS, tables.ICD9_RESTS),
    "09B": CauseList(9, "B00", tables.ICD9, tables.ICD9_SUMS, tables.ICD9_RESTS, complete=True),
    "UE1": CauseList(10, "CH00", tables.PORTUGAL),
    "101": CauseList(10, "1000", tables.CONDENSED, rests=tables.CONDENSED_RESTS, complete=True),
    "103": _DETAILED,
    "10M": _DETAILED,
    "104": _DETAILED,
}
