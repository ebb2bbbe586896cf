"""Labels that run across the top of a table: years, ages, sexes or causes, in one row or in several."""

import re
from collections.abc import Callable, Collection, Sequence

from mortgp.data.age_labels import DATE, age_of
from mortgp.errors import MortgpError
from mortgp.readers.decoding.blocks import Row
from mortgp.readers.tabular import words
from mortgp.readers.tabular.layout import MEASURES, Layout

HEADING = "heading"  # the factor made of what headers hold beside their years
Labels = dict[str, str]  # a column's label of each kind, and under `measure` what its cells hold
READS: dict[str, Callable[[str], object]] = {
    "year": words.year_of,
    "age": lambda label: age_of(label) or words.is_open(label),
    "sex": words.sex_of,
}
_YEAR_INSIDE = re.compile(r"(?<![\d-])(?:1[5-9]|2[0-4])\d\d(?![\d-])")
_WORD = re.compile(r"[A-Z]?[^\W\dA-Z_]+|[A-Z]+(?![a-z])|\d+")


def labels_across(
    written: Sequence[str], free: Sequence[int], lacking: Collection[str], layout: Layout
) -> dict[int, Labels]:
    """The labels of the free columns from the first that bears a kind of key which the table is `lacking`."""
    for kind in (kind for kind in READS if kind in lacking):
        parts = {i: _parts(written[i], kind, lacking, layout) for i in free}
        if kind == "sex" and all(
            "measure" in x and words.sex_of(x["sex"]) == "total" for x in parts.values() if x
        ):
            continue  # `Total deaths` alone is no sex
        if found := [i for i in free if parts[i] or (kind == "age" and DATE.fullmatch(written[i]))]:
            across = {
                i: parts[i] or {kind: written[i]}
                for i in free
                if i >= found[0] or (kind == "age" and words.sums_ages(written[i]))
            }
            headings = {labels.get(HEADING, "") for i, labels in across.items() if parts[i]}
            for labels in across.values():
                heading = labels.pop(HEADING, "")
                labels |= {HEADING: heading or "none"} if len(headings) > 1 else {}
            return across
    return {}


def with_upper_rows(
    across: dict[int, Labels], above: Sequence[Row], lacking: Collection[str], layout: Layout
) -> dict[int, Labels]:
    """The labels, with those in the rows of a stacked header. A merged cell's label carries on to the right."""
    found: dict[str, list[str]] = {}
    own = {kind for labels in across.values() for kind in labels}
    for _, row in above if across and min(across) else ():
        cells = carried_right(row, list(across))
        for kind in {*lacking} - own:
            if all(_reads(kind, cell, layout) or (kind == "age" and words.sums_ages(cell)) for cell in cells):
                found[kind] = cells
        if len(measures := {*map(words.column_of, cells)}) > 1 and measures <= {*MEASURES}:
            found["measure"] = cells
    return {i: {kind: cells[n] for kind, cells in found.items()} | across[i] for n, i in enumerate(across)}


def joined_rows(upper: Sequence[str], lower: Sequence[str], first: int) -> list[str] | None:
    """Two rows of a header as one, if from column `first` on the lower holds only sexes or measures."""
    cells = [cell for cell in lower[first:] if cell]
    if len(cells) < 2 or not all(words.sex_of(cell) or words.column_of(cell) in MEASURES for cell in cells):
        return None
    keys = [cell or "".join(lower[i : i + 1]) for i, cell in enumerate(upper[:first])]
    carried = carried_right(upper, range(first, len(lower)))
    return keys + [
        f"{cell} {label}" if cell else "" for cell, label in zip(lower[first:], carried, strict=True)
    ]


def carried_right(row: Sequence[str], places: Sequence[int]) -> list[str]:
    labels: list[str] = []
    for i in places:
        labels.append("".join(row[i : i + 1]) or "".join(labels[-1:]))
    return labels


def require_readable(across: dict[int, Labels], written: Sequence[str], line: int, layout: Layout) -> None:
    """Refuse a column among the labelled ones that lacks a label of theirs."""
    for kind in (kind for kind in READS if any(kind in labels for labels in across.values())):
        for i, labels in across.items():
            label = labels.get(kind, "")
            if not (_reads(kind, label, layout) or words.sums_ages(label) or words.is_unknown(label)):
                raise MortgpError(
                    f"The column '{written[i]}' in line {line} stands among the {kind} columns, but "
                    + (
                        "is a date, which a spreadsheet may have made of an age group. Type it again as text."
                        if DATE.fullmatch(label)
                        else f"names no {kind}. Say what it means in `labels`, or leave it out with `ignore`."
                    )
                )


def _reads(kind: str, label: str, layout: Layout) -> bool:
    return label in layout.labels.get(kind, {}) or bool(READS[kind](label))


def _parts(header: str, kind: str, lacking: Collection[str], layout: Layout) -> Labels:
    """The labels in a header such as `2000`, `Males 2000` or `DeathMale`; none unless one is of this kind."""
    if _reads(kind, header, layout):
        return {kind: header}
    labels = {}
    if kind == "year" and len(years := _YEAR_INSIDE.findall(header)) == 1 and not DATE.fullmatch(header):
        labels["year"], header = years[0], header.replace(years[0], " ").strip(" _.,:-()")
    tokens = _WORD.findall(header)
    if "sex" in lacking:
        splits = [(tokens[:n], tokens[n:]) for n in (2, 1)] + [(tokens[-n:], tokens[:-n]) for n in (2, 1)]
        for sex, rest in ((" ".join(sex), " ".join(rest)) for sex, rest in splits):
            if words.sex_of(sex) and (not rest or words.column_of(rest) in MEASURES):
                labels["sex"], header = sex, rest
                break
    if header:
        labels["measure" if words.column_of(header) in MEASURES else HEADING] = header
    return labels if kind in labels else {}
