"""R's serialised values as arrays, text and lists.

`rdata` parses the bytes. Its own conversion takes a whole file at once and drops the classes that it does not know.
Here a value keeps its attributes, and is converted only when it is asked for.
"""

import warnings
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from mortgp.errors import MortgpError

_ATOMIC = ("LGL", "INT", "REAL", "STR")
_LATIN1, _UTF8 = 1 << 2, 1 << 3
_SECONDS = {"Date": 86_400, "POSIXct": 1}


@dataclass(frozen=True)
class RValue:
    """A node of `rdata`'s tree, with the encoding of the session that saved it."""

    node: Any
    encoding: str | None

    @property
    def kind(self) -> str:
        return self.node.info.type.name

    @cached_property
    def attributes(self) -> dict[str, "RValue"]:
        return dict(self._of(self.node.attributes).items) if self.node.attributes else {}

    @cached_property
    def items(self) -> list[tuple[str, "RValue"]]:
        """The elements of a list. One with no name is called by its position."""
        if self.kind == "VEC":
            names = self.texts("names") or [""] * len(self.node.value)
            pairs = enumerate(zip(names, self.node.value, strict=True), start=1)
            return [(name or str(i), self._of(node)) for i, (name, node) in pairs]
        items: list[tuple[str, RValue]] = []
        rest = self
        while rest.kind == "LIST":
            name = self._text(self._of(rest.node.tag).node.value) if rest.node.tag else None
            items.append((name or str(len(items) + 1), self._of(rest.node.value[0])))
            rest = self._of(rest.node.value[1])
        return items

    @property
    def is_atomic(self) -> bool:
        return self.kind in _ATOMIC

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(int, self.attributes["dim"].values())) if "dim" in self.attributes else ()

    def get(self, name: str) -> "RValue | None":
        return next((value for key, value in self.items if key == name and value.kind != "NILVALUE"), None)

    def is_a(self, name: str) -> bool:
        return name in self.texts("class")

    def texts(self, attribute: str) -> list[str]:
        return self.attributes[attribute].labels() if attribute in self.attributes else []

    def labels(self) -> list[str]:
        """The values as text, empty where missing."""
        values = self.values() if self.is_atomic else ()
        return ["" if pd.isna(x) else x if isinstance(x, str) else f"{x:.15g}" for x in values]

    def values(self) -> np.ndarray:
        """An atomic vector in R's order: floats with NaN, or text with None. Factors and dates are text."""
        if self.kind == "STR":
            return np.array([self._text(node) for node in self.node.value], dtype=object)
        if self.is_a("integer64"):  # stored in the bits of doubles, with the least for NA
            whole = np.asarray(self.node.value, dtype=float).view(np.int64)
            return np.where(whole == np.iinfo(np.int64).min, np.nan, whole)
        numbers = np.ma.filled(self.node.value.astype(float), np.nan)
        numbers = np.where(np.isnan(numbers), np.nan, numbers)  # R's NA is a NaN that arithmetic warns of
        if self.is_a("factor"):
            levels = np.array([None, *self.attributes["levels"].values()], dtype=object)
            return levels[np.nan_to_num(numbers).astype(int)]
        if self.kind == "LGL":
            return np.array(["FALSE", "TRUE", None])[np.nan_to_num(numbers, nan=2).astype(int)]
        for name, seconds in _SECONDS.items():
            if self.is_a(name):
                known = np.isfinite(numbers)
                times = (np.where(known, numbers, 0) * seconds).astype("datetime64[s]")
                return np.where(known, np.datetime_as_string(times, "auto").astype(object), np.array(None))
        return numbers

    def _of(self, node: Any) -> "RValue":
        return RValue(node.referenced_object or node, self.encoding)

    def _text(self, node: Any) -> str | None:
        """Version 2 does not record the session's encoding. Text that is no UTF-8 is then taken for Western."""
        if node.value is None:
            return None
        marked = "utf-8" if node.info.gp & _UTF8 else "cp1252" if node.info.gp & _LATIN1 else self.encoding
        for encoding in (marked or "utf-8", "utf-8", "cp1252"):
            with suppress(UnicodeError, LookupError):
                return node.value.decode(encoding)
        return node.value.decode("latin-1")


def parsed(raw: bytes) -> RValue:
    """The object of an .rds file, or the list of an .rda file's objects."""
    from rdata.parser import parse_data

    try:
        with warnings.catch_warnings(action="ignore"):
            file = parse_data(raw)
    except Exception as error:  # the parser has no error of its own, and fails on bad bytes in many ways
        raise unreadable(error) from error
    return RValue(file.object, file.extra.encoding)


def unreadable(error: Exception) -> MortgpError:
    return MortgpError(
        "The R file holds code that is not read, as a fitted model or a ratetable does, or it is damaged "
        f"({type(error).__name__}). In R, save the numbers alone: `saveRDS(array(x, dim(x), dimnames(x)), file)` "
        "for an array x, or a data frame by itself."
    )
