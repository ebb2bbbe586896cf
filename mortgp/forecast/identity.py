"""Digests that tell whether a module, or the code behind a result, is the same as before."""

import dis
import hashlib
import inspect
import sys
import sysconfig
from collections.abc import Iterable, Iterator, Mapping
from functools import cache, cached_property, partial
from itertools import pairwise
from operator import attrgetter
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from torch import nn

_PLAIN = (type(None), bool, int, float, complex, str, bytes, range, slice, np.generic, Path)
# No parameters, but training sets them: the buffers of torch's batch and spectral norms.
_TRAINED = ("running_mean", "running_var", "num_batches_tracked", "_u", "_v")
_PACKAGE = Path(__file__).parents[1]
_INSTALLED = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))


def fingerprint(module: Any) -> str:
    """Of the classes, the settings, the priors and the values of all tensors, and of which are trainable."""
    return _digest(_Contents(learned=True).of(module))


def fixed_fingerprint(module: "nn.Module") -> str:
    """Of what training leaves as it is. Files hold it, so it leaves out bytecode and libraries' private attributes."""
    return _digest(_Contents(learned=False).of(module))


def code_digest(classes: Iterable[type]) -> str:
    """Of mortgp's source, and of the code of these classes, their bases and what their methods name, values too."""
    code = _Code()
    for kind in classes:
        code.add(kind)
    return _digest([_own_source(), sorted(code.parts), _Contents(learned=True).of(code.values)])


def _digest(value: Any) -> str:
    return hashlib.sha256(value if isinstance(value, bytes) else repr(value).encode()).hexdigest()[:12]


class _Contents:
    """What an object holds, as nested plain values that are the same in every process."""

    def __init__(self, learned: bool) -> None:
        self._learned = learned
        self._open: set[int] = set()  # the containers that are being read, since one may hold itself
        self._seen: dict[int, tuple[int, Any]] = {}

    def of(self, value: Any) -> Any:
        if isinstance(value, _PLAIN):
            return repr(value.item() if isinstance(value, np.generic) else value)
        if isinstance(value, list | tuple | set | frozenset | Mapping):
            return "itself" if id(value) in self._open else self._items(value)
        if isinstance(value, np.ndarray):
            return value.shape, self.of(value.tolist()) if value.dtype == object else _digest(value.tobytes())
        if isinstance(value, type | ModuleType) or inspect.isbuiltin(value):
            return value.__name__
        if isinstance(value, _torch("dtype")):
            return str(value)
        if id(value) in self._seen:  # a shared part differs from two equal ones
            return "again", self._seen[id(value)][0]
        self._seen[id(value)] = len(self._seen), value
        return self._tensor(value) if isinstance(value, _torch("Tensor")) else self._object(value)

    def _items(self, container: Any) -> list[Any]:
        self._open.add(id(container))
        if isinstance(container, Mapping):
            items: list[Any] = [(self.of(key), self.of(item)) for key, item in container.items()]
        else:
            items = [self.of(item) for item in container]
        self._open.remove(id(container))
        return sorted(map(repr, items)) if isinstance(container, set | frozenset) else items

    def _outside(self, found: type | FunctionType) -> list[Any]:
        """The values that a user's class or function reads from closures, globals and class attributes, if any."""
        code = _Code()
        code.add(found)
        return [self.of(code.values)] if code.values else []

    def _tensor(self, tensor: Any) -> Any:
        if isinstance(tensor, _torch("nn.parameter.UninitializedTensorMixin")):
            return "lazy"
        if tensor.requires_grad and not self._learned:
            return "learned", tuple(tensor.shape)
        values = tensor.detach().cpu().to_dense()
        return tensor.requires_grad, self.of((values if values.is_complex() else values.double()).numpy())

    def _object(self, value: Any) -> Any:
        if isinstance(value, partial):
            return self.of([value.func, value.args, value.keywords])
        if isinstance(value, MethodType):
            return self.of([value.__name__, value.__self__])
        if isinstance(value, FunctionType):
            code = _bytecode(value.__code__) if self._learned else _numbers(value)
            return (
                value.__name__,
                code,
                self.of([value.__defaults__, _enclosed(value)]),
                *self._outside(value),
            )
        if hasattr(value, "to_numpy"):  # pandas and xarray
            return self.of([value.to_numpy(), getattr(value, "index", None)])
        kind = type(value)
        if isinstance(value, _torch("nn.Module", "distributions.Distribution")):
            return kind.__name__, self.of(self._attributes(value)), *self._outside(kind)
        # Another library's objects hold caches, handles and locks, which say nothing of the model.
        held = sorted(getattr(value, "__dict__", {}).items())
        own = kind is SimpleNamespace or not _is_installed(kind.__module__)
        return kind.__name__, self.of([x for x in held if own or isinstance(x[1], _PLAIN)])

    def _attributes(self, module: Any) -> list[tuple[str, Any]]:
        held = {key: item for key, item in vars(module).items() if key not in _bookkeeping()}
        if not self._learned:
            home = type(module).__module__
            if home.startswith(("torch.", "gpytorch.", "mortgp.")):
                held = {
                    k: x
                    for k, x in held.items()
                    if k[0] != "_" or k in ("_parameters", "_buffers", "_modules")
                }
            if home.startswith("torch.nn."):
                held["_buffers"] = {k: x for k, x in held["_buffers"].items() if not k.endswith(_TRAINED)}
                held.pop("weight", None)  # which a norm derives from the parameters
        return sorted(held.items())


