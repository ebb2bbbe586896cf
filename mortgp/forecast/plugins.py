"""A user's own PyTorch module as the value of an option: an object, or a `{_target_: ...}` recipe for one."""

import copy
import hashlib
import inspect
import json
import pkgutil
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import cached_property
from typing import TYPE_CHECKING, Any

from mortgp.errors import MortgpError, foreseen
from mortgp.forecast.identity import fingerprint, fixed_fingerprint
from mortgp.forecast.options import Options

if TYPE_CHECKING:
    from torch import nn

TARGET, OBJECT = "_target_", "_object_"
# The only names that opening a stored model may look up; each must also turn out to be a module's class.
_TRUSTED = re.compile(
    r"(gpytorch\.(kernels|constraints|priors|means|likelihoods)|torch\.nn|mortgp\.gp\.(kernels|means|likelihoods))"
    r"\.[A-Z]\w*",
    re.ASCII,
)
# Where the classes are now that files of the first release name.
_MOVED = {
    "mortgp.models.gp.kernels.AgeYearKernel": "mortgp.gp.kernels.cells.AgeYear",
    "mortgp.models.gp.kernels.JointKernel": "mortgp.gp.kernels.base.Transformed",
    "mortgp.models.gp.cohort.CohortKernel": "mortgp.gp.kernels.cells.OnCohort",
}


class Plugin:
    """Makes fresh float64 copies of a module. What the user gave is never changed."""

    def __init__(self, source: Any) -> None:
        from torch import nn

        if isinstance(source, Mapping) and OBJECT in source:
            raise MortgpError(f"this is only a record of a {source[OBJECT]}; pass the object itself")
        if isinstance(source, Mapping) and TARGET in source:
            with blaming("a recipe holds plain values only"):
                self._source = json.loads(json.dumps(_plain(source), allow_nan=False))
        elif isinstance(source, nn.Module):
            with blaming("it cannot be copied"):
                self._source = copy.deepcopy(source).cpu()
        else:
            raise MortgpError(f"it should be a torch.nn.Module, or a mapping with {TARGET}")

    def build(self, seed: int = 0) -> "nn.Module":
        """The seed decides a recipe's starting weights."""
        if not isinstance(self._source, dict):
            return copy.deepcopy(self._source).double()
        # A stored fit restores the state alone, so what else a constructor draws must not vary with the seed.
        module = self._made(0)
        if seed:
            module.load_state_dict(self._made(seed).state_dict())
        return module

    def record(self) -> dict[str, Any]:
        """The recipe; or, of an object, enough to recognise it again."""
        if isinstance(self._source, dict):
            return copy.deepcopy(self._source)
        return {OBJECT: type(self._source).__name__, **self._digests}

    @cached_property
    def _digests(self) -> dict[str, str]:
        module = self._source
        return {
            "structure": _structure(module),
            "fixed": fixed_fingerprint(module),
            "values": fingerprint(module),
        }

    def __repr__(self) -> str:
        return repr(self._source) if isinstance(self._source, dict) else f"<{type(self._source).__name__}>"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Plugin) and self.record() == other.record()

    def __hash__(self) -> int:
        return hash(json.dumps(self.record(), sort_keys=True))

    def _made(self, seed: int) -> "nn.Module":
        from torch import nn

        with seeded(seed):
            module = instantiate(self._source)
        if not isinstance(module, nn.Module):
            raise MortgpError(
                f"{self._source[TARGET]} makes a {type(module).__name__}, not a torch.nn.Module"
            )
        return module.double()


def recorded(value: Any) -> Any:
    """An option's value as JSON can hold it."""
    return value.record() if isinstance(value, Plugin) else _plain(value, recorded)


def code_in(value: Any) -> Iterator[Any]:
    """The classes and functions that a model or an option is made of, for `code_digest`. Recipes are imported."""
    if isinstance(value, Plugin):
        yield from code_in(value._source)
    elif isinstance(value, Options):
        yield from (type(value), *code_in(dict(value)))
    elif isinstance(value, Mapping):
        if TARGET in value:
            with suppress(MortgpError):  # making it will say so
                yield locate(str(value[TARGET]))
        yield from code_in(list(value.values()))
    elif isinstance(value, list | tuple):
        yield from (found for item in value for found in code_in(item))
    elif inspect.isclass(value) or inspect.isfunction(value):
        yield value
    else:
        yield from map(type, value.modules() if hasattr(value, "named_modules") else [value])


