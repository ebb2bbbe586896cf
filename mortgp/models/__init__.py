"""The models, such as `mortgp.models.ICM`. Each is imported when first used, from where the catalogue says."""

from typing import Any

from mortgp.catalogue import BUILT_IN
from mortgp.models.loading import load_model as load_model  # which `mortgp` exports
from mortgp.models.registry import create, model_class, names

_CLASSES = {target.partition(":")[2]: name for name, target in BUILT_IN.items()}


def __getattr__(attribute: str) -> Any:
    if attribute in _CLASSES:
        return model_class(_CLASSES[attribute])
    raise AttributeError(
        f"There is no model class '{attribute}'. The classes are {', '.join(sorted(_CLASSES))}."
    )


def __dir__() -> list[str]:
    return [create.__name__, names.__name__, *_CLASSES]
