"""R's matrices and arrays, with their dimensions told apart by their labels."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mortgp.data.age_labels import age_of
from mortgp.errors import MortgpError, listing
from mortgp.readers.decoding.r_objects import RValue

_YEAR = re.compile(r"X?([12]\d{3})")  # R puts an X before a column's name that is a number
_SEXES = {"female", "male", "total"}
_NAMING = "In R, give it dimnames, as in dimnames(x) <- list(age = 60:89, year = 1990:2019)."


@dataclass(frozen=True)
class Labelled:
    """An array with the labels along each dimension. One dimension is age, and at most one is year."""

    values: np.ndarray
    axes: dict[str, list[str]]

    def long(self) -> pd.Series:
        index = pd.MultiIndex.from_product(list(self.axes.values()), names=list(self.axes))
        return pd.Series(self.values.ravel(), index)

    def wide(self) -> pd.DataFrame:
        """A column for each year, or else for each label of the last dimension that is not age."""
        across = "year" if "year" in self.axes else [name for name in self.axes if name != "age"][-1]
        down = {name: labels for name, labels in self.axes.items() if name != across}
        index = pd.MultiIndex.from_product(list(down.values()), names=list(down))
        values = np.moveaxis(self.values, list(self.axes).index(across), -1).reshape(len(index), -1)
        return pd.DataFrame(values, index, self.axes[across]).reset_index(allow_duplicates=True)


def factor_name(labels: list[str]) -> str:
    return "sex" if {label.lower() for label in labels} <= _SEXES else "series"


def is_array(value: RValue) -> bool:
    """Also a data frame with years for its columns and ages for its row names, which is a matrix in all but class."""
    if not value.is_a("data.frame"):
        return value.is_atomic and len(value.shape) > 1
    rows = value.attributes["row.names"]
    # Whole numbers may be the positions that rows had before a subset was taken, but those never start at 0.
    named = rows.kind == "STR" or list(rows.values()[:1]) == [0]
    return named and all(_YEAR.fullmatch(name) for name, _ in value.items)


def dimnames(array: RValue) -> list[tuple[str, list[str]]]:
    """Each dimension's name and labels, either of which may be empty."""
    if array.is_a("data.frame"):
        return [("", array.texts("row.names")), ("", array.texts("names"))]
    if "dimnames" not in array.attributes:
        return [("", []) for _ in array.shape]
    stated = array.attributes["dimnames"]
    names = stated.texts("names") or [""] * len(stated.items)
    return [(name.lower(), labels.labels()) for name, (_, labels) in zip(names, stated.items, strict=True)]


def labelled(array: RValue, holder: RValue | None, name: str) -> Labelled:
    """The array of this name. The list that holds it may give its ages and years, as StMoMo and demography do."""
    if array.is_a("ratetable"):
        raise MortgpError(f"{name} is a ratetable, of hazards a day, and is not read.")
    if array.is_a("data.frame"):
        values = np.column_stack([column.values() for _, column in array.items])
    else:
        values = array.values().reshape(array.shape, order="F")
    dims = dimnames(array)
    kinds = [_kind(*dim) for dim in dims]
    vectors = {kind: _vector(holder, kind) for kind in ("age", "year")}
    if holder and values.shape[:2] == tuple(map(len, vectors.values())):
        # The packages go by their vectors, but only a row's name can say 100+. Elsewhere an array's own labels win.
        packaged = holder.is_a("StMoMoData") or holder.is_a("demogdata")
        for i, (kind, vector) in enumerate(vectors.items()):
            if not dims[i][1] or (packaged and (kinds[i] != kind or all(map(str.isdigit, dims[i][1])))):
                dims[i], kinds[i] = (kind, vector), kind
    if not all(labels for _, labels in dims):
        raise MortgpError(f"{name} has a dimension with no labels. {_NAMING}")
    if kinds.count("age") != 1 or kinds.count("year") > 1:
        found = " by ".join(f"{title} ({listing(labels, 3)})".strip() for title, labels in dims)
        raise MortgpError(f"{name} is {found}, so it is unclear which are the ages and the years. {_NAMING}")
    axes: dict[str, list[str]] = {}
    for i, (kind, (title, labels)) in enumerate(zip(kinds, dims, strict=True), start=1):
        key = kind or title or factor_name(labels)
        if len({*labels}) < len(labels):
            raise MortgpError(f"{name} has a label twice along its dimension {i}.")
        if kind == "year":
            labels = [label.removeprefix("X") for label in labels]
        axes[f"{key}_{i}" if key in axes else key] = _age_groups(labels, name) if kind == "age" else labels
    if "year" not in axes and any(_YEAR.fullmatch(labels[0]) for labels in axes.values()):
        raise MortgpError(f"{name} is by {' and '.join(axes)}, and has no dimension of calendar years.")
    return Labelled(values, axes)


def _vector(holder: RValue | None, name: str) -> list[str]:
    vector = holder and (holder.get(f"{name}s") or holder.get(name))
    return vector.labels() if vector else []


def _kind(title: str, labels: list[str]) -> str:
    """Age, year or nothing. Labels decide unless the dimension's name rules them out."""
    if not labels or re.search("cohort|birth|sex|gender|sim|cause|country|region|duration", title):
        return ""
    if all(map(_YEAR.fullmatch, labels)):
        return "year"
    return "age" if title in ("age", "ages") or all(map(age_of, labels)) else ""


def _age_groups(labels: list[str], name: str) -> list[str]:
    """Of bare numbers in steps, only an abridged table's 0, 1, 5, 10 and so on are surely the starts of groups."""
    groups = [group for label in labels if (group := age_of(label))]
    starts = [start for start, _ in groups]
    if len(groups) < 2 or any(width > 1 for _, width in groups) or np.median(np.diff(sorted(starts))) <= 1:
        return labels
    if starts != [0, 1, *range(5, 5 * len(labels) - 5, 5)]:
        raise MortgpError(
            f"The ages of {name}, {listing(labels, 4)}, may be the starts or the middles of groups. "
            "In R, label them as in 60-64, 65-69, 70+."
        )
    closed = ["0", "1-4", *(f"{start}-{start + 4}" for start in starts[2:])]
    return [*closed[:-1], labels[-1]] if np.isnan(groups[-1][1]) else closed