def foreign_code(options: Any) -> list[str]:
    """What stored options name that is not safe to rebuild. None of it is imported or called."""
    if isinstance(options, list):
        return [name for item in options for name in foreign_code(item)]
    if not isinstance(options, dict):
        return []
    if OBJECT in options:
        return [f"a {options[OBJECT]} object"]
    own = [str(options[TARGET])] if TARGET in options and not _trusted(options[TARGET]) else []
    return own + foreign_code(list(options.values()))


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Make modules on the CPU from a seed, and leave PyTorch's own generator as it was."""
    import torch

    with torch.random.fork_rng(devices=[]), torch.device("cpu"):
        torch.default_generator.manual_seed(seed)
        yield


@contextmanager
def blaming(what: str) -> Iterator[None]:
    """Report whatever a user's code raises as a mistake in the input."""
    try:
        yield
    except Exception as error:
        if foreseen(error):
            raise
        raise MortgpError(f"{what} ({type(error).__name__}: {error})") from error


def _plain(value: Any, convert: Any = None) -> Any:
    convert = convert or _plain
    if isinstance(value, Mapping):
        return {key: convert(item) for key, item in value.items()}
    listed = isinstance(value, Sequence) and not isinstance(value, str)
    return [convert(item) for item in value] if listed else value


def locate(target: str) -> Any:
    """Import what a `_target_` names."""
    try:
        try:
            return pkgutil.resolve_name(target)
        except (ImportError, AttributeError):
            return pkgutil.resolve_name(_MOVED.get(target, target))
    except (ImportError, AttributeError, ValueError) as error:
        raise MortgpError(
            f"cannot import {target} ({error}). "
            "Write package.module.Class, and put a module of your own on PYTHONPATH"
        ) from error


def _trusted(target: Any) -> bool:
    if not (isinstance(target, str) and (target in _MOVED or _TRUSTED.fullmatch(target))):
        return False
    from torch import nn

    try:
        found = locate(target)
    except MortgpError:
        return False
    return isinstance(found, type) and issubclass(found, nn.Module)


def instantiate(value: Any) -> Any:
    """Make every mapping with a `_target_` (and perhaps `_args_`), however deep; other values pass through.

    Hydra's own `instantiate` would also evaluate a file's `${...}`.
    """
    if type(value) in (list, tuple):
        return type(value)(instantiate(item) for item in value)
    if not (type(value) is dict or (isinstance(value, Mapping) and TARGET in value)):
        return value
    keywords = {key: instantiate(item) for key, item in value.items() if key != TARGET}
    if TARGET not in value:
        return keywords
    with blaming(f"cannot make {value[TARGET]}"):
        target, arguments = locate(str(value[TARGET])), keywords.pop("_args_", ())
        if stray := _swallowed(target, keywords):
            raise MortgpError(f"{value[TARGET]} has no argument {stray[0]}")
        return target(*arguments, **keywords)


def _swallowed(target: Any, keywords: Mapping[str, Any]) -> list[str]:
    """GPyTorch's kernels take any keyword, and ignore those that they do not know."""
    if not (isinstance(target, type) and target.__module__.startswith("gpytorch.kernels")):
        return []
    known = {name for kind in target.__mro__[:-1] for name in inspect.signature(kind).parameters}
    return [name for name in keywords if name not in known]


def _structure(module: "nn.Module") -> str:
    """Of the classes, plain settings and shapes: all that a file of format 1 knows of an object."""
    from torch.nn.parameter import is_lazy

    parts: list[Any] = [
        (name, () if is_lazy(x) else tuple(x.shape)) for name, x in module.state_dict().items()
    ]
    for name, part in module.named_modules():
        settings = {
            key: value
            for key, value in vars(part).items()
            if isinstance(value, int | float | str) and key != "training" and not key.startswith("_")
        }
        parts.append((name, type(part).__name__, sorted(settings.items())))
    return hashlib.sha256(json.dumps(parts).encode()).hexdigest()[:12]
