"""From a name or a config to a model. A class is imported when first used, so nobody waits for another's libraries."""

import sys
from collections.abc import Iterator, Mapping
from functools import cache
from importlib.metadata import entry_points
from typing import Any

from mortgp.errors import MortgpError, listing, log, unknown
from mortgp.forecast import Model
from mortgp.forecast.plugins import TARGET, blaming, code_in, locate
from mortgp.forecast.storage import class_path

ENTRY_POINTS = "mortgp.models"
BUILT_IN = {
    "apc": "mortgp.models.classical.apc:APC",
    "cbd": "mortgp.models.classical.cbd:CBD",
    "coda": "mortgp.models.classical.coda:CoDa",
    "lee_carter": "mortgp.models.classical.lee_carter:LeeCarter",
    "li_lee": "mortgp.models.classical.li_lee:LiLee",
    "m7": "mortgp.models.classical.m7:M7",
    "mlr": "mortgp.models.classical.mlr:MLR",
    "nested_li_lee": "mortgp.models.classical.nested_li_lee:NestedLiLee",
    "poisson_lc": "mortgp.models.classical.poisson_lc:PoissonLC",
    "product_ratio": "mortgp.models.classical.product_ratio:ProductRatio",
    "random_walk": "mortgp.models.classical.random_walk:RandomWalk",
    "dmp_ap": "mortgp.models.dmp.dmp_ap:DmpAP",
    "dmp_lc": "mortgp.models.dmp.dmp_lc:DmpLC",
    "deep_icm": "mortgp.models.gp.deep_icm:DeepICM",
    "full_rank": "mortgp.models.gp.full_rank:FullRank",
    "icm": "mortgp.models.gp.icm:ICM",
    "lmc": "mortgp.models.gp.lmc:LMC",
    "multilevel_icm": "mortgp.models.gp.multilevel_icm:MultilevelICM",
    "slfm": "mortgp.models.gp.slfm:SLFM",
    "sogp": "mortgp.models.gp.sogp:SOGP",
    "structural": "mortgp.models.structural.model:Structural",
    "gp": "mortgp.gp.model:GP",
    "stack": "mortgp.models.stack:Stack",
    "adapt": "mortgp.models.tensor.adapt:ADAPT",
    "cpd": "mortgp.models.tensor.cpd:CPD",
}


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


def installed() -> dict[str, list[str]]:
    """The `module:Class` that packages declare under each name. None of them is imported."""
    return _declared(tuple(sys.path))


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


@cache
def _declared(path: tuple[str, ...]) -> dict[str, list[str]]:
    """Read anew only when `sys.path` has changed."""
    found: dict[str, set[str]] = {}
    for point in entry_points(group=ENTRY_POINTS):
        if point.name in BUILT_IN:
            log.warning(f"The installed model {point.value} is left out: {point.name} names a built-in one.")
        else:
            found.setdefault(point.name, set()).add(f"{point.module}:{point.attr or ''}")
    return {name: sorted(targets) for name, targets in found.items()}
