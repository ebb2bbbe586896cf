"""Stored files: written whole or not at all, and stamped with a format version."""

import json
import os
import uuid
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import xarray as xr

from mortgp.errors import MortgpError

PathLike = str | os.PathLike[str]


def write_whole(path: PathLike, content: str | bytes | memoryview) -> None:
    """Write beside `path` and rename, so that a crash or a full disk leaves no partial file under it."""
    path = Path(path)
    scratch = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.part")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            with scratch.open("wb") as file:
                file.write(content.encode() if isinstance(content, str) else content)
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


def save_groups(path: PathLike, kind: str, version: int, groups: Mapping[str, xr.Dataset]) -> None:
    """Store datasets as the groups of one NetCDF-4 file."""
    stamp = xr.Dataset(attrs={"format": f"mortgp {kind}", "format_version": version})
    tree = xr.DataTree.from_dict({"/": stamp, **groups})
    # HDF5 does not recover from a failed write, so the file is built in memory.
    write_whole(path, tree.to_netcdf(engine="h5netcdf"))


def load_groups(path: PathLike, kind: str, version: int) -> dict[str, xr.Dataset]:
    """Read what `save_groups` stored, refusing another kind of file or a format newer than `version`."""
    if not Path(path).is_file():
        raise MortgpError(f"There is no file {path}.")
    try:
        with xr.open_datatree(path, engine="h5netcdf", decode_times=False, decode_timedelta=False) as tree:
            tree.load()
    except (OSError, ValueError) as error:
        raise MortgpError(f"{path} is not a stored {kind}: it does not open as NetCDF-4.") from error
    if (found := tree.attrs.get("format", "file of another program")) != f"mortgp {kind}":
        raise MortgpError(f"{path} is not a stored {kind}: it is a {found}.")
    if (stored := tree.attrs["format_version"]) > version:
        raise MortgpError(
            f"{path} has format {stored} and this release reads up to {version}. Upgrade mortgp."
        )
    return {node.path.lstrip("/"): node.to_dataset(inherit=False).drop_encoding() for node in tree.subtree}
