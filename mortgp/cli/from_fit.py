"""`task.from_fit`: the stored fit that a run is conditioned on, and the model that the run then records."""

import hashlib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from mortgp.data import MortalityData
from mortgp.data.provenance import Provenance
from mortgp.forecast import FittedModel
from mortgp.forecast.fitted import OPEN_OPTIONS
from mortgp.forecast.storage import StoredFit
from mortgp.models.loading import load_model
from mortgp.models.registry import described, description


def file_of(given: str) -> Path:
    """Of a run folder or a file."""
    path = Path(given).expanduser()
    return path / "model.nc" if path.is_dir() else path


def opened(file: Path, config: Mapping[str, Any], typed: Sequence[str]) -> tuple[FittedModel, dict[str, Any]]:
    """The fit, and the config of its model with the `OPEN_OPTIONS` that the run's `config` sets.

    If any other key of a model was typed, that must be the stored one, whose own code it then supplies.
    """
    keys = {key.partition(".")[2].partition(".")[0] for key in typed if key.split(".")[0] == "model"}
    changes = {x: config[x] for x in OPEN_OPTIONS if x in keys or config.get(x) not in (None, [])}
    model = described(config) if keys - set(OPEN_OPTIONS) else None
    if model is not None and changes:
        model = model.with_options(**open_options(StoredFit.load(file).options))
    fitted = load_model(file, model)
    used = description((fitted.source or fitted)._reopened(changes))
    return fitted, used if model is None else {**config, **open_options(used)}


def open_options(config: Mapping[str, Any]) -> dict[str, Any]:
    """What `condition_on` takes of a model's config."""
    return {name: config[name] for name in OPEN_OPTIONS if name in config}


def with_input(data: MortalityData, file: Path) -> MortalityData:
    """With the stored fit among their sources."""
    with file.open("rb") as stream:
        stored = Provenance(sources={file.name: hashlib.file_digest(stream, "sha256").hexdigest()})
    return data.with_provenance(sources=Provenance.joined([data.provenance, stored]).sources)
