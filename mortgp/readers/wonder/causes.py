"""WONDER's causes: their ICD-10 codes, and how those that lie inside others are counted once."""

import re
from collections.abc import Sequence

import numpy as np

from mortgp.data.causes import Cause, icd_codes, subcodes
from mortgp.errors import MortgpError, listing

_RESIDUAL = "D65-H93,K00-N98"  # where the 113-cause list's "All other diseases (Residual)" lies


def cause_label(title: str, code: str) -> str:
    """The code if it is an ICD-10 range; else the title, which in the cause lists ends with the ranges."""
    return code.replace("*", "") if subcodes(code) else title.lstrip("#")


def filter_label(chosen: str) -> str:
    """The label of all the causes that a query chose: `C33 (Trachea); C34 (Lung)`, or titles that end in ranges."""
    bare = chosen
    while (shorter := re.sub(r"\s*\([^()]*\)", "", bare)) != bare:
        bare = shorter
    ranges = [text for text in re.findall(r"\(([^()]*)\)", chosen) if subcodes(text)]
    codes = re.sub(r"[;,]\s*", ",", bare)
    return cause_label(chosen, codes if subcodes(codes) or len(ranges) < 2 else ",".join(ranges))


def disjoint(labels: Sequence[str], deaths: np.ndarray) -> tuple[list[Cause], np.ndarray, list[str]]:
    """Causes that share no death, their deaths, and notices.

    Causes lie on the first axis of `deaths`; the second holds the likely deaths, the least and the most.
    A cause that holds others is replaced by what they leave of it, or dropped if they leave nothing.
    """
    codes = [subcodes(label) or subcodes(label.rpartition("(")[2].rstrip(")")) for label in labels]
    children: dict[int, list[int]] = {i: [] for i in range(len(labels))}
    innermost: dict[str, int] = {}
    for i in sorted(children, key=lambda i: -len(codes[i])):
        owners = {innermost.get(code) for code in codes[i]}
        if len(owners) > 1:
            other = min((j for j in owners if j is not None), key=lambda j: len(codes[j]))
            raise MortgpError(f"The causes {labels[other]} and {labels[i]} overlap in part. Export one list.")
        if owners and (parent := owners.pop()) is not None:
            children[parent].append(i)
        innermost.update(dict.fromkeys(codes[i], i))

    causes, kept = [], []
    for i, label in enumerate(labels):
        rest = deaths[i] - deaths[children[i]].sum(axis=0)[[0, 2, 1]]
        if (rest[2] < 0).any():
            raise MortgpError(f"{label} has fewer deaths than the causes inside it. Export them together.")
        rest = np.maximum(rest, 0)
        own = frozenset(code[:3] for code in codes[i] if innermost[code] == i)
        if children[i] and (not own or ((rest[1] == rest[2]).any() and not np.nansum(rest[1]))):
            continue
        if label.endswith("(Residual)"):
            own = icd_codes(_RESIDUAL) - {code[:3] for code in innermost}
        name = f"rest of {label}" if children[i] else label
        causes.append(Cause(name, name, own))
        kept.append(rest)
    notices = []
    if parents := [labels[i] for i in children if children[i]]:
        notices.append(f"Replaced by the causes inside them, and by any rest: {listing(parents, 4)}.")
    if len(causes) > 1 and (uncoded := [cause.label for cause in causes if not cause.icd]):
        notices.append(f"With no ICD-10 codes, so not checked for nesting: {listing(uncoded, 4)}.")
    return causes, np.stack(kept), notices
