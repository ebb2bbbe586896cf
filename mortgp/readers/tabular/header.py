"""A table's header, and what each of its columns is read as."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

from mortgp.data.tidy import KEYS
from mortgp.errors import listing
from mortgp.readers.decoding.blocks import Row
from mortgp.readers.tabular.across import Labels
from mortgp.readers.tabular.layout import MEASURES
from mortgp.readers.tabular.naming import LeftOut


@dataclass(frozen=True)
class Header:
    """`names` are standard where they can be, and empty or `LeftOut` for a column that is not read.

    The columns in `across` hold values under labels of their own.
    """

    line: int
    row: list[str]  # as in the file
    written: list[str]
    names: list[str]
    titles: Sequence[Row]
    sample: Sequence[list[str]]  # the first rows below
    across: dict[int, Labels] = field(default_factory=dict)
    packed: int = 0  # how many fields the first cell of each row holds, if several
    section: str | None = None  # if rows of headings give the last column: the heading above the header
    notices: tuple[str, ...] = ()

    @cached_property
    def keys(self) -> dict[str, int]:
        """The position of each column of labels."""
        read = {name: i for i, name in enumerate(self.names) if name and not isinstance(name, LeftOut)}
        return {name: i for name, i in read.items() if name not in MEASURES and i not in self.across}

    @cached_property
    def values(self) -> list[int]:
        return [i for i, name in enumerate(self.names) if name in MEASURES or i in self.across]

    @cached_property
    def kinds(self) -> set[str]:
        """The keys and factors that the columns and the labels across give."""
        return {*self.keys, *(kind for labels in self.across.values() for kind in labels)} - {"measure"}

    def heading(self, measure: str) -> str:
        """What the file calls a measure."""
        found = [i for i, name in enumerate(self.names) if name == measure]
        return self.across.get(found[0], {}).get("measure", self.written[found[0]]) if found else ""

    def title(self, position: int) -> str:
        return self.written[position] or f"column {position + 1}"

    def column(self, position: int) -> list[str]:
        return ["".join(row[position : position + 1]) for row in self.sample]

    def with_names(self, changes: dict[int, str], *notices: str) -> "Header":
        names = [changes.get(i, name) for i, name in enumerate(self.names)]
        across = {i: labels for i, labels in self.across.items() if not isinstance(names[i], LeftOut)}
        return replace(self, names=names, across=across, notices=(*self.notices, *notices))

    def reading(self) -> dict[str, str]:
        """How each column is understood, in words. Columns that differ only in their labels across share a line."""
        said: dict[str, list[str]] = {}
        for i, name in enumerate(self.names):
            kinds = [kind for kind in self.across.get(i, {}) if kind != "measure"]
            if isinstance(name, LeftOut):
                meaning = f"left out ({name})"
            elif kinds:
                meaning = f"{name}, by {' and '.join(kinds)}"
            else:
                meaning = name if name in (*KEYS, *MEASURES) else f"factor {name}"
            if name:
                said.setdefault(meaning, []).append(self.title(i))
        return {
            f"{cells[0]} ... {cells[-1]}"
            if len(cells) > 4 and ", by " in meaning
            else listing(cells, 20): meaning
            for meaning, cells in said.items()
        }