class _Code:
    """Gathers the code that classes run. Bytecode counts too: a notebook has no file, and a file may be newer."""

    def __init__(self) -> None:
        self.parts: set[str] = set()
        self.values: list[tuple[str, Any]] = []  # that the code reads from outside an instance
        self._seen: set[int] = set()

    def add(self, found: Any) -> None:
        if id(found) in self._seen or not isinstance(found, type | FunctionType | ModuleType):
            return
        self._seen.add(id(found))
        home = found.__name__ if isinstance(found, ModuleType) else str(found.__module__)
        if home.partition(".")[0] == "mortgp":
            return
        version = getattr(sys.modules.get(home.partition(".")[0]), "__version__", "")
        self.parts.add(f"{_source_of(home)} {version}")
        for base in getattr(found, "__bases__", ()):
            self.add(base)
        if isinstance(found, ModuleType) or _is_installed(home):
            return
        if isinstance(found, FunctionType):
            self.parts.add(f"{found.__qualname__} {_bytecode(found.__code__)}")
        for name, member in sorted(_members(found), key=lambda x: x[0]):
            if _is_value(member):
                self.values.append((name, member))
            self.add(member)


def _members(found: type | FunctionType) -> Iterator[tuple[str, Any]]:
    """A class's methods and constants; or the defaults, the closure and the globals of a function."""
    if isinstance(found, FunctionType):
        defaults = (*(found.__defaults__ or ()), *(found.__kwdefaults__ or {}).values())
        yield from ((f"default {number}", x) for number, x in enumerate(defaults))
        yield from ((f"cell {number}", x) for number, x in enumerate(_enclosed(found)))
        named = _globals_read(found.__code__) & found.__globals__.keys()
        yield from ((name, found.__globals__[name]) for name in named)
        return
    for name, member in vars(found).items():
        if isinstance(member, classmethod | staticmethod):
            member = member.__func__
        elif isinstance(member, property | cached_property):
            member = member.fget if isinstance(member, property) else member.func
        if isinstance(member, FunctionType) or not name.startswith("__"):
            yield name, member


def _globals_read(code: CodeType) -> set[str]:
    """A list that the code only appends to is a log, and decides nothing."""
    return {
        step.argval
        for block in _nested(code)
        for step, after in pairwise(dis.get_instructions(block))
        if step.opname in ("LOAD_GLOBAL", "LOAD_NAME")
        and step.argval[:2] != "__"
        and after.argval != "append"
    }


def _is_value(value: Any) -> bool:
    """Whether it is data, and not code or a handle such as a logger."""
    kinds = (*_PLAIN, list, tuple, set, frozenset, dict, np.ndarray, partial, SimpleNamespace)
    return isinstance(value, (*kinds, *_torch("Tensor", "nn.Module"))) or hasattr(type(value), "to_numpy")


def _torch(*names: str) -> tuple[type, ...]:
    """Those classes, without loading PyTorch: until it is loaded, nothing is one of them."""
    return tuple(attrgetter(name)(sys.modules["torch"]) for name in names) if "torch" in sys.modules else ()


@cache
def _bookkeeping() -> set[str]:
    return vars(_torch("nn.Module")[0]()).keys() - {"_parameters", "_buffers", "_modules"}


def _enclosed(function: FunctionType) -> list[Any]:
    values = []
    for cell in function.__closure__ or ():
        try:
            values.append(cell.cell_contents)
        except ValueError:  # a variable that was never set
            values.append(None)
    return values


def _nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested(constant)


def _bytecode(code: CodeType) -> str:
    """Without file names and line numbers, which differ each time a notebook's cell is run."""
    parts = []
    for block in _nested(code):
        constants = [x for x in block.co_consts if not isinstance(x, CodeType)]
        ordered = [sorted(map(repr, x)) if isinstance(x, frozenset) else x for x in constants]
        parts.append((block.co_code, block.co_names, ordered))
    return _digest(parts)


def _numbers(function: FunctionType) -> list[float] | None:
    """Those written in a user's function. Unlike its bytecode, they are the same in every version of Python."""
    if _is_installed(home := str(function.__module__)) or home.partition(".")[0] == "mortgp":
        return None
    steps = (step for block in _nested(function.__code__) for step in dis.get_instructions(block))
    loaded = (x.argval for x in steps if x.opname in ("LOAD_CONST", "RETURN_CONST", "LOAD_SMALL_INT"))
    return [x for x in loaded if type(x) in (int, float)]


def _file_of(module: str) -> str:
    return str(getattr(sys.modules.get(module), "__file__", None) or "")


def _is_installed(module: str) -> bool:
    return module in sys.builtin_module_names or _file_of(module).startswith(_INSTALLED)


@cache
def _source_of(module: str) -> str:
    """Installed code is not followed name by name, so its neighbours in the package count too."""
    file = _file_of(module)
    if not (_is_installed(module) and getattr(sys.modules.get(module), "__package__", None)):
        return _file_digest(file)
    return _digest([_file_digest(str(path)) for path in sorted(Path(file).parent.glob("*.py"))])


@cache
def _file_digest(path: str) -> str:
    try:
        return _digest(Path(path).read_bytes())
    except OSError:
        return ""


@cache
def _own_source() -> str:
    return _digest([_file_digest(str(path)) for path in sorted(_PACKAGE.rglob("*.py"))])
