"""The cause lists of the WHO Mortality Database, as disjoint categories with their nearest ICD-10 ranges."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cache, cached_property

import numpy as np
import pandas as pd

from mortgp.data.causes import Cause, Grouping, icd_codes

# A key lists codes. Those after a slash repeat deaths of the ones before it, and are taken out of them.
# The chapters of ICD-7 to ICD-9 follow Table 1 of Zhang et al. (2023), but for strokes in ICD-7 (A070).
_ICD7 = {
    "A001-A043": "A00-B99",
    "A044-A045, A049, A051-A059": "C00-C15, C22-C32, C35-C97",
    "A046": "C16",
    "A047-A048": "C17-C21",
    "A050": "C33-C34",
    "A060": "D00-D48",
    "A061-A062, A064-A066": "D50-E07, E15-E90",
    "A063": "E10-E14",
    "A067-A069": "F00-F99",
    "A070": "I60-I69",
    "A071-A078": "G00-G44, G47-H95",
    "A079-A084": "I00-I52",
    "A085-A086": "I70-I99",
    "A087-A097": "J00-J99",
    "A098-A107": "K00-K93",
    "A108-A114": "N00-N99",
    "A115-A120": "O00-O99",
    "A121-A126": "L00-M99",
    "A127-A129": "Q00-Q99",
    "A130-A135": "P00-P96",
    "A136-A137": "R00-R99",
    "A138-A150": "V01-Y89",
}
_ICD8 = {
    "A001-A044": "A00-B99",
    "A045-A046, A050, A052-A060": "C00-C15, C22-C32, C35-C97",
    "A047": "C16",
    "A048-A049": "C17-C21",
    "A051": "C33-C34",
    "A061": "D00-D48",
    "A062-A063, A065-A068": "D50-E07, E15-E90",
    "A064": "E10-E14",
    "A069-A071": "F00-F99",
    "A072-A079": "G00-G44, G47-H95",
    "A080-A084": "I00-I52",
    "A085": "I60-I69",
    "A086-A088": "I70-I99",
    "A089-A096": "J00-J99",
    "A097-A104": "K00-K93",
    "A105-A111": "N00-N99",
    "A112-A118": "O00-O99",
    "A119-A125": "L00-M99",
    "A126-A130": "Q00-Q99",
    "A131-A135": "P00-P96",
    "A136-A137": "R00-R99",
    "A138-A150": "V01-Y89",
}
_ICD9 = {
    "B01-B07": "A00-B99",
    "B08-B14": "C00-C97",
    "B08-B14/B091": "C16",
    "B08-B14/B093": "C18",
    "B08-B14/B094": "C19-C21",
    "B08-B14/B096": "C25",
    "B08-B14/B101": "C33-C34",
    "B15-B17": "D00-D48",
    "B18-B20": "D50-E90",
    "B18-B20/B181": "E10-E14",
    "B21": "F00-F99",
    "B22-B24": "G00-G44, G47-H95",
    "B25-B28": "I00-I52",
    "B29": "I60-I69",
    "B30": "I70-I99",
    "B31-B32": "J00-J99",
    "B33-B34": "K00-K93",
    "B35-B37": "N00-N99",
    "B38-B41": "O00-O99",
    "B42-B43": "L00-M99",
    "B44": "Q00-Q99",
    "B45": "P00-P96",
    "B46": "R00-R99",
    "B47-B56": "V01-Y89",
}
_CONDENSED = {
    "1001": "A00-B99",
    "1026": "C00-C97",
    "1026/1029": "C16",
    "1026/1030": "C18-C21",
    "1026/1032": "C25",
    "1026/1034": "C33-C34",
    "1026/1047": "D00-D48",
    "1048": "D50-D89",
    "1051": "E00-E90",
    "1051/1052": "E10-E14",
    "1055": "F00-F99",
    "1058": "G00-G99",
    "1062-1063": "H00-H95",
    "1064": "I70-I99",
    "1064/1065-1068": "I00-I52",
    "1064/1069": "I60-I69",
    "1072": "J00-J99",
    "1078": "K00-K93",
    "1082-1083": "L00-M99",
    "1084": "N00-N99",
    "1087": "O00-O99",
    "1092": "P00-P96",
    "1093": "Q00-Q99",
    "1094": "R00-R99",
    "1095": "V01-Y89",
    "1901-1903": "U07",
}
_DETAILED = {code: code for code in sorted(icd_codes("A00-Z99"))}

# Each list's all-cause code and categories. Of two lists for one year, the later one here is read.
LISTS = {
    "07A": ("A000", _ICD7),
    "08A": ("A000", _ICD8),
    "09A": ("B00", _ICD9),
    "09B": ("B00", _ICD9),
    "101": ("1000", _CONDENSED),
    "103": ("AAA", _DETAILED),
    "10M": ("AAA", _DETAILED),
    "104": ("AAA", _DETAILED),
}
TOTAL = "total"


@dataclass(frozen=True)
class Recipe:
    """How a list's rows make groups. A part is a category or the total; a code belongs to one part at most."""

    parts: Mapping[str, str]  # code -> part
    weights: pd.DataFrame  # (group, part): 1 to add, -1 to take out
    detailed: bool = False
    notices: list[str] = field(default_factory=list)

    def parts_of(self, codes: pd.Series) -> list[str]:
        """The part of each code; empty for rows that repeat deaths counted elsewhere."""
        return [self.parts.get(code[:3] if self.detailed else code, "") for code in codes.tolist()]

    @cached_property
    def nested(self) -> np.ndarray:
        """Which parts lie inside another. The others add up to the total."""
        return np.array(["/" in part for part in self.weights.columns])


def recipe(name: str, grouping: Grouping | None) -> Recipe:
    """The recipe for a grouping in one list; without a grouping, for the all-cause row."""
    total, categories = LISTS[name]
    detailed = categories is _DETAILED
    parts = {code: part for part in categories for code in _codes(part.rpartition("/")[2])} | {total: TOTAL}
    weights = pd.DataFrame(0.0, grouping.names if grouping else [TOTAL], [TOTAL, *categories])
    if grouping is None:
        weights[TOTAL] = 1.0
        return Recipe(parts, weights, detailed)
    # Labels name the list, so that a user's B25 is always ICD-10's and never ICD-9's.
    labels = {f"{name} {part.rpartition('/')[2]}": part for part in categories}
    members, notices = grouping.derive([Cause(x, x, _own_codes(name, part)) for x, part in labels.items()])
    for group, held in members.items():
        weights.loc[group, [labels[label] for label in held]] = 1.0
    for part in categories:
        if "/" in part:
            weights[part] -= weights[part.partition("/")[0]]
    if name == "07A" and grouping.name == "major6":
        notices.append("ICD-7 has strokes (A070) under the nervous system; they count as circulatory here.")
    return Recipe(parts, weights, detailed, notices)


def _own_codes(name: str, part: str) -> frozenset[str]:
    categories = LISTS[name][1]
    inner = [] if categories is _DETAILED else [x for x in categories if x.startswith(f"{part}/")]
    return icd_codes(categories[part]).difference(*(icd_codes(categories[x]) for x in inner))


@cache
def _codes(run: str) -> list[str]:
    """The codes in `A049, A051-A059`."""
    if "," in run:
        return [code for each in run.split(", ") for code in _codes(each)]
    first, _, last = run.partition("-")
    letter = re.sub(r"\d", "", first)
    numbers = range(int(first[len(letter) :]), int((last or first)[len(letter) :]) + 1)
    return [f"{letter}{number:0{len(first) - len(letter)}d}" for number in numbers]
