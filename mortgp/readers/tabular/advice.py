"""Rewording the options that an error spells out, so that they can be typed as they stand."""

import ast
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from typing import Any

from mortgp.errors import MortgpError
from mortgp.readers.tabular.layout import OPTIONS, SHARED, as_list

ADVICE = re.compile(r"`(\w+)=([^`]+)`")


def of_second_table() -> AbstractContextManager[None]:
    """Point to `exposure_options`, where an option would not otherwise reach the exposures' table."""

    def reworded(name: str, value: Any) -> tuple[str, Any]:
        sources = [*value.values()] if name == "columns" else as_list(value) if name == "ignore" else []
        reaches = name in SHARED and not any(isinstance(source, int) for source in sources)
        return (name, value) if reaches or name not in OPTIONS else ("exposure_options", {name: value})

    return _rewording(reworded)


def adding_to(given: Mapping[str, Any]) -> AbstractContextManager[None]:
    """Keep in each advised option what the user has `given` already."""
    return _rewording(lambda name, value: (name, _joined(name, given.get(name), value)))


def _joined(name: str, old: Any, new: Any) -> Any:
    if isinstance(old, Mapping) and isinstance(new, Mapping):
        return {**old, **{key: _joined(key, old.get(key), value) for key, value in new.items()}}
    return [*dict.fromkeys([*as_list(old), *as_list(new)])] if name == "ignore" and old else new


@contextmanager
def _rewording(reworded: Callable[[str, Any], tuple[str, Any]]) -> Iterator[None]:
    def replacement(advice: re.Match[str]) -> str:
        try:
            name, value = reworded(advice[1], ast.literal_eval(advice[2]))
        except (ValueError, SyntaxError):
            return advice[0]
        return f"`{name}={value!r}`"

    try:
        yield
    except MortgpError as error:
        error.args = (ADVICE.sub(replacement, str(error)),)
        raise
