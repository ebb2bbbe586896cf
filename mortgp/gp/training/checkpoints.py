"""Lightning's checkpoints as plain arrays and JSON. Its own are pickles, which run code when they are opened."""

import io
import json
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning.pytorch.plugins.io import CheckpointIO

from mortgp.errors import MortgpError
from mortgp.files import write_whole


class PlainCheckpoints(CheckpointIO):
    """A checkpoint is a NumPy `.npz` archive: its tensors, and under `layout` the rest, with their places in it."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        arrays: dict[str, Any] = {}
        layout, archive = json.dumps(_packed(checkpoint, arrays)), io.BytesIO()
        np.savez(archive, layout=np.frombuffer(layout.encode(), np.uint8), **arrays)
        write_whole(path, archive.getbuffer())

    def load_checkpoint(self, path: Any, *_: Any, **__: Any) -> dict[str, Any]:
        try:
            with Path(path).open("rb") as file, np.load(file, allow_pickle=False) as archive:
                return _unpacked(json.loads(archive["layout"].tobytes()), archive)
        except OSError as error:
            raise MortgpError(f"Cannot read the checkpoint {path}: {error.strerror or error}.") from error
        except (ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
            raise MortgpError(f"{path} is not a checkpoint of mortgp's, or is damaged.") from error

    def remove_checkpoint(self, path: Any) -> None:
        Path(path).unlink(missing_ok=True)


def _packed(value: Any, arrays: dict[str, np.ndarray]) -> Any:
    if isinstance(value, torch.Tensor | np.ndarray):
        kind, name = "tensor" if isinstance(value, torch.Tensor) else "array", f"array_{len(arrays)}"
        arrays[name] = value.detach().cpu().numpy() if isinstance(value, torch.Tensor) else value
        return {kind: name}
    if isinstance(value, Mapping):
        return {"mapping": [[_packed(x, arrays) for x in item] for item in value.items()]}
    if isinstance(value, list | tuple):
        return {"list" if isinstance(value, list) else "tuple": [_packed(item, arrays) for item in value]}
    if isinstance(value, np.generic | Path):
        return value.item() if isinstance(value, np.generic) else str(value)
    if not isinstance(value, str | int | float | None):
        raise MortgpError(
            f"A checkpoint holds plain values only, and a callback has a {type(value).__name__}."
        )
    return value


def _unpacked(value: Any, arrays: Mapping[str, np.ndarray]) -> Any:
    if not isinstance(value, dict):
        return value
    ((kind, content),) = value.items()
    if kind in ("tensor", "array"):
        return torch.from_numpy(arrays[content]) if kind == "tensor" else arrays[content]
    if kind == "mapping":
        return {_unpacked(key, arrays): _unpacked(item, arrays) for key, item in content}
    return (tuple if kind == "tuple" else list)(_unpacked(item, arrays) for item in content)
