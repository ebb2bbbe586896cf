"""The European shortlist, whose causes lie inside one another: groups as sums and differences of the widest."""

import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import pandas as pd

from mortgp.data.causes import GROUPINGS, ICD_RANGE, Cause, Grouping, icd_codes, subcodes
from mortgp.data.tidy import first_rows, refuse_repeats, row_codes
from mortgp.errors import MortgpError, listing
from mortgp.readers.tabular.factors import place_columns
from mortgp.readers.tabular.keys import factors_of, only

TOTAL = "TOTAL"
TOTALS = (TOTAL, "Total", "A-R_V-Y", "A-R_U-Y", "All causes of death (A00-Y89) excluding S00-T98")
# The codes that do not spell out their ranges.
_RANGES = {
    TOTAL: "A00-R99,U07-U10,V01-Y89",
    "C": "C00-C97",
    "G_H": "G00-H95",
    "ACC": "V01-X59,Y85,Y86",
    "ACC_OTH": "W20-W64,W75-X39,X50-X59,Y86",
    "HEART_OTH": "I30-I33,I39-I52",
    "RHEUM_ARTHRO": "M05-M06,M15-M19",
    "TOXICO": "F11-F16,F18-F19",
    "U_COV19": "U07.1,U07.2",
    "U_COV19_OTH": "U09.9,U10.9",
    "V": "V01-V99",
    "V_Y85": "V01-V99,Y85",
}
# What the shortlist takes out of a cause, to leave its `_OTH`.
_PARTS = {
    "A_B": "A15-A19_B90_B15-B19_B942_B20-B24",
    "C": "C00-C16_C18-C22_C25_C32-C34_C43_C50_C53-C56_C61_C64_C67_C70-C73_C81-C86_C88_C90-C96",
    "E": "E10-E14",
    "F": "F01_F03_F10-F16_F18-F19",
    "G_H": "G20_G30",
    "I": "I20-I25_I30-I51_I60-I69",
    "J": "J09-J18_J40-J47",
    "K": "K25-K28_K70_K73_K74",
    "M": "M05-M06_M15-M19",
    "N": "N00-N29",
    "R": "R95-R99",
    "V01-Y89": "V01-Y34_Y85_Y86_Y870-Y872",
}
_ASIDE = "K72-K75"  # an addition to the shortlist, which cuts across its K70_K73_K74
_OF_ONE_SEX = {"female": subcodes("C51-C58,O00-O99"), "male": subcodes("C60-C63")}
_PANDEMIC = 2020
_ROUNDING = 1e-6  # of rates per 100,000 with two decimals, over a few terms
Terms = Mapping[str, int]  # the sign with which each code enters a group


@cache
def icd_of(code: str) -> frozenset[str]:
    """The four-character ICD-10 codes of one of Eurostat's, such as `C33_C34`; none if it cannot be told."""
    if (whole := code.removesuffix("_OTH")) != code and whole in _PARTS:
        return icd_of(whole) - icd_of(_PARTS[whole])
    ranges = re.sub(r"\b([A-Z])\b", r"\g<1>00-\g<1>99", code.replace("_", ","))
    return subcodes(_RANGES.get(code) or re.sub(r"([A-Z]\d\d)(\d)", r"\1.\2", ranges))


@dataclass(frozen=True)
class Tree:
    """Each code of a file under the narrowest that holds it. Wider codes come first."""

    parents: Mapping[str, str | None]

    @classmethod
    def of(cls, codes: Collection[str], preferred: Collection[str] = ()) -> "Tree":
        """Of two codes that overlap in part, one is left out."""
        kept: list[str] = []
        for code in sorted(filter(icd_of, codes), key=lambda x: (x not in preferred, x == _ASIDE, x)):
            own = icd_of(code)
            if all(own.isdisjoint(x) or own <= x or x <= own for x in map(icd_of, kept)):
                kept.append(code)
        kept.sort(key=lambda code: -len(icd_of(code)))
        return cls(
            {
                code: next((x for x in reversed(kept[:n]) if icd_of(code) <= icd_of(x)), None)
                for n, code in enumerate(kept)
            }
        )

    def rests(self) -> dict[str, Cause]:
        """What each code holds beyond the codes inside it, if anything. These share no death."""
        found = {}
        for code in self.parents:
            inside = [icd_of(x) for x, parent in self.parents.items() if parent == code]
            label = f"rest of {code}" if inside else code
            if own := icd_of(code).difference(*inside):
                found[code] = Cause(label, label, frozenset(x[:3] for x in own))
        return found

    def terms(self, grouping: Grouping) -> tuple[dict[str, Terms], list[str]]:
        """The fewest codes that give each group, since narrow causes are the ones withheld; and notices."""
        self._require_cover(grouping)
        rests = self.rests()
        if grouping.name not in GROUPINGS:
            groups = {
                name: [label for item in items for label in self._within(item, rests)]
                for name, items in grouping.groups.items()
            }
            grouping = replace(grouping, groups=groups)
        members, notices = grouping.derive([*rests.values()])
        group_of = {label: name for name, labels in members.items() for label in labels}
        owner = {code: group_of.get(cause.label) for code, cause in rests.items()}
        for code in (code for code in reversed([*self.parents]) if code not in owner):
            parts = Counter(owner[x] for x, parent in self.parents.items() if parent == code)
            owner[code] = parts.most_common(1)[0][0]
        # A group is the sum of its rests, and each rest is its code less those inside it.
        return {
            name: {
                code: sign
                for code, parent in self.parents.items()
                if (sign := (owner[code] == name) - (owner.get(parent or "") == name))
            }
            for name in members
        }, notices

    def _within(self, item: str, rests: Mapping[str, Cause]) -> list[str]:
        if (code := TOTAL if item in TOTALS else item) not in self.parents:
            return [item]
        return [cause.label for other, cause in rests.items() if icd_of(other) <= icd_of(code)]

    def _require_cover(self, grouping: Grouping) -> None:
        """An extract of a few causes must not pass for the whole of a group."""
        absent = {x[:3] for x in icd_of(TOTAL)} - {x[:3] for code in self.parents for x in icd_of(code)}
        lacking = [grouping.rest] if grouping.rest and absent else []
        for name, items in grouping.groups.items():
            if absent & icd_codes(",".join(filter(ICD_RANGE.fullmatch, map(str.upper, items)))):
                lacking.append(name)
        if lacking:
            raise MortgpError(
                f"Cannot derive {grouping.name}: the file lacks causes of {listing(lacking)}. Download every cause, "
                "with its code."
            )


