"""Stored files: written whole or not at all, and stamped with a format version."""

import io
import json
import math
import os
import uuid
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from mortgp.errors import MortgpError

PathLike = str | os.PathLike[str]


@dataclass(frozen=True)
class LargeArray:
    """A variable of a group that is written as it comes, in blocks along its first axis."""

    group: str
    name: str
    sizes: Mapping[str, int]
    dtype: str
    blocks: Iterable[np.ndarray]
    attrs: Mapping[str, str]


def write_whole(path: PathLike, content: str | bytes | memoryview | Iterator[bytes | memoryview]) -> None:
    """Write beside `path` and rename, so that a crash or a full disk leaves no partial file under it."""
    path = Path(path)
    scratch = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.part")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            with scratch.open("wb") as file:
                content = content.encode() if isinstance(content, str) else content
                file.writelines(content if isinstance(content, Iterator) else [content])
                file.flush()
                os.fsync(file.fileno())
            scratch.replace(path)
        finally:
            scratch.unlink(missing_ok=True)
    except OSError as error:
        raise MortgpError(f"Cannot write {path}: {error.strerror}.") from error


def clear_partial_files(folder: Path, before: float) -> None:
    """Remove what `write_whole` had begun before that time, in a process that was then killed."""
    for path in folder.glob(".*.????????.part"):
        with suppress(OSError):
            if path.stat().st_mtime < before:
                path.unlink()


def with_record(dataset: xr.Dataset, record: Mapping[str, Any]) -> xr.Dataset:
    """Attach nested plain values, as JSON, since NetCDF attributes are flat."""
    return dataset.assign_attrs(record=json.dumps(record))


def record_of(dataset: xr.Dataset) -> dict[str, Any]:
    """What `with_record` attached."""
    return json.loads(dataset.attrs["record"])


def save_groups(
    path: PathLike, kind: str, version: int, groups: Mapping[str, xr.Dataset], large: LargeArray | None = None
) -> None:
    """Store datasets as the groups of one NetCDF-4 file."""
    stamp = xr.Dataset(attrs={"format": f"mortgp {kind}", "format_version": version})
    tree = xr.DataTree.from_dict({"/": stamp, **groups})
    # HDF5 does not recover from a failed write, so the file is built in memory.
    image = tree.to_netcdf(engine="h5netcdf")
    write_whole(path, image if large is None else _with_array(image, large))


def _with_array(image: memoryview, array: LargeArray) -> Iterator[bytes | memoryview]:
    """The bytes of the file with one more variable. HDF5 only sets its place aside, as one run of bytes in C order."""
    import h5netcdf
    import h5py

    file, dtype = io.BytesIO(image), np.dtype(array.dtype)
    with h5netcdf.File(file, "r+") as root:
        group = root[array.group]
        for axis in array.sizes.keys() - group.dimensions.keys():
            group.dimensions[axis] = array.sizes[axis]
        group.create_variable(array.name, tuple(array.sizes), dtype).attrs.update(array.attrs)
    with h5py.File(file, "r+") as root:
        variable = root[array.group][array.name]
        variable[(0,) * len(array.sizes)] = 0  # the first write allots the place
        start = variable.id.get_offset()
    around = file.getbuffer()
    yield around[:start]
    for block in array.blocks:
        yield np.ascontiguousarray(block, dtype).data
    yield around[start + dtype.itemsize * math.prod(array.sizes.values()) :]


def load_groups(path: PathLike, kind: str, version: int) -> dict[str, xr.Dataset]:
    """Read what `save_groups` stored, refusing another kind of file or a format newer than `version`."""
    with opened_groups(path, kind, version) as groups:
        return {name: group.load() for name, group in groups.items()}


@contextmanager
def opened_groups(path: PathLike, kind: str, version: int) -> Iterator[dict[str, xr.Dataset]]:
    """`load_groups`, with values that are read when they are used, which must be within the block."""
    if not Path(path).is_file():
        raise MortgpError(f"There is no file {path}.")
    try:
        with xr.open_datatree(path, engine="h5netcdf", decode_times=False, decode_timedelta=False) as tree:
            if (found := tree.attrs.get("format", "file of another program")) != f"mortgp {kind}":
                raise MortgpError(f"{path} is not a stored {kind}: it is a {found}.")
            if (stored := tree.attrs["format_version"]) > version:
                raise MortgpError(
                    f"{path} has format {stored} and this release reads up to {version}. Upgrade mortgp."
                )
            yield {x.path.lstrip("/"): x.to_dataset(inherit=False).drop_encoding() for x in tree.subtree}
    except MortgpError:
        raise
    except (OSError, ValueError) as error:
        raise MortgpError(f"{path} is not a stored {kind}: it does not open as NetCDF-4.") from error
