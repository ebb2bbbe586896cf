"""Which column of a header is which."""

from collections.abc import Sequence
from numbers import Integral

from mortgp.errors import MortgpError, listing
from mortgp.readers.tabular import words
from mortgp.readers.tabular.layout import MEASURES, Layout, Position, as_list

_OF_LIFE_TABLE = {"lx", "nlx", "dx", "ndx", "ax", "nax", "px", "npx", "sx", "tx", "ex"}


class LeftOut(str):
    """In place of a column's name: why it is not read."""


IGNORED = LeftOut("in `ignore`")


def positions(written: Sequence[str], source: Position, option: str) -> list[int]:
    """The columns that the user means. An exact spelling wins over another case, and that over other punctuation."""
    if not isinstance(source, str | Integral):
        raise MortgpError(f"`{option}` takes headers and positions, not {source!r}.")
    if not isinstance(source, str):
        return [int(source) - 1] if 0 < source <= len(written) else []
    for spelling in (str.strip, lambda text: text.strip().lower(), words.plain):
        found = [i for i, cell in enumerate(written) if cell and spelling(cell) == spelling(source)]
        if len({written[i] for i in found}) > 1 or (len(found) > 1 and option != "ignore"):
            raise MortgpError(
                f"'{source}' in `{option}` could be column {' or '.join(f'{i + 1} ({written[i]})' for i in found)}. "
                "Spell it exactly, or give its position."
            )
        if found:
            return found
    return []


def given_names(written: Sequence[str], layout: Layout) -> dict[int, str]:
    """The names that `columns` gives and `ignore` takes, by position."""
    names: dict[int, str] = {
        i: IGNORED for source in layout.ignore for i in positions(written, source, "ignore")
    }
    chosen: dict[int, str] = {}
    for name, sources in layout.columns.items():
        for i in (i for source in as_list(sources) for i in positions(written, source, "columns")):
            if chosen.setdefault(i, name) != name:
                raise MortgpError(
                    f"`columns` names '{written[i]}' for both {listing([chosen[i], name])}. Keep one."
                )
    return names | chosen


def names_of(written: Sequence[str], given: dict[int, str]) -> list[str]:
    """The given names come first, then headers that are standard already, then synonyms."""
    taken, names = {*given.values()}, []
    symbols = [words.plain(cell).replace(" ", "") for cell in written]
    # A life table's `dx` are the deaths of an imagined cohort, and its `Lx` that cohort's person-years.
    unnamed = {symbol for i, symbol in enumerate(symbols) if isinstance(given.get(i, IGNORED), LeftOut)}
    of_life_table = bool({"lx", "tx"} & unnamed and {"dx", "ndx", "qx", "nqx", "mx", "ex"} & {*symbols})
    of_life_table |= {"dx", "ex"} <= {*written} & unnamed and "exposure" not in taken
    commuted = ("Mx", "M(x)") if "nx" in symbols else ()  # beside N(x), M(x) is a sum of discounted deaths
    for i, cell in enumerate(written):
        if i in given:
            names.append(given[i])
        elif cell.lower() in taken:
            names.append(LeftOut(f"another column gives the {cell.lower()}"))
        elif of_life_table and (symbols[i] in _OF_LIFE_TABLE or cell in commuted):
            names.append(LeftOut("a life table's own"))
        else:
            names.append("exposure" if cell == "Ex" and "Dx" in written else cell.lower())
    taken = {*names}
    for i, name in enumerate(names):
        standard = None if i in given or isinstance(name, LeftOut) else words.column_of(name)
        if standard == "rate" and "probability" in given.values():
            names[i] = LeftOut("`columns` names the probability")
        elif standard and standard not in taken:
            names[i] = standard
        elif standard in MEASURES and standard != name:
            names[i] = LeftOut(f"another column gives the {standard}")
    return names
