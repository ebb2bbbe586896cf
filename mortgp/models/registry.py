"""From a name or a config to a model. A class is imported when first used, so nobody waits for another's libraries."""

from collections.abc import Iterator, Mapping
from typing import Any

from mortgp.catalogue import BUILT_IN, installed
from mortgp.errors import MortgpError, listing, unknown
from mortgp.forecast import Model
from mortgp.forecast.plugins import TARGET, blaming, code_in, locate
from mortgp.forecast.storage import class_path


def names() -> list[str]:
    """The names that `create` and the command's `model=` take: those built in, and those of installed packages."""
    return sorted({*BUILT_IN, *installed()})


def create(name: str, **options: Any) -> Model:
    """A model from its name and options, as a config gives them."""
    return model_class(name)(**options)


def model_class(name: str) -> type[Model]:
    """The class that is registered under a name."""
    declared = installed()
    if name in BUILT_IN:
        return locate(BUILT_IN[name])
    if name not in declared:
        raise unknown("model", name, names())
    if len(declared[name]) > 1:
        raise MortgpError(
            f"Several packages declare a model {name}: {listing(declared[name])}. Choose by {TARGET}."
        )
    (target,) = declared[name]
    with blaming(f"Cannot load the installed model {name}, {target}"):
        kind = locate(target)
    if not (isinstance(kind, type) and issubclass(kind, Model) and getattr(kind, "name", None) == name):
        raise MortgpError(
            f"The entry point {name}, {target}, must be a subclass of mortgp.Model with name = '{name}'."
        )
    return kind


def is_registered(model: Model) -> bool:
    """Whether the model's name gives its very class, and not, say, a parent's."""
    unique = model.name in BUILT_IN or len(installed().get(model.name, ())) == 1
    # By its path, since a worker process may hold a copy of the class.
    return unique and class_path(model_class(model.name)) == class_path(type(model))


def described(entry: Any) -> Model:
    """The model that a config stands for: a name, a mapping with `name` or `_target_` and options, or a model."""
    if isinstance(entry, Model):
        return entry
    options = dict(entry) if isinstance(entry, Mapping) else {"name": entry}
    name, target = options.pop("name", None), options.pop(TARGET, None)
    if target is not None:
        return _targeted(str(target), name, options)
    if name is None:
        raise MortgpError(
            f"A model needs a name or a {TARGET}, as in {{name:icm,rank:3}} or {{{TARGET}:mine.Model}}."
        )
    return create(str(name), **options)


def description(model: Model) -> dict[str, Any]:
    """The inverse of `described`, in values that JSON can hold."""
    target = {} if is_registered(model) else {TARGET: class_path(type(model))}
    return {"name": model.name, **target, **model.options()}


def code_named_in(config: Any) -> list[Any]:
    """The classes and functions, other than built-in models, that plain settings name."""
    declared = installed()
    targets = [target for word in _words(config) for target in declared.get(word, ())]
    return list(code_in([config, [{TARGET: target} for target in targets]]))


def _words(config: Any) -> Iterator[str]:
    if isinstance(config, str):
        yield config
    elif isinstance(config, dict | list):
        for item in config.values() if isinstance(config, dict) else config:
            yield from _words(item)


def _targeted(target: str, name: Any, options: dict[str, Any]) -> Model:
    """From a model's class, or a function that makes a model. A `name` may be left from the config of a parent."""
    make = locate(target)
    if isinstance(make, type) and not issubclass(make, Model):
        raise MortgpError(f"{target} is not a subclass of mortgp.Model.")
    if isinstance(make, type) and name not in [None, *(getattr(kind, "name", None) for kind in make.__mro__)]:
        raise MortgpError(
            f"The config is that of model {name}, and its {TARGET} is {target}, which is no such model. Leave out "
            "the name and model=; in an experiment's defaults, write 'override /model: null'."
        )
    with blaming(f"Cannot make {target}"):
        model = make(**options)
    if not isinstance(model, Model):
        raise MortgpError(f"{target} makes a {type(model).__name__}, not a mortgp.Model.")
    if not hasattr(model, "name"):
        raise MortgpError(f"{target} needs a name: write name = 'my_model' in its class.")
    return model
