"""`load_model`: giving a stored fit back its model, without running code that the file names."""

from typing import Any

from mortgp.errors import MortgpError, listing, log
from mortgp.files import PathLike
from mortgp.forecast import FittedModel, Model
from mortgp.forecast.fitted import OPEN_OPTIONS
from mortgp.forecast.plugins import OBJECT, TARGET, foreign_code
from mortgp.forecast.storage import StoredFit, class_path
from mortgp.models.registry import create, model_class, names


def load_model(path: PathLike, model: Model | None = None) -> FittedModel:
    """Open a fitted model that `FittedModel.save` stored.

    A file never runs code that it names. If the fit used a kernel, a network or a model of your own, pass the same
    `model` again, unfitted; the file supplies what was learned. An installed model is found by its name.
    """
    stored = StoredFit.load(path)
    model = _rebuilt(stored, path) if model is None else _matching(stored, model)
    if stored.kind is None:
        model = model._as_first_released()
    return _fitted(model, stored)


def _fitted(model: Model, stored: StoredFit) -> FittedModel:
    source = None
    if stored.source:
        first = stored.source.options
        changed = {name: first[name] for name in OPEN_OPTIONS if first.get(name) != stored.options.get(name)}
        source = _fitted(model.with_options(**changed) if changed else model, stored.source)
    return FittedModel(model, stored.data, stored.estimates, stored.seed, stored.fit_seconds, source)


def _rebuilt(stored: StoredFit, path: PathLike) -> Model:
    foreign = foreign_code(stored.options)
    if stored.name not in names():
        foreign.insert(0, stored.kind or f"a model {stored.name}")
    elif stored.kind and not _same_class(stored.kind, class_path(model_class(stored.name)), package=True):
        foreign.insert(0, stored.kind)
    if foreign:
        raise MortgpError(
            f"{path} was fitted with {listing(foreign)}, which a file may not rebuild by itself. "
            f"Make the same {stored.name} model again, and call load_model(path, model=that_model)."
        )
    return create(stored.name, **stored.options)


def _matching(stored: StoredFit, model: Model) -> Model:
    if not isinstance(model, Model) or model.name != stored.name:
        raise MortgpError(f"The file holds a fit of {stored.name}; model= takes that model, unfitted.")
    own, *parents = map(class_path, type(model).__mro__)
    if stored.kind and not _same_class(stored.kind, own):
        if not any(_same_class(stored.kind, parent) for parent in parents):
            raise MortgpError(f"The file holds a fit of {stored.kind}, and the model given is a {own}.")
        log.warning(f"The file holds a fit of {stored.kind}. Its subclass {own} makes the forecasts.")
    given = model.options()
    if differing := [f"{key}={x!r}" for key, x in stored.options.items() if not _restores(x, given.get(key))]:
        objects = " Objects must agree in their classes, settings and every value that is not trained."
        raise MortgpError(
            f"The model given is not the one that was fitted, which had {listing(differing)}."
            f"{objects if OBJECT in ''.join(differing) else ''}"
        )
    if newer := model.model_dump(mode="json", exclude_defaults=True).keys() - stored.options.keys():
        log.warning(f"The stored fit was made without the option {listing(sorted(newer))}.")
    return model


def _same_class(one: str, other: str, package: bool = False) -> bool:
    """A class may move inside its package and, unless `package`, between a user's script and their modules."""
    homes = {path.partition(".")[0] for path in (one, other)}
    named_alike = one.rpartition(".")[2] == other.rpartition(".")[2]
    return named_alike and (len(homes) == 1 or not (package or "mortgp" in homes))


def _restores(stored: Any, given: Any) -> bool:
    """Whether a fit that was stored with one value of an option may be opened with another."""
    if isinstance(stored, list) and isinstance(given, list):
        return len(stored) == len(given) and all(map(_restores, stored, given))
    if not (isinstance(stored, dict) and isinstance(given, dict)):
        return bool(stored == given)
    if OBJECT in stored:  # the file brings the trained values; format 1 recorded only the structure
        return all(given.get(key) == x for key, x in stored.items() if key != "values")
    if "name" in stored and "name" in given:  # a model inside another, which may have gained options since
        if TARGET in stored and not _same_class(stored[TARGET], _class_of(given)):
            return False
        return all(_restores(x, given.get(key)) for key, x in stored.items() if key != TARGET)
    return stored.keys() == given.keys() and all(_restores(x, given[key]) for key, x in stored.items())


def _class_of(entry: dict[str, Any]) -> str:
    return entry.get(TARGET) or class_path(model_class(entry["name"]))
