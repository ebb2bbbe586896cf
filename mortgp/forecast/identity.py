"""Digests that tell whether a module, or the code behind a result, is the same as before."""

import hashlib
import inspect
import sys
import sysconfig
from collections.abc import Iterable, Iterator, Mapping
from functools import cache, cached_property, partial
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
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
    """Of mortgp's source, and of the code of these classes, their bases and what their methods name."""
    code = _Code()
    for kind in classes:
        code.add(kind)
    return _digest([_own_source(), sorted(code.parts)])


def _digest(value: Any) -> str:
    return hashlib.sha256(value if isinstance(value, bytes) else repr(value).encode()).hexdigest()[:12]


class _Contents:
    """What an object holds, as nested plain values that are the same in every process."""

    def __init__(self, learned: bool) -> None:
        import torch

        self._torch, self._learned = torch, learned
        self._bookkeeping = vars(torch.nn.Module()).keys() - {"_parameters", "_buffers", "_modules"}
        self._seen: dict[int, tuple[int, Any]] = {}

    def of(self, value: Any) -> Any:
        if isinstance(value, _PLAIN):
            return repr(value.item() if isinstance(value, np.generic) else value)
        if isinstance(value, list | tuple):
            return [self.of(item) for item in value]
        if isinstance(value, set | frozenset):
            return sorted(repr(self.of(item)) for item in value)
        if isinstance(value, Mapping):
            return [(self.of(key), self.of(item)) for key, item in value.items()]
        if isinstance(value, np.ndarray):
            return value.shape, self.of(value.tolist()) if value.dtype == object else _digest(value.tobytes())
        if isinstance(value, type | ModuleType) or inspect.isbuiltin(value):
            return value.__name__
        if isinstance(value, self._torch.dtype):
            return str(value)
        if id(value) in self._seen:  # a shared part differs from two equal ones
            return "again", self._seen[id(value)][0]
        self._seen[id(value)] = len(self._seen), value
        return self._tensor(value) if isinstance(value, self._torch.Tensor) else self._object(value)

    def _tensor(self, tensor: Any) -> Any:
        if self._torch.nn.parameter.is_lazy(tensor):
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
            code = _bytecode(value.__code__) if self._learned else None
            return value.__name__, code, self.of([value.__defaults__, _enclosed(value)])
        if hasattr(value, "to_numpy"):  # pandas and xarray
            return self.of([value.to_numpy(), getattr(value, "index", None)])
        kind = type(value)
        if isinstance(value, self._torch.nn.Module | self._torch.distributions.Distribution):
            return kind.__name__, self.of(self._attributes(value))
        # Another library's objects hold caches, handles and locks, which say nothing of the model.
        held = sorted(getattr(value, "__dict__", {}).items())
        own = not _is_installed(kind.__module__)
        return kind.__name__, self.of([x for x in held if own or isinstance(x[1], _PLAIN)])

    def _attributes(self, module: Any) -> list[tuple[str, Any]]:
        held = {key: item for key, item in vars(module).items() if key not in self._bookkeeping}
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
        for name, member in _members(found):
            if _is_constant(member):
                self.parts.add(f"{found.__qualname__}.{name} {member!r}")
            self.add(member)


def _members(found: type | FunctionType) -> Iterator[tuple[str, Any]]:
    """A class's methods and constants; or the defaults, the closure and the globals of a function."""
    if isinstance(found, FunctionType):
        yield "defaults", (found.__defaults__, tuple((found.__kwdefaults__ or {}).values()))
        yield from ((f"cell {number}", x) for number, x in enumerate(_enclosed(found)))
        named = (name for code in _nested(found.__code__) for name in code.co_names)
        yield from ((name, found.__globals__[name]) for name in named if name in found.__globals__)
        return
    for name, member in vars(found).items():
        if isinstance(member, classmethod | staticmethod):
            member = member.__func__
        elif isinstance(member, property | cached_property):
            member = member.fget if isinstance(member, property) else member.func
        if isinstance(member, FunctionType) or not name.startswith("__"):
            yield name, member


def _is_constant(value: Any) -> bool:
    return all(map(_is_constant, value)) if isinstance(value, tuple) else isinstance(value, _PLAIN)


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
