"""Where suppressed rows are hidden, a cause that never reaches 10 deaths has no row. These stand in for such causes."""

import re
from collections.abc import Sequence

from mortgp.data.causes import ICD_RANGE, Cause, Causes, Grouping, icd_codes, own_causes, subcodes
from mortgp.readers.wonder.causes import filter_label

_LABEL = "causes with no row"
_UNDERLYING = "A00-R99,U00-Y99"
_ONE_CODE = re.compile(r"[A-Z]\d\d(?:\.\d)?")


def unlisted(known: Sequence[Cause], filters: Sequence[str], causes: Causes | None) -> dict[Cause, int]:
    """A stand-in for each group of `causes` and one for the rest, with the most causes that each can stand for.

    That is one for each ICD-10 code that the queries' `filters` let in and no row holds.
    """
    asked = frozenset().union(*(subcodes(filter_label(x)) or subcodes(_UNDERLYING) for x in filters))
    if any(_ONE_CODE.fullmatch(cause.label) for cause in known) or not any(cause.icd for cause in known):
        free = asked.difference(*(subcodes(cause.label) for cause in known))
    else:
        free = frozenset(code[:3] for code in asked).difference(*(cause.icd for cause in known))
    parts = {}
    for group, items in ({} if causes is None else Grouping.of(causes).groups).items():
        ranges = [x for x in items if ICD_RANGE.match(x.upper()) and not own_causes(x, known)]
        claimed = icd_codes(",".join(ranges))
        parts[f"{_LABEL} in {group}"] = part = frozenset(code for code in free if code[:3] in claimed)
        free -= part
    return {
        Cause(label, label, frozenset(code[:3] for code in codes)): len(codes)
        for label, codes in (parts | {_LABEL: free}).items()
        if codes
    }
