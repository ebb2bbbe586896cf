"""The models, such as `mortgp.models.ICM`.

Model `some_name` is the class `SomeName` in `<family>/some_name.py`, whose docstring opens with
`Model some_name:`. It is imported when first used, so that nobody waits for another family's libraries.
"""

import importlib
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any

from mortgp.errors import MortgpError, listing, unknown
from mortgp.files import PathLike
from mortgp.forecast import FittedModel, Model
from mortgp.forecast.model import load_fitted
from mortgp.forecast.plugins import foreign_code, restores


@cache
def _modules() -> dict[str, str]:
    root = Path(__file__).parent
    return {
        path.stem: ".".join((__name__, *path.relative_to(root).with_suffix("").parts))
        for path in sorted(root.rglob("*.py"))
        if path.read_text(encoding="utf-8").startswith(f'"""Model {path.stem}:')
    }


def names() -> list[str]:
    """The names that `create` and the command's `model=` take."""
    return sorted(_modules())


def _model_class(name: str) -> type[Model]:
    if name not in _modules():
        raise unknown("model", name, names())
    members = vars(importlib.import_module(_modules()[name])).values()
    return next(
        x for x in members if isinstance(x, type) and issubclass(x, Model) and vars(x).get("name") == name
    )


def create(name: str, **options: Any) -> Model:
    """A model from its name and options, as a config gives them."""
    return _model_class(name)(**options)


def described(entry: Any) -> Model:
    """The model that an entry of a list stands for: a name, a mapping with `name` and options, or a model."""
    if isinstance(entry, Model):
        return entry
    options = dict(entry) if isinstance(entry, Mapping) else {"name": entry}
    return create(str(options.pop("name", None)), **options)


def load_model(path: PathLike, model: Model | None = None) -> FittedModel:
    """Open a fitted model that `FittedModel.save` stored.

    A file never runs code that it names. If the fit used a kernel or a network of your own, pass the same
    `model` again, unfitted; the file supplies what was learned.
    """

    def build(name: str, options: dict[str, Any]) -> Model:
        if model is not None:
            return _matching(model, name, options)
        if foreign := foreign_code(options):
            raise MortgpError(
                f"{path} was fitted with {listing(foreign)}, which a file may not rebuild by itself. "
                f"Make the same {name} model again, and call load_model(path, model=that_model)."
            )
        return create(name, **options)

    return load_fitted(path, build)


def _matching(model: Model, name: str, options: dict[str, Any]) -> Model:
    if not isinstance(model, Model) or model.name != name:
        raise MortgpError(f"The file holds a fit of {name}; model= takes that model, unfitted.")
    given = model.options()
    if differing := [
        f"{key}={value!r}" for key, value in options.items() if not restores(value, given.get(key))
    ]:
        raise MortgpError(f"The model given is not the one that was fitted, which had {listing(differing)}.")
    return model


def __getattr__(attribute: str) -> Any:
    for name in _modules():
        if name.replace("_", "") == attribute.lower() and _model_class(name).__name__ == attribute:
            return _model_class(name)
    raise AttributeError(f"There is no model class '{attribute}'. The models are {', '.join(names())}.")


def __dir__() -> list[str]:
    return ["create", "names", *(_model_class(name).__name__ for name in names())]
