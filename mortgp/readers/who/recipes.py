"""Which of the rows that a country reports are added, and which taken out, to make each group of causes."""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from mortgp.data.causes import GROUPINGS, ICD_RANGE, Cause, Grouping, icd_codes
from mortgp.errors import MortgpError, listing
from mortgp.readers.who.lists import LISTS, CauseList

NO_GROUP = -1
# Small parts of a row, which stay in it where a country does not report them. A notice names those with a title.
_MINOR = {"B184": "AIDS (B184)", "B185": "", "152": "cancer of the small intestine (152)"}
_STAND_INS = ("S47", "CH17")  # given in place of the rows inside them
_EXTERNAL, _INJURIES = icd_codes("V01-Y89"), icd_codes("S00-T98")
LUMPED_SHARE, LUMPED_DEATHS = 0.8, 10  # from which Y34 stands for all external causes


@dataclass(frozen=True)
class Mixed:
    """Deaths that the rows do not divide among `groups`. Most of their ICD-10 codes are in the first."""

    code: str
    weights: np.ndarray  # (row,)
    groups: list[int]


@dataclass
class Plan:
    """How the rows of one year and sex make groups."""

    weights: np.ndarray  # (group, row): 1 to add, -1 to take out
    top: np.ndarray  # the rows that lie in no other, and so should add up to all causes
    mixed: list[Mixed] = field(default_factory=list)
    incomplete: list[int] = field(default_factory=list)  # groups of which some category is in no row
    absent: list[int] = field(default_factory=list)  # groups of which every category is in no row
    remarks: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Recipe:
    """A grouping in one list: the position in `names` of the group of each category that has ICD-10 codes."""

    causes: CauseList
    names: Sequence[str]
    group_of: Mapping[str, int]
    notices: list[str]

    @classmethod
    def of(cls, name: str, grouping: Grouping, reported: Collection[str]) -> "Recipe":
        """The recipe for a country that has the `reported` codes in some year."""
        causes = LISTS[name]
        # Labels name the list, so that a user's B25 is always ICD-10's and never ICD-9's.
        labels = {f"{name} {x.lstrip('~')}": x for x, codes in causes.categories.items() if codes}
        members, notices = grouping.derive([Cause(x, x, causes.categories[at]) for x, at in labels.items()])
        group_of = dict.fromkeys(labels.values(), NO_GROUP)
        for position, held in enumerate(members.values()):
            group_of |= {labels[label]: position for label in held}
        if not any(map(causes.is_detail, reported)):
            # A group that only detailed codes set apart cannot be had.
            rows = [held for code, held in causes.rows.items() if not causes.is_detail(code)]
            found = [{group_of[x] for x in held - _MINOR.keys() if x in group_of} for held in rows]
            plain = {group_of[x] for x in group_of if not causes.is_detail(x)}
            if lost := [x for i, x in enumerate(members) if {i} not in found and i not in plain]:
                raise MortgpError(
                    f"Cannot derive {grouping.name}: the rows do not set {listing(lost)} apart. Use wider groups."
                )
        ranges = any(ICD_RANGE.match(x.upper()) for items in grouping.groups.values() for x in items)
        if causes.revision < 10 and ranges and grouping.name not in GROUPINGS:
            notices.append(
                "Before ICD-10, your ranges are read from the rows with the nearest titles. The older lists divide "
                "some causes otherwise, heart disease above all, so a group can be off by a tenth or more."
            )
        if causes.revision == 7 and grouping.name == "major6":
            notices.append(
                "ICD-7 has strokes (A070) under the nervous system; they count as circulatory here."
            )
        return cls(causes, grouping.names, group_of, notices)

    @classmethod
    def of_all_causes(cls, name: str) -> "Recipe":
        """One nameless group of everything."""
        causes = LISTS[name]
        return cls(causes, [""], {x: 0 for x, codes in causes.categories.items() if codes}, [])

    def plan(self, codes: Sequence[str], sizes: np.ndarray, sex: int, total: float) -> Plan:
        """For rows with these codes and deaths at all ages, beside an all-cause row of `total`, or NaN."""
        plan = Plan(np.zeros((len(self.names), len(codes))), np.zeros(len(codes), dtype=bool))
        if self.causes.tree:
            known = [x in self.causes.rows or x in self.causes.scopes for x in codes]
            self._nested(plan, codes, self._held(codes, sizes), sex)
        else:
            known = [x[:3] in self.group_of for x in codes]
            self._flat(plan, [x[:3] for x in codes], sizes, total)
        if strange := [x for x, ok, size in zip(codes, known, sizes, strict=True) if size and not ok]:
            plan.remarks.append(f"codes that the list does not have are ignored ({listing(strange, 6)})")
        return plan

    def _flat(self, plan: Plan, codes: list[str], sizes: np.ndarray, total: float) -> None:
        """ICD-10's own codes are disjoint, but for injuries, and for Y34 as the sum of external causes."""
        plan.top[:] = [x in self.group_of for x in codes]
        external, injuries, vague = (
            np.array([x in among for x in codes], dtype=bool) for among in (_EXTERNAL, _INJURIES, ["Y34"])
        )
        excess = sizes[plan.top].sum() - total
        twice = excess > sizes[injuries].sum() / 2 or (np.isnan(total) and external.any())
        if injuries.any() and twice:
            plan.top &= ~injuries
            plan.remarks.append(
                "deaths by nature of injury (S00-T98) repeat the external causes, and are ignored"
            )
        lumped = injuries & plan.top
        if sizes[vague].sum() >= max(LUMPED_DEATHS, LUMPED_SHARE * sizes[external].sum()):
            lumped |= vague
        for row in np.flatnonzero(plan.top & ~lumped):
            if (group := self.group_of[codes[row]]) != NO_GROUP:
                plan.weights[group, row] = 1
        if lumped.any():
            self._assign(plan, "Y34" if (lumped & vague).any() else "S00-T98", lumped * 1.0, _EXTERNAL)
        plan.incomplete = list(range(len(self.names)))

    def _held(self, codes: Sequence[str], sizes: np.ndarray) -> dict[int, frozenset[str]]:
        """The categories in each row that says something."""
        causes = self.causes
        held = {row: causes.rows[code] for row, code in enumerate(codes) if code in causes.rows}
        filled = [held[row] for row in held if sizes[row]]
        # A zero is a placeholder over rows that have deaths, and under a stand-in that alone has any.
        held = {row: x for row, x in held.items() if sizes[row] or not any(y <= x for y in filled)}
        for stand_in in [held[row] for row in held if sizes[row] and codes[row] in _STAND_INS]:
            if not any(x < stand_in for x in filled):
                held = {row: x for row, x in held.items() if not x < stand_in}
        listed = [x for row, x in held.items() if not causes.is_detail(codes[row])]
        if omits_zeros := causes.complete and sizes.all():
            listed = [causes.rows[x] for x in causes.categories if x[0] != "~" and not causes.is_detail(x)]
        for row, code in enumerate(codes):
            if (scope := causes.scopes.get(code)) and (omits_zeros or scope not in listed):
                held[row] = scope.difference(*(x for x in listed if not scope <= x))
        return held

    def _nested(self, plan: Plan, codes: Sequence[str], held: dict[int, frozenset[str]], sex: int) -> None:
        """Each row, less the rows inside it, goes to the group of the categories that it alone holds."""
        innermost: dict[str, int | None] = dict.fromkeys(self.causes.categories)
        cells: dict[int, np.ndarray] = {}
        for row in sorted(held, key=lambda row: -len(held[row])):
            outer, *others = {innermost[x] for x in held[row]} or [None]
            if others or not held[row] or (outer is not None and held[outer] == held[row]):
                continue  # it cuts across larger rows, or repeats one
            innermost |= dict.fromkeys(held[row], row)
            cells[row] = np.zeros(len(codes))
            cells[row][row] = 1
            if outer is None:
                plan.top[row] = True
            else:
                cells[outer][row] = -1
        possible = self.group_of.keys() - self.causes.impossible(sex)
        own: dict[int | None, set[str]] = {}
        for name in possible:
            own.setdefault(innermost[name], set()).add(name)
        substantial = {NO_GROUP} | {group for name, group in self.group_of.items() if name not in _MINOR}
        for row, weights in cells.items():
            names = own.get(row) or held[row] & self.group_of.keys()
            if major := {x for x in names if x not in _MINOR or self.group_of[x] not in substantial}:
                groups = {self.group_of[x] for x in major}
                for name in sorted(names - major):
                    if _MINOR[name] and row in own and self.group_of[name] not in groups:
                        plan.remarks.append(
                            f"{_MINOR[name]} has no row, and counts with the rest of {codes[row]}"
                        )
            self._assign(plan, codes[row], weights, major or names)
        plan.incomplete = sorted({self.group_of[x] for x in own.get(None, ())} - {NO_GROUP})
        reported = {self.group_of[x] for x in possible if innermost[x] is not None}
        plan.absent = [group for group in plan.incomplete if group not in reported]

    def _assign(self, plan: Plan, code: str, weights: np.ndarray, categories: Collection[str]) -> None:
        shares = Counter[int]()
        for name in sorted(categories):
            shares[self.group_of[name]] += len(self.causes.categories[name])
        groups = [group for group, _ in shares.most_common()]
        if len(groups) > 1:
            plan.mixed.append(Mixed(code, weights, groups))
        elif groups[0] != NO_GROUP:
            plan.weights[groups[0]] += weights