def as_written(frame: pd.DataFrame, file: str, notices: list[str]) -> pd.DataFrame:
    """The causes as they are, which must not overlap."""
    frame = _with_one_total(frame)
    codes = [code for code in frame["cause"].unique() if code != TOTAL]
    for n, code in enumerate(codes):
        if other := next((x for x in codes[:n] if not icd_of(x).isdisjoint(icd_of(code))), None):
            raise MortgpError(
                f"The causes {other} and {code} overlap. Read the file with `read_eurostat` or `data=eurostat`, and "
                f"`causes`; or keep causes that do not, as in `where={{'icd10': ['{code}']}}`."
            )
    if len(codes) > 1 and (uncoded := [code for code in codes if not icd_of(code)]):
        notices.append(f"In {file}, with no ICD-10 codes, so not checked for nesting: {listing(uncoded, 4)}.")
    return frame


def in_groups(grouping: Grouping | None, frame: pd.DataFrame, file: str, notices: list[str]) -> pd.DataFrame:
    """The groups; without a grouping, all causes together, or the widest of a file that has no total."""
    frame = _with_one_total(frame)
    codes = [*frame["cause"].unique()]
    if grouping is None and TOTAL in codes:
        return only(frame, (frame["cause"] == TOTAL).to_numpy()).drop(columns="cause")
    if not any(icd_of(code) for code in codes if code != TOTAL) and codes != [TOTAL]:
        raise MortgpError("The causes have titles and no codes. Download the file as TSV, or with codes.")
    if grouping is None:
        widest = [code for code, parent in Tree.of(codes).parents.items() if not parent]
        if inner := [code for code in codes if code not in widest]:
            notices.append(f"In {file}, left out as parts of other causes: {listing(inner)}. See `causes`.")
        return only(frame, frame["cause"].isin(widest).to_numpy())
    terms, said = Tree.of(codes, [item for items in grouping.groups.values() for item in items]).terms(
        grouping
    )
    notices += said
    return _combined(frame, terms, file, notices)


def _with_one_total(frame: pd.DataFrame) -> pd.DataFrame:
    """The total has had several codes, and a file may use one in some years and another in the rest."""
    total = frame["cause"].isin(TOTALS).to_numpy()
    if frame["cause"][total].nunique() > 1:
        rank = np.where(frame[_measure(frame)].isna(), 2, frame["cause"] != TOTAL)[total]
        rows = np.flatnonzero(total)[np.argsort(rank, kind="stable")]
        spare = rows[frame.iloc[rows].duplicated(_keys(frame)).to_numpy()]
        frame = only(frame, ~np.isin(np.arange(len(frame)), spare))
    return frame.assign(cause=frame["cause"].map(lambda code: TOTAL if code in TOTALS else code))


def _combined(frame: pd.DataFrame, terms: Mapping[str, Terms], file: str, notices: list[str]) -> pd.DataFrame:
    """A row for each group and cell. It is missing if one of its terms is."""
    measure, (cell, count) = _measure(frame), row_codes(frame, _keys(frame))
    cause, codes = pd.factorize(frame["cause"])
    refuse_repeats(frame, cell * len(codes) + cause)
    values = np.full((count, len(codes)), np.nan)
    values[cell, cause] = frame[measure]
    cells = frame.iloc[first_rows(cell)].drop(columns=["cause", measure])
    reported, parts = ~np.isnan(values).all(axis=1), []
    for name, signs in terms.items():
        total = np.zeros(count)
        for code, sign in signs.items():
            column = values[:, codes.get_loc(code)]
            none = reported & np.isnan(column) & _impossible(code, cells) & (len(signs) > 1)
            total += sign * np.where(none, 0, column)
        if (negative := total < -_ROUNDING).any():
            notices.append(
                f"In {file}, {name} is missing in {negative.sum():,} cells, where the causes inside another add up to "
                f"more than it does: see line {cells.index[negative][0]}."
            )
        parts.append(cells.assign(cause=name, **{measure: np.where(negative, np.nan, np.maximum(total, 0))}))
    return pd.concat(parts)


def _impossible(code: str, cells: pd.DataFrame) -> np.ndarray:
    """Where none can die of a cause: it is of the other sex, or is COVID-19 before there was any."""
    found = (cells["year"] < _PANDEMIC).to_numpy() & code.startswith("U")
    for sex, icd in _OF_ONE_SEX.items():
        if "sex" in cells and icd_of(code) <= icd:
            found = found | ~cells["sex"].isin([sex, "total"]).to_numpy()
    return found


def _measure(frame: pd.DataFrame) -> str:
    return "deaths" if "deaths" in frame else "rate"


def _keys(frame: pd.DataFrame) -> Sequence[str]:
    return [*(name for name in factors_of(frame) if name != "cause"), *place_columns(frame)]
