"""Cause groupings: each is defined once by ICD-10 ranges, and derived for a source's own list."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace

from mortgp.errors import MortgpError, listing, unknown

Causes = str | Mapping[str, str | int | Iterable[str | int]]
ICD_RANGE = re.compile(r"([A-Z])(\d\d)(?:\s*-\s*([A-Z])(\d\d))?")
_SUBRANGE = re.compile(r"([A-Z]\d\d)(?:\.(\d))?(?:-([A-Z]\d\d)(?:\.(\d))?)?")


def icd_codes(ranges: str) -> frozenset[str]:
    """The three-character codes in `C16, C33-C34`."""
    codes: set[str] = set()
    for part in filter(None, (part.strip() for part in ranges.upper().split(","))):
        if not (match := ICD_RANGE.fullmatch(part)):
            raise MortgpError(f"'{part}' is not a three-character ICD-10 code or range, such as C33-C34.")
        first = ord(match[1]) * 100 + int(match[2])
        last = ord(match[3]) * 100 + int(match[4]) if match[3] else first
        if last < first:
            raise MortgpError(f"The ICD-10 range {part} runs backwards.")
        codes.update(f"{chr(n // 100)}{n % 100:02d}" for n in range(first, last + 1))
    return frozenset(codes)


def subcodes(ranges: str) -> frozenset[str]:
    """The four-character codes in `*U03,X60-X84,Y87.0`; none if the text is something else."""
    codes: set[str] = set()
    for part in re.sub(r"[*\s]", "", ranges).split(","):
        if not (match := _SUBRANGE.fullmatch(part)):
            return frozenset()
        first, low, last, high = match.groups() if match[3] else match.groups()[:2] * 2
        every = (f"{code}{digit}" for code in icd_codes(f"{first}-{last}") for digit in range(10))
        codes.update(code for code in every if f"{first}{low or 0}" <= code <= f"{last}{high or 9}")
    return frozenset(codes)


@dataclass(frozen=True)
class Cause:
    """A category of a source: its code there, its label here, and its ICD-10 codes (none if unknown)."""

    code: str
    label: str
    icd: frozenset[str] = frozenset()


@dataclass(frozen=True)
class Grouping:
    """Groups of ICD-10 ranges or of a source's own codes. `rest` names the group of everything else."""

    name: str
    groups: Mapping[str, Sequence[str]] = field(default_factory=dict)
    rest: str | None = None

    @classmethod
    def of(cls, causes: Causes) -> "Grouping":
        """From a grouping's name or a user's mapping."""
        if isinstance(causes, str):
            if causes not in GROUPINGS:
                raise unknown("cause grouping", causes, GROUPINGS)
            return GROUPINGS[causes]
        if not isinstance(causes, Mapping) or not causes:
            raise MortgpError(
                f"causes must be one of {listing(GROUPINGS)}, or a mapping such as "
                f"{{lung: [C33-C34]}}; got {causes}."
            )
        groups = {str(name): names_in(members) for name, members in causes.items()}
        if empty := [name for name, members in groups.items() if not members]:
            raise MortgpError(f"The cause group '{empty[0]}' is empty.")
        return cls("your grouping", groups)

    @property
    def names(self) -> list[str]:
        return [*self.groups, *([self.rest] if self.rest else [])]

    def without(self, group: str) -> "Grouping":
        """The grouping in which a group's codes fall to the rest."""
        return replace(self, groups={name: items for name, items in self.groups.items() if name != group})

    def derive(self, causes: Sequence[Cause]) -> tuple[dict[str, list[str]], list[str]]:
        """The labels in each group, and notices.

        A category that straddles groups goes to the one that holds most of its codes.
        A tie, or a group left with no category, is refused.
        """
        by_label, by_icd = self._claims(causes)
        if uncoded := [c.label for c in causes if not c.icd and c.label not in by_label]:
            covered = frozenset().union(*(cause.icd for cause in causes))
            if self.rest or by_icd.keys() - covered:
                raise MortgpError(
                    f"Cannot derive {self.name}: the ICD-10 codes of {listing(uncoded, 6)} are not known. "
                    "Give a mapping from groups to the source's own causes."
                )
        members: dict[str, list[str]] = {name: [] for name in self.names}
        straddling: dict[str, list[str]] = {}
        tied = []
        for cause in causes:
            owners = [by_icd.get(code, self.rest) for code in sorted(cause.icd)]
            if cause.label in by_label:
                if other := set(owners) - {None, by_label[cause.label]}:
                    raise self._twice(cause.label, by_label[cause.label], str(min(map(str, other))))
                owners = [by_label[cause.label]]
            ranked = sorted(dict.fromkeys(owners or [None]), key=owners.count, reverse=True)
            if len(ranked) > 1:
                spans = " and ".join(owner or "codes in no group" for owner in ranked)
                if owners.count(ranked[0]) == owners.count(ranked[1]):
                    tied.append(f"'{cause.label}' is split evenly between {spans}")
                fate = f"counted under {ranked[0]}" if ranked[0] else "left out"
                straddling.setdefault(f"Straddling {spans}, and by most codes {fate}", []).append(cause.label)
            if ranked[0]:
                members[ranked[0]].append(cause.label)
        if tied:
            raise MortgpError(f"Cannot derive {self.name}: {tied[0]}. Put all its codes in one group.")
        if lost := [name for name, labels in members.items() if not labels]:
            raise MortgpError(
                f"Cannot derive {self.name}: no cause of the source lies mostly in {listing(lost)}. "
                "Use a finer cause list or wider groups."
            )
        return members, [f"{fate}: {listing(labels, 4)}." for fate, labels in straddling.items()]

    def _claims(self, causes: Sequence[Cause]) -> tuple[dict[str, str], dict[str, str]]:
        """The group of each label that is named outright, and of each ICD-10 code."""
        by_label: dict[str, str] = {}
        by_icd: dict[str, str] = {}
        for group, items in self.groups.items():
            for item in items:
                own = [] if self.name in GROUPINGS else own_causes(item, causes)
                if not own and not ICD_RANGE.match(item.upper()):
                    raise unknown("cause", item, [cause.label for cause in causes])
                claims, keys = (by_label, own) if own else (by_icd, sorted(icd_codes(item)))
                for key in keys:
                    if claims.setdefault(key, group) != group:
                        raise self._twice(key, claims[key], group)
        return by_label, by_icd

    def _twice(self, cause: str, first: str, second: str) -> MortgpError:
        return MortgpError(f"In {self.name}, {cause} is in both {first} and {second}. Keep it in one.")


