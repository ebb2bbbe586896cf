"""Datasets of one layout as one NetCDF group. A variable costs milliseconds, and separate fits have thousands."""

from collections.abc import Hashable, Mapping

import numpy as np
import xarray as xr

from mortgp.files import record_of, with_record

_STACKS = "stacks/"
_MEMBER = "stacked_group"


def stacked(groups: Mapping[str, xr.Dataset]) -> dict[str, xr.Dataset]:
    """Groups that differ only in their values become one, in which every variable has a further first axis."""
    alike: dict[Hashable, list[str]] = {}
    for name, group in groups.items():
        alike.setdefault(_layout(group) or name, []).append(name)
    found = {}
    for number, names in enumerate(alike.values()):
        first = groups[names[0]]
        if len(names) == 1:
            found[names[0]] = first
            continue
        variables = {
            f"stacked_{key}": (
                (_MEMBER, *x.dims),
                np.stack([groups[name].variables[key].values for name in names]),
            )
            for key, x in first.variables.items()
        }
        record = {"groups": names, "coords": list(first.coords), "variables": list(first.data_vars)}
        found[f"{_STACKS}{number}"] = with_record(xr.Dataset(variables), record)
    return found


def unstacked(groups: Mapping[str, xr.Dataset]) -> dict[str, xr.Dataset]:
    """The inverse of `stacked`."""
    found = {name: group for name, group in groups.items() if not name.startswith(_STACKS)}
    for stack in (group for name, group in groups.items() if name.startswith(_STACKS)):
        record = record_of(stack)
        for number, name in enumerate(record["groups"]):
            variables, coords = (
                {key: stack.variables[f"stacked_{key}"][number] for key in record[kind]}
                for kind in ("variables", "coords")
            )
            found[name] = xr.Dataset(variables, coords)
    return found


def _layout(group: xr.Dataset) -> Hashable | None:
    """None for a group with attributes, which a stack would lose."""
    if group.attrs or any(x.attrs for x in group.variables.values()):
        return None
    variables = group.variables.items()
    return tuple(group.coords), *(
        (key, x.dims, x.shape, "text" if x.dtype.kind == "U" else str(x.dtype)) for key, x in variables
    )