def own_causes(item: str, causes: Sequence[Cause]) -> list[str]:
    """The labels that `item` names by label, by the source's code, or by a range of such codes (`10-33`)."""
    if named := [cause.label for cause in causes if item in (cause.label, cause.code)]:
        return named
    codes = [cause.code for cause in causes]
    first, _, last = item.partition("-")
    if first in codes and last in codes and not ICD_RANGE.fullmatch(item):
        return [cause.label for cause in causes[codes.index(first) : codes.index(last) + 1]]
    return []


def names_in(choice: object) -> list[str]:
    """One name or several, as a list without repeats."""
    items = choice if isinstance(choice, Iterable) and not isinstance(choice, str) else [choice]
    return list(dict.fromkeys(str(item).strip() for item in items))


_RESPIRATORY, _EXTERNAL, _NEOPLASMS, _LUNG = ["J00-J99", "U04"], ["V01-Y98"], ["C00-D48"], ["C33-C34"]
GROUPINGS = {
    grouping.name: grouping
    for grouping in (
        Grouping(
            "cancer5",
            {
                "lung": _LUNG,
                "colorectal": ["C18-C21"],
                "pancreas": ["C25"],
                "stomach": ["C16"],
                "other_cancer": ["C00-C15", "C17", "C22-C24", "C26-C32", "C35-C97"],
            },
        ),
        Grouping(
            "major6",
            {
                "infectious": ["A00-B99"],
                "neoplasms": _NEOPLASMS,
                "circulatory": ["I00-I99", "G45"],
                "respiratory": _RESPIRATORY,
                "external": _EXTERNAL,
            },
            rest="other",
        ),
        Grouping(
            "us8",
            {
                "heart": ["I00-I52"],
                "stroke": ["I60-I69", "G45"],
                "diabetes": ["E10-E14"],
                "lung_cancer": _LUNG,
                "other_cancer": ["C00-C32", "C35-C97"],
                "respiratory": _RESPIRATORY,
                "drugs": ["F11-F19", "X40-X44", "X46-X49"],
            },
            rest="other",
        ),
        # Table 1 of Lyu et al. (2018), which omits blood diseases; they fall to the rest.
        Grouping(
            "lyu5",
            {
                "cancer": _NEOPLASMS,
                "vascular": ["I00-I99"],
                "external": _EXTERNAL,
                "unexplained": ["O00-O99", "P00-P96", "R00-R99"],
            },
            rest="other_diseases",
        ),
    )
}
